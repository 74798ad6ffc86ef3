"""A model's outputs under every draw, and their mean and spread."""

import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from . import feeds
from .module_runner import ModuleRunner
from .moments import Moments
from .pyro_modules import conditioned, has_pyro_weights
from .runner import FunctionRunner, Runner, unchanged
from .samples import DrawBlock, each_block, size_of, with_draws
from .tape import Values
from .verdict import Witness

Predictor = nn.Module | Callable[[Values, Any], object]
Transform = Callable[..., Tensor]
# Seconds of work before a progress bar shows.
_QUIET = 3.0
# Calls take turns, since each puts its draws into the model, and two models may share a part.
_TURN = threading.RLock()


class _Outputs(NamedTuple):
    """Of some draws of one chain, as (draw, ...)."""

    chain: int
    first: int
    values: Tensor


class _Job:
    def __init__(
        self,
        model: Predictor,
        samples: Mapping[str, Tensor],
        inputs: object,
        transform: Transform | None,
        update_bn: object,
    ) -> None:
        self.samples, self._inputs, self._transform = with_draws(samples), inputs, transform
        if isinstance(model, nn.Module) and update_bn is None and has_pyro_weights(model):
            model = functools.partial(conditioned, model)
        if isinstance(model, nn.Module):
            self._runner: Runner = (runner := ModuleRunner(model, update_bn))
            self._names = runner.names_among(self.samples)
        elif not callable(model):
            raise TypeError(f"model must be a module or a function(values, inputs), got {type(model).__name__}")
        elif update_bn is not None:
            raise TypeError("update_bn needs a module, since a function has no BatchNorm layers to reach")
        else:
            self._runner, self._names = FunctionRunner(model, inputs), list(self.samples)
        if update_bn is not None:
            self._runner.together = 0
        self._needs_gradients = False
        # By name: a tensor of the draws that stands still, the chain, and its copy for the model.
        self._still: dict[str, tuple[Tensor, int, Tensor]] = {}
        # By chain and draw, so that all batches get the same.
        self._statistics: dict[tuple[int, int], Values] = {}

    def over_batches(self, reduce: Callable[[Iterator[_Outputs]], tuple[Tensor, ...]], axis: int) -> list[Tensor]:
        """Batches are outermost, since a second pass over a shuffled loader would give other ones."""
        (chains, draws), batches = size_of(self.samples), feeds.count(self._inputs)
        bar = tqdm(total=batches and batches * chains * draws, desc="predict", delay=_QUIET, leave=False)
        witness = Witness(self.samples, batches)
        with torch.no_grad(), self._runner, bar:
            found = [
                reduce(self._outputs(batch, bar, witness)) for batch in feeds.batches(self._inputs, self._runner.device)
            ]
        witness.judge()
        if not isinstance(self._inputs, DataLoader):
            return list(found[0])
        shapes = {tuple(each[0].shape[axis:]) for each in found}
        if () in shapes or len({shape[1:] for shape in shapes}) > 1:
            raise ValueError(f"the outputs of the batches must differ only in their first axis, got {sorted(shapes)}")
        return [torch.cat(parts, axis) for parts in zip(*found, strict=True)]

    def _outputs(self, batch: object, bar: tqdm, witness: Witness) -> Iterator[_Outputs]:
        for block in each_block(self.samples, self._names):
            for chain in range(block.chains.start, block.chains.stop):
                first = block.draws.start
                while first < block.draws.stop:
                    values = self._some(block, chain, first, batch)
                    witness.note(chain, first, values)
                    yield _Outputs(chain, first, values)
                    first += len(values)
                    bar.update(len(values))

    def _some(self, block: DrawBlock, chain: int, first: int, batch: object) -> Tensor:
        """The outputs of one draw or of several, from `first` on."""
        runner, left = self._runner, block.draws.stop - first
        if runner.together is None:
            shared, stacked = self._copies(block, chain, first, 1)
            if stacked and runner.is_worth_taping(stacked, left):
                runner.try_tape(shared, stacked, batch)
        shared, stacked = self._copies(block, chain, first, count := min(runner.together or 1, left))
        if runner.together and stacked:
            found = runner.many(shared, stacked, batch)
            if self._transform is None:
                return _tensor(found)
            if (outputs := runner.transformed(found, count, self._transform)) is not None:
                return torch.stack(list(map(_tensor, outputs)))
            runner.together = 0
            return self._some(block, chain, first, batch)
        values = shared | {name: value[0] for name, value in stacked.items()}
        try:
            return self._one(values, (chain, first), batch)[None]
        except RuntimeError as error:
            if self._needs_gradients or "require grad" not in str(error):
                raise
        # It takes derivatives on its way, as a physics-informed network does.
        self._needs_gradients = True
        runner.together = 0
        return self._some(block, chain, first, batch)

    def _copies(self, block: DrawBlock, chain: int, first: int, count: int) -> tuple[Values, Values]:
        """Of the tensors that stand still, and of `count` draws of the others."""
        row, start = chain - block.chains.start, first - block.draws.start
        shared, stacked = {}, {}
        for name, draws in block.tensors.items():
            if draws.shape[1] > 1:
                stacked[name] = self._runner.copy(name, draws[row, start : start + count])
                continue
            if (held := self._still.get(name)) is None or held[0] is not draws or held[1] != chain:
                held = self._still[name] = draws, chain, self._runner.copy(name, draws[row, 0])
            shared[name] = held[2]
        return shared, stacked

    def _one(self, values: Values, draw: tuple[int, int], batch: object) -> Tensor:
        runner = self._runner
        if self._needs_gradients:
            values = {
                name: value.detach().requires_grad_(runner.is_trained(name, value)) for name, value in values.items()
            }
        with torch.set_grad_enabled(self._needs_gradients):
            if isinstance(runner, ModuleRunner) and runner.update_bn is not None:
                if draw not in self._statistics:
                    self._statistics[draw] = runner.fresh_statistics(values)
                values = values | self._statistics[draw]
            return _tensor(runner.one(values, batch, self._transform or unchanged)).detach()


def _tensor(output: object) -> Tensor:
    if not isinstance(output, Tensor):
        raise TypeError(f"predict needs one tensor of output, got {type(output).__name__}; pick it with transform=")
    return output


def _moments(outputs: Iterator[_Outputs]) -> tuple[Tensor, Tensor]:
    moments = Moments()
    for _, _, values in outputs:
        moments.add(values)
    dtype = torch.promote_types(values.dtype, torch.float32)
    return moments.mean.to(dtype), moments.variance.sqrt().to(dtype)


def predict(
    model: Predictor,
    samples: Mapping[str, Tensor],
    inputs: object,
    *,
    transform: Transform | None = None,
    update_bn: object = None,
) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation, over all draws, of `transform(model(inputs))` in eval mode.

    The model is left as it was, and calls from several threads take turns. It warns once if the run was too short
    for these outputs.

    Args:
        model: A module, or a `function(values, inputs)` of one draw's dict, which gets `inputs` as they are.
        inputs: A tuple is passed as positional arguments, and a mapping as keywords. A DataLoader's batches are moved
            to the model's device, and their outputs joined. Of a batch that is a list or tuple, the first part is used.
        transform: It sees one draw's output at a time. If it runs the model, that has the same draw.
        update_bn: Training inputs, in one of those forms. Each draw's BatchNorm statistics are worked out anew on them.
    """
    with _TURN:
        mean, std = _Job(model, samples, inputs, transform, update_bn).over_batches(_moments, 0)
    return mean, std


def predict_draws(
    model: Predictor,
    samples: Mapping[str, Tensor],
    inputs: object,
    *,
    transform: Transform | None = None,
    update_bn: object = None,
) -> Tensor:
    """The outputs that `predict` averages, as a CPU tensor of shape `(chain, draw, ...)`. It warns alike."""

    def gathered(outputs: Iterator[_Outputs]) -> tuple[Tensor]:
        for index, (chain, first, values) in enumerate(outputs):
            if not index:
                found = values.new_empty(*size_of(job.samples), *values.shape[1:], device="cpu")
            found[chain, first : first + len(values)] = values
        return (found,)

    with _TURN:
        job = _Job(model, samples, inputs, transform, update_bn)
        return job.over_batches(gathered, 2)[0]
