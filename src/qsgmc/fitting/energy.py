"""The negative log likelihood of a fit's data, as a function of the weights that it samples."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..common.precision import working
from ..draws.feeds import Call
from ..draws.models import plain_name, unwrap
from . import ranks
from .examples import Examples, Minibatch
from .likelihoods import NOISE, Likelihood, Regression
from .source import Batch, Source
from .survey import survey
from .twin import twin_of

# Wraps the batches of a pass over the data in a progress bar with that label.
Shown = Callable[[Iterable[Batch], str], Iterable[Batch]]
# The probe is a fixed part of the data, on which a run is watched. It has at least so many observations and rows.
_PROBE_OBSERVATIONS, _PROBE_ROWS = 256, 16
# BatchNorm layers that have seen no data get their statistics from so many batches.
_NORM_BATCHES = 8


class Energy:
    """`model` is a twin. `weights` are those that it samples, and `start` holds the values that they had.

    A regression also samples `log_noise`, the log of the noise's sd over that of the first residuals.
    """

    def __init__(
        self, model: nn.Module, data: object, likelihood: Likelihood, shown: Shown, validation: object
    ) -> None:
        names = [plain_name(name) for name, each in unwrap(model).named_parameters() if each.requires_grad]
        if not names:
            raise ValueError("the model has no parameter to sample: set requires_grad on those that should vary")
        if NOISE in names and isinstance(likelihood, Regression):
            raise ValueError(f'"{NOISE}" is the name of a regression\'s noise; rename that parameter of the model')
        self.model, self.likelihood, self.ranks = twin_of(model, own=names), likelihood, ranks.ranks_of(model)
        own = {plain_name(name): each for name, each in self.model.named_parameters()}
        self.weights: dict[str, Tensor] = {name: own[name].requires_grad_() for name in names}
        if broken := [name for name, each in self.weights.items() if not each.isfinite().all()]:
            raise ValueError(f"the model's {broken[0]!r} has a NaN or an infinity")
        self.start = {name: each.detach().clone() for name, each in self.weights.items()}
        self.device = own[names[0]].device
        source = Source("data", data, self.model)
        if validation is not None:  # its faults should not wait for the end
            held_out = Source("validation", validation, self.model)
            survey(held_out, shown(held_out.epoch(0), "checking"), likelihood, self.outputs)
        self.survey = survey(source, shown(source.epoch(0), "checking"), likelihood, self.outputs)
        self.observations = self._all_observations(source)
        self.statistics = self._first_statistics(source)
        self.examples = Examples(source, self.survey, likelihood, self.outputs, self.weights)
        self.examples.keep(shown(source.epoch(0), "encoding"))
        self.probe = self._probe()
        self._converted: Callable[[Any], Any] = lambda outputs: outputs
        self._first_noise = self.residual_sd(self.probe) if isinstance(likelihood, Regression) else None
        self.log_noise = None if self._first_noise is None else torch.zeros_like(self._first_noise).requires_grad_()

    def outputs(self, inputs: Call) -> Any:
        return self.likelihood.pick(self.model(*inputs.args, **inputs.kwargs))

    def convert_outputs(self, convert: Callable[[Tensor], Tensor]) -> None:
        """From now on, a regression's targets are compared with what that makes of the outputs."""
        self._converted = convert
        self._first_noise = self.residual_sd(self.probe)

    def _all_observations(self, source: Source) -> int:
        """Ranks that were each given the whole data set must not count it several times."""
        census = self.survey
        marks = [census.observations, census.target_sum, census.input_sum if source.repeats else source.index_sum]
        mine = torch.tensor(marks, dtype=torch.float64, device="cpu")
        means = self.mean(mine)
        self._is_split = self.ranks.any([not torch.allclose(mine, means, rtol=1e-12, atol=0)], self.device)[0]
        self.fingerprint = [f"{each:.9g}" for each in means.tolist()]
        return round(means[0].item() * (ranks.size(self.ranks) if self._is_split else 1))

    @torch.no_grad()
    def _first_statistics(self, source: Source) -> dict[str, Tensor]:
        """Of the BatchNorm layers that were never trained, which would otherwise normalise nothing."""
        norms = {name: each for name, each in self.model.named_modules() if _is_blank_norm(each)}
        for norm in norms.values():
            norm.training, norm.momentum = True, None
        for _, batch in zip(range(_NORM_BATCHES if norms else 0), source.epoch(0), strict=False):
            self.outputs(batch.inputs)
        found: dict[str, Tensor] = {}
        for name, norm in norms.items():
            norm.training = False
            found |= {plain_name(key): each for key, each in norm.named_buffers(name)}
        self.ranks.copy_first(list(found.values()))
        return found

    def _probe(self) -> list[Minibatch]:
        pieces, observations, rows = [], 0, 0
        for piece in self.examples.epoch(0):
            pieces.append(piece)
            observations, rows = observations + self.likelihood.count(piece.targets), rows + len(piece.targets)
            if observations >= _PROBE_OBSERVATIONS and rows >= _PROBE_ROWS:
                break
        return pieces

    @torch.no_grad()
    def residual_sd(self, pieces: list[Minibatch]) -> Tensor:
        assert isinstance(self.likelihood, Regression)
        each = [self.likelihood.squares(self._converted(piece.outputs), piece.targets) for piece in pieces]
        squares = self.mean(torch.stack(each).mean(0).to(working(next(iter(self.weights.values())).dtype)))
        return squares.where(squares > 0, 1).sqrt()

    def noise(self, log_noise: Tensor | None) -> Tensor | None:
        if log_noise is None or self._first_noise is None:
            return None
        return self._first_noise.to(log_noise.device) * log_noise.exp()

    @property
    def sampled(self) -> dict[str, Tensor]:
        return self.weights | ({} if self.log_noise is None else {NOISE: self.log_noise})

    @torch.no_grad()
    def put(self, values: dict[str, Tensor]) -> None:
        """Into the `sampled` tensors. Those without a value become 0."""
        for name, tensor in self.sampled.items():
            tensor.copy_(values[name]) if name in values else tensor.zero_()

    def mean(self, values: Tensor) -> Tensor:
        """Over the ranks."""
        return ranks.total(self.ranks, values, self.device) / ranks.size(self.ranks)

    def nll(self, outputs: Any, targets: Tensor) -> Tensor:
        return self.likelihood.nll(self._converted(outputs), targets, self.noise(self.log_noise))

    @torch.no_grad()
    def probe_nll(self) -> Tensor:
        """Of each of this rank's probe's observations."""
        return torch.cat([self.nll(piece.outputs, piece.targets) for piece in self.probe]).cpu().double()

    @property
    def probe_observations(self) -> int:
        return max(sum(self.likelihood.count(piece.targets) for piece in self.probe), 1)

    def gradients(self, piece: Minibatch, batches: int) -> list[Tensor]:
        """Of the mean NLL, from one of so many batches. Each observation counts alike, whatever its batch's size."""
        shares = ranks.size(self.ranks) if self._is_split else 1
        loss = self.nll(piece.outputs, piece.targets).sum() * (batches * shares / self.observations)
        if not loss.requires_grad:
            raise ValueError("the likelihood has no gradient by any parameter; is the output detached on its way?")
        tensors = list(self.sampled.values())
        return [each.to_dense() for each in torch.autograd.grad(loss, tensors, materialize_grads=True)]

    def set_gradients(self, gradients: list[Tensor]) -> None:
        """To their mean over the ranks."""
        if self.ranks.group is not None:
            flat = self.ranks.mean(torch.cat([each.flatten().to(self.device) for each in gradients]))
            parts = flat.split([each.numel() for each in gradients])
            gradients = [part.view(each.shape).to(each) for part, each in zip(parts, gradients, strict=True)]
        for tensor, gradient in zip(self.sampled.values(), gradients, strict=True):
            fits = tensor.is_contiguous() and gradient.dtype is tensor.dtype
            tensor.grad = gradient.contiguous() if fits else torch.empty_like(tensor).copy_(gradient)


def _is_blank_norm(module: nn.Module) -> bool:
    if not isinstance(module, _BatchNorm) or module.running_mean is None or module.running_var is None:
        return False
    is_sampled = module.weight is None or module.weight.requires_grad
    return is_sampled and not module.running_mean.any() and bool((module.running_var == 1).all())


def rms(tensors: Iterable[Tensor]) -> float:
    tensors = list(tensors)
    squares = sum(each.detach().float().square().sum().item() for each in tensors)
    return math.sqrt(squares / max(sum(each.numel() for each in tensors), 1))
