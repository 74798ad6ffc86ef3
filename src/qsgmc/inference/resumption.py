"""A `ChainState` as the plain tensors that `Samples` carries and stores."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..compat import runs
from ..draws.samples import Samples, state_of
from ..hamiltonian.state import PathTuning
from ..hamiltonian.transition import Place
from .chain import STATS, ChainState
from .log_density import LogDensity

_TUNING = "tuning/"


class Resumption(NamedTuple):
    state: ChainState
    # The draws that an interrupted call was asked for, and those that it left undone. Otherwise both are 0.
    asked: int
    undone: int
    # Whether the trace has been found wrong.
    untrusted: bool

    def packed(self) -> dict[str, Tensor]:
        state = self.state._asdict()
        entries = {**self._asdict(), **state, **self.state.place._asdict(), "seed": self.state.seed - 2**63}
        entries |= {_TUNING + name: value for name, value in self.state.tuning.items()}
        del entries["state"], entries["place"], entries["tuning"]
        return {
            name: torch.as_tensor(value, dtype=torch.float64 if isinstance(value, float) else None)
            .to("cpu", copy=True)
            .contiguous()
            for name, value in entries.items()
        }

    @classmethod
    def unpacked(cls, tensors: dict[str, Tensor], like: Tensor) -> "Resumption":
        """`like` is a position of the model that is to go on."""
        found = {name: value.to(like.device) if value.ndim else value.item() for name, value in tensors.items()}
        tuning = {name.removeprefix(_TUNING): value for name, value in found.items() if name.startswith(_TUNING)}
        tuning |= {name: each.to(like.device) for name, each in runs.recent_paths(tensors).items()}
        try:
            place = Place(*(found[name] for name in Place._fields))  # type: ignore[arg-type]
            found |= {"place": place, "tuning": cast(PathTuning, tuning), "seed": found["seed"] + 2**63}  # type: ignore[dict-item]
            state = ChainState(*(found[name] for name in ChainState._fields))  # type: ignore[arg-type]
            return cls(state, *(found[name] for name in cls._fields[1:]))  # type: ignore[arg-type]
        except KeyError as error:
            raise ValueError(f"the state in resume= is damaged: it lacks {error}") from None


def going_on(samples: Samples, density: LogDensity, seed: int | None) -> Resumption | None:
    """The state of `samples`, if they are of this model. None if they have no state, but their last draws will do."""
    space, stats = density.space, samples.stats
    for variable in space.variables:
        name, start = variable.name, variable.start
        if name not in samples:
            raise ValueError(f"resume has no draws of {name!r}, only of {list(samples)}")
        if (held := samples[name]).shape[2:] != start.shape or held.dtype is not start.dtype:
            kinds = (
                f"{held.dtype} of shape {tuple(held.shape[2:])} in resume, but {start.dtype} of {tuple(start.shape)}"
            )
            raise ValueError(f"{name!r} is {kinds} in init")
    if {*stats, "lp"} != set(STATS):
        raise ValueError(f"resume must be a result of sample(), but its statistics are {list(stats)}")
    if (tensors := state_of(samples)) is None:
        return None
    found = Resumption.unpacked(tensors, space.start)
    place = found.state.place
    alike = place.position.shape[1] == space.size
    if not alike or not density.agrees(place.energy, density.place_at(place.position).energy):
        raise ValueError(
            "resume is from another model: the log density at its last draws has changed. Pass the same log_prob, "
            "init, priors and constraints; or start a new run from those draws, as a list for init."
        )
    return found if seed is None else found._replace(state=found.state._replace(seed=seed))


def with_log_density(samples: Samples, density: LogDensity) -> Samples:
    draws = dict(samples)
    stats = runs.with_log_density(samples.stats, lambda draw: density.place_at(density.space.position_of(draws, draw)))
    return Samples(draws, stats)
