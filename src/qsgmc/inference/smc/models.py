"""A likelihood and priors from `torch.distributions`, as a model to temper."""

import copy
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, LKJCholesky

from ..log_density import one_number
from ..starts import Values, works_in_float64
from .tempered import BayesianModel


def _with_true_draws(prior: Distribution) -> Distribution:
    """Torch's LKJ draws too large correlations from the third row on, which would bias the evidence."""
    if isinstance(prior, LKJCholesky):
        # By the onion method, the squared length of row k's part left of the diagonal is Beta(k / 2, ...).
        mended, rest = copy.copy(prior), prior._beta.concentration0
        mended._beta = Beta(torch.arange(prior.dim, device=rest.device).clamp_min(1).to(rest) / 2, rest)
        return mended
    if (base := vars(prior).get("base_dist")) is not None:
        prior = copy.copy(prior)
        vars(prior)["base_dist"] = _with_true_draws(base)
    return prior


def draw_from(name: str, prior: Distribution, shape: tuple[int, ...] = ()) -> Tensor:
    """Refuses a prior that cannot be drawn from, or has no gradient."""
    try:
        if not prior.support.is_discrete:  # type: ignore[union-attr]
            return _with_true_draws(prior).sample(torch.Size(shape))
    except NotImplementedError:
        raise ValueError(
            f"the prior of {name!r} is improper, or cannot be drawn from. The particles start as draws of the prior, "
            "and only a proper one has an evidence."
        ) from None
    raise ValueError(f"the prior of {name!r} is discrete, and so has no gradient. Sum it out in the likelihood.")


def model_of(
    log_likelihood: Callable[[Values], Tensor], priors: Mapping[str, Distribution], count: int
) -> BayesianModel:
    if (
        not isinstance(priors, Mapping)
        or not priors
        or not all(isinstance(each, Distribution) for each in priors.values())
    ):
        raise TypeError(f'priors must map names to torch.distributions, as {{"x": Normal(0, 1)}} does; got {priors!r}')
    draws = {name: draw_from(name, prior, (count,)) for name, prior in priors.items()}
    dtypes = {name: values.dtype for name, values in draws.items()}
    devices = {name: values.device for name, values in draws.items()}
    # `Normal(0, 1)` lies on the CPU in float32, wherever the rest of the model does.
    device = max(devices.values(), key=lambda device: device.type != "cpu")
    draws = {name: values.to(device) for name, values in draws.items()}

    def first(dtype: torch.dtype) -> object:
        return log_likelihood({name: values[0].to(dtype) for name, values in draws.items()})

    if torch.float64 in dtypes.values() or works_in_float64(first):
        draws = {name: values.double() for name, values in draws.items()}

    def terms(values: Values) -> tuple[Tensor, Tensor]:
        found = one_number("log_likelihood", log_likelihood(dict(values)), of="particle")
        each = [prior.log_prob(values[name].to(devices[name], dtypes[name])).sum() for name, prior in priors.items()]
        return sum((term.to(device) for term in each[1:]), each[0].to(device)), found

    return BayesianModel(terms, {name: prior.support for name, prior in priors.items()}, draws)  # type: ignore[misc]
