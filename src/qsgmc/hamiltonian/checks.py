"""What must hold of an energy and of its chains, for `QHMC` and `sample()` alike. A doubt comes as a warning's text."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..priors import Prior, has_stale_energy
from .transition import Place

# From this many paths on, a low acceptance is no passing spell in a narrow spot.
_LONG_SPELL = 200


def is_outside_support(error: Exception) -> bool:
    """Whether it is a complaint about a value, as a path astray may cause: by torch, or by GPyTorch's operators."""
    theirs = {f"linear_operator.utils.errors.{name}" for name in ("NanError", "NotPSDError")}
    names, text = {f"{kind.__module__}.{kind.__name__}" for kind in type(error).__mro__}, str(error)
    if isinstance(error, ValueError) and text.startswith(("Expected ", "Uniform is not defined")):
        return any(words in text for words in ("to satisfy the constraint", "within the support", "low>= high"))
    return isinstance(error, torch.linalg.LinAlgError) or bool(names & theirs)


def check_start(start: Place, whose: Callable[[Tensor], str]) -> None:
    """`whose` names the values for which its argument is true."""
    if not start.energy.isfinite().all():
        chains = (~start.energy.isfinite()).nonzero()[:, 0].tolist()
        raise ValueError(
            f"the starting energy{f' of chains {chains}' * (len(start.energy) > 1)} is not finite "
            f"({start.energy[chains[0]].item()}); start at a point inside the support"
        )
    if not start.gradient.isfinite().all():
        raise ValueError(
            f"the starting energy is finite, but its gradient {whose(~start.gradient.isfinite().all(0))} is not finite "
            "(NaN or infinity). A NaN that nansum or torch.where drops still reaches the gradient, so take it out of "
            "the data. Or the start lies on a kink, as of sqrt at 0."
        )


def if_random(energy: Tensor, again: Tensor, subject: str, temperature: float = 1.0) -> str | None:
    if not ((again - energy).abs() > 1e-3 * temperature + 1e-6 * energy.abs()).any():
        return None
    return (
        f"{subject} gave two different losses at the same values, so the accept decisions are wrong. Turn dropout off "
        "with model.eval() and use all of the data, or use QSGNHT."
    )


def if_coarse(energy: Tensor, dtype: torch.dtype, subject: str, temperature: float = 1.0) -> str | None:
    """`energy` was computed in `dtype`."""
    if dtype is torch.float64 or not dtype.is_floating_point:
        return None
    size = energy.abs().max().item()
    if (grain := size * torch.finfo(dtype).eps / temperature) <= 0.25:
        return None
    return (
        f"An energy of {size:.3g} in {dtype} moves in steps of about {grain:.2g}, too coarse for the accept decisions. "
        f"Compute {subject} in float64."
    )


def if_stale(prior: Prior | None, sampler: str) -> str | None:
    if prior is None or not has_stale_energy(prior):
        return None
    return (
        f"{type(prior).__name__} has a force of its own, but its parent's energy. {sampler} samples the energy, "
        "whatever the force; define energy too."
    )


def stuck_chains(acceptance: Tensor, paths: int) -> list[int]:
    """From each chain's mean over so many `paths`. Among many chains, a few stand still for a while by chance."""
    stuck = acceptance < 0.05
    return stuck.nonzero()[:, 0].tolist() if paths >= _LONG_SPELL or stuck.double().mean() >= 0.25 else []
