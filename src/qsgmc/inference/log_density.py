"""A user's log density of one chain, as an energy and its gradient at the positions of any number of chains."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from ..common.precision import exact
from ..hamiltonian.checks import is_outside_support
from ..hamiltonian.potential import PriorTerm
from ..hamiltonian.transition import Place
from ..priors import centred, needs_start
from ..tracing.errors import Catches, what_it_catches
from .space import Space, Variable
from .starts import Values

T = TypeVar("T")


def with_autograd(function: Callable[[Values], T]) -> Callable[[Values], T]:
    """A user's function may use autograd itself. It may be any callable, which torch's decorator alone refuses."""
    return torch.enable_grad()(functools.partial(function))


def one_number(name: str, found: object, of: str) -> Tensor:
    if not isinstance(found, Tensor) or found.numel() != 1:
        got = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else repr(found)
        raise ValueError(f"{name} must return a tensor with one number for one {of}, got {got}; sum the terms")
    return found


class LogDensity:
    """`centres` has a row for each chain: the starts of the variables whose prior is centred on them."""

    def __init__(self, log_prob: Callable[[Values], Tensor], space: Space, starts: list[Values]) -> None:
        self.log_prob, self.space, self._centred = log_prob, space, dict[str, slice]()
        self.centres = self._first_centres(starts)
        self.dtype = one_number("log_prob", log_prob(dict(starts[0])), of="chain").dtype
        self.catches = what_it_catches(lambda: log_prob(dict(starts[0])))
        # Why the chains must be evaluated one after another, if they must.
        self.obstacle = self._obstacle_to_vmap()

    def _first_centres(self, starts: list[Values]) -> Tensor:
        parts = [self.space.start[:, :0]]
        for variable in self.space.variables:
            if needs_start(variable.prior):
                first = sum(part.shape[1] for part in parts)
                parts.append(exact(torch.stack([start[variable.name].flatten() for start in starts])))
                self._centred[variable.name] = slice(first, first + variable.start.numel())
        return torch.cat(parts, 1)

    def _log_prob(self, values: Values, centres: Tensor) -> Tensor:
        return self.log_prob(values)

    def _obstacle_to_vmap(self) -> str | None:
        if self.catches is not Catches.NOTHING:
            return "it catches an error of torch's, which one chain would raise for all"
        weights, centres = self.space.spikes.weights(self.space.start[:1])[0], self.centres[:1]
        try:
            with warnings.catch_warnings(action="ignore"):
                found = torch.vmap(self._one)(weights, centres)
        except Exception as error:  # vmap has no error class of its own; a real fault comes back in the loop
            return str(error).strip().partition("\n")[0].partition(". ")[0]
        return None if self.agrees(found, self._one(weights[0], centres[0])) else "it gives another value there"

    def agrees(self, found: Tensor, known: Tensor) -> bool:
        """Whether two computations of the same energies differ only by rounding."""
        dtypes = [self.dtype, *(variable.start.dtype for variable in self.space.variables)]
        rounding = max(torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point) ** 0.5
        close = (found - known).abs() <= 0.01 + rounding * (100 + known.abs() / 4)
        return bool(close.where(found.isfinite() & known.isfinite(), found.isfinite() == known.isfinite()).all())

    def centres_of(self, chains: int) -> Tensor:
        """Chains beyond the user's repeat them."""
        if not self._centred:
            return self.centres.new_empty(chains, 0)
        return self.centres.repeat(math.ceil(chains / len(self.centres)), 1)[:chains]

    def _centre(self, variable: Variable, centres: Tensor) -> Tensor | None:
        if (columns := self._centred.get(variable.name)) is None:
            return None
        return centres[..., columns].reshape((*centres.shape[:-1], *variable.start.shape)).to(variable.start)

    def _one(self, weights: Tensor, centres: Tensor) -> Tensor:
        """The log density of one chain's free numbers, without the priors on unconstrained variables."""
        values, terms, inside = {}, [], None
        for variable in self.space.variables:
            value = free = variable.free(weights)
            if (transform := variable.transform) is not None:
                value = transform(free)
                terms.append(transform.log_abs_det_jacobian(free, value).sum())
                # Far out, a transform rounds to the edge of its range or overflows. log_prob must not see that.
                plain = value.detach()
                fine = transform.codomain.check(plain).all() & (plain.abs().sum() < math.inf)
                value, inside = value.where(fine, variable.start), fine if inside is None else inside & fine
                if variable.prior is not None:
                    terms.append(-centred(variable.prior, self._centre(variable, centres)).energy(value).sum())
            values[variable.name] = value
        total = torch.as_tensor(self._log_prob(values, centres)).reshape(()).to(weights)
        for term in terms:
            total = total + term.to(weights)
        return total if inside is None else total.where(inside.to(weights.device), -math.inf)

    def plain(self, position: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
        """As a call, but it raises whatever `log_prob` raises."""
        weights, slopes = self.space.spikes.weights(position)
        with torch.enable_grad():
            weights = weights.detach().requires_grad_()
            function, rows = (self._one, 0) if len(weights) == 1 else (torch.vmap(self._one), slice(None))
            total = function(weights[rows], centres[rows]).view(-1)
            if total.requires_grad:
                (gradient,) = torch.autograd.grad(total, weights, torch.full_like(total, -1), materialize_grads=True)
            else:  # a flat likelihood leaves the variables to their priors
                gradient = torch.zeros_like(position)
        energy, weights = -total.detach(), weights.detach()
        gradient = gradient.clone(memory_format=torch.contiguous_format)
        energy = self.space.spikes.add_to(energy, gradient, position, slopes)
        for variable in self.space.variables:
            if variable.prior is not None and variable.transform is None and not variable.spike:
                shape, start = (len(weights), *variable.shape), self._centre(variable, centres)
                term = PriorTerm(variable.columns, variable.prior, shape, variable.start, start)
                energies, forces = term.evaluate(weights)
                energy = energy + energies
                gradient[:, variable.columns] += forces
        return energy, gradient

    def place_at(self, position: Tensor) -> Place:
        return Place(position, *self(position, self.centres_of(len(position))))

    def __call__(self, position: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
        """The energy is infinite for a chain outside the support."""
        chains = len(position)
        if chains == 1 or not self.obstacle:
            try:
                return self.plain(position, centres)
            except Exception as error:
                if chains == 1 and not is_outside_support(error):
                    raise
            if chains == 1:
                return position.new_full((1,), math.inf), torch.zeros_like(position)
        # One chain astray must not stop the others. Halving finds it in a few calls.
        size = 1 if self.obstacle else -(-chains // 2)
        energies, gradients = zip(*map(self, position.split(size), centres.split(size)), strict=True)
        return torch.cat(energies), torch.cat(gradients)
