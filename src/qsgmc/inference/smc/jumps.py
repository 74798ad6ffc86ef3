"""Jumps between modes, which no path makes once they have parted. Without them a mode keeps the luck of its first few.

Each half of a population proposes from a mixture of normals that is fitted to its other half. So the populations stay
independent, and no particle is judged by a fit to itself.
"""

import math

import torch
from torch import Tensor

from ...hamiltonian.transition import Place, acceptance, chosen, plain_rules
from ..engines import Eager

# Beyond so many values, or with fewer particles for each, hardly any jump is accepted.
_MOST_VALUES, _PARTICLES_FOR_A_VALUE = 20, 20
_COMPONENTS, _FITTING_ROUNDS = 8, 4
# Below this acceptance, the jumps rest until the next fit.
_USELESS = 0.02


class Jumper:
    def __init__(self, engine: Eager, populations: int, generator: torch.Generator) -> None:
        self._engine, self._populations, self._generator = engine, populations, generator
        self._is_useful = False

    def _halves(self, values: Tensor) -> Tensor:
        """As (half, particle, ...). An odd one out does not jump."""
        rows = values.unflatten(0, (self._populations, -1))
        return rows[:, : rows.shape[1] // 2 * 2].unflatten(1, (2, -1)).flatten(0, 1)

    def fit(self, position: Tensor) -> None:
        """By k-means++ and a few rounds of EM."""
        points = self._halves(position).unflatten(0, (-1, 2)).flip(1).flatten(0, 1)
        size, scales = points.shape[2], position.std(0).clamp_min(1e-100)
        self._is_useful = size <= min(_MOST_VALUES, points.shape[1] / _PARTICLES_FOR_A_VALUE)
        if not self._is_useful:
            return
        distances, scaled = [torch.full_like(points[..., 0], 1e100)], points / scales
        for _ in range(_COMPONENTS):
            seeds = torch.multinomial(torch.stack(distances).amin(0) + 1e-100, 1, generator=self._generator)
            distances.append((scaled - scaled.gather(1, seeds[..., None].expand(-1, -1, size))).square().sum(2))
        members = torch.nn.functional.one_hot(torch.stack(distances[1:]).argmin(0), _COMPONENTS).mT.to(points)
        for _ in range(_FITTING_ROUNDS):
            counts = members.sum(2, keepdim=True) + 1e-10
            self._means = members @ points / counts
            offsets = points[:, None] - self._means[:, :, None]
            scatter = (offsets * members[..., None]).mT @ offsets
            # As if it had a few more members, spread evenly, so that a small component is no spike.
            even = scatter.diagonal(0, 2, 3) / counts + (0.01 * scales).square() / counts.clamp_min(1).square()
            self._factors, failed = torch.linalg.cholesky_ex(
                (scatter + even.diag_embed()) / counts.clamp_min(1)[..., None]
            )
            self._log_shares = counts.log().log_softmax(1)
            members = self._log_densities(points).softmax(1)
        # A rare mode is proposed more often than it is met.
        self._log_shares = (self._log_shares / 2).log_softmax(1)
        self._is_useful = bool(members.isfinite().all() and not failed.any())

    def _log_densities(self, points: Tensor) -> Tensor:
        """Up to a constant, as (half, component, particle)."""
        identity = torch.eye(points.shape[2], dtype=points.dtype, device=points.device)
        inverses = torch.linalg.solve_triangular(self._factors, identity, upper=False)
        white = inverses @ (points.mT[:, None] - self._means[..., None])
        return self._log_shares - self._factors.diagonal(0, 2, 3).log().sum(2, keepdim=True) - white.square().sum(2) / 2

    def jump(self, place: Place) -> Place:
        if not self._is_useful:
            return place
        position, generator = place.position, self._generator
        rows = self._halves(torch.arange(len(position), device=position.device))
        picked = torch.multinomial(self._log_shares[..., 0].exp(), rows.shape[1], True, generator=generator)
        normals = position.new_empty(*rows.shape, position.shape[1]).normal_(generator=generator)
        each = self._means[:, :, None] + normals[:, None] @ self._factors.mT
        proposed = position.index_put((rows,), each.gather(1, picked[:, None, :, None].expand_as(each[:, :1]))[:, 0])
        new = Place(proposed, *self._engine.evaluate(proposed, self._engine.density.centres_of(len(position))))
        before, after = (at.energy[rows] + self._log_densities(at.position[rows]).logsumexp(1) for at in (place, new))
        chances = acceptance(before, after, torch.full_like(before, -math.inf), plain_rules(0, 1.0))
        is_taken = torch.empty_like(chances).uniform_(generator=generator) < chances
        is_taken &= new.gradient[rows].isfinite().all(2)
        self._is_useful = is_taken.double().mean().item() > _USELESS
        return chosen(torch.zeros_like(place.energy, dtype=torch.bool).index_put((rows,), is_taken), new, place)
