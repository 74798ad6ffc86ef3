"""The errors at the start of `sample_smc`, and the warnings at its end."""

import math

import torch
from torch import Tensor

from ...common.checks import first_sentence, warn
from ...hamiltonian.checks import is_outside_support
from ...hamiltonian.transition import Place
from ..bijections import bijection
from ..space import Space
from ..starts import Values
from .tempered import BayesianModel, Particles

# The most that the populations may differ, as an sd: in the log evidence, and in a mean over the posterior's sd.
MOST_EVIDENCE_SD, MOST_MEAN_SD = 0.25, 0.2
# The effective number of first particles that a population must descend from.
FEWEST_ANCESTORS = 15
# The share of the prior's draws that may be lost to rounding.
_MOST_LOST = 0.01


def usable_start(model: BayesianModel) -> Values:
    """The first draw with a finite density. It gives the shapes, and the model is traced there."""
    cause = None
    for row in range(len(next(iter(model.draws.values())))):
        values = {name: draws[row] for name, draws in model.draws.items()}
        if not all(
            bijection(name, each).inv(values[name]).isfinite().all() for name, each in model.constraints.items()
        ):
            continue
        try:
            prior, likelihood = model.terms(values)
        except Exception as error:
            if not is_outside_support(cause := error):
                raise
            continue
        if prior.isfinite() and not likelihood < math.inf:
            raise _not_a_number(values, likelihood)
        if (prior + likelihood).isfinite():
            return values
    reason = f" ({first_sentence(cause)})" if cause else ""
    raise ValueError(f"no draw of the prior has a likelihood above 0{reason}. Check the data, or raise draws.")


def _not_a_number(values: Values, likelihood: Tensor) -> ValueError:
    at = {name: value.tolist() if value.numel() <= 4 else "..." for name, value in values.items()}
    return ValueError(
        f"the log likelihood is {likelihood.item()} at {at}, a draw of the prior. Check the data for NaN, and return "
        "-inf where the likelihood is 0."
    )


def check_prior_draws(particles: Particles, chains: int, space: Space) -> None:
    log_likelihood, position = particles.log_likelihood, particles.prior.position
    if len(broken := (~(log_likelihood < math.inf)).nonzero()):
        raise _not_a_number(space.values(position[broken[0, 0]]), log_likelihood[broken[0, 0]])
    if not log_likelihood.view(chains, -1).isfinite().any(1).all():
        raise ValueError("in some population, no draw of the prior has a likelihood above 0. Raise draws.")
    if (lost := 1 - position.isfinite().all(1).double().mean().item()) > _MOST_LOST:
        warn(
            f"{lost:.0%} of the prior's draws round to the edge of its support, and are lost, so the evidence is too "
            "low. Give the priors float64 parameters, or make them less extreme."
        )


def check_gradients(place: Place, space: Space) -> None:
    if (broken := ~place.gradient.isfinite().all(0)).any():
        names = [variable.name for variable in space.variables if broken[variable.columns].any()]
        raise ValueError(
            f"the likelihood is finite where its gradient for {names} "
            "is NaN or infinite. A NaN that nansum or torch.where drops still reaches the gradient."
        )


def judge(positions: Tensor, stats: Values, space: Space) -> None:
    """Each tensor is (population, particle, ...)."""
    (chains, draws), cure = positions.shape[:2], "Raise draws to {:,}, or narrow the priors."
    shares = [torch.bincount(each) / draws for each in stats["ancestor"]]
    if (ancestors := min(1 / each.square().sum().item() for each in shares)) < FEWEST_ANCESTORS:
        warn(
            f"A population descends from only about {ancestors:.0f} of its first particles, so a mode may have been "
            f"lost, and the evidence is unsure. {cure.format(_more(draws, FEWEST_ANCESTORS / ancestors))}"
        )
    if chains == 1:
        return
    spread = stats["log_evidence"][:, 0].std().item()
    gaps = (positions.mean(1).std(0) / positions.flatten(0, 1).std(0)).nan_to_num(0)
    subjects = [f"the log evidence (sd {spread:.2f})"] * (spread > MOST_EVIDENCE_SD)
    subjects += [repr(v.name) for v in space.variables if (gaps[v.columns] > MOST_MEAN_SD).any()]
    if subjects:
        excess = max(spread / MOST_EVIDENCE_SD, gaps.max().item() / MOST_MEAN_SD) ** 2
        warn(
            f"The populations disagree about {', '.join(subjects)}, so the evidence and the weights of any modes are "
            f"unsure. {cure.format(_more(draws, excess))}"
        )


def _more(draws: int, excess: float) -> int:
    """Twice what would just do."""
    return draws * math.ceil(2 * excess)
