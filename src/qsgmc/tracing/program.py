"""A function's tape, and that tape assembled into a program, which is called like the function."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves

from ..native import threads
from . import memory
from .fusion import Loop, fused
from .tape import OPCODES, SIMPLE, Instruction, Slots, Tape
from .tracer import Tracer

# How many simple operations one of these takes.
_SERIES = {"exp": 12, "log": 20, "log1p": 24}


def _needed(tape: Tape, outputs: np.ndarray) -> list[Instruction]:
    """Without the instructions whose results go nowhere. One that is left to torch may raise, and so it stays."""
    wanted, kept = np.zeros(tape.size, bool), []
    wanted[outputs] = True
    for instruction in reversed(tape.instructions):
        if instruction.name == "repeat":
            wanted[instruction.out] = True
        if instruction.name in ("begin", "fence", "repeat", "torch") or wanted[instruction.out].any():
            kept.append(instruction)
            for ids in instruction.operands:
                wanted[ids] = True
    return kept[::-1]


def _joined(tensors: Sequence[Tensor], axis: int) -> np.ndarray:
    """Side by side, with all axes from `axis` on as one."""
    arrays = map(Tensor.numpy, tensors)
    flat = [a if a.ndim == axis + 1 else a.reshape(*a.shape[:axis], math.prod(a.shape[axis:])) for a in arrays]
    return np.ascontiguousarray(np.concatenate(flat, axis), np.float64)


class Trace:
    """`function(tracer, *inputs, *shared)`, which returns nested tensors. It is traced on these, for one chain.

    A program lists those results. They and the inputs have a leading axis of chains.
    `shared` tensors are the same for all chains. The more `chains` will run it, the more compiling pays.
    """

    def __init__(
        self, function: Callable[..., object], inputs: Sequence[Tensor], shared: Sequence[Tensor] = (), chains: int = 1
    ) -> None:
        tracer = Tracer()
        tape, given = tracer.tape, [tensor.detach().clone() for tensor in (*inputs, *shared)]
        slots = tape.split([tensor.numel() for tensor in given])
        for tensor, ids in zip(given, slots, strict=True):
            tracer.bind(tensor, Slots(tape, ids))
        with tracer:
            self.examples = [tensor.detach() for tensor in tree_leaves(function(tracer, *given))]
        self.inputs, common = np.split(np.concatenate(slots), [sum(tensor.numel() for tensor in inputs)])
        slots = tape.split([tensor.numel() for tensor in self.examples])
        # Each is copied by itself, so that its copy can join the loop that makes it.
        for tensor, ids in zip(self.examples, slots, strict=True):
            tape.write("copy", ids, tracer.slots(tensor).ids)
        self.outputs = np.concatenate(slots)
        self.data, self.operations = memory.Data(tape, common), tracer.operations
        self.steps = fused(_needed(tape, self.outputs), self.data.mask, chains)

    def work(self) -> Counter[str]:
        """For one chain. The terms of products and the other operations are counted apart where they are fused."""
        counts = Counter(instructions=len(self.steps))
        for step in self.steps:
            if isinstance(step, Loop):
                for member in step.members:
                    kind = "fused simple" if member.matrix is None else "fused terms"
                    counts[kind] += member.operations * _SERIES.get(member.name, 1)
            elif step.name == "dot":
                counts["terms"] += step.out.size * step.operands[1].shape[1]
            elif step.name in (*SIMPLE, "add_at", "take", "torch"):
                counts["simple"] += step.out.size * (_SERIES.get(step.name, 4) // 4)
            else:
                counts["calls"] += step.out.size
        return counts

    @property
    def left_to_torch(self) -> list[Instruction]:
        return [step for step in self.steps if isinstance(step, Instruction) and step.name == "torch"]


class Program:
    """A `Trace` in native code, for blocks of `lanes` chains. Its results do not depend on the number of threads."""

    def __init__(self, trace: Trace, lanes: int) -> None:
        from . import loops, machine  # LLVM is slow to load

        self._lanes, self._machine, self._data = lanes, machine.interpreter(lanes), trace.data
        self._examples = trace.examples
        ends = zip(trace.examples, itertools.accumulate(map(Tensor.numel, trace.examples)), strict=True)
        self._layout = [(slice(end - t.numel(), end), tuple(t.shape[1:]), t.dtype is torch.bool) for t, end in ends]
        places, self._size = memory.places(trace.steps, trace.data, np.concatenate([trace.inputs, trace.outputs]))
        self._inputs, self._outputs = places[trace.inputs], places[trace.outputs]
        # The data that is read from slots: its numbers on the tape, its places and its values.
        self._held = np.flatnonzero(trace.data.mask & (places >= 0))
        self._constants = places[self._held], trace.data.values[self._held]
        self._loops = loops.NativeLoops([s for s in trace.steps if isinstance(s, Loop)], lanes, places, trace.data)
        self._assemble(trace.steps, places)
        self._data.close()
        self._values = memory.aligned(0, self._size, lanes)

    def _assemble(self, steps: list[Instruction | Loop], places: np.ndarray) -> None:
        from .llvm import address_of

        code: list[list[int]] = []
        pool, size, begins, addresses = [places[:0]], 0, [], iter(self._loops.addresses)
        # The instructions that are left to torch, each with the place in the code that follows it.
        self._breaks: list[tuple[int, Instruction]] = []

        def listed(entries: np.ndarray) -> int:
            nonlocal size
            pool.append(entries.ravel())
            size += entries.size
            return size - entries.size

        for step in steps:
            if isinstance(step, Loop):
                code.append([OPCODES.index("enter"), 0, next(addresses), 0, 0, 0, 0])
                continue
            name, out, operands = step.name, places[step.out], tuple(places[ids] for ids in step.operands)
            if name == "begin":
                begins.append(len(code))
            elif name == "torch":
                self._breaks.append((len(code), step._replace(out=out, operands=operands)))
            elif name == "enter":
                code.append([OPCODES.index(name), 0, self._machine.interpret, out[0], *step.entry])
            elif name != "fence":
                name, extra = "add" if name == "add_at" else name, begins.pop() if name == "repeat" else 0
                if step.rows:
                    extra = operands[1].shape[1]
                elif name not in OPCODES:
                    name, extra = f"call{len(operands)}", address_of(name)
                pairs = zip(operands, step.rows or [None] * len(operands), strict=True)
                starts = [listed(ids if rows is None else listed(ids) + extra * rows) for ids, rows in pairs]
                code.append([OPCODES.index(name), out.size, extra, listed(out), *(starts * 3)[:3]])
        self._code, self._pool = np.array(code, np.int64), np.concatenate(pool).astype(np.int32)
        self._addresses = self._code.ctypes.data, self._pool.ctypes.data

    def share(self, *tensors: Tensor) -> None:
        self._data.share(_joined(tensors, 0))
        self._constants = self._constants[0], self._data.values[self._held]
        self._values[:, self._constants[0]] = self._constants[1][:, None]

    def __call__(self, *inputs: Tensor, in_parallel: bool = False) -> list[Tensor]:
        """All inputs are float64 on the CPU, and so are the results, except for truths."""
        source = _joined(inputs, 1)[None]
        target = np.empty((2, source.shape[1], len(self._outputs)))
        self._run(source, target, in_parallel)
        return self._results(target[1])

    def iterate(self, carried: Sequence[Tensor], series: Sequence[Tensor], in_parallel: bool = False) -> list[Tensor]:
        """Call it for each entry along a first axis of `series`. Its first inputs are the last call's first results."""
        first, source = _joined(carried, 1), _joined(series, 2)
        target = np.empty((len(source) + 1, len(first), len(self._outputs)))
        target[0, :, : first.shape[1]] = first
        self._run(source, target, in_parallel)
        return self._results(target[1:])

    def _results(self, target: np.ndarray) -> list[Tensor]:
        found = []
        for columns, shape, is_truth in self._layout:
            part = target[..., columns].reshape(target.shape[:-1] + shape) if shape else target[..., columns.start]
            found.append(torch.from_numpy(part != 0 if is_truth else part))
        return found

    def _run(self, source: np.ndarray, target: np.ndarray, in_parallel: bool) -> None:
        from .machine import Task

        rounds, chains, width = source.shape
        assert width <= len(self._inputs) and (rounds == 1 or not self._breaks)
        blocks = math.ceil(chains / self._lanes)
        workers = threads.count() if in_parallel and blocks > 1 else 1
        keeps_blocks = bool(self._breaks) or blocks <= workers
        if len(self._values) < (needed := blocks if keeps_blocks else workers):
            values = memory.aligned(needed, self._size, self._lanes)
            values[:, self._constants[0]] = self._constants[1][:, None]
            self._values = values
        first = 0
        for index, (stop, left) in enumerate([*self._breaks, (len(self._code), None)]):
            task = Task(
                *(*self._addresses, first, stop, chains, rounds),
                *(self._values.ctypes.data, self._values.strides[0], keeps_blocks),
                *(self._inputs[0], len(self._inputs) - width, source.ctypes.data, 0 if index else width),
                *(self._outputs[0], target.ctypes.data, 0 if left else len(self._outputs)),
            )
            fields = np.array(task, np.int64)
            threads.run(self._machine.work, fields.ctypes.data, workers)
            if left is not None:
                self._call_torch(left, blocks)
            first = stop

    def _call_torch(self, instruction: Instruction, blocks: int) -> None:
        assert instruction.function is not None
        values, lanes = self._values[:blocks].transpose(0, 2, 1), blocks * self._lanes
        operands = [torch.from_numpy(values[:, :, ids].reshape(lanes, *ids.shape)) for ids in instruction.operands]
        results = [each.reshape(lanes, -1).double() for each in instruction.function(*operands)]
        values[:, :, instruction.out] = torch.cat(results, 1).view(blocks, self._lanes, -1).numpy()

    def within(self, tracer: Tracer, *inputs: Tensor) -> list[Tensor]:
        """Write a call of this program to another tape. That gives it room, and must not outlive it."""
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            tape, room = tracer.tape, tracer.tape.fresh([self._size]).ids
            tape.constants.append((room[self._constants[0]], self._constants[1]))
            ends = list(itertools.accumulate(tensor.numel() for tensor in inputs))
            for tensor, slots in zip(inputs, np.split(room[self._inputs], ends), strict=False):
                tape.write("copy", slots, tracer.slots(tensor).ids)
            entry = *self._addresses, len(self._code)
            tape.instructions.append(Instruction("enter", room, (room[self._inputs],), entry=entry))
            results = [tensor.clone() for tensor in self._examples]
            for tensor, (columns, *_) in zip(results, self._layout, strict=True):
                tracer.bind(tensor, Slots(tape, room[self._outputs[columns]]))
        return results
