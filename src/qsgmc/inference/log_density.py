"""A user's log density of one chain, evaluated for many chains in unconstrained variables."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.distributions import biject_to
from torch.distributions.constraints import Constraint

from .. import _prior_terms as prior_terms
from ..priors import Prior, needs_start

Values = dict[str, Tensor]


def _is_outside_support(error: Exception) -> bool:
    """Whether `error` is torch's complaint about a value, as a path that has gone astray may cause."""
    text = str(error)
    complaint = text.startswith("Expected ") and ("to satisfy the constraint" in text or "within the support" in text)
    return isinstance(error, torch.linalg.LinAlgError) or (isinstance(error, ValueError) and complaint)


class LogDensity:
    """Holds the unconstrained `variables`, whose first axis runs over the chains."""

    def __init__(
        self,
        log_prob: Callable[[Values], Tensor],
        starts: list[Values],
        priors: Mapping[str, Prior],
        constraints: Mapping[str, Constraint],
    ) -> None:
        self._log_prob, self._constraints, self._chains = log_prob, constraints, len(starts)
        self._starts = {name: torch.stack([start[name] for start in starts]) for name in starts[0]}
        # The sampler applies the other priors itself, and can take the spike out of them.
        self._priors = {name: prior for name, prior in priors.items() if name in constraints}
        self._transforms = {}
        self.variables = dict(self._starts)
        for name, constraint in constraints.items():
            try:
                self._transforms[name] = biject_to(constraint)
            except NotImplementedError:
                raise ValueError(
                    f"torch.distributions has no bijection for the constraint on {name!r}: {constraint!r}"
                ) from None
            self.variables[name] = self._transforms[name].inv(self._starts[name])
            if not (constraint.check(self._starts[name]).all() and self.variables[name].isfinite().all()):
                raise ValueError(f"init[{name!r}] must lie strictly inside its constraint, {constraint}")
        self.variables = {name: value.clone().requires_grad_() for name, value in self.variables.items()}

        first = log_prob(dict(starts[0]))
        if not isinstance(first, Tensor) or first.numel() != 1:
            got = f"shape {tuple(first.shape)}" if isinstance(first, Tensor) else repr(first)
            raise ValueError(f"log_prob must return a tensor with one number for one chain, got {got}; sum the terms")
        self._batched: Callable[[Values], Tensor] | None = torch.vmap(log_prob) if self._chains > 1 else None
        try:
            if self._batched is not None:
                self._batched(self._starts)
        except Exception:  # vmap has no error class of its own; a real fault comes back in the loop
            self._batched = None

    def constrain(self, variables: Mapping[str, Tensor]) -> Values:
        return {name: self._transforms[name](v) if name in self._transforms else v for name, v in variables.items()}

    def __call__(self) -> Tensor:
        """The sampler's closure."""
        values = self.constrain(self.variables)
        terms, inside = [], None
        for name, transform in self._transforms.items():
            value = values[name]
            terms.append(transform.log_abs_det_jacobian(self.variables[name], value))
            # Far out, a transform rounds to the edge of its range or overflows. log_prob must not see that.
            with torch.no_grad():
                fine = self._constraints[name].check(value).reshape(self._chains, -1).all(1)
                fine &= value.reshape(self._chains, -1).sum(1).isfinite()
            values[name] = torch.where(fine.view(-1, *[1] * (value.ndim - 1)), value, self._starts[name])
            if (prior := self._priors.get(name)) is not None:
                starts = self._starts[name] if needs_start(prior) else None
                terms.append(-prior_terms.energies(prior, values[name], starts))
            inside = fine if inside is None else inside & fine
        total = self._evaluate(values, self._chains)
        for term in terms:
            total = total + (term if term.ndim == 1 else term.reshape(self._chains, -1).sum(1)).to(total.dtype)
        if total.requires_grad:
            total.backward(torch.full_like(total, -1))
        for variable in self.variables.values():
            if variable.grad is None:  # a flat likelihood leaves a variable to its prior
                variable.grad = torch.zeros_like(variable)
        return -total.detach() if inside is None else torch.where(inside, -total.detach(), math.inf)

    def _evaluate(self, values: Values, chains: int) -> Tensor:
        if self._batched is None or chains == 1:
            return torch.stack([self._one({name: v[chain] for name, v in values.items()}) for chain in range(chains)])
        try:
            return self._batched(values).reshape(chains)
        except (ValueError, RuntimeError):
            # One chain astray must not stop the others. Halving finds it in a few calls.
            halves = (slice(0, chains // 2), slice(chains // 2, chains))
            parts = [{name: value[half] for name, value in values.items()} for half in halves]
            return torch.cat(
                [self._evaluate(part, half.stop - half.start) for part, half in zip(parts, halves, strict=True)]
            )

    def _one(self, values: Values) -> Tensor:
        like = next(iter(values.values()))
        try:
            return torch.as_tensor(self._log_prob(values), device=like.device).reshape(())
        except (ValueError, torch.linalg.LinAlgError) as error:
            if not _is_outside_support(error):
                raise
            return like.new_full((), -math.inf)
