"""A step under a diagonal mass, where the rule gives every value coefficients of its own."""

import functools
import operator

import torch
from torch import Tensor

from .. import _noise as noise
from .._distributed import local, local_part
from .._group import Group
from . import masses, rule
from .backends.base import Backend, Key, Row, each_slot
from .backends.torch_ops import Flat, TorchBackend, advance
from .batch import Batch, Member


class DiagonalBatch(Batch):
    """Also takes the first step after such a mass, whose last step sizes still differ."""

    backend: TorchBackend

    def __init__(self, group: Group, members: list[Member], backend: type[Backend]) -> None:
        super().__init__(group, members, backend)
        self._law = group["mass"]
        # The law's vectors go to the device once, as a tensor for each member.
        self._vectors: dict[Tensor, list[Tensor]] = {}

    def _select(self, flat: Flat, value: float | Tensor) -> float | Tensor:
        if not isinstance(value, Tensor):
            return value
        if value not in self._vectors:
            everyone = self.group["params"]
            parts = dict(zip(everyone, value.split([p.numel() for p in everyone]), strict=True))
            mine = [(parts[m.parameter].view(m.parameter.shape), m.parameter) for m in self.members]
            # A copy that does not block may read a temporary after it is gone.
            self._vectors[value] = [local_part(v.to(self.backend.dtype), p).to(self.device) for v, p in mine]
        return flat.piece.read(self._vectors[value], self.backend.dtype)

    @torch.no_grad()
    def _move_with_momentum(self, gradients: list[Tensor], key: Key, healthy: Tensor | None) -> list[Row]:
        group, backend, first = self.group, self.backend, self._states[0]
        if group["mass"] is not self._law:
            self._law, self._vectors = group["mass"], {}
        law, path, prior = self._law, key.step // group["path_length"], self._prior()
        last = first["step_size"] if first["started"] else None
        for state in self._states:
            if not isinstance(state["step_size"], Tensor):
                state["step_size"] = torch.empty_like(state["momentum"])
        step_sizes = [local(state["step_size"]) for state in self._states]  # type: ignore[arg-type]
        normals, mass_normals = backend.normals(noise.STEP, key), backend.normals(noise.MASS, key._replace(step=path))
        sums = [backend.zeros() for _ in range(3)]
        for flat in backend.flats(gradients):
            piece, select = flat.piece, functools.partial(self._select, flat)
            step_size = piece.read(step_sizes, backend.dtype)
            mass = masses.draw_diagonal(law, key.seed, path, mass_normals.take, flat.weights, select)
            previous = step_size if isinstance(last, Tensor) else last
            pace = rule.pace(group, key.step, mass, masses.typical(law, select), previous)
            thermostats = piece.spread(piece.select(self._thermostats), backend.dtype)
            friction, decay, spread = rule.damping(pace.friction, pace.coupling, pace.tau, thermostats)
            kicked, moved = advance(flat, pace, decay, spread, prior, normals, healthy)
            kinetic = rule.kinetic(kicked.square_(), moved.square(), friction)
            # The pull in two parts, since a piece sums sizes.
            heat, need = rule.pull(pace.coupling, pace.tau or 1.0, kinetic, 0), rule.pull(pace.coupling, 1.0, 0, -1)
            need = need if flat.mask is None else need * flat.mask
            for totals, values in zip(sums, (kinetic, heat, need), strict=True):
                piece.add(totals, piece.sums(values).tolist() if self.on_cpu else piece.sums(values))
            piece.write(step_size.copy_(pace.step_size), step_sizes)
        if not masses.is_diagonal(law):
            last = rule.pace(group, key.step, *self._scalar_mass(key), None).step_size
            for state in self._states:
                state["step_size"] = last
        return [sums[0], each_slot(operator.sub, sums[1], sums[2])]
