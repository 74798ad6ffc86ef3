"""Native code for a fused loop. A turn takes several rows at once, each with all of its lanes."""

import functools
import math

import numpy as np
from llvmlite import ir

from .arithmetic import Arithmetic
from .fusion import Loop, Member
from .llvm import INT, REAL, Llvm, Routine, compiled, filled
from .machine import ENTRY
from .memory import Data, is_among
from .tape import is_uniform

# The values in a turn. It is the same on every CPU, since the order of the sums follows from it.
_WIDTH = 16
# Of the columns of a matrix. Each has sums of its own, so that no addition waits for the last.
_AT_ONCE = 4
# A matrix of more values is asked for so many bytes ahead, so that it arrives during the arithmetic.
_IN_CACHE, _AHEAD = 2**16, 4096


def _is_range(slots: np.ndarray) -> bool:
    return bool((np.diff(slots) == 1).all())


class _LoopCode(Routine):
    """The last turn steps back to end on the last row. The rows that it repeats are left out of all sums."""

    def __init__(self, module: Llvm, name: str, loop: Loop, lanes: int, places: np.ndarray, data: Data) -> None:
        super().__init__(module, name, ENTRY)
        self._lanes, self._rows, self._places, self._data = lanes, _WIDTH // lanes, places, data
        self._slot, self._wide = ir.VectorType(REAL, lanes), ir.VectorType(REAL, _WIDTH)
        self._tall = ir.VectorType(REAL, self._rows)
        self._arithmetic, self._length = Arithmetic(self, self._wide), loop.members[0].length
        self._turns = math.ceil(self._length / self._rows)
        # The lists of slots that the code reads.
        self.pools: list[np.ndarray] = []
        # By their first slot: the operands that this turn has, and their values.
        self._seen: dict[int, np.ndarray] = {}
        self._values: dict[int, Llvm] = {}

        fixed = {ids[0] for member in loop.members for ids in member.along if is_uniform(ids)}
        self._fixed = {slot: self._for_all_rows(INT(int(places[slot]))) for slot in sorted(fixed)}
        divisors = [m.along[1][0] for m in loop.members if m.name == "div" and is_uniform(m.along[1])]
        self._reciprocals = {slot: self._arithmetic.reciprocal_factors(self._fixed[slot]) for slot in divisors}
        sums = [self._new_sums(member) if member.name in ("sum", "columns") else None for member in loop.members]
        with self.counting(INT(self._turns)) as self._turn:
            unshifted = self.mul(self._turn, INT(self._rows))
            self._row = self.least(unshifted, INT(self._length - self._rows))
            self._is_new = self._from_row(self.sub(unshifted, self._row))
            for member, totals in zip(loop.members, sums, strict=True):
                self._step(member, totals)
        for member, totals in zip(loop.members, sums, strict=True):
            if totals is not None:
                self._store_sums(member, totals)
        self.ret_void()

    def _from_row(self, first: Llvm) -> Llvm:
        kind = ir.VectorType(INT, _WIDTH)
        return self.icmp_signed(
            ">=", ir.Constant(kind, [n // self._lanes for n in range(_WIDTH)]), self.repeated(first, _WIDTH)
        )

    def _pool(self, ids: np.ndarray) -> Llvm:
        self.pools.append(np.ascontiguousarray(self._places[ids]))
        return INT(self.pools[-1].ctypes.data)

    def _pointer(self, slot: Llvm, kind: Llvm = None) -> Llvm:
        pointer = self.at(self.given["memory"], self._slot, slot)
        return pointer if kind is None else self.bitcast(pointer, kind.as_pointer())

    def _for_all_rows(self, slot: Llvm) -> Llvm:
        return self.picked(self.load(self._pointer(slot), align=8), list(range(self._lanes)) * self._rows)

    def _from_data(self, address: int, first: Llvm) -> Llvm:
        """A value for each row of a turn."""
        return self.load(self.bitcast(self.at(INT(address), REAL, first), self._tall.as_pointer()), align=8)

    def _range_pointer(self, ids: np.ndarray) -> Llvm | None:
        if not _is_range(self._places[ids]):
            return None
        return self._pointer(self.add(INT(int(self._places[ids[0]])), self._row), self._wide)

    def _row_pointers(self, ids: np.ndarray) -> list[Llvm]:
        pool = self._pool(ids)
        return [self._pointer(self.listed(pool, self.add(self._row, INT(n)))) for n in range(self._rows)]

    def _split(self, value: Llvm) -> list[Llvm]:
        return [self.picked(value, range(first, first + self._lanes)) for first in range(0, _WIDTH, self._lanes)]

    def _operand(self, ids: np.ndarray) -> Llvm:
        if is_among(ids, self._seen):
            return self._values[ids[0]]
        if is_uniform(ids):
            return self._fixed[ids[0]]
        if self._data.is_array(ids):
            value = self._from_data(self._data.address(ids), self._row)
            value = self.picked(value, [n // self._lanes for n in range(_WIDTH)])
        elif (pointer := self._range_pointer(ids)) is not None:
            value = self.load(pointer, align=8)
        else:
            value = self.joined([self.load(pointer, align=8) for pointer in self._row_pointers(ids)])
        if ids[0] not in self._seen:
            self._seen[ids[0]], self._values[ids[0]] = ids, value
        return value

    def _step(self, member: Member, totals: Llvm) -> None:
        operands, out = [self._operand(ids) for ids in member.along], member.instruction.out
        if member.streams:
            value = self._result(member, operands)
            self._seen[out[0]], self._values[out[0]] = out, value
            if self._places[out[0]] >= 0:
                self.store(value, self._range_pointer(out), align=8)
            return
        term = self.fmul(*operands) if member.name == "sum" else operands[0]
        term = self.select(self._is_new, term, filled(self._wide, 0))
        if member.name == "sum":
            self.store(self.fadd(self.load(totals), term), totals)
        elif member.name == "add_at":
            for pointer, part in zip(self._row_pointers(out), self._split(term), strict=True):
                self.store(self.fadd(self.load(pointer, align=8), part), pointer, align=8)
        else:
            self._add_to_columns(member, term, totals)

    def _result(self, member: Member, operands: list[Llvm]) -> Llvm:
        if member.vector is not None:
            return self._matrix_times(member, member.vector)
        if member.name == "div" and is_uniform(member.along[1]):  # a product is many times as fast
            reciprocal, lift = self._reciprocals[member.along[1][0]]
            return self.fmul(self.fmul(operands[0], reciprocal), lift)
        return self._arithmetic.apply(member.name, *operands)

    def _matrix_times(self, member: Member, vector: np.ndarray) -> Llvm:
        """Products with a matrix take the lanes one by one, so that its values need not be spread over them."""
        panels, slots = self._panels(member), self._places[vector]
        pool = None if _is_range(slots) else self._pool(vector)

        def terms(column: Llvm) -> list[tuple[Llvm, Llvm]]:
            slot = self.add(INT(int(slots[0])), column) if pool is None else self.listed(pool, column)
            first, values = self._pointer(slot, REAL), self._column(*panels, column)
            if member.operations > _IN_CACHE:
                self.prefetch(self.add(INT(panels[0] + _AHEAD), self.mul(self._entry(panels[1], column), INT(8))))
            factors = [self.load(self.gep(first, [INT(lane)])) for lane in range(self._lanes)]
            return [(values, self.repeated(factor, self._rows)) for factor in factors]

        def several(turn: Llvm) -> list[tuple[Llvm, Llvm]]:
            return [term for n in range(_AT_ONCE) for term in terms(self.add(self.mul(turn, INT(_AT_ONCE)), INT(n)))]

        turns, left = divmod(vector.size, _AT_ONCE)
        parts = self.sums_of_products(INT(turns), several)
        sums = [functools.reduce(self.fadd, parts[lane :: self._lanes]) for lane in range(self._lanes)]
        for column in range(vector.size - left, vector.size):
            sums = [
                self.intrinsic("fmuladd", *term, total) for term, total in zip(terms(INT(column)), sums, strict=True)
            ]
        return self._by_row(self.joined(sums))

    def _add_to_columns(self, member: Member, term: Llvm, totals: Llvm) -> None:
        """Each of `totals` holds one lane after another."""
        panels = self._panels(member)
        factors = [self.picked(term, range(lane, _WIDTH, self._lanes)) for lane in range(self._lanes)]
        with self.counting(INT(member.instruction.out.size)) as column:
            values, first = (
                self._column(*panels, column),
                self.bitcast(self.gep(totals, [column]), self._tall.as_pointer()),
            )
            for lane, factor in enumerate(factors):
                total = self.gep(first, [INT(lane)])
                self.store(self.intrinsic("fmuladd", values, factor, self.load(total)), total)

    def _by_row(self, by_lane: Llvm) -> Llvm:
        return self.picked(by_lane, [n % self._lanes * self._rows + n // self._lanes for n in range(_WIDTH)])

    def _panels(self, member: Member) -> tuple[int, Llvm]:
        """The address of its matrix, laid out as (turn, column, row); and where this turn's part begins."""
        assert member.matrix is not None
        firsts = np.minimum(np.arange(self._turns) * self._rows, self._length - self._rows)
        panels = member.matrix[firsts[:, None] + np.arange(self._rows)].transpose(0, 2, 1)
        return self._data.address(panels), self.mul(self._turn, INT(panels[0].size))

    def _column(self, address: int, first: Llvm, column: Llvm) -> Llvm:
        return self._from_data(address, self._entry(first, column))

    def _entry(self, first: Llvm, column: Llvm) -> Llvm:
        return self.add(first, self.mul(column, INT(self._rows)))

    def _new_sums(self, member: Member) -> Llvm:
        with self.goto_entry_block():
            totals = self.alloca(self._wide, member.instruction.out.size)
        with self.counting(INT(member.instruction.out.size)) as column:
            self.store(filled(self._wide, 0), self.gep(totals, [column]))
        return totals

    def _store_sums(self, member: Member, totals: Llvm) -> None:
        out = member.instruction.out
        with self.counting(INT(out.size)) as column:
            total = self.load(self.gep(totals, [column]))
            total = self._by_row(total) if member.name == "columns" else total
            while (size := total.type.count) > self._lanes:
                total = self.fadd(self.picked(total, range(size // 2)), self.picked(total, range(size // 2, size)))
            self.store(total, self._pointer(self.add(INT(int(self._places[out[0]])), column)), align=8)


class NativeLoops:
    """It owns their code. Each of `addresses` is that of a function which takes the machine's `ENTRY`."""

    def __init__(self, loops: list[Loop], lanes: int, places: np.ndarray, data: Data) -> None:
        module, names = ir.Module(), [f"loop{n}" for n in range(len(loops))]
        pairs = zip(names, loops, strict=True)
        self._pools = [_LoopCode(module, name, loop, lanes, places, data).pools for name, loop in pairs]
        self._engine = compiled(module) if loops else None
        self.addresses: list[int] = [self._engine.get_function_address(name) for name in names] if self._engine else []
