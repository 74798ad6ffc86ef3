"""Where a program's values are kept. Only those that one step leaves for another get a place among the slots."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from .fusion import Loop
from .tape import LINE, Instruction, Tape, is_uniform


def aligned(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, as torch's do."""
    return torch.zeros(shape, dtype=torch.float64, device="cpu").numpy()


class Data:
    """The values that are the same for all chains: the constants, and the `shared` inputs, which may be set anew."""

    def __init__(self, tape: Tape, shared: np.ndarray) -> None:
        self.values, self.mask = np.zeros(tape.size), np.zeros(tape.size, bool)
        for ids, values in tape.constants:
            self.values[ids], self.mask[ids] = values, True
        self.is_shared = np.zeros(tape.size, bool)
        self.mask[shared] = self.is_shared[shared] = True
        # The loops' copies, and the slots of those that hold shared inputs.
        self._arrays: list[tuple[np.ndarray, np.ndarray | None]] = []

    def is_array(self, ids: np.ndarray) -> bool:
        """Whether a loop reads these from an array of its own, which has each value once, and not for each lane."""
        return not is_uniform(ids) and bool(self.mask[ids].all())

    def address(self, ids: np.ndarray) -> int:
        """Of an array with these values. A matrix and its transpose get the same one, and so share the cache."""
        changing = ids if self.is_shared[ids].any() else None
        array = aligned(*ids.shape)
        self.values.take(ids, out=array, mode="clip")
        for other, theirs in self._arrays:
            if np.array_equal(changing, theirs) and np.array_equal(array, other):  # type: ignore[arg-type]
                return other.ctypes.data
        self._arrays.append((array, changing))
        return array.ctypes.data

    def close(self) -> None:
        """No more arrays will be asked for, so large constants need not be kept twice."""
        if not self.is_shared.any():
            self.values = self.values[:0].copy()

    def share(self, values: np.ndarray) -> None:
        self.values[self.is_shared] = values
        for array, ids in self._arrays:
            if ids is not None:
                array[...] = self.values[ids]


def _read_from_slots(step: Instruction | Loop, data: Data) -> Iterator[np.ndarray]:
    if isinstance(step, Instruction):
        yield from (step.out, *step.operands)
        return
    made: dict[int, np.ndarray] = {}
    for member in step.members:
        yield from member.read_whole
        yield from (ids for ids in member.along if not (is_among(ids, made) or data.is_array(ids)))
        if member.streams:
            made[member.instruction.out[0]] = member.instruction.out
        else:
            yield member.instruction.out


def is_among(ids: np.ndarray, arrays: dict[int, np.ndarray]) -> bool:
    """`arrays` are listed by their first slot."""
    return ids[0] in arrays and np.array_equal(ids, arrays[ids[0]])


def places(steps: Sequence[Instruction | Loop], data: Data, ends: np.ndarray) -> tuple[np.ndarray, int]:
    """For each slot of the tape its place in memory, or -1; and how many there are. `ends` are inputs and outputs."""
    kept = np.zeros(len(data.mask), bool)
    kept[ends] = True
    for step in steps:
        for ids in _read_from_slots(step, data):
            kept[ids] = True
    for step in steps:
        for member in step.members if isinstance(step, Loop) else ():
            kept[member.instruction.out] = kept[member.instruction.out].any()
    lines = np.pad(kept, (0, -len(kept) % LINE)).reshape(-1, LINE).any(1)
    found = np.cumsum(lines.repeat(LINE), dtype=np.int32) - 1
    return np.where(kept, found[: len(kept)], np.int32(-1)), int(found[-1]) + 1
