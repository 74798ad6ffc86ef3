"""Algorithm 3 of Liu and Zhang, as printed."""

import math

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..common.checks import warn
from ..common.group import Group
from ..common.precision import exact
from ..hamiltonian import transition
from ..hamiltonian.potential import Potential
from ..hamiltonian.state import PathState
from ..mass import Mass
from .options import UNIT_MASS, options_among
from .paths import PathSampler


class PaperQSGNHT(PathSampler):
    """The paper's QSGNHT to the letter, for reproducing it. It is biased unless the mass is 1: use `QSGNHT`.

    Each `step(closure)` runs one path on the closure's batch. The loss is the whole energy `U`. With `eps = lr`,
    `A = diffusion`, `T = temperature`, `q ~ N(0, T * M)`, and `xi = A` at first:

        q -= eps / 2 * grad U(x)
        path_length - 1 times:
            x  += eps * inv(M) @ q
            q  += -eps * grad U(x) - eps * xi * q + sqrt(2 * A * T * eps) * z
            xi += eps / thermostat_mass * (q @ inv(M) @ q - T * trace(inv(M)))
        q -= eps / 2 * grad U(x)

    and then, if `metropolis`, the usual accept decision. The bias is in the line for `xi`: at equilibrium
    `q @ inv(M) @ q` averages `T` times the dimension, not `T * trace(inv(M))`.
    """

    _name = "PaperQSGNHT"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.03,
        *,
        mass: Mass | float,
        path_length: int = 5,
        diffusion: float = 1.0,
        thermostat_mass: float = 1.0,
        temperature: float = 1.0,
        metropolis: bool = True,
        seed: int | None = None,
    ) -> None:
        super().__init__(params, options_among(locals()), seed, "auto")
        if any(group["mass"] != UNIT_MASS and group["temperature"] > 0 for group in self._groups):
            warn("PaperQSGNHT is biased: it samples the wrong distribution unless the mass is 1. QSGNHT corrects that.")

    def _check_groups(self, groups: list[Group]) -> None:
        super()._check_groups(groups)
        for group in groups:
            if group["path_length"] < 2:
                raise ValueError("path_length must be at least 2, since Algorithm 3 moves path_length - 1 times")
            if group["lr"] != groups[0]["lr"]:
                raise ValueError("PaperQSGNHT has one thermostat, so all groups need one lr")

    def _new_state(self, weights: Tensor, group: Group) -> PathState:
        zero = exact(weights.new_zeros(1))
        return {"stats/friction": zero + group["diffusion"], "stats/acceptance_rate": zero}

    def _move(self, potential: Potential, state: PathState, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        options, temperature = self._groups[0], potential.temperature
        eps, xi = options["lr"], state["stats/friction"]
        last = first = self._start(potential)
        point = start = first.place
        inverse_mass = (self._draw_metric(potential, start.position, generator).steps / eps).square()
        moving = potential.moving()

        def normals(variance: float) -> Tensor | float:
            return (
                math.sqrt(variance) * torch.empty_like(inverse_mass).normal_(generator=generator) if variance else 0.0
            )

        def twice_kinetic(q: Tensor) -> Tensor:
            return exact(q.square() * inverse_mass).sum(1)

        q = normals(temperature) * inverse_mass.rsqrt()
        before = start.energy + twice_kinetic(q) / 2
        target = temperature * exact(inverse_mass).sum(1)
        q = q - eps / 2 * start.gradient
        for _ in range(options["path_length"] - 1):
            position = point.position + eps * inverse_mass * (q if moving is None else q * moving)
            last = potential.at(torch.where(position.isfinite(), position, start.position))
            point = last.place
            q = q - eps * point.gradient - eps * xi.to(q) * q + normals(2 * options["diffusion"] * temperature * eps)
            xi = xi + eps / options["thermostat_mass"] * (twice_kinetic(q) - target)
        after = point.energy + twice_kinetic(q - eps / 2 * point.gradient) / 2

        finite = after.isfinite() & xi.isfinite()
        acceptance = finite.double()
        if options["metropolis"]:
            rules = transition.plain_rules(options["path_length"], temperature)
            acceptance = transition.acceptance(before, after, start.energy - point.energy, rules).where(finite, 0)
        state["stats/friction"] = torch.where(finite, xi, state["stats/friction"])
        state["stats/acceptance_rate"] = acceptance
        accepted = exact(inverse_mass.new_empty(1).uniform_(generator=generator)) < acceptance
        end = transition.chosen(accepted, last, first)
        return end.weights, end.loss
