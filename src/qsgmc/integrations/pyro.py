"""`sample()` and `sample_smc()` on a Pyro model."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..common import noise, room
from ..common.checks import first_sentence, integer
from ..common.precision import widest
from ..common.rows import each_row
from ..draws.samples import Samples, size_of
from ..hamiltonian.checks import is_outside_support
from ..inference.sample import DEFAULT_CHAINS
from ..inference.sample import sample as sample_density
from ..inference.smc.models import draw_from
from ..inference.smc.run import DEFAULT_OPTIONS, temper
from ..inference.smc.tempered import BayesianModel
from ..inference.starts import Values
from ..samplers.options import check_seed

try:
    import pyro
    from pyro.distributions import MaskedDistribution

    from .pyro_runs import ModelRun, Site
    from .pyro_target import PyroTarget, onto_support
except ImportError as error:
    raise ImportError("qsgmc.integrations.pyro needs Pyro: pip install pyro-ppl") from error

__all__ = ["sample", "sample_smc"]

# A start has free numbers within this of 0, as in Stan.
_START_RANGE, _START_TRIES = 2.0, 50
# The least that the first run of a chain takes.
_RUN_BYTES = 4096


def _kinds_of_data(model: functools.partial[object]) -> Iterator[Tensor]:
    """An improper prior does not tell the dtype and the device of its values. These are tried in turn."""
    given = tree_leaves((model.args, model.keywords))
    yield from [each for each in given if isinstance(each, Tensor) and each.is_floating_point()][:1]
    for device in (torch.get_default_device(), *[torch.device("cuda")] * torch.cuda.is_available()):
        yield torch.zeros((), device=device)
        yield torch.zeros((), dtype=widest(device), device=device)


def _random_start(site: Site, like: Tensor) -> Tensor:
    transform = onto_support(site)
    try:
        example = site["fn"].sample()
    except NotImplementedError:
        example = like.new_zeros(site["fn"].shape())
    free = example.new_empty(transform.inverse_shape(example.shape)).uniform_(-_START_RANGE, _START_RANGE)
    return transform(free).detach()


def _first_run(model: functools.partial[object], given: Mapping[str, object]) -> ModelRun:
    """From a start with a finite density, which has the `given` values."""
    failures = []
    for like in _kinds_of_data(model):
        try:
            return _finite_run(model, given, like)
        except RuntimeError as error:
            failures.append(error)
    raise failures[0]


def _summed(model: Callable[[], object], run: ModelRun) -> ModelRun:
    return ModelRun(model, lambda site: run.latent[site["name"]]["value"], run.nesting())


def _finite_run(model: Callable[[], object], given: Mapping[str, object], like: Tensor) -> ModelRun:
    def choose(site: Site) -> Tensor:
        value = _random_start(site, like)
        if site["name"] in given:
            value = torch.as_tensor(given[site["name"]]).detach().to(value).expand(value.shape).clone()
        return value.requires_grad_()

    cause = None
    for _ in range(_START_TRIES):
        try:
            run = ModelRun(model, choose)
            if not run.latent:
                raise ValueError("the model has no latent site that is continuous, so there is nothing to sample")
            if unknown := [name for name in given if name not in run.latent]:
                raise ValueError(f"init names {unknown}, but the model's latent sites are {list(run.latent)}")
            # A discrete site's one draw may be ruled out where the sum over its values is not.
            run = _summed(model, run)
            if run.log_joint().isfinite():
                return run
        except Exception as error:
            if not is_outside_support(cause := error):
                raise
    reason = f" ({first_sentence(cause)})" if cause else ""
    raise ValueError(
        f"none of {_START_TRIES} starts has a finite density{reason}; check the data, or give init"
    ) from cause


def _refuse_supports(options: Mapping[str, object]) -> None:
    if taken := [name for name in ("constraints", "priors") if name in options]:
        raise TypeError(f"a Pyro model takes no {taken[0]}=, since its sites have their own")


def sample(model: Callable[..., object], *args: object, **options: Any) -> Samples:
    """Draw from the posterior of `model(*args)`. The result has the names of its continuous latent sites.

    `options` are those of `qsgmc.sample`, but for `constraints` and `priors`, which the sites give. `init` may name
    some of the sites; the others start at random. Give the model's keyword arguments with `functools.partial`.
    """
    _refuse_supports(options)
    bound, resume, derived = functools.partial(model, *args), options.get("resume"), options.pop("derived", None)
    chains = size_of(resume)[0] if isinstance(resume, Samples) else options.get("chains", DEFAULT_CHAINS)
    init = options.pop("init", None) or {}
    room.check(f"chains={chains}", integer("chains", chains, 1) * _RUN_BYTES)
    given = [init] * chains if isinstance(init, Mapping) else init
    if not isinstance(given, Sequence) or not all(isinstance(each, Mapping) for each in given):
        raise TypeError(f"init must be a dict of values by site, or a list of such dicts, got {init!r}")
    seed = options.get("seed")
    start_seed = int(torch.randint(2**31, (), device="cpu")) if seed is None else check_seed(seed)
    with torch.inference_mode(False), torch.enable_grad(), noise.seeded((start_seed, noise.STARTS), 0):
        runs = [_first_run(bound, each) for each in given]
        target = PyroTarget(bound, runs[0])
        starts = [target.values_of(run) for run in runs]
    more = target.with_moving(derived)
    return sample_density(target.log_prob, starts, constraints=target.constraints, derived=more, **options)


def _prior_draw(site: Site) -> Tensor:
    onto_support(site)
    is_hidden = site["name"].endswith("_unobserved")
    if isinstance(site["fn"], MaskedDistribution) or not (site["mask"] is None or site["mask"] is True or is_hidden):
        raise ValueError(f"the site {site['name']!r} is masked, so its prior is improper, and there is no evidence")
    return draw_from(site["name"], site["fn"])


def sample_smc(model: Callable[..., object], *args: object, **options: Any) -> Samples:
    """`qsgmc.sample_smc` on `model(*args)`, with its options. Observed sites and factors make up the likelihood."""
    _refuse_supports(options)
    bound = functools.partial(model, *args)
    with torch.inference_mode(False), torch.enable_grad(), noise.seeded((0, noise.STARTS), 0):
        first = ModelRun(bound, _prior_draw)
        if not first.latent:
            raise ValueError("the model has no latent site that is continuous, so there is nothing to sample")
        target = PyroTarget(bound, first)

    def draw(_: Tensor) -> Values:
        return target.values_of(ModelRun(bound, _prior_draw))

    def build(count: int) -> BayesianModel:
        with pyro.validation_enabled(False):  # a draw that the likelihood rules out is still one of the prior
            draws = each_row(draw, torch.zeros(count), randomness="different")
        return BayesianModel(target.terms, target.constraints, draws)

    options = DEFAULT_OPTIONS | options
    options["derived"] = target.with_moving(options["derived"])
    return temper(build, **options)
