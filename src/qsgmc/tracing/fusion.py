"""Which long instructions run together in one loop, so that what passes between them never goes to memory."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .tape import LONG, SIMPLE, Instruction

# No instruction moves past one of these.
_FENCES = ("begin", "fence", "repeat", "torch", "enter")
# Compiling takes time too. It pays from so many operations in a loop, and in all of a tape's loops for
# up to four chains.
_LEAST_IN_LOOP, _LEAST_IN_TAPE = 200, 12_000
_MOST_LOOPS, _MOST_MEMBERS = 48, 600
# A loop keeps the sums of a matrix's columns on the stack.
_MOST_COLUMNS = 1024


class Member(NamedTuple):
    """An instruction as a step of a loop. Each operand in `along` has an entry for each turn.

    Its name is that of a simple operation, or "add_at", or one of three kinds of "dot". "sum" is that of the products
    of two operands. "rows" is `matrix @ vector`, and "columns" is `along[0] @ matrix`.
    """

    name: str
    instruction: Instruction
    along: tuple[np.ndarray, ...]
    # It has a row for each turn, and is the same for all chains.
    matrix: np.ndarray | None = None
    vector: np.ndarray | None = None

    @property
    def length(self) -> int:
        return len(self.along[0] if self.matrix is None else self.matrix)

    @property
    def operations(self) -> int:
        return self.length if self.matrix is None else self.matrix.size

    @property
    def streams(self) -> bool:
        """Whether each turn makes one of its results."""
        return self.name not in ("sum", "columns", "add_at")

    @property
    def read_whole(self) -> tuple[np.ndarray, ...]:
        """The slots that must be ready before the loop starts."""
        if self.name == "add_at":
            return (self.instruction.out,)
        return () if self.vector is None else (self.vector,)


class Loop(NamedTuple):
    members: list[Member]

    @property
    def operations(self) -> int:
        return sum(member.operations for member in self.members)


def _as_product(instruction: Instruction, is_data: np.ndarray) -> Member | None:
    first, second = instruction.operands
    if len(first) == len(second) == instruction.out.size == 1:
        return Member("sum", instruction, (first[0], second[0]))
    matrix, vector = (first, second) if len(second) == 1 else (second, first)
    if len(vector) > 1 or len(matrix) != instruction.out.size or not is_data[matrix].all():
        return None
    if len(matrix) < min(vector.size, _MOST_COLUMNS):
        return Member("columns", instruction, (vector[0],), matrix.T)
    return Member("rows", instruction, (), matrix, vector[0])


def _as_member(instruction: Instruction, is_data: np.ndarray) -> Member | None:
    found = None
    if instruction.name == "dot":
        found = _as_product(instruction, is_data)
    elif instruction.name == "add_at":
        found = Member("add_at", instruction, instruction.operands[1:])
    elif instruction.name in SIMPLE and not instruction.in_order:
        found = Member(instruction.name, instruction, instruction.operands)
    return found if found is not None and found.length >= LONG else None


def _reordered(
    instructions: list[Instruction], members: list[Member | None], writer: np.ndarray
) -> Iterator[Instruction | Loop]:
    """For a stretch between fences. `writer` is room to note which instruction has written a slot, and -1 for none."""

    def writers(ids: np.ndarray) -> set[int]:
        return set(np.flatnonzero(np.bincount(writer[ids.ravel()] + 1)[1:]).tolist())

    # For each instruction, those that must have ended before it, and those that may run in step with it.
    before: list[set[int]] = []
    beside: list[set[int]] = []
    for number, (instruction, member) in enumerate(zip(instructions, members, strict=True)):
        before.append(set().union(*map(writers, instruction.operands if member is None else member.read_whole)))
        beside.append(set())
        for ids in () if member is None else member.along:
            maker = members[last] if (last := writer[ids[0]]) >= 0 else None
            in_step = maker is not None and maker.streams and np.array_equal(ids, maker.instruction.out)
            (beside if in_step else before)[number].update(writers(ids))
        writer[instruction.out] = number
    for instruction in instructions:
        writer[instruction.out] = -1

    done: set[int] = set()
    while waiting := [number for number in range(len(instructions)) if number not in done]:
        for number in waiting:
            if members[number] is None and before[number] <= done:
                done.add(number)
                yield instructions[number]
        loop: dict[int, Member] = {}
        for number in waiting:
            member = members[number]
            is_ready = member and before[number] <= done and all(n in done or n in loop for n in beside[number])
            if member and is_ready and member.length == next(iter(loop.values()), member).length:
                loop[number] = member
        if loop:
            done.update(loop)
            yield Loop(list(loop.values()))


def fused(instructions: list[Instruction], is_data: np.ndarray, chains: int) -> list[Instruction | Loop]:
    """The same work in another order. `is_data` marks the slots that are the same for all chains and calls."""
    members = [_as_member(each, is_data) for each in instructions]
    counts = [member.operations for member in members if member]
    if sum(counts) * max(chains / 4, 1) < _LEAST_IN_TAPE or len(counts) > _MOST_MEMBERS:
        return list(instructions)
    steps: list[Instruction | Loop] = []
    writer = np.full(len(is_data), -1, np.int32)
    pairs = zip(instructions, members, strict=True)
    for is_fence, stretch in itertools.groupby(pairs, lambda pair: pair[0].name in _FENCES):
        some, theirs = map(list, zip(*stretch, strict=True))
        steps += some if is_fence else _reordered(some, theirs, writer)
    sizes = sorted((step.operations for step in steps if isinstance(step, Loop)), reverse=True)
    least = max([_LEAST_IN_LOOP, *sizes[_MOST_LOOPS:]])
    return [part for step in steps for part in _unless_small(step, least)]


def _unless_small(step: Instruction | Loop, least: int) -> list[Instruction | Loop]:
    is_small = isinstance(step, Loop) and step.operations <= least
    return [member.instruction for member in step.members] if isinstance(step, Loop) and is_small else [step]
