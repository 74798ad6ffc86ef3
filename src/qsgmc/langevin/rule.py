"""The minibatch step in torch operations: the reference for the fused kernel, and the path of every accelerator.

The momentum is whitened, `v = q / sqrt(m)`, so a new mass is only a new time scale. With
`tau = temperature / num_data`, `g = grad + prior force / num_data`, `beta = momentum` and `z` standard normal:

    h  = sqrt(2 * lr / (1 + beta) / m)            step size
    a  = -log(beta) / sqrt(m)                     friction that the injected noise balances
    b  = a * min(sqrt(m_typical / m), 3)          the thermostat's coupling; just a, for a fixed mass
    f  = a + (r - 1) * b                          friction applied; r is the thermostat
    v1 = v - (h_previous + h) / 2 * g             closes the last step and opens this one
    v  = exp(-f) * v1 + sqrt(tau * a * (1 - exp(-2 * f)) / f) * z
    x += h / 2 * (v1 + v)
    k  = (v1**2 + v**2) / 2 - (v1**2 - v**2) * tanh(f / 2) / 4
    r += min(b, 1) / thermostat_mass * (mean(k) / tau - 1)

This is the BAOA splitting with a Nose-Hoover thermostat for each tensor. Gradient noise heats in proportion to
`1 / m`, and so does `b` grow, which lets one `r` suit every mass. The second term of `k` averages 0 without
gradient noise; with it, it makes `k` read the temperature of the weights, however large the friction.

Several tensors travel as one flat vector, cut by `sizes`, so the number of operations does not grow with theirs.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._precision import segment_sums

# A negative friction heats. A very light mass must not turn that into an explosion.
MIN_FRICTION = -0.5
# Beyond this friction the momentum is forgotten in one step, and a larger gain only makes `r` ring.
MAX_GAIN = 1.0
# A rare, very light mass must not magnify the jitter of `r` without bound.
_MAX_COUPLING = 3.0


class Coefficients(NamedTuple):
    """One step's constants: `v1 = keep * v - kick * g + fresh * z`. A diagonal mass makes vectors of some."""

    keep: float
    kick: Any
    fresh: float
    step_size: Any
    friction: Any
    coupling: Any
    tau: float


def coefficients(
    lr: float, beta: float, tau: float, mass: Any, typical: Any, previous: Any, refresh: float
) -> Coefficients:
    """`typical` is the middle of the mass law, and `previous` the last step size, or None for a tensor's first step."""
    rate, lightness = mass**-0.5, (typical / mass) ** 0.5
    step_size = math.sqrt(2 * lr / (1 + beta)) * rate
    friction = -math.log(beta) * rate
    coupling = friction * (
        lightness.clamp_max(_MAX_COUPLING) if isinstance(lightness, Tensor) else min(lightness, _MAX_COUPLING)
    )
    if previous is None:
        return Coefficients(0.0, step_size, math.sqrt(tau), step_size, friction, coupling, tau)
    # The redraw falls between the two half kicks. Before a whole kick it samples too cold, at any step size.
    keep = math.sqrt(1 - refresh)
    kick = (keep * previous + step_size) / 2
    return Coefficients(keep, kick, math.sqrt(refresh * tau), step_size, friction, coupling, tau)


def thermostat_bounds(beta: float) -> tuple[float, float]:
    """Bounds that stop `r` from winding up during burn-in, and always leave room around its resting value, 1."""
    unit = -math.log(beta)
    return MIN_FRICTION / unit, max(2 / unit, 4.0)


def _spread(values: Tensor, sizes: list[int]) -> Tensor:
    if len(sizes) == 1:
        return values
    return torch.cat([value.expand(size) for value, size in zip(values.unbind(), sizes, strict=True)])


def step(
    momentum: Tensor,
    gradient: Tensor,
    thermostats: Tensor,
    sizes: list[int],
    c: Coefficients,
    normals: Tensor | None,
    fresh_normals: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the move of the weights, the new momentum, and rows of sums with one column for each tensor.

    The first row sums `k`. A diagonal mass adds `gain * k` and `gain = min(b, 1)`.
    """
    diagonal = isinstance(c.friction, Tensor)
    excess = (_spread(thermostats.to(momentum.dtype), sizes) if diagonal else thermostats) - 1
    friction = (excess * c.coupling + c.friction).clamp_min(MIN_FRICTION)
    decay = torch.exp(-friction)
    spread = torch.where(friction == 0, 2.0, -torch.expm1(-2 * friction) / friction).mul(c.tau * c.friction).sqrt()
    share = 0.5 + torch.tanh(friction / 2) / 4
    if not diagonal:
        decay, spread, share = (_spread(values.to(momentum.dtype), sizes) for values in (decay, spread, share))

    kicked = c.keep * momentum - c.kick * gradient
    if fresh_normals is not None:
        kicked.add_(fresh_normals, alpha=c.fresh)
    momentum = decay * kicked
    if normals is not None:
        momentum.addcmul_(spread, normals)
    move = (kicked + momentum).mul_(c.step_size / 2)

    kinetic = kicked.square_().lerp_(momentum.square(), share)
    total = segment_sums(kinetic, sizes)
    if not diagonal:
        return move, momentum, total[None]
    gain = c.coupling.clamp_max(MAX_GAIN)
    return move, momentum, torch.stack([total, segment_sums(gain * kinetic, sizes), segment_sums(gain, sizes)])


def thermostat_change(means: Any, c: Coefficients, thermostat_mass: float) -> Any:
    """The change in `r`, from the sums of `step` over all shards, divided by the tensor's size."""
    if isinstance(c.friction, Tensor):
        return (means[1] / c.tau - means[2]) / thermostat_mass
    return min(c.coupling, MAX_GAIN) / thermostat_mass * (means[0] / c.tau - 1)


def overdamped_move(gradient: Tensor, lr: float, tau: float, normals: Tensor | None) -> Tensor:
    """SGLD: `x += -lr * g + sqrt(2 * lr * tau) * z`."""
    move = -lr * gradient
    return move if normals is None else move.add_(normals, alpha=math.sqrt(2 * lr * tau))
