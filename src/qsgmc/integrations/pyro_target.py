"""A Pyro model as a density over named values, each with a fixed support."""

from collections.abc import Callable, Iterator
from typing import Any

import pyro
from torch import Tensor
from torch.distributions import Transform, constraints
from torch.distributions.constraints import Constraint
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from ..inference.bijections import bijection
from ..inference.starts import Values
from .pyro_runs import ModelRun, Site

# After the name of a site whose support rests on another site. It is sampled as free numbers.
_FREE = "_unconstrained"
# These bring a value into Python.
_READS = {"__bool__", "__float__", "__int__", "__index__", "item", "tolist", "numpy", "__array__"}


def onto_support(site: Site) -> Transform:
    if (support := site["fn"].support).is_discrete:
        raise ValueError(
            f"the site {site['name']!r} is discrete, and so has no gradient. To have it summed out, give it "
            'infer={"enumerate": "parallel"}.'
        )
    return bijection(site["name"], support)


def _bounds(support: Constraint) -> Iterator[object]:
    """Those of a named constraint, such as `positive`, never move."""
    for value in () if any(support is each for each in vars(constraints).values()) else vars(support).values():
        for part in value if isinstance(value, list | tuple) else [value]:
            if isinstance(part, Constraint):
                yield from _bounds(part)
            elif isinstance(part, Tensor | float | int) and not hasattr(support, "base_constraint"):
                yield part


class _Dependents(TorchFunctionMode):
    """The tensors that follow from some others, also where no gradient does. After a read, any tensor may."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[int, Tensor] = {}
        self.was_read = False

    def __torch_function__(self, function: Any, types: object, args: Any = (), kwargs: Any = None) -> Any:
        result, name = function(*args, **(kwargs or {})), getattr(function, "__name__", "")
        # A factory takes only its shape, dtype and device from its first argument.
        given = tree_leaves((args[name.startswith("new_") or name.endswith("_like") :], kwargs))
        if name == "broadcast_tensors":
            self.found |= {id(new): new for old, new in zip(args, result, strict=True) if id(old) in self.found}
        elif any(id(each) in self.found for each in given):
            made = tree_leaves(args[0] if name == "__setitem__" else result)
            self.found |= {id(each): each for each in made if isinstance(each, Tensor)}
            self.was_read |= name in _READS
        return result


def _moving_sites(model: Callable[[], object], first: ModelRun) -> list[str]:
    """Those whose support may rest on another site."""
    found, dependents = [], _Dependents()

    def choose(site: Site) -> Tensor:
        if any(dependents.was_read or id(bound) in dependents.found for bound in _bounds(site["fn"].support)):
            found.append(site["name"])
        value = first.latent[site["name"]]["value"].detach()
        dependents.found[id(value)] = value
        return value

    with pyro.validation_enabled(False), dependents:  # its checks would read every value
        ModelRun(model, choose, first.nesting())
    return found


class PyroTarget:
    def __init__(self, model: Callable[[], object], first: ModelRun) -> None:
        self._model, self._nesting = model, first.nesting()
        # The number of each one's axes.
        self._sites = {name: site["value"].ndim for name, site in first.latent.items()}
        self.moving = _moving_sites(model, first)
        self.constraints = {name: site["fn"].support for name, site in first.latent.items() if name not in self.moving}

    def values_of(self, run: ModelRun) -> Values:
        fixed = {name: site["value"] for name, site in run.latent.items() if name not in self.moving}
        sites = [run.latent[name] for name in self.moving]
        return fixed | {site["name"] + _FREE: onto_support(site).inv(site["value"]) for site in sites}

    def _run(self, values: Values) -> tuple[ModelRun, list[Tensor]]:
        """And the log Jacobians of the moving sites."""
        jacobians = []

        def choose(site: Site) -> Tensor:
            if (name := site["name"]) in self.constraints:
                return values[name]
            if name not in self.moving:
                raise ValueError(f"the site {name!r} comes and goes; the model must have the same sites in every run")
            transform = onto_support(site)
            if (value := transform(values[name + _FREE])).ndim > self._sites[name]:
                raise ValueError(f"the support of {name!r} rests on a discrete site, which then cannot be summed out")
            jacobians.append(transform.log_abs_det_jacobian(values[name + _FREE], value).sum())
            return value

        run = ModelRun(self._model, choose, self._nesting)
        if missing := [name for name in self._sites if name not in run.latent]:
            raise ValueError(f"the site {missing[0]!r} comes and goes; the model must have the same sites in every run")
        return run, jacobians

    def log_prob(self, values: Values) -> Tensor:
        run, jacobians = self._run(values)
        return sum(jacobians, run.log_joint())

    def terms(self, values: Values) -> tuple[Tensor, Tensor]:
        """The log prior and the log likelihood. A scale on a latent site counts toward the second."""
        run, jacobians = self._run(values)
        prior = run.log_prior()
        return sum(jacobians, prior), run.log_joint() - prior

    def with_moving(self, derived: Callable[[Values], Any] | None) -> Callable[[Values], Values] | None:
        """It adds the moving sites' own values to what a user derives."""

        def derive(values: Values) -> Values:
            latent = self._run(values)[0].latent if self.moving else {}
            found = {name: latent[name]["value"] for name in self.moving}
            return found | dict(derived(values | found) if derived else {})

        return derive if derived or self.moving else None
