"""A step under a diagonal mass, where the rule gives every value coefficients of its own."""

import functools
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from ..common import noise
from ..common.distributed import local, local_part
from ..common.group import Group
from ..mass import LogNormal, Mixture
from . import masses, rule
from .backends.base import DrivenBackend, Key, Scaling
from .backends.torch_ops import TorchBackend
from .backends.torch_ops.arithmetic import Factors, Flat, advance, learned_factors
from .batch import Batch
from .members import Member
from .rows import Row, each


class DiagonalBatch(Batch):
    """Also takes the first step after such a mass, whose last step sizes still differ."""

    backend: TorchBackend

    def __init__(self, group: Group, members: list[Member], backend: type[DrivenBackend]) -> None:
        super().__init__(group, members, backend)
        self._law = group["mass"]
        # The law's vectors go to the device once, as a tensor for each member.
        self._vectors: dict[Tensor, list[Tensor]] = {}

    def _select(self, flat: Flat, value: float | Tensor) -> float | Tensor:
        if not isinstance(value, Tensor):
            return value
        if value not in self._vectors:
            everyone, chains = self.group["params"], self._rows.chains or 1
            parts = dict(zip(everyone, value.split([p.numel() // chains for p in everyone]), strict=True))
            mine = [(parts[p].to(self.backend.dtype).repeat(chains).view(p.shape), p) for p in self.parameters]
            # A copy that does not block may read a temporary after it is gone.
            self._vectors[value] = [local_part(values, p).to(self.device) for values, p in mine]
        return flat.piece.read(self._vectors[value], self.backend.dtype)

    def _draw(self, flat: Flat, key: Key, normals: masses.TakeNormals) -> Tensor:
        law, select = self._law, functools.partial(self._select, flat)
        path, like = key.step // self.group["path_length"], flat.weights
        if isinstance(law, LogNormal) and law.diagonal:
            return masses.log_normal(select(law.mu), select(law.sigma), law.floor, normals(len(like), like.dtype))
        if not masses.is_diagonal(law):
            mass = flat.piece.spread(self._row(self._masses.at(self.group, key.seed, key.step)[0]), like.dtype)
        elif isinstance(law, Mixture) and self._rows.chains:
            choices = self._row(masses.choices(law, self.device, self._rows.chains, key.seed, path))
            chosen = flat.piece.spread(choices, like.dtype)
            mass = sum((chosen == n).to(like.dtype) * select(part.mass) for n, part in enumerate(law.masses))
        else:
            mass = select(masses.draw_on_host(law, key.seed, path))
        return torch.zeros_like(like) + mass

    @torch.no_grad()
    def _move_with_momentum(
        self, gradients: Sequence[Tensor], scaling: Scaling | None, key: Key, healthy: Tensor | None
    ) -> list[Row]:
        group, backend, dtype, last = self.group, self.backend, self.backend.dtype, self.last_step_size()
        if group["mass"] is not self._law:
            self._law, self._vectors = group["mass"], {}
        for state in self.states:
            if not isinstance(state["step_size"], Tensor):
                state["step_size"] = torch.empty_like(state["momentum"])
        step_sizes = [local(state["step_size"]) for state in self.states]  # type: ignore[arg-type]
        normals, prior, learned = backend.normals(noise.STEP, key), self.prior(), learned_factors(scaling, key.step)
        mass_normals = backend.normals(noise.MASS, key._replace(step=key.step // group["path_length"]))
        sums = [backend.zeros() for _ in range(6 if backend.measures else 3)]
        for flat in backend.flats(gradients):
            piece, mass = flat.piece, self._draw(flat, key, mass_normals.take)
            step_size, typical = (
                piece.read(step_sizes, dtype),
                masses.typical(self._law, functools.partial(self._select, flat)),
            )
            pace = rule.pace(group, key.step, mass, typical, step_size if isinstance(last, Tensor) else last)
            if self._learned is not None:
                unit = piece.spread(self._learned.friction, dtype)
                pace = pace._replace(friction=pace.friction * unit, coupling=pace.coupling * unit)
            friction, decay, spread = rule.damping(
                pace.friction, pace.coupling, pace.tau, piece.spread(self._thermostats, dtype)
            )
            factors = Factors(pace.kick, decay, spread, pace.step_size / 2, *(piece.spread(r, dtype) for r in learned))
            kicked, moved, measures = advance(
                flat, pace, factors.gated(healthy, dtype), prior, scaling, normals, healthy
            )
            kinetic = rule.kinetic(kicked.square_(), moved.square(), friction)
            # The pull in two parts, which are both sizes.
            heat, need = rule.pull(pace.coupling, pace.tau or 1.0, kinetic, 0), rule.pull(pace.coupling, 1.0, 0, -1)
            parts = [kinetic, heat, need if flat.mask is None else need * flat.mask]
            if measures:
                parts += [measures[0] * mass.rsqrt(), measures[1], measures[2] * mass.sqrt()]
            for totals, values in zip(sums, parts, strict=True):
                piece.add(totals, piece.sums(values, signed=totals is sums[-1] and bool(measures)))
            piece.write(step_size.copy_(pace.step_size), step_sizes)
        if not masses.is_diagonal(self._law):
            rate = 1.0 if self._rows.chains else self._masses.at(group, key.seed, key.step)[0] ** -0.5
            for state in self.states:
                state["step_size"] = rule.unit_step_size(group) * rate
        return [sums[0], each(operator.sub, sums[1], sums[2]), *sums[3:]]
