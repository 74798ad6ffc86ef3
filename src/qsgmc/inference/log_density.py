"""A user's log density of one chain, as an energy and its gradient at the positions of any number of chains."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..common import prior_terms
from ..common.precision import exact
from ..hamiltonian.leapfrog import is_singular
from ..priors import centred, needs_start, power_law
from .space import Space, Variable
from .starts import Values


def is_outside_support(error: Exception) -> bool:
    """Whether `error` is a complaint about a value, as a path that has gone astray may cause."""
    text = str(error)
    complaint = text.startswith("Expected ") and ("to satisfy the constraint" in text or "within the support" in text)
    return is_singular(error) or (isinstance(error, ValueError) and complaint)


class LogDensity:
    """`centres` has a row for each chain: the starts of the variables whose prior is centred on them."""

    def __init__(self, log_prob: Callable[[Values], Tensor], space: Space, starts: list[Values]) -> None:
        self.log_prob, self.space, self._centred = log_prob, space, {}
        parts = [space.start[:, :0]]
        for variable in space.variables:
            if needs_start(variable.prior):
                first = sum(part.shape[1] for part in parts)
                parts.append(exact(torch.stack([start[variable.name].flatten() for start in starts])))
                self._centred[variable.name] = slice(first, first + variable.start.numel())
        self.centres = torch.cat(parts, 1)

        found = log_prob(dict(starts[0]))
        if not isinstance(found, Tensor) or found.numel() != 1:
            got = f"shape {tuple(found.shape)}" if isinstance(found, Tensor) else repr(found)
            raise ValueError(f"log_prob must return a tensor with one number for one chain, got {got}; sum the terms")
        self.dtype = found.dtype
        # Why the chains must be evaluated one after another, if they must.
        self.obstacle: str | None = None
        try:
            with warnings.catch_warnings(action="ignore"):
                torch.vmap(self._one)(space.weights(space.start[:1])[0], self.centres[:1])
        except Exception as error:  # vmap has no error class of its own; a real fault comes back in the loop
            self.obstacle = str(error).strip().partition("\n")[0].partition(". ")[0]

    def agrees(self, found: Tensor, known: Tensor) -> bool:
        """Whether two computations of the same energies differ only by rounding."""
        dtypes = [self.dtype, *(variable.start.dtype for variable in self.space.variables)]
        rounding = max(torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point) ** 0.5
        close = (found - known).abs() <= 0.01 + rounding * (100 + known.abs() / 4)
        return bool((close | ~(found.isfinite() | known.isfinite())).all())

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
        total = torch.as_tensor(self.log_prob(values)).reshape(()).to(weights)
        for term in terms:
            total = total + term.to(weights)
        return total if inside is None else total.where(inside.to(weights.device), -math.inf)

    def plain(self, position: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
        """As a call, but it raises whatever `log_prob` raises."""
        weights, slopes = self.space.weights(position)
        with torch.enable_grad():
            weights.requires_grad_()
            total = (
                self._one(weights[0], centres[0])[None]
                if len(weights) == 1
                else torch.vmap(self._one)(weights, centres)
            )
            if total.requires_grad:
                (gradient,) = torch.autograd.grad(total, weights, torch.full_like(total, -1), materialize_grads=True)
            else:  # a flat likelihood leaves the variables to their priors
                gradient = torch.zeros_like(position)
        energy, weights = -total.detach(), weights.detach()
        gradient = gradient.clone(memory_format=torch.contiguous_format)
        for columns, slope in slopes:
            energy = energy + position[:, columns].square().sum(1) / 2
            gradient[:, columns] = gradient[:, columns] * slope + position[:, columns]
        for variable in self.space.variables:
            if variable.prior is not None and variable.transform is None and not variable.spike:
                energies, forces = self._prior(variable, weights, centres)
                energy = energy + energies
                gradient[:, variable.columns] += forces
        return energy, gradient

    def _prior(self, variable: Variable, weights: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
        assert variable.prior is not None
        if (law := power_law(variable.prior)) is not None:
            values = weights[:, variable.columns]
            values = values - centres[:, self._centred[variable.name]] if variable.name in self._centred else values
            return law.energies(values).sum(1), law.force(values)
        arguments = variable.prior, variable.free(weights), self._centre(variable, centres)
        return exact(prior_terms.energies(*arguments)), exact(prior_terms.forces(*arguments)).reshape(
            weights[:, variable.columns].shape
        )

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
