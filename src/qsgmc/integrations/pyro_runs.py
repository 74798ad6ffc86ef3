"""One run of a Pyro model at given values, and its log density."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .enumeration import Factor, log_sum

# What Pyro hands to its handlers for one call of `pyro.sample`.
Site: TypeAlias = Any


def is_marked(site: Site) -> bool:
    """For enumeration."""
    return not site["is_observed"] and site["infer"].get("enumerate") is not None


def _plates(site: Site) -> frozenset[tuple[str, int, int]]:
    return frozenset((frame.name, frame.dim, frame.size) for frame in site["cond_indep_stack"] if frame.vectorized)


class ModelRun(Messenger):
    """Runs the model with `choose(site)` as the value of each continuous latent site.

    With a `nesting`, which counts the axes that plates take, the marked sites are summed out. Else they are drawn.
    """

    def __init__(
        self, model: Callable[[], object], choose: Callable[[Site], Tensor], nesting: int | None = None
    ) -> None:
        super().__init__()
        self._choose, self._nesting = choose, nesting
        self.sites: dict[str, Site] = {}
        self.latent: dict[str, Site] = {}
        with self, contextlib.nullcontext() if nesting is None else EnumMessenger(-1 - nesting):
            model()

    def _pyro_sample(self, site: Site) -> None:
        if site_is_subsample(site):
            rows = site["fn"].subsample_size if site["value"] is None else len(site["value"])
            if rows is not None and rows < site["fn"].size:
                raise ValueError(f"the plate {site['name']!r} takes a subsample, but exact draws need all of the data")
        elif is_marked(site):
            if site["infer"]["enumerate"] != "parallel" or site["infer"].get("num_samples"):
                raise ValueError(f'the site {site["name"]!r} can be summed out only under {{"enumerate": "parallel"}}')
        elif site["value"] is None:
            site["value"], self.latent[site["name"]] = self._choose(site), site

    def _pyro_post_sample(self, site: Site) -> None:
        if site_is_subsample(site) or site["infer"].get("_deterministic"):
            return
        if (name := site["name"]) in self.sites:
            raise ValueError(f"the model has two sites called {name!r}")
        # Nothing reads the values that `obs_mask` hides. Without a density of their own they would wander for ever.
        if name.endswith("_unobserved") and name.removesuffix("unobserved") + "observed" in self.sites:
            site["mask"] = None
        self.sites[name] = site

    @functools.cached_property
    def _log_probs(self) -> dict[str, Tensor]:
        sites = self.sites.items()
        return {name: site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"]) for name, site in sites}

    def nesting(self) -> int | None:
        """For later runs, or None if there is nothing to sum out."""
        if self._nesting is not None:
            return self._nesting
        marked = {name: site for name, site in self.sites.items() if is_marked(site)}
        for name, site in marked.items():
            axes = {axis for _, axis, _ in _plates(site)}
            if any(size > 1 and -1 - place not in axes for place, size in enumerate(site["fn"].batch_shape[::-1])):
                raise ValueError(f"the discrete site {name!r} holds several values; put it into a pyro.plate")
        return max(each.ndim for each in self._log_probs.values()) if marked else None

    def _total(self, log_probs: dict[str, Tensor]) -> Tensor:
        if self._nesting is None:
            return functools.reduce(torch.add, (each.sum() for each in log_probs.values()))
        marked = [site for site in self.sites.values() if is_marked(site)]
        plates_of = {site["infer"]["_dim_to_id"][site["infer"]["_enumerate_dim"]]: _plates(site) for site in marked}
        return log_sum([_factor(self.sites[name], each, self._nesting) for name, each in log_probs.items()], plates_of)

    def log_joint(self) -> Tensor:
        sites = self.sites.items()
        return self._total({name: scale_and_mask(self._log_probs[name], s["scale"], s["mask"]) for name, s in sites})

    def log_prior(self) -> Tensor:
        """The density that the model's own draws have."""
        return self._total(
            {name: each for name, each in self._log_probs.items() if not self.sites[name]["is_observed"]}
        )


def _factor(site: Site, values: Tensor, nesting: int) -> Factor:
    values, plates = values[(None,) * (nesting - values.ndim)], _plates(site)
    if loose := [axis for axis in range(-nesting, 0) if axis not in {axis for _, axis, _ in plates}]:
        values = values.sum(loose, keepdim=True)
    variable_at = site["infer"].get("_dim_to_id", {})
    axes = sorted(
        (axis for axis in range(-values.ndim, -nesting) if values.shape[axis] > 1), key=variable_at.__getitem__
    )
    shape = [values.shape[axis] for axis in (*axes, *range(-nesting, 0))]
    values = values.movedim(axes, list(range(len(axes)))).reshape(shape)
    return Factor(values, tuple(variable_at[axis] for axis in axes), plates)
