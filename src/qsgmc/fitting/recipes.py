"""The settings that a fit chooses for its sampler: under a user's prior, on a trained model, or from a fresh one."""

import math
from typing import Any, Literal, NamedTuple

import torch

from ..priors import Normal, Prior
from . import anchor
from .energy import Energy
from .layers import Layer, is_trained

# A tether is so wide that draws from it, without the data, raise the loss by so many nats.
RISE = 2.0
_NARROWEST, _WIDEST, _HALVINGS = 1e-4, 30.0, 8
# The descent's lr, over the sd of a tether, the scale of a fresh layer, and the way that an earlier try has come.
_TETHERED_LR, _FRESH_LR, _TRAVELLED_LR = 1e-3, 0.07, 0.02
# The most for a fresh layer, and for one that has been trained.
_MOST_FRESH_LR, _MOST_TRAINED_LR = 1e-2, 1e-4
# Of a regression's log noise.
_NOISE_LR, _NOISE_SD = 0.02, 5.0
_TETHERED_WARMUP, _LEAST_WARMUP, _MOST_WARMUP, _WARMUP_EPOCHS = 200, 1200, 20_000, 10
# The first round of sampling has so many steps for each draw, and at least as many as half of the warm-up.
_STEPS_FOR_A_DRAW = 20
_MOST_CHAINS = 3
# The spread of a tether's draws is calibrated afterwards, so they trade exactness for longer steps.
_TETHERED_NOISE_SHARE = 0.6
# With control variates the steps are long, and a tuned friction would let each swing keep its size for hundreds of
# them. So each path redraws some of the momentum. That heat leaves room for more noise, too.
_ANCHORED = {"refresh": 0.3, "noise_share": 0.5}


class Recipe(NamedTuple):
    """`steps` are those of a chain's first round of sampling. `width` is the tether's sd, over each layer's scale.

    With `tries_anchor`, a chain first takes a short warm-up with control variates, and keeps them if they pay.
    """

    kind: Literal["prior", "tether", "fresh"]
    chains: int
    warmup: int
    steps: int
    width: float = 0.0
    tries_anchor: bool = False

    @property
    def total(self) -> int:
        return self.chains * (self.warmup + self.steps)

    def options(self, is_anchored: bool) -> dict[str, Any]:
        """The sampler's, where they are not its defaults."""
        if is_anchored:
            return _ANCHORED
        return {"noise_share": _TETHERED_NOISE_SHARE} if self.kind == "tether" else {}

    def groups(self, energy: Energy, layers: list[Layer], prior: Prior | None, travelled: list[float]) -> list[Any]:
        """The sampler's. `travelled` is how far each layer came in a try whose warm-up was too short."""
        groups = [
            {
                "params": [energy.weights[name] for name in layer.names],
                "lr": max(self._lr(layer), _TRAVELLED_LR * way),
                "prior": prior or self._prior(layer),
                "mask": layer.mask,
            }
            for layer, way in zip(layers, travelled, strict=True)
        ]
        noise = {"params": [energy.log_noise], "lr": _NOISE_LR, "prior": Normal(_NOISE_SD)}
        return groups if energy.log_noise is None else [*groups, noise]

    def _lr(self, layer: Layer) -> float:
        if self.kind == "tether":
            return _TETHERED_LR * self.width * layer.scale
        return min(_FRESH_LR * layer.scale, _MOST_FRESH_LR if layer.is_fresh else _MOST_TRAINED_LR)

    def _prior(self, layer: Layer) -> Prior:
        if self.kind == "tether":
            return Normal(self.width * layer.scale, "start")
        return Normal("learned", 0.0 if layer.is_fresh else "start")


def plain_warmup(energy: Energy) -> int:
    batches = round(energy.mean(torch.tensor(float(energy.examples.batches), device="cpu")).item())
    return min(max(_WARMUP_EPOCHS * batches, _LEAST_WARMUP), _MOST_WARMUP)


def choose(energy: Energy, layers: list[Layer], has_prior: bool, draws: int, max_steps: int | None) -> Recipe:
    warmup = plain_warmup(energy)
    if has_prior and anchor.may_pay(energy):
        choices = [Recipe("prior", 1, _LEAST_WARMUP, _first_round(draws, _LEAST_WARMUP), tries_anchor=True)]
    elif has_prior:
        choices = [Recipe("prior", 1, warmup, _first_round(draws, warmup))]
    elif is_trained(energy, layers):
        choices = [Recipe("tether", 1, _TETHERED_WARMUP, _first_round(draws, _TETHERED_WARMUP), _width(energy, layers))]
    else:
        # Chains from other starts make an ensemble. Pretrained layers have only one start.
        most = _MOST_CHAINS if all(layer.is_fresh for layer in layers) else 1
        counts = [count for count in range(most, 0, -1) if not draws % count]
        choices = [Recipe("fresh", count, warmup, _first_round(draws // count, warmup)) for count in counts]
    for recipe in choices:
        if max_steps is None or recipe.total <= max_steps:
            return recipe
    assert max_steps is not None
    # The sampling gives way first, since draws from a chain that has not warmed up are of no use.
    warmup = min(recipe.warmup, max_steps * 2 // 3)
    return recipe._replace(warmup=warmup, steps=min(recipe.steps, max_steps - warmup))


def _first_round(draws: int, warmup: int) -> int:
    return draws * max(_STEPS_FOR_A_DRAW, warmup // (2 * draws))


@torch.no_grad()
def _width(energy: Energy, layers: list[Layer]) -> float:
    """By halving, along one random direction and its opposite, which cancel the loss's slope."""
    direction = {name: torch.randn_like(energy.start[name]) * layer.scale for layer in layers for name in layer.names}
    for layer in layers:
        if layer.mask is not None:
            direction[layer.names[0]] *= layer.mask

    def loss_at(width: float) -> float:
        for name, weights in energy.weights.items():
            weights.copy_(energy.start[name] + width * direction[name])
        try:
            total = energy.probe_nll().sum()
        except ValueError:  # torch.distributions refuses what such weights give
            total = torch.tensor(math.inf, dtype=torch.float64, device="cpu")
        return energy.mean(total / energy.probe_observations).item()

    first, low, high = loss_at(0), _NARROWEST, _WIDEST
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        is_narrow = (loss_at(middle) + loss_at(-middle)) / 2 - first < RISE
        low, high = (middle, high) if is_narrow else (low, middle)
    return math.sqrt(low * high)
