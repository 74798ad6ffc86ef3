"""The minibatch samplers. docs/equations.md has their equations."""

from torch.optim.optimizer import ParamsT

from ..common.distributed import ProcessGroupChoice
from ..common.group import Fused
from ..mass import Fixed, LogNormal, Mass
from ..priors import Prior
from .minibatch import MinibatchSampler
from .options import DIRECTIONS, UNIT_MASS, options_among

# Narrow, because no accept decision guards against the long steps of a light mass.
_NARROW_MASS = LogNormal(0.0, 0.25, floor=0.25)


class QSGNHT(MinibatchSampler):
    """Stochastic-gradient sampling with a Nose-Hoover thermostat, and a new random mass for each path.

    Samples `exp(-(num_data * loss + prior energy) / temperature)`, where the loss is a mean over examples.

    Args:
        lr, momentum: As in `torch.optim.SGD`, with 0 < momentum < 1. With a warm-up, as in Adam.
        num_data: The size of the training set, or 1 if the loss is already the whole energy.
        temperature: 1 for the posterior, 0 to optimise.
        prior: A `qsgmc.priors.Prior`, or None for a flat one.
        mass: A scalar or diagonal law from `qsgmc.mass`.
        path_length: The steps between draws of the mass.
        refresh: The share of the momentum's variance that is redrawn at the start of a path.
        thermostat_mass: The larger, the slower the thermostat.
        warmup: How many first steps descend like Adam, and then learn a mass, the step and the friction.
            They are not draws.
        noise_share: The largest share of the heat that warm-up lets minibatch noise supply. More mixes faster, and
            is less exact. A run that stays well above it warns.
        directions: With a warm-up, how many correlated directions the mass learns on each side of a weight. A side of
            up to four times as many values learns all of its own. With 0 the learned mass is diagonal.
        chains: If set, every parameter has a leading axis of this length, and the loss is the sum of the chains'.
        seed: None takes one from torch's global generator.
        fused: None uses the CPU or GPU kernel wherever one applies; True insists; False never does.
            "triton" insists on the GPU kernel.
        process_group: "auto" runs one chain across all ranks; None, a chain of this process alone.

    A group of one parameter may have a `mask`, a bool tensor: values where it is false never move.
    """

    _name = "QSGNHT"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        *,
        num_data: float,
        momentum: float = 0.9,
        temperature: float = 1.0,
        prior: Prior | None = None,
        mass: Mass | float = _NARROW_MASS,
        path_length: int = 5,
        refresh: float = 0.0,
        thermostat_mass: float = 4.0,
        warmup: int = 0,
        noise_share: float = 0.2,
        directions: int = DIRECTIONS,
        chains: int | None = None,
        seed: int | None = None,
        fused: Fused = None,
        process_group: ProcessGroupChoice = "auto",
    ) -> None:
        super().__init__(params, options_among(locals()), seed, process_group)


class SGNHT(MinibatchSampler):
    """`QSGNHT` with a fixed mass. At temperature 0 and unit mass it is SGD with momentum."""

    _name = "SGNHT"
    _fixed_mass = True

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        *,
        num_data: float,
        momentum: float = 0.9,
        temperature: float = 1.0,
        prior: Prior | None = None,
        mass: Fixed | float = UNIT_MASS,
        path_length: int = 5,
        refresh: float = 0.0,
        thermostat_mass: float = 4.0,
        warmup: int = 0,
        noise_share: float = 0.2,
        directions: int = DIRECTIONS,
        chains: int | None = None,
        seed: int | None = None,
        fused: Fused = None,
        process_group: ProcessGroupChoice = "auto",
    ) -> None:
        super().__init__(params, options_among(locals()), seed, process_group)


class SGHMC(MinibatchSampler):
    """`SGNHT` without the thermostat, so gradient noise heats it."""

    _name = "SGHMC"
    _fixed_mass = True

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        *,
        num_data: float,
        momentum: float = 0.9,
        temperature: float = 1.0,
        prior: Prior | None = None,
        mass: Fixed | float = UNIT_MASS,
        path_length: int = 5,
        refresh: float = 0.0,
        warmup: int = 0,
        noise_share: float = 0.2,
        directions: int = DIRECTIONS,
        chains: int | None = None,
        seed: int | None = None,
        fused: Fused = None,
        process_group: ProcessGroupChoice = "auto",
    ) -> None:
        super().__init__(params, options_among(locals()), seed, process_group)


class SGLD(MinibatchSampler):
    """No momentum: `x += -lr * g + sqrt(2 * lr * temperature / num_data) * z`. The arguments are `QSGNHT`'s."""

    _name = "SGLD"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        *,
        num_data: float,
        temperature: float = 1.0,
        prior: Prior | None = None,
        warmup: int = 0,
        noise_share: float = 0.2,
        directions: int = DIRECTIONS,
        chains: int | None = None,
        seed: int | None = None,
        fused: Fused = None,
        process_group: ProcessGroupChoice = "auto",
    ) -> None:
        super().__init__(params, options_among(locals()), seed, process_group)
