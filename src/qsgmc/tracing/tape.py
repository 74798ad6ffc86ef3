"""A list of instructions on numbered slots, and arrays of slots that write to it as they are computed with.

Reshaping, slicing or joining such arrays only rearranges numbers, so it costs nothing when the tape is run.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from torch import Tensor

ZERO, ONE = 0, 1
SIMPLE = ("copy", "add", "sub", "mul", "div", "lt", "le", "eq", "where", "maximum", "minimum", "sqrt", "abs", "floor")
OPCODES = (*SIMPLE, "call1", "call2", "dot", "take", "repeat")
# Beyond this, torch's own operations are about as fast, and need far less memory.
MOST_SLOTS = 2**20
Operand: TypeAlias = "Slots | float"


class Untraceable(Exception):
    """Its text says why, as the rest of a sentence about the function."""


class TooLarge(Untraceable):
    def __init__(self) -> None:
        super().__init__("works on too many values")


class Instruction(NamedTuple):
    """`name` is an opcode or a C function. Its operations run in order, so one may read what the last has written.

    The operands of "dot", and the second of "take", have a row of slots in the place of each slot. `rows` says which.
    """

    name: str
    out: np.ndarray
    operands: tuple[np.ndarray, ...]
    rows: tuple[np.ndarray | None, ...] = ()
    # For "torch": an operation that has no rule, on a leading axis of chains. `out` holds all of its results.
    function: Callable[..., Sequence[Tensor]] | None = None


class Tape:
    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.size = 0
        # By their bits, since NaN equals nothing.
        self.constants: dict[int, int] = {}
        self.constant(np.array([0.0, 1.0]))

    def fresh(self, shape: Sequence[int]) -> "Slots":
        first, self.size = self.size, self.size + math.prod(shape)
        if self.size > MOST_SLOTS:
            raise TooLarge
        return Slots(self, np.arange(first, self.size, dtype=np.int32).reshape(shape))

    def constant(self, values: np.ndarray | float) -> "Slots":
        values = np.asarray(values, np.float64)
        if values.size > MOST_SLOTS // 4:
            raise TooLarge
        keys = values.ravel().view(np.int64).tolist()
        for key in keys:
            if key not in self.constants:
                self.constants[key], self.size = self.size, self.size + 1
        return Slots(self, np.array([self.constants[key] for key in keys], np.int32).reshape(values.shape))

    def ids(self, *operands: Operand) -> Sequence[np.ndarray]:
        found = [(each if isinstance(each, Slots) else self.constant(each)).ids for each in operands]
        return found if all(ids.shape == found[0].shape for ids in found) else np.broadcast_arrays(*found)

    def write(self, name: str, out: np.ndarray, *operands: np.ndarray) -> None:
        if out.size:
            self.instructions.append(Instruction(name, out.ravel(), tuple(ids.ravel() for ids in operands)))

    def apply(self, name: str, *operands: Operand) -> "Slots":
        found = self.ids(*operands)
        # Backward passes are full of additions of 0 and products with 1.
        if (neutral := {"add": ZERO, "mul": ONE}.get(name)) is not None:
            a, b = found
            if not (needed := (a != neutral) & (b != neutral)).all():
                out = np.where(a == neutral, b, a)
                out[needed] = self.fresh([int(needed.sum())]).ids
                self.write(name, out[needed], a[needed], b[needed])
                return Slots(self, out)
        result = self.fresh(found[0].shape)
        self.write(name, result.ids, *found)
        return result


def _method(name: str) -> Callable[["Slots", Operand], "Slots"]:
    return lambda x, y: x.tape.apply(name, x, y)


def _swapped(name: str) -> Callable[["Slots", Operand], "Slots"]:
    return lambda x, y: x.tape.apply(name, y, x)


class Slots:
    """An array of slots. A truth is 1 or 0."""

    def __init__(self, tape: Tape, ids: np.ndarray) -> None:
        self.tape, self.ids = tape, np.asarray(ids)

    def moved(self, move: Callable[..., np.ndarray], *arguments: object) -> "Slots":
        return Slots(self.tape, move(self.ids, *arguments))

    def __getitem__(self, index: object) -> "Slots":
        return Slots(self.tape, self.ids[index])  # type: ignore[call-overload]

    def then(self, name: str, *others: Operand) -> "Slots":
        return self.tape.apply(name, self, *others)

    __add__, __sub__, __mul__, __truediv__ = _method("add"), _method("sub"), _method("mul"), _method("div")
    __radd__, __rsub__, __rmul__ = _swapped("add"), _swapped("sub"), _swapped("mul")
    __lt__, __le__, __gt__, __ge__ = _method("lt"), _method("le"), _swapped("lt"), _swapped("le")
    equals, __rtruediv__ = _method("eq"), _swapped("div")

    def where(self, if_true: Operand, if_false: Operand) -> "Slots":
        return self.then("where", if_true, if_false)

    def exp(self) -> "Slots":
        return self.then("exp")

    def log(self) -> "Slots":
        return self.then("log")

    def abs(self) -> "Slots":
        return self.then("abs")

    def __neg__(self) -> "Slots":
        return self * -1.0

    def truth(self) -> "Slots":
        return self.where(1.0, 0.0)

    def _over_rows(self, name: str, other: "Slots", both: bool) -> "Slots":
        """The last axis of `other`, and if `both` of this array too, holds rows. The other axes broadcast."""
        shapes = [self.ids.shape[:-1] if both else self.ids.shape, other.ids.shape[:-1]]
        result = self.tape.fresh(np.broadcast_shapes(*shapes))
        first, second = (np.broadcast_to(np.arange(math.prod(s)).reshape(s), result.ids.shape).ravel() for s in shapes)
        tables = [
            each.ids.reshape(math.prod(s), -1) if result.ids.size else None
            for each, s in zip((self, other), shapes, strict=True)
        ]
        if tables[0] is not None and tables[1] is not None:
            operands = (tables[0] if both else tables[0][first, 0], tables[1])
            self.tape.instructions.append(
                Instruction(name, result.ids.ravel(), operands, (first if both else None, second))
            )
        return result

    def dot(self, other: "Slots") -> "Slots":
        """Over the last axis."""
        if not self.ids.shape[-1]:
            return self.tape.constant(np.zeros(np.broadcast_shapes(self.ids.shape, other.ids.shape)[:-1]))
        return (self * other)[..., 0] if self.ids.shape[-1] == 1 else self._over_rows("dot", other, True)

    def take_from(self, table: "Slots") -> "Slots":
        """The entries at these places along the last axis of `table`."""
        return self._over_rows("take", table, False)

    def scan(self, name: str) -> "Slots":
        """The running sum, product or extreme along the last axis."""
        out = np.concatenate([self.ids[..., :1], self.tape.fresh(self.ids[..., 1:].shape).ids], -1)
        self.tape.write(name, out[..., 1:], out[..., :-1], self.ids[..., 1:])
        return Slots(self.tape, out)

    def reduce(self, name: str, dims: Sequence[int] | int | None = None) -> "Slots":
        """Over `dims`, or over all if there are none. They stay, with length 1."""
        ndim = self.ids.ndim
        chosen = [dims] if isinstance(dims, int) else dims or range(ndim)
        dims = sorted(dim % ndim for dim in chosen) if ndim else []
        shape = [1 if dim in dims else size for dim, size in enumerate(self.ids.shape)]
        ids = self.ids.transpose([dim for dim in range(ndim) if dim not in dims] + dims)
        rows = Slots(self.tape, ids.reshape(*shape, math.prod(self.ids.shape[dim] for dim in dims)))
        if name == "add":
            return rows.dot(Slots(self.tape, np.full(rows.ids.shape[-1], ONE, np.int32)))
        return rows.scan(name)[..., -1]

    def added_at(self, places: np.ndarray, values: "Slots") -> "Slots":
        """A copy, with `values` added at `places` of the flattened array, which may repeat."""
        out = self.then("copy")
        targets, sources = np.broadcast_arrays(out.ids.ravel()[places], values.ids)
        self.tape.write("add", targets, targets, sources)
        return out
