"""A model's outputs under every draw, and their mean and spread."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from ..common.precision import widest
from . import feeds
from .feeds import Call
from .models import unwrap
from .runner import Runner, Values, unstacked
from .samples import DrawBlock, Samples, each_block, shapes_of, size_of
from .verdict import Witness

Transform = Callable[..., Tensor]
# Seconds of work before a progress bar shows.
_QUIET = 3.0


class _Outputs(NamedTuple):
    """Of some draws of one chain, as (draw, ...)."""

    chain: int
    first: int
    values: Tensor


class _Job:
    def __init__(
        self,
        model: nn.Module,
        samples: Mapping[str, Tensor],
        inputs: object,
        transform: Transform | None,
        update_bn: object,
    ) -> None:
        self.samples = samples if isinstance(samples, Samples) else Samples(samples)
        self._runner, self._inputs, self._transform, self._data = Runner(unwrap(model)), inputs, transform, update_bn
        if not isinstance(update_bn, DataLoader | Tensor | tuple | Mapping | None):
            raise TypeError(f"update_bn must be training inputs, or a DataLoader of them, got {update_bn!r}")
        if 0 in size_of(self.samples):
            raise ValueError("there are no draws to predict from; has the chain run past burn_in + thin steps?")
        for name, shape in shapes_of(self.samples).items():
            if name not in (tensors := self._runner.tensors):
                raise ValueError(f"the draws hold {name!r}, but the model has only {list(tensors)}")
            if shape != tensors[name].shape:
                shapes = f"{shape} in a draw, but {tuple(tensors[name].shape)} in the model"
                raise ValueError(f"{name!r} has shape {shapes}; predict needs the model of one chain")
        # By name: a tensor of the draws that stands still, the chain, and its copy for the model.
        self._still: dict[str, tuple[Tensor, int, Tensor]] = {}
        # By chain and draw, so that all batches get the same.
        self._statistics: dict[tuple[int, int], Values] = {}

    def over_batches(self, reduce: Callable[[Iterator[_Outputs]], tuple[Tensor, ...]], axis: int) -> list[Tensor]:
        """Batches are outermost, since a second pass over a shuffled loader would give other ones."""
        (chains, draws), batches = size_of(self.samples), feeds.count(self._inputs)
        bar = tqdm(total=batches and batches * chains * draws, desc="predict", delay=_QUIET, leave=False)
        witness, calls = Witness(chains, draws, batches), feeds.calls(self._inputs, self._runner.device)
        with torch.no_grad(), self._runner, bar:
            found = [reduce(self._outputs(call, bar, witness)) for call in calls]
        witness.judge()
        if not isinstance(self._inputs, DataLoader):
            return list(found[0])
        shapes = {tuple(each[0].shape[axis:]) for each in found}
        if () in shapes or len({shape[1:] for shape in shapes}) > 1:
            raise ValueError(f"the outputs of the batches must differ only in their first axis, got {sorted(shapes)}")
        return [torch.cat(parts, axis) for parts in zip(*found, strict=True)]

    def _outputs(self, call: Call, bar: tqdm, witness: Witness) -> Iterator[_Outputs]:
        for block in each_block(self.samples):
            for chain in range(block.chains.start, block.chains.stop):
                first = block.draws.start
                while first < block.draws.stop:
                    values = self._some(block, chain, first, call)
                    witness.note(chain, first, values)
                    yield _Outputs(chain, first, values)
                    first += len(values)
                    bar.update(len(values))

    def _some(self, block: DrawBlock, chain: int, first: int, call: Call) -> Tensor:
        runner, row, start = self._runner, chain - block.chains.start, first - block.draws.start
        count = min(runner.together or 1, block.draws.stop - first)
        shared, stacked = {}, {}
        for name, draws in block.tensors.items():
            if draws.shape[1] > 1:
                stacked[name] = draws[row, start : start + count].to(runner.tensors[name], copy=True)
                continue
            if (held := self._still.get(name)) is None or held[0] is not draws or held[1] != chain:
                held = self._still[name] = draws, chain, draws[row, 0].to(runner.tensors[name], copy=True)
            shared[name] = held[2]
        if runner.together is None and stacked and self._data is None and block.draws.stop - first > 8:
            runner.try_together(shared, stacked, call)
        if count > 1 and stacked:
            found = runner.many(shared, stacked, call)
            if self._transform is None:
                return _tensor(found)
            with runner.as_left():
                return torch.stack([_tensor(self._transform(each)) for each in unstacked(found, count)])
        values = shared | {name: value[0] for name, value in stacked.items()}
        if self._data is not None:
            if (chain, first) not in self._statistics:
                self._statistics[chain, first] = runner.fresh_statistics(values, self._data)
            values |= self._statistics[chain, first]
        found = runner.one(values, call)
        with runner.as_left():
            return _tensor(found if self._transform is None else self._transform(found))[None]


def _tensor(output: object) -> Tensor:
    if not isinstance(output, Tensor):
        raise TypeError(f"predict needs one tensor of output, got {type(output).__name__}; pick it with transform=")
    return output


def _moments(outputs: Iterator[_Outputs]) -> tuple[Tensor, Tensor]:
    """Merged around their means, since a sum of squares would lose a small spread around a large mean."""
    count = 0
    for _, _, values in outputs:
        wide = values.to(widest(values.device))
        own = wide.mean(0)
        if not count:
            mean, squares = own, torch.zeros_like(own)
        change, share = own - mean, len(wide) / (count + len(wide))
        mean, squares = (
            mean + change * share,
            squares + (wide - own).square_().sum(0) + change.square() * (count * share),
        )
        count += len(wide)
    dtype = torch.promote_types(values.dtype, torch.float32)
    return mean.to(dtype), (squares / count).sqrt().to(dtype)


def predict(
    model: nn.Module,
    samples: Mapping[str, Tensor],
    inputs: object,
    *,
    transform: Transform | None = None,
    update_bn: object = None,
) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation, over all draws, of `transform(model(inputs))` in eval mode.

    The model is left as it was. From 20 draws in a chain on, it warns if the run was too short for these outputs.

    Args:
        inputs: A tuple is passed as positional arguments, and a mapping as keywords. A DataLoader's batches are moved
            to the model's device, and their outputs joined. Of a batch that is a list or tuple, the first part is used.
        update_bn: Training inputs, in one of those forms. Each draw's BatchNorm statistics are worked out anew on them.
    """
    mean, std = _Job(model, samples, inputs, transform, update_bn).over_batches(_moments, 0)
    return mean, std


def predict_draws(
    model: nn.Module,
    samples: Mapping[str, Tensor],
    inputs: object,
    *,
    transform: Transform | None = None,
    update_bn: object = None,
) -> Tensor:
    """The outputs that `predict` averages, as a CPU tensor of shape `(chain, draw, ...)`. It warns alike."""
    job = _Job(model, samples, inputs, transform, update_bn)

    def gathered(outputs: Iterator[_Outputs]) -> tuple[Tensor]:
        for index, (chain, first, values) in enumerate(outputs):
            if not index:
                found = values.new_empty(*size_of(job.samples), *values.shape[1:], device="cpu")
            found[chain, first : first + len(values)] = values
        return (found,)

    return job.over_batches(gathered, 2)[0]
