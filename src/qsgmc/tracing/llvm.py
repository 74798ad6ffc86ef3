"""The little that the interpreter and the loops need to write LLVM's IR, and to make native code of it."""

import contextlib
import ctypes
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from llvmlite import binding, ir

from ..native.prefetch import emit_prefetch

# A value, a type, a module or an engine of llvmlite.
Llvm: TypeAlias = Any

INT, INDEX, REAL = ir.IntType(64), ir.IntType(32), ir.DoubleType()


@functools.cache
def address_of(name: str) -> int:
    """Of a function in C's library of mathematics."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0


def filled(kind: Llvm, value: float) -> Llvm:
    return ir.Constant(kind, [value] * kind.count)


def compiled(module: Llvm) -> Llvm:
    """An engine, which owns the code and knows each function's address."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    parsed = binding.parse_assembly(str(module))
    parsed.verify()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        cpu=binding.get_host_cpu_name(), features=binding.get_host_cpu_features().flatten(), opt=2, jit=True
    )
    engine = binding.create_mcjit_compiler(parsed, machine)
    engine.finalize_object()
    return engine


class Routine(ir.IRBuilder):
    """A new function of `module`. Its arguments are integers, which it finds in `given`."""

    def __init__(self, module: Llvm, name: str, arguments: Sequence[str]) -> None:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [INT] * len(arguments)), name)
        super().__init__(function.append_basic_block())
        self.given = dict(zip(arguments, function.args, strict=True))

    def at(self, address: Llvm, kind: Llvm, index: Llvm) -> Llvm:
        return self.gep(self.inttoptr(address, kind.as_pointer()), [index])

    def listed(self, address: Llvm, place: Llvm) -> Llvm:
        """An entry of an array of int32."""
        return self.zext(self.load(self.at(address, INDEX, place)), INT)

    def least(self, x: Llvm, y: Llvm) -> Llvm:
        return self.select(self.icmp_signed("<", x, y), x, y)

    def picked(self, vector: Llvm, places: Sequence[int], second: Llvm = None) -> Llvm:
        mask = ir.Constant(ir.VectorType(INDEX, len(places)), list(places))
        return self.shuffle_vector(vector, vector if second is None else second, mask)

    def repeated(self, value: Llvm, count: int) -> Llvm:
        return self.picked(self.insert_element(filled(ir.VectorType(value.type, count), 0), value, INT(0)), [0] * count)

    def joined(self, parts: list[Llvm]) -> Llvm:
        """Their number is a power of 2."""
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self.picked(left, range(2 * left.type.count), right) for left, right in pairs]
        return parts[0]

    def intrinsic(self, name: str, *operands: Llvm) -> Llvm:
        kind = operands[0].type
        name = f"llvm.{name}.v{kind.count}f64"
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(kind, [kind] * len(operands)), name)
        return self.call(self.module.globals[name], operands)

    def prefetch(self, address: Llvm) -> None:
        emit_prefetch(self, address)

    @contextlib.contextmanager
    def counting(self, count: Llvm) -> Iterator[Llvm]:
        entry, body, done = self.block, self.append_basic_block(), self.append_basic_block()
        self.cbranch(self.icmp_signed(">", count, INT(0)), body, done)
        self.position_at_end(body)
        index = self.phi(INT)
        index.add_incoming(INT(0), entry)
        yield index
        index.add_incoming(following := self.add(index, INT(1)), self.block)
        self.cbranch(self.icmp_signed("<", following, count), body, done)
        self.position_at_end(done)

    def sums_of_products(self, count: Llvm, factors: Callable[[Llvm], Sequence[Sequence[Llvm]]]) -> list[Llvm]:
        """`factors(index)` gives two vectors for each sum."""
        entry, totals = self.block, []
        with self.counting(count) as index:
            body = self.block
            for x, y in factors(index):
                self.position_at_start(body)
                earlier = self.phi(x.type)
                self.position_at_end(body)
                totals.append((earlier, self.intrinsic("fmuladd", x, y, earlier)))
        results = [self.phi(total.type) for _, total in totals]
        for result, (earlier, total) in zip(results, totals, strict=True):
            for merged in (earlier, result):
                merged.add_incoming(filled(total.type, 0), entry)
                merged.add_incoming(total, body)
        return results
