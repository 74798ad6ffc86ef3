"""What a model's output says of its targets, and what the outputs of many draws say of a new one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

from ..common.precision import working
from ..draws.moments import Moments

# The name of a regression's noise among the draws.
NOISE = "noise_sd"
HALF_LOG_2PI = math.log(2 * math.pi) / 2


class Prediction(NamedTuple):
    """What a `Posterior` says of each input.

    `mean` and `std` are of the probabilities of the classes, or of a new target with its noise. `entropy` is all of the
    uncertainty, in nats, and `disagreement` is the part of it that comes from the weights. Under a likelihood function,
    `mean` and `std` are of the model's outputs, and the other two are None.
    """

    mean: Tensor
    std: Tensor
    entropy: Tensor | None
    disagreement: Tensor | None


class Drawn(NamedTuple):
    """Some draws' outputs, as they are and calibrated, along a first axis; and their noise, if there is any."""

    raw: Any
    calibrated: Any
    noise: Tensor | None
    temperature: Any


class Digest(NamedTuple):
    """For one batch of validation data: what to `keep` of some draws' outputs, and the `nll` of what was kept."""

    keep: Callable[[Any], Any]
    nll: Callable[[Drawn], Tensor]


class Likelihood(ABC):
    name: str

    def pick(self, output: Any) -> Any:
        """What the other methods call `outputs`."""
        found = output["logits"] if isinstance(output, Mapping) and "logits" in output else output
        leaves = [leaf for leaf in tree_leaves(getattr(found, "logits", found)) if leaf is not None]
        if len(leaves) != 1 or not isinstance(leaves[0], Tensor) or not leaves[0].is_floating_point():
            raise TypeError(
                f'for "{self.name}" the model must return one tensor of floats, or an output with "logits", but it '
                f"gave {type(output).__name__}; for any other output, give the likelihood as a function"
            )
        return widened(leaves[0])

    @abstractmethod
    def check(self, outputs: Any, targets: Tensor) -> None:
        """Of one batch, before any other method gets its targets."""

    def count(self, targets: Tensor) -> int:
        """How many observations they are. After one `check`, this checks what it can without the outputs."""
        return targets.numel()

    @abstractmethod
    def nll(self, outputs: Any, targets: Tensor, noise: Tensor | None) -> Tensor:
        """The negative log likelihood of each observation, and 0 in the place of an ignored one."""

    @abstractmethod
    def digest(self, centre: Any, targets: Tensor) -> Digest: ...

    @abstractmethod
    def terms(self, drawn: Drawn) -> list[Tensor]:
        """Those of each draw, of which `prediction` gets the moments."""

    @abstractmethod
    def prediction(self, moments: list[Moments], centre: Any) -> Prediction: ...


def widened(outputs: Tensor) -> Tensor:
    return outputs.to(working(outputs.dtype))


def without_ones(shape: torch.Size) -> list[int]:
    return [size for size in shape if size != 1]


class Regression(Likelihood):
    """The noise is normal, with an sd for each column of the targets."""

    name = "regression"

    def check(self, outputs: Tensor, targets: Tensor) -> None:
        if without_ones(outputs.shape) != without_ones(targets.shape):
            shapes = f"{tuple(outputs.shape)} for targets of shape {tuple(targets.shape)}"
            raise ValueError(f'for "regression" the model must give one output for each target, but it gave {shapes}')

    def squares(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The mean squared error, in the shape of the noise."""
        squares = (outputs - targets.reshape(outputs.shape)).square()
        return squares.mean(0) if squares.ndim == 2 else squares.mean()

    def nll(self, outputs: Tensor, targets: Tensor, noise: Tensor | None) -> Tensor:
        assert noise is not None
        return _normal_nll(outputs - targets.reshape(outputs.shape), noise).flatten()

    def digest(self, centre: Tensor, targets: Tensor) -> Digest:
        def nll(drawn: Drawn) -> Tensor:
            errors = drawn.calibrated - targets.reshape(centre.shape)
            return _normal_nll(errors, _noise_of(drawn) * drawn.temperature).flatten(1)

        return Digest(lambda outputs: outputs, nll)

    def terms(self, drawn: Drawn) -> list[Tensor]:
        if drawn.noise is None:
            return [drawn.calibrated]
        noise = _noise_of(drawn)
        return [drawn.calibrated, (noise * drawn.temperature).square(), drawn.raw, noise.square(), noise.log()]

    def prediction(self, moments: list[Moments], centre: Tensor) -> Prediction:
        if len(moments) == 1:
            return Prediction(moments[0].mean.to(centre.dtype), moments[0].variance.sqrt().to(centre.dtype), None, None)
        calibrated, calibrated_noise, raw, noise, log_noise = moments
        std = (calibrated.variance + calibrated_noise.mean).sqrt()
        # Of the normal distribution that has the mixture's variance.
        log_sd = (raw.variance + noise.mean).log() / 2
        parts = calibrated.mean, std, log_sd + HALF_LOG_2PI + 0.5, (log_sd - log_noise.mean).clamp_min(0)
        return Prediction(*(part.to(centre.dtype) for part in parts))


def _noise_of(drawn: Drawn) -> Tensor:
    """In a shape that broadcasts to the outputs."""
    noise = drawn.noise
    assert noise is not None
    return widened(noise).reshape(noise.shape[0], *[1] * (drawn.calibrated.ndim - noise.ndim), *noise.shape[1:])


def _normal_nll(errors: Tensor, sd: Tensor) -> Tensor:
    return (errors / sd).square() / 2 + sd.log() + HALF_LOG_2PI


class Function(Likelihood):
    """A user's. A loaded posterior has none, since code is not stored."""

    name = "function"

    def __init__(self, function: Callable[[Any, Tensor], Tensor] | None) -> None:
        self._function = function

    def pick(self, output: Any) -> Any:
        if isinstance(output, Mapping) and hasattr(output, "logits"):  # without the caches of transformers
            output = type(output)(logits=output.logits)  # type: ignore[call-arg]
        if not all(isinstance(leaf, Tensor) and leaf.is_floating_point() for leaf in tree_leaves(output)):
            raise TypeError(f"the model must return tensors of floats, but it gave {type(output).__name__}")
        return tree_map(widened, output)

    def check(self, outputs: Any, targets: Tensor) -> None:
        if self._function is None:
            raise ValueError("a likelihood function is not saved; use Posterior(model, posterior.samples, function)")
        found = self._function(outputs, targets)
        if not isinstance(found, Tensor) or not found.is_floating_point():
            raise TypeError(f"the likelihood must return a tensor of floats, got {type(found).__name__}")
        # More values than targets come of a (rows, 1) output that was broadcast against (rows,) targets.
        most = max(leaf.numel() for leaf in (targets, *tree_leaves(outputs)))
        if not found.ndim or found.numel() % len(targets) or not 0 < found.numel() <= most:
            raise ValueError(
                f"the likelihood must return the negative log likelihood of each example, but for {len(targets)} "
                f'examples it gave shape {tuple(found.shape)}; take no mean or sum, and use reduction="none"'
            )

    def count(self, targets: Tensor) -> int:
        return len(targets)

    def nll(self, outputs: Any, targets: Tensor, noise: Tensor | None = None) -> Tensor:
        assert self._function is not None
        return self._function(outputs, targets).reshape(len(targets), -1).sum(1)

    def digest(self, centre: Any, targets: Tensor) -> Digest:
        def nll(drawn: Drawn) -> Tensor:
            leaves, structure = tree_flatten(drawn.calibrated)
            each = (tree_unflatten(parts, structure) for parts in zip(*leaves, strict=True))
            return torch.stack([self.nll(outputs, targets) for outputs in each])

        return Digest(lambda outputs: outputs, nll)

    def terms(self, drawn: Drawn) -> list[Tensor]:
        return tree_leaves(drawn.calibrated)

    def prediction(self, moments: list[Moments], centre: Any) -> Prediction:
        leaves, structure = tree_flatten(centre)

        def as_output(parts: list[Tensor]) -> Any:
            output = tree_unflatten([part.to(leaf.dtype) for part, leaf in zip(parts, leaves, strict=True)], structure)
            return getattr(output, "logits", output)

        mean, std = as_output([each.mean for each in moments]), as_output([each.variance.sqrt() for each in moments])
        return Prediction(mean, std, None, None)
