"""A small interpreter in native code. LLVM builds it on first use, so it needs no C compiler and no cache.

Its memory is a row of slots. A slot holds one float64 for each of several chains, its lanes. An instruction is a row
of `FIELDS`, and does `count` operations. Its operands point into a pool, which lists the slots of each in turn.
"""

import contextlib
import ctypes
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from llvmlite import binding, ir

from .tape import OPCODES, SIMPLE

# A value, a type or a builder of llvmlite.
Llvm: TypeAlias = Any

# `extra` is a function's address, the length of a row of the pool, or the instruction to go back to.
FIELDS = ("opcode", "count", "extra", "out", "a", "b", "c")
_INT, _INDEX, _REAL = ir.IntType(64), ir.IntType(32), ir.DoubleType()
# The arguments of the interpreter. `stride` is 0 if each block of chains may use the memory of the last.
ARGUMENTS = (
    *("code", "first", "stop", "pool", "memory", "stride", "chains"),
    *("source", "source_slot", "source_width", "target", "target_slot", "target_width"),
)


@functools.cache
def address_of(name: str) -> int:
    """Of a function in C's library of mathematics."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0


class _Writer:
    def __init__(self, lanes: int) -> None:
        self.module, self.lanes, self.vector = ir.Module(), lanes, ir.VectorType(_REAL, lanes)
        function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [_INT] * len(ARGUMENTS)), "run")
        self.b, self.given = (
            ir.IRBuilder(function.append_basic_block()),
            dict(zip(ARGUMENTS, function.args, strict=True)),
        )
        b, given = self.b, self.given
        with self.counting(b.sdiv(b.add(given["chains"], _INT(lanes - 1)), _INT(lanes))) as block:
            self.memory = b.add(given["memory"], b.mul(block, given["stride"]))
            self.transfer(block, "source")
            self.interpret()
            self.transfer(block, "target")
        b.ret_void()

    def at(self, address: Llvm, kind: Llvm, index: Llvm) -> Llvm:
        return self.b.gep(self.b.inttoptr(address, kind.as_pointer()), [index])

    def listed(self, place: Llvm) -> Llvm:
        return self.b.zext(self.b.load(self.at(self.given["pool"], _INDEX, place)), _INT)

    def read(self, slot: Llvm) -> Llvm:
        return self.b.load(self.at(self.memory, self.vector, slot), align=8)

    def lane(self, slot: Llvm, lane: Llvm) -> Llvm:
        return self.at(self.memory, _REAL, self.b.add(self.b.mul(slot, _INT(self.lanes)), lane))

    def filled(self, value: float) -> Llvm:
        return ir.Constant(self.vector, [value] * self.lanes)

    @contextlib.contextmanager
    def counting(self, count: Llvm) -> Iterator[Llvm]:
        b, entry = self.b, self.b.block
        body, done = b.append_basic_block(), b.append_basic_block()
        b.cbranch(b.icmp_signed(">", count, _INT(0)), body, done)
        b.position_at_end(body)
        index = b.phi(_INT)
        index.add_incoming(_INT(0), entry)
        yield index
        index.add_incoming(following := b.add(index, _INT(1)), b.block)
        b.cbranch(b.icmp_signed("<", following, count), body, done)
        b.position_at_end(done)

    def transfer(self, block: Llvm, side: str) -> None:
        """Between a matrix with a row for each chain, and the slots. Lanes that are left over repeat the last chain."""
        b, width, last = self.b, self.given[f"{side}_width"], self.b.sub(self.given["chains"], _INT(1))
        with self.counting(_INT(self.lanes)) as lane:
            chain = b.add(b.mul(block, _INT(self.lanes)), lane)
            row = b.mul(b.select(b.icmp_signed("<", chain, last), chain, last), width)
            with self.counting(width) as column:
                outside = self.at(self.given[side], _REAL, b.add(row, column))
                inside = self.lane(b.add(self.given[f"{side}_slot"], column), lane)
                b.store(b.load(outside), inside) if side == "source" else b.store(b.load(inside), outside)

    def interpret(self) -> None:
        b, entry = self.b, self.b.block
        head, body, done = (b.append_basic_block() for _ in range(3))
        b.branch(head)
        b.position_at_end(head)
        counter = b.phi(_INT)
        counter.add_incoming(self.given["first"], entry)
        b.cbranch(b.icmp_signed("<", counter, self.given["stop"]), body, done)
        b.position_at_end(body)
        start, following = b.mul(counter, _INT(len(FIELDS))), b.add(counter, _INT(1))
        row = {name: b.load(self.at(self.given["code"], _INT, b.add(start, _INT(n)))) for n, name in enumerate(FIELDS)}
        switch = b.switch(row["opcode"], done)
        for opcode, name in enumerate(OPCODES):
            switch.add_case(opcode, case := b.append_basic_block())
            b.position_at_end(case)
            if name == "repeat":
                going = b.fcmp_ordered("!=", self.read(self.listed(row["a"])), self.filled(0))
                bits = b.bitcast(going, ir.IntType(self.lanes))
                counter.add_incoming(
                    b.select(b.icmp_unsigned("!=", bits, bits.type(0)), row["extra"], following), b.block
                )
            else:
                with self.counting(row["count"]) as index:
                    self.operate(name, row["extra"], *(self.listed(b.add(row[each], index)) for each in FIELDS[3:]))
                counter.add_incoming(following, b.block)
            b.branch(head)
        b.position_at_end(done)

    def operate(self, name: str, extra: Llvm, out: Llvm, first: Llvm, second: Llvm, third: Llvm) -> None:
        b = self.b
        if name in SIMPLE:
            value = self.simple(name, *map(self.read, (first, second, third)))
        elif name == "dot":
            value = self.dot(extra, first, second)
        else:
            with self.counting(_INT(self.lanes)) as lane:
                x = b.load(self.lane(first, lane))
                if name == "take":  # NaN gives the first entry
                    last = b.sitofp(b.sub(extra, _INT(1)), _REAL)
                    x = b.select(b.fcmp_ordered(">", x, _REAL(0)), x, _REAL(0))
                    index = b.fptosi(b.select(b.fcmp_ordered("<", x, last), x, last), _INT)
                    found = b.load(self.lane(self.listed(b.add(second, index)), lane))
                else:
                    operands = [x] if name == "call1" else [x, b.load(self.lane(second, lane))]
                    kind = ir.FunctionType(_REAL, [_REAL] * len(operands))
                    found = b.call(b.inttoptr(extra, kind.as_pointer()), operands)
                b.store(found, self.lane(out, lane))
            return
        b.store(value, self.at(self.memory, self.vector, out), align=8)

    def simple(self, name: str, x: Llvm, y: Llvm, z: Llvm) -> Llvm:
        b = self.b
        if name in ("add", "sub", "mul", "div"):
            return getattr(b, f"f{name}")(x, y)
        if symbol := {"lt": "<", "le": "<=", "eq": "=="}.get(name):
            return b.select(b.fcmp_ordered(symbol, x, y), self.filled(1), self.filled(0))
        if symbol := {"maximum": ">", "minimum": "<"}.get(name):  # NaN wins, as in torch
            return b.select(b.or_(b.fcmp_ordered(symbol, x, y), b.fcmp_unordered("uno", x, x)), x, y)
        if name == "where":
            return b.select(b.fcmp_unordered("!=", x, self.filled(0)), y, z)
        if name == "copy":
            return x
        intrinsic = f"llvm.{'fabs' if name == 'abs' else name}.v{self.lanes}f64"
        return b.call(ir.Function(self.module, ir.FunctionType(self.vector, [self.vector]), intrinsic), [x])

    def dot(self, length: Llvm, first: Llvm, second: Llvm) -> Llvm:
        """Of two rows of the pool."""
        b, entry = self.b, self.b.block
        with self.counting(length) as index:
            earlier = b.phi(self.vector)
            x, y = (self.read(self.listed(b.add(row, index))) for row in (first, second))
            total, last = b.fadd(earlier, b.fmul(x, y)), b.block
        result = b.phi(self.vector)
        for merged in (earlier, result):
            merged.add_incoming(self.filled(0), entry)
            merged.add_incoming(total, last)
        return result


@functools.cache
def interpreter(lanes: int) -> Callable[..., None]:
    """It takes `ARGUMENTS`, all as integers."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    module = binding.parse_assembly(str(_Writer(lanes).module))
    module.verify()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=binding.get_host_cpu_name(), features=binding.get_host_cpu_features().flatten(), opt=2, jit=True
    )
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    run = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(ARGUMENTS))(engine.get_function_address("run"))
    run.engine = engine  # type: ignore[attr-defined]  # it owns the code
    return run
