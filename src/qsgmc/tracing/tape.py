"""A list of instructions on numbered slots, and arrays of slots that write to it as they are computed with.

Reshaping, slicing or joining such arrays only rearranges numbers, so it costs nothing when the tape is run.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from torch import Tensor

ZERO, ONE = 0, 1
# With the number of their operands.
SIMPLE = {
    **dict.fromkeys(("copy", "sqrt", "abs", "floor", "exp", "log", "log1p"), 1),
    **dict.fromkeys(("add", "sub", "mul", "div", "lt", "le", "eq", "maximum", "minimum"), 2),
    "where": 3,
}
OPCODES = (*SIMPLE, "call1", "call2", "dot", "take", "repeat", "enter")
# Tracing needs some 20 bytes for each slot.
MOST_SLOTS = 2**27
# In all products of two matrices. Torch is many times as fast at these, so more would be traced in vain.
MOST_TERMS = 2**20
# From this length on, an instruction is worth a closer look.
LONG = 32
# So many slots fill whole cache lines. A long array starts on one.
LINE = 4
Operand: TypeAlias = "Slots | float"


class Untraceable(Exception):
    """Its text says why, as the rest of a sentence about the function."""


class TooLarge(Untraceable):
    def __init__(self) -> None:
        super().__init__("works on too many values")


class Instruction(NamedTuple):
    """`name` is an opcode, a C function, or one of these:

    - "add_at" is an "add" into its first operand, whose slots may repeat.
    - "begin" marks where "repeat" goes back to, and "fence" that the next instructions overwrite slots.
    - "torch" is an operation that has no rule.

    The operands of "dot", and the second of "take", have a row of slots in the place of each slot. `rows` says which.
    """

    name: str
    out: np.ndarray
    operands: tuple[np.ndarray, ...]
    rows: tuple[np.ndarray | None, ...] = ()
    # Whether an operation reads what the one before has written.
    in_order: bool = False
    # For "torch": the operation on a leading axis of chains, and its name. `out` holds all of its results.
    function: Callable[..., Sequence[Tensor]] | None = None
    label: str = ""
    # For "enter": the code, the pool and the length of another program, whose memory is `out`.
    entry: tuple[int, ...] = ()


def is_uniform(values: np.ndarray) -> bool:
    return values.flat[0] == values.flat[-1] and bool((values == values.flat[0]).all())


class Tape:
    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self.size = self._terms = 0
        # Slots and their values.
        self.constants: list[tuple[np.ndarray, np.ndarray]] = []
        # The slots of single numbers, by their bits, since NaN equals nothing.
        self._numbers: dict[int, int] = {}
        self.constant(0.0)
        # False for a chain for which torch would have raised by now, or whose values a slot cannot hold.
        self.valid = self.constant(1.0)

    def fresh(self, shape: Sequence[int]) -> "Slots":
        count = math.prod(shape)
        first = self.size + (-self.size % LINE if count >= LONG else 0)
        self.size = first + count
        if self.size > MOST_SLOTS:
            raise TooLarge
        return Slots(self, np.arange(first, self.size, dtype=np.int32).reshape(shape))

    def count_terms(self, count: int) -> None:
        self._terms += count
        if self._terms > MOST_TERMS:
            raise TooLarge

    def split(self, sizes: Sequence[int]) -> list[np.ndarray]:
        """Fresh slots with no gap between them, in parts of these sizes."""
        return np.split(self.fresh([sum(sizes)]).ids, np.cumsum(sizes)[:-1])

    def constant(self, values: np.ndarray | float) -> "Slots":
        shape, values = np.shape(values), np.array(values, np.float64, order="C").ravel()
        bits = values.view(np.int64)
        if values.size and is_uniform(bits):
            if (key := int(bits[0])) not in self._numbers:
                self._numbers[key] = int(self.fresh([]).ids)
                self.constants.append((np.array([self._numbers[key]]), values[:1].copy()))
            return Slots(self, np.full(shape, self._numbers[key], np.int32))
        ids = self.fresh([values.size]).ids
        self.constants.append((ids, values))
        if values.size < LONG:  # these save operations, but would break up a long instruction
            ids = np.where(bits == 0, ZERO, np.where(values == 1, ONE, ids)).astype(np.int32)
        return Slots(self, ids.reshape(shape))

    def require(self, truths: "Slots") -> None:
        self.valid = truths.none_of(0.0).moved(np.reshape, ()).where(self.valid, 0.0)

    def ids(self, *operands: Operand) -> Sequence[np.ndarray]:
        found = [(each if isinstance(each, Slots) else self.constant(each)).ids for each in operands]
        return found if all(ids.shape == found[0].shape for ids in found) else np.broadcast_arrays(*found)

    def write(self, name: str, out: np.ndarray, *operands: np.ndarray, in_order: bool = False) -> None:
        if out.size:
            flat = tuple(ids.ravel() for ids in operands)
            self.instructions.append(Instruction(name, out.ravel(), flat, in_order=in_order))

    def mark(self, name: str) -> None:
        self.instructions.append(Instruction(name, np.empty(0, np.int32), ()))

    def apply(self, name: str, *operands: Operand) -> "Slots":
        found = self.ids(*operands)
        if name != "copy" and found[0].size > 1 and all(map(is_uniform, found)):  # as for a scale that was broadcast
            one = self.apply(name, *(Slots(self, ids.flat[0]) for ids in found))
            return Slots(self, np.full(found[0].shape, one.ids))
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

    def none_of(self, value: float, dims: Sequence[int] | int | None = None) -> "Slots":
        """Whether no entry along `dims` is `value`."""
        if self.ids.size and is_uniform(self.ids):
            return Slots(self.tape, self.ids.flat[0]).equals(value).equals(0.0)
        return self.equals(value).reduce("add", dims).equals(0.0)

    def _over_rows(self, name: str, other: "Slots", both: bool) -> "Slots":
        """The last axis of `other`, and if `both` of this array too, holds rows. The other axes broadcast."""
        shapes = [self.ids.shape[:-1] if both else self.ids.shape, other.ids.shape[:-1]]
        result = self.tape.fresh(np.broadcast_shapes(*shapes))
        if both and min(map(math.prod, shapes)) > 1:
            self.tape.count_terms(result.ids.size * other.ids.shape[-1])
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
        self.tape.require((self >= 0.0) * (self < table.ids.shape[-1]))
        return self._over_rows("take", table, False)

    def scan(self, name: str) -> "Slots":
        """The running sum, product or extreme along the last axis."""
        out = np.concatenate([self.ids[..., :1], self.tape.fresh(self.ids[..., 1:].shape).ids], -1)
        self.tape.write(name, out[..., 1:], out[..., :-1], self.ids[..., 1:], in_order=True)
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
        self.tape.write("add_at", targets, targets, sources)
        return out
