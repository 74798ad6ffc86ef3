"""A finished tape, assembled for the interpreter, and called like the function that it came from."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from .tape import OPCODES, Instruction, Slots, Tape
from .tracer import Tracer


def _needed(tape: Tape, outputs: np.ndarray) -> list[Instruction]:
    """Without the instructions whose results go nowhere."""
    wanted, kept = np.zeros(tape.size, bool), []
    wanted[outputs] = True
    for instruction in reversed(tape.instructions):
        if instruction.name == "repeat":
            wanted[instruction.out] = True
        if instruction.name in ("begin", "repeat") or wanted[instruction.out].any():
            kept.append(instruction)
            for ids in instruction.operands:
                wanted[ids] = True
    return kept[::-1]


def _assembled(instructions: list[Instruction]) -> tuple[np.ndarray, np.ndarray, list[tuple[int, Instruction]]]:
    """The code, the pool, and the instructions that are left to torch, each with the place in the code that follows."""
    from . import machine

    code: list[list[int]] = []
    pool, size, breaks, begins = [], 0, [], []

    def listed(ids: np.ndarray) -> int:
        nonlocal size
        pool.append(ids.ravel())
        size += ids.size
        return size - ids.size

    for each in instructions:
        if each.name == "begin":
            begins.append(len(code))
        elif each.name == "torch":
            breaks.append((len(code), each))
        else:
            name, extra = each.name, begins.pop() if each.name == "repeat" else 0
            if each.rows:
                extra = each.operands[1].shape[1]
            elif name not in OPCODES:
                name, extra = f"call{len(each.operands)}", machine.address_of(name)
            rows = each.rows or [None] * len(each.operands)
            starts = [
                listed(a if r is None else listed(a) + extra * r) for a, r in zip(each.operands, rows, strict=True)
            ]
            code.append([OPCODES.index(name), each.out.size, extra, listed(each.out), *(starts * 3)[:3]])
    return np.array(code, np.int64), np.concatenate(pool).astype(np.int32), breaks


def _joined(tensors: Sequence[Tensor], axis: int) -> np.ndarray:
    """Side by side, with all axes from `axis` on as one."""
    arrays = [tensor.numpy() for tensor in tensors]
    flat = [array.reshape(*array.shape[:axis], math.prod(array.shape[axis:])) for array in arrays]
    return np.ascontiguousarray(np.concatenate(flat, axis))


class Program:
    """`function(tracer, *inputs, *shared)`, which returns tensors. It is traced on these, for one chain.

    Inputs and results have a leading axis of chains. `shared` tensors are the same for all chains, and set by `share`.
    """

    def __init__(
        self, function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor], shared: Sequence[Tensor], lanes: int
    ) -> None:
        from . import machine  # LLVM is slow to load

        tracer, self._lanes = Tracer(), lanes
        tape, given = tracer.tape, [tensor.detach().clone() for tensor in (*inputs, *shared)]
        self._first, slots = tape.size, [tape.fresh(tensor.shape) for tensor in given]
        for tensor, each in zip(given, slots, strict=True):
            tracer.bind(tensor, each)
        with tracer:
            self._examples = [tensor.detach() for tensor in function(tracer, *given)]
        self._width, self._shared = (
            sum(tensor.numel() for tensor in inputs),
            [each.ids for each in slots[len(inputs) :]],
        )
        ends = zip(self._examples, itertools.accumulate(map(Tensor.numel, self._examples)), strict=True)
        self._layout = [(slice(end - t.numel(), end), tuple(t.shape[1:]), t.dtype is torch.bool) for t, end in ends]
        found = np.concatenate([tracer.slots(tensor).ids.ravel() for tensor in self._examples])
        self._outputs = Slots(tape, found).then("copy").ids
        self._instructions, self._size, self.operations = _needed(tape, self._outputs), tape.size, tracer.operations
        self._constants = np.array(list(tape.constants.values())), np.array(list(tape.constants)).view(np.float64)
        self._code, self._pool, self._breaks = _assembled(self._instructions)
        self._addresses, self._run = (self._code.ctypes.data, self._pool.ctypes.data), machine.interpreter(lanes)
        self._allocate(1)

    def _allocate(self, blocks: int) -> None:
        # torch aligns its memory to whole slots.
        self._held = torch.zeros(blocks, self._size, self._lanes, dtype=torch.float64, device="cpu")
        self._values = self._held.numpy()
        self._values[:, self._constants[0]] = self._constants[1][:, None]

    def work(self) -> dict[str, int]:
        """For one chain: the terms of products, the calls of C, the other operations and the calls of torch."""
        counts = dict.fromkeys(("terms", "calls", "simple"), 0)
        for each in self._instructions:
            kind = "terms" if each.name == "dot" else "simple" if each.name in (*OPCODES, "torch") else "calls"
            counts[kind] += each.out.size * (each.operands[1].shape[1] if kind == "terms" else 1)
        return counts | {"instructions": len(self._code), "torch": len(self._breaks), "slots": self._size}

    def share(self, *tensors: Tensor) -> None:
        for ids, tensor in zip(self._shared, tensors, strict=True):
            self._values[:, ids] = tensor.numpy()[..., None]

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        """All inputs are float64 on the CPU, and so are the results, except for truths."""
        source = _joined(inputs, 1)
        target = np.empty((len(source), len(self._outputs)))
        self._once(source, target)
        return self._results(target)

    def iterate(self, carried: Sequence[Tensor], series: Sequence[Tensor]) -> list[Tensor]:
        """Call it for each entry along a first axis of `series`. Its first inputs are the last call's first results."""
        last, later = _joined(carried, 1), _joined(series, 2)
        width, targets = last.shape[1], np.empty((*later.shape[:2], len(self._outputs)))
        for rest, target in zip(later, targets, strict=True):
            self._once(np.concatenate([last[:, :width], rest], 1), last := target)
        return self._results(targets)

    def _results(self, target: np.ndarray) -> list[Tensor]:
        parts = [target[..., columns].reshape(target.shape[:-1] + shape) for columns, shape, _ in self._layout]
        pairs = zip(parts, self._layout, strict=True)
        return [torch.from_numpy(part != 0 if is_truth else part) for part, (_, _, is_truth) in pairs]

    def _once(self, source: np.ndarray, target: np.ndarray) -> None:
        chains, first = len(source), 0
        assert source.dtype == np.float64 and source.shape[1] == self._width and source.flags.c_contiguous
        if self._breaks and len(self._values) * self._lanes < chains:
            self._allocate(math.ceil(chains / self._lanes))
        memory = self._held.data_ptr(), self._values.strides[0] * bool(self._breaks), chains
        for index, (stop, left) in enumerate([*self._breaks, (len(self._code), None)]):
            self._run(
                *(self._addresses[0], first, stop, self._addresses[1], *memory),
                *(source.ctypes.data, self._first, 0 if index else self._width),
                *(target.ctypes.data, int(self._outputs[0]), 0 if left else len(self._outputs)),
            )
            if left is not None:
                self._call_torch(left, math.ceil(chains / self._lanes))
            first = stop

    def _call_torch(self, instruction: Instruction, blocks: int) -> None:
        assert instruction.function is not None
        memory, lanes = self._values[:blocks].transpose(0, 2, 1), blocks * self._lanes
        operands = [torch.from_numpy(memory[:, :, ids].reshape(lanes, *ids.shape)) for ids in instruction.operands]
        results = [each.reshape(lanes, -1).double() for each in instruction.function(*operands)]
        memory[:, :, instruction.out] = torch.cat(results, 1).view(blocks, self._lanes, -1).numpy()

    def within(self, tracer: Tracer, *inputs: Tensor) -> list[Tensor]:
        """Write a call of this program to another tape."""
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            tape = tracer.tape
            renamed = tape.fresh([self._size]).ids
            renamed[self._constants[0]] = tape.constant(self._constants[1]).ids
            given = [tracer.slots(tensor).ids.ravel() for tensor in inputs]
            renamed[self._first : self._first + self._width] = np.concatenate(given)
            for each in self._instructions:
                operands = tuple(renamed[ids] for ids in each.operands)
                tape.instructions.append(each._replace(out=renamed[each.out], operands=operands))
            results = [tensor.clone() for tensor in self._examples]
            for tensor, (columns, *_) in zip(results, self._layout, strict=True):
                tracer.bind(tensor, Slots(tape, renamed[self._outputs[columns]]))
        return results
