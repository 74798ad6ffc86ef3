"""A small interpreter in native code. LLVM builds it on first use, so it needs no C compiler and no cache.

Its memory is a row of slots. A slot holds one float64 for each of several chains, its lanes. An instruction is a row
of `FIELDS`, and does `count` operations. Its operands point into a pool, which lists the slots of each in turn.
"""

import ctypes
import functools
from typing import NamedTuple

from llvmlite import ir

from ..native.threads import Work
from .arithmetic import Arithmetic
from .llvm import INT, REAL, Llvm, Routine, compiled, filled
from .tape import OPCODES, SIMPLE

# `extra` is a function's address, the length of a row of the pool, or the instruction to go back to.
FIELDS = ("opcode", "count", "extra", "out", "a", "b", "c")
# Of a function that "enter" calls: a fused loop, or the interpreter itself. The instruction holds the slot at which the
# function's memory begins in `out`, and the next three arguments in its operands.
ENTRY = ("memory", "code", "pool", "stop", "first")


class Task(NamedTuple):
    """Instructions `first` to `stop`, run `rounds` times for all `chains`. Threads take blocks of lanes in turn."""

    code: int
    pool: int
    first: int
    stop: int
    chains: int
    rounds: int
    # Each thread has its own `stride` bytes of it; or each block has, if `keeps_blocks`.
    memory: int
    stride: int
    keeps_blocks: int
    # A round's inputs are the first `carried` results of the round before, and then `source_width` values of `source`.
    # That is an array (round, chain, value). So is `target`, which has one round more, before the first.
    input_slot: int
    carried: int
    source: int
    source_width: int
    output_slot: int
    target: int
    target_width: int
    # Counters that the threads share.
    threads_begun: int = 0
    blocks_begun: int = 0


class _Interpreter(Routine):
    def __init__(self, module: Llvm, lanes: int) -> None:
        super().__init__(module, "interpret", ENTRY)
        self._lanes, self._vector = lanes, ir.VectorType(REAL, lanes)
        entry = self.block
        head, body, done = (self.append_basic_block() for _ in range(3))
        self.branch(head)
        self.position_at_end(head)
        counter = self.phi(INT)
        counter.add_incoming(self.given["first"], entry)
        self.cbranch(self.icmp_signed("<", counter, self.given["stop"]), body, done)
        self.position_at_end(body)
        start, following = self.mul(counter, INT(len(FIELDS))), self.add(counter, INT(1))
        places = [self.at(self.given["code"], INT, self.add(start, INT(n))) for n in range(len(FIELDS))]
        row = dict(zip(FIELDS, map(self.load, places), strict=True))
        switch = self.switch(row["opcode"], done)
        for opcode, name in enumerate(OPCODES):
            switch.add_case(opcode, case := self.append_basic_block())
            self.position_at_end(case)
            if name == "repeat":
                counter.add_incoming(self.select(self._any(self._slot_at(row["a"])), row["extra"], following), case)
            else:
                self._carry_out(name, row)
                counter.add_incoming(following, self.block)
            self.branch(head)
        self.position_at_end(done)
        self.ret_void()

    def _slot_at(self, place: Llvm) -> Llvm:
        return self.listed(self.given["pool"], place)

    def _pointer(self, slot: Llvm) -> Llvm:
        return self.at(self.given["memory"], self._vector, slot)

    def _read(self, slot: Llvm) -> Llvm:
        return self.load(self._pointer(slot), align=8)

    def _lane(self, slot: Llvm, lane: Llvm) -> Llvm:
        return self.at(self.given["memory"], REAL, self.add(self.mul(slot, INT(self._lanes)), lane))

    def _any(self, slot: Llvm) -> Llvm:
        truths = self.fcmp_ordered("!=", self._read(slot), filled(self._vector, 0))
        bits = self.bitcast(truths, ir.IntType(self._lanes))
        return self.icmp_unsigned("!=", bits, bits.type(0))

    def _carry_out(self, name: str, row: dict[str, Llvm]) -> None:
        if name == "enter":
            memory = self.ptrtoint(self._pointer(row["out"]), INT)
            function = self.inttoptr(row["extra"], self.function.ftype.as_pointer())
            self.call(function, [memory, row["a"], row["b"], row["c"], INT(0)])
            return
        with self.counting(row["count"]) as index:
            fields = FIELDS[3 : 4 + SIMPLE.get(name, 2)]
            out, *operands = (self._slot_at(self.add(row[field], index)) for field in fields)
            if name in SIMPLE:
                value = Arithmetic(self, self._vector).apply(name, *map(self._read, operands))
                self.store(value, self._pointer(out), align=8)
            elif name == "dot":
                self.store(self._dot(row["extra"], operands), self._pointer(out), align=8)
            else:
                with self.counting(INT(self._lanes)) as lane:
                    self.store(self._for_one_lane(name, row["extra"], operands, lane), self._lane(out, lane))

    def _dot(self, length: Llvm, rows: list[Llvm]) -> Llvm:
        """Of two rows of the pool."""

        def factors(index: Llvm) -> list[list[Llvm]]:
            return [[self._read(self._slot_at(self.add(row, index))) for row in rows]]

        return self.sums_of_products(length, factors)[0]

    def _for_one_lane(self, name: str, extra: Llvm, operands: list[Llvm], lane: Llvm) -> Llvm:
        x = self.load(self._lane(operands[0], lane))
        if name == "take":  # a place outside the table makes the chain invalid, but must not be read
            last = self.sitofp(self.sub(extra, INT(1)), REAL)
            x = self.select(self.fcmp_ordered(">", x, REAL(0)), x, REAL(0))
            index = self.fptosi(self.select(self.fcmp_ordered("<", x, last), x, last), INT)
            return self.load(self._lane(self._slot_at(self.add(operands[1], index)), lane))
        values = [x] if name == "call1" else [x, self.load(self._lane(operands[1], lane))]
        return self.call(self.inttoptr(extra, ir.FunctionType(REAL, [REAL] * len(values)).as_pointer()), values)


class _Worker(Routine):
    """One thread's part of a `Task`."""

    def __init__(self, module: Llvm, lanes: int, interpret: Llvm) -> None:
        super().__init__(module, "work", ["task"])
        places = {name: self.at(self.given["task"], INT, INT(n)) for n, name in enumerate(Task._fields)}
        self._lanes, self._task = lanes, Task(*map(self.load, list(places.values())[:-2]))
        task, thread = self._task, self.atomic_rmw("add", places["threads_begun"], INT(1), "acq_rel")
        head, body, done = (self.append_basic_block() for _ in range(3))
        self.branch(head)
        self.position_at_end(head)
        block = self.atomic_rmw("add", places["blocks_begun"], INT(1), "acq_rel")
        self._first_chain = self.mul(block, INT(lanes))
        self.cbranch(self.icmp_signed("<", self._first_chain, task.chains), body, done)
        self.position_at_end(body)
        owner = self.select(self.icmp_signed("!=", task.keeps_blocks, INT(0)), block, thread)
        self._memory = self.add(task.memory, self.mul(owner, task.stride))
        with self.counting(task.rounds) as turn:
            self._transfer(task.target, task.target_width, turn, task.input_slot, task.carried)
            self._transfer(
                task.source, task.source_width, turn, self.add(task.input_slot, task.carried), task.source_width
            )
            self.call(interpret, [self._memory, task.code, task.pool, task.stop, task.first])
            following = self.add(turn, INT(1))
            self._transfer(task.target, task.target_width, following, task.output_slot, task.target_width, outward=True)
        self.branch(head)
        self.position_at_end(done)
        self.ret_void()

    def _transfer(self, array: Llvm, width: Llvm, turn: Llvm, slot: Llvm, count: Llvm, outward: bool = False) -> None:
        """Between the first `count` columns of a round of `array`, and slots. Spare lanes repeat the last chain."""
        chains = self._task.chains
        with self.counting(INT(self._lanes)) as lane:
            chain = self.least(self.add(self._first_chain, lane), self.sub(chains, INT(1)))
            row = self.mul(self.add(self.mul(turn, chains), chain), width)
            with self.counting(count) as column:
                outside = self.at(array, REAL, self.add(row, column))
                inside = self.at(self._memory, REAL, self.add(self.mul(self.add(slot, column), INT(self._lanes)), lane))
                self.store(self.load(inside), outside) if outward else self.store(self.load(outside), inside)


class Machine(NamedTuple):
    # Takes the address of a `Task`.
    work: Work
    # The address of the function that takes `ENTRY`.
    interpret: int
    engine: Llvm


@functools.cache
def interpreter(lanes: int) -> Machine:
    module = ir.Module()
    _Worker(module, lanes, _Interpreter(module, lanes).function)
    engine = compiled(module)
    work = ctypes.CFUNCTYPE(None, ctypes.c_int64)(engine.get_function_address("work"))
    return Machine(work, engine.get_function_address("interpret"), engine)
