"""`sample()` on a Pyro model."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import Transform
from torch.distributions.constraints import Constraint

from ..common import room
from ..common.checks import integer
from ..draws.samples import Samples, size_of
from ..hamiltonian.checks import is_outside_support
from ..inference.bijections import bijection
from ..inference.sample import DEFAULT_CHAINS
from ..inference.sample import sample as sample_density
from ..inference.starts import Values
from ..samplers.options import check_seed

try:
    from pyro.distributions.util import scale_and_mask
    from pyro.poutine.messenger import Messenger
    from pyro.poutine.util import site_is_subsample
except ImportError as error:
    raise ImportError("qsgmc.integrations.pyro needs Pyro: pip install pyro-ppl") from error

__all__ = ["sample"]

# What Pyro hands to its handlers for one call of `pyro.sample`.
Site: TypeAlias = Any

# After the name of a site whose support rests on another site. It is sampled as free numbers.
_FREE = "_unconstrained"
# A start has free numbers within this of 0, as in Stan.
_START_RANGE, _START_TRIES = 2.0, 50
# The least that the first run of a chain takes.
_RUN_BYTES = 4096


class _Replay(Messenger):
    """Runs the model with `choose(site)` as the value of each latent site, and sums the log density."""

    def __init__(self, choose: Callable[[Site], Tensor]) -> None:
        super().__init__()
        self._choose, self._names = choose, set[str]()
        self.terms: list[Tensor] = []
        self.latent: dict[str, Site] = {}

    def _pyro_sample(self, site: Site) -> None:
        if site_is_subsample(site):
            rows = site["fn"].subsample_size if site["value"] is None else len(site["value"])
            if rows is not None and rows < site["fn"].size:
                raise ValueError(f"the plate {site['name']!r} takes a subsample, but exact draws need all of the data")
        elif site["value"] is None:
            site["value"], self.latent[site["name"]] = self._choose(site), site

    def _pyro_post_sample(self, site: Site) -> None:
        if site_is_subsample(site) or site["infer"].get("_deterministic"):
            return
        if site["name"] in self._names:
            raise ValueError(f"the model has two sites called {site['name']!r}")
        self._names.add(site["name"])
        log_prob = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
        self.terms.append(scale_and_mask(log_prob, site["scale"], site["mask"]).sum())


def _replayed(model: Callable[[], object], choose: Callable[[Site], Tensor]) -> _Replay:
    with _Replay(choose) as replay:
        model()
    return replay


def _onto_support(site: Site) -> Transform:
    if (support := site["fn"].support).is_discrete:
        raise ValueError(
            f"the site {site['name']!r} is discrete, and so has no gradient. Sum it out, as with MixtureSameFamily."
        )
    return bijection(site["name"], support)


def _random_start(site: Site) -> Tensor:
    transform = _onto_support(site)
    try:
        example = site["fn"].sample()
    except NotImplementedError:  # an improper prior
        example = torch.zeros(site["fn"].shape())
    free = example.new_empty(transform.inverse_shape(example.shape)).uniform_(-_START_RANGE, _START_RANGE)
    return transform(free).detach()


def _first_run(model: Callable[[], object], given: Mapping[str, object]) -> _Replay:
    """From a start with a finite density, which has the `given` values. Each value requires a gradient."""

    def choose(site: Site) -> Tensor:
        value = _random_start(site)
        if site["name"] in given:
            value = torch.as_tensor(given[site["name"]]).detach().to(value).expand(value.shape).clone()
        return value.requires_grad_()

    cause = None
    for _ in range(_START_TRIES):
        try:
            run = _replayed(model, choose)
        except Exception as error:
            if not is_outside_support(cause := error):
                raise
            continue
        if not run.latent:
            raise ValueError("the model has no latent site, so there is nothing to sample")
        if unknown := [name for name in given if name not in run.latent]:
            raise ValueError(f"init names {unknown}, but the model's latent sites are {list(run.latent)}")
        if all(term.isfinite() for term in run.terms):
            return run
    reason = f" ({str(cause).partition(chr(10))[0]})" if cause else ""
    raise ValueError(
        f"none of {_START_TRIES} starts has a finite density{reason}; check the data, or give init"
    ) from cause


def _bounds(support: Constraint) -> Iterator[Tensor]:
    for value in vars(support).values():
        for part in value if isinstance(value, list | tuple) else [value]:
            if isinstance(part, Constraint):
                yield from _bounds(part)
            elif isinstance(part, Tensor):
                yield part


class _PyroTarget:
    """The model as a density over named values."""

    def __init__(self, model: Callable[[], object], first: _Replay) -> None:
        self._model, self._sites = model, list(first.latent)
        supports = {name: site["fn"].support for name, site in first.latent.items()}
        self.moving = [name for name, each in supports.items() if any(b.requires_grad for b in _bounds(each))]
        self.constraints = {name: each for name, each in supports.items() if name not in self.moving}

    def start_of(self, run: _Replay) -> Values:
        start = {name: site["value"] for name, site in run.latent.items() if name not in self.moving}
        return start | {
            name + _FREE: _onto_support(run.latent[name]).inv(run.latent[name]["value"]) for name in self.moving
        }

    def _run(self, values: Values) -> _Replay:
        jacobians = []

        def choose(site: Site) -> Tensor:
            if (name := site["name"]) in self.constraints:
                return values[name]
            if name not in self.moving:
                raise ValueError(f"the site {name!r} comes and goes; the model must have the same sites in every run")
            transform = _onto_support(site)
            value = transform(values[name + _FREE])
            jacobians.append(transform.log_abs_det_jacobian(values[name + _FREE], value).sum())
            return value

        run = _replayed(self._model, choose)
        if missing := [name for name in self._sites if name not in run.latent]:
            raise ValueError(f"the site {missing[0]!r} comes and goes; the model must have the same sites in every run")
        run.terms += jacobians
        return run

    def log_prob(self, values: Values) -> Tensor:
        return functools.reduce(torch.add, self._run(values).terms)

    def moving_values(self, values: Values) -> Values:
        latent = self._run(values).latent if self.moving else {}
        return {name: latent[name]["value"] for name in self.moving}


def sample(model: Callable[..., object], *args: object, **options: Any) -> Samples:
    """Draw from the posterior of `model(*args)`. The result has its latent sites' names.

    `options` are those of `qsgmc.sample`, but for `constraints` and `priors`, which the sites give. `init` may name
    some of the sites; the others start at random. Give the model's keyword arguments with `functools.partial`.
    """
    if taken := [name for name in ("constraints", "priors") if name in options]:
        raise TypeError(f"a Pyro model takes no {taken[0]}=, since its sites have their own")
    model, resume, derived = functools.partial(model, *args), options.get("resume"), options.pop("derived", None)
    chains = size_of(resume)[0] if isinstance(resume, Samples) else options.get("chains", DEFAULT_CHAINS)
    init = options.pop("init", None) or {}
    room.check(f"chains={chains}", integer("chains", chains, 1) * _RUN_BYTES)
    given = [init] * chains if isinstance(init, Mapping) else init
    if not isinstance(given, Sequence) or not all(isinstance(each, Mapping) for each in given):
        raise TypeError(f"init must be a dict of values by site, or a list of such dicts, got {init!r}")
    seed = options.get("seed")
    start_seed = int(torch.randint(2**31, (), device="cpu")) if seed is None else check_seed(seed)
    with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(start_seed)
        runs = [_first_run(model, each) for each in given]
        posterior = _PyroTarget(model, runs[0])
        starts = [posterior.start_of(run) for run in runs]

    def derive(values: Values) -> Values:
        found = posterior.moving_values(values)
        return found | dict(derived(values | found) if derived else {})

    more = derive if derived or posterior.moving else None
    return sample_density(posterior.log_prob, starts, constraints=posterior.constraints, derived=more, **options)
