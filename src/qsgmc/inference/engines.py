"""How paths are run: in torch operations, or traced."""

import math
import warnings
from collections.abc import Sequence
from itertools import chain

import torch
from torch import Tensor

from ..hamiltonian.low_rank import LowRank
from ..hamiltonian.metric import Metric
from ..hamiltonian.transition import Launch, Outcome, Place, Rules, transition
from ..tracing.errors import Catches
from ..tracing.on_demand import LazyProgram
from ..tracing.program import Program, Trace
from ..tracing.tape import TooLarge, Untraceable
from ..tracing.times import StepTimes
from ..tracing.tracer import Tracer
from .log_density import LogDensity
from .start_checks import nearby

# Beyond this many values, a leapfrog step in torch is as fast.
_MOST_IN_PATH = 2**16
# The points of each kind in a check.
_CHECKED = 4
# A point whose energy is so far above its path's total is rejected, whatever its very value.
_HOPELESS = 20.0


class Disagreement(Untraceable):
    def __init__(self) -> None:
        super().__init__("disagrees with its trace, as when it depends on more than its argument")


class Eager:
    def __init__(self, density: LogDensity) -> None:
        self.density = density

    def evaluate(self, position: Tensor, centres: Tensor) -> Sequence[Tensor]:
        return self.density(position, centres)

    def _evaluate_some(self, position: Tensor, wanted: Tensor) -> Sequence[Tensor]:
        centres = self.density.centres_of(len(position))
        if wanted.all():
            return self.evaluate(position, centres)
        energy, gradient = position.new_zeros(len(position)), torch.zeros_like(position)
        if len(chains := wanted.nonzero()[:, 0]):
            energy[chains], gradient[chains] = self.evaluate(position[chains], centres[chains])
        return energy, gradient

    def most_paths(self, steps: int, masses: Metric) -> int:
        """How many to run in one call."""
        return 1

    def __call__(self, start: Place, launches: Launch, metric: Metric, rules: Rules) -> Outcome:
        """`launches` have a first axis of paths, and `metric` rows for each. The result is of the first one or more."""
        launch, metric = Launch(*(values[0] for values in launches)), metric.of(slice(len(start.energy)))
        return transition(self._evaluate_some, start, launch, metric, rules).indexed(None)

    def check(self, place: Place) -> None:
        """Raise `Disagreement` if the energies at `place`, or of the paths before it, are not the function's."""


class Traced(Eager):
    """The density is one program. Where it can, a whole path with its accept decision is another."""

    def __init__(self, density: LogDensity, trace: Trace, times: StepTimes, start: Place) -> None:
        super().__init__(density)
        self._energy, self._times = Program(trace, times.lanes), times
        is_whole = not trace.left_to_torch and density.space.size <= _MOST_IN_PATH
        self._path = LazyProgram(self._trace_path, times.lanes) if is_whole else None
        # The last paths, and the last in which some chain met an energy that is not finite.
        self._recent: dict[str, Outcome] = {}
        # It was traced at the start, where a value that was taken for a constant would still be right.
        position, centres = start.position[:1] + nearby(start.position[:1]), density.centres[:1]
        (energy, gradient), known = self.evaluate(position, centres), density(position, centres)
        is_near = (gradient - known[1]).norm() <= 0.1 * known[1].norm() + 1
        if not density.agrees(energy, known[0]) or (energy.isfinite() and known[1].isfinite().all() and not is_near):
            raise Disagreement

    def evaluate(self, position: Tensor, centres: Tensor) -> Sequence[Tensor]:
        try:
            return self._energy(position, centres, in_parallel=self._times.is_worth_threads(1))
        except Exception:  # from an operation that is left to torch, on a chain astray
            return self.density(position, centres)

    def check(self, place: Place) -> None:
        everywhere = torch.ones_like(place.energy, dtype=torch.bool)[None]
        points = [_some_of(everywhere, place.position[None], place.energy[None], place.energy[None] + math.inf)]
        for kind, paths in self._recent.items():
            among = paths.last_position.sum(2).isfinite() & (paths.last_energy.isfinite() == (kind == "finite"))
            points.append(_some_of(among, paths.last_position, paths.last_energy, paths.total + _HOPELESS))
        chains, positions, found, ceilings = map(torch.cat, zip(*points, strict=True))
        known = self.density(positions, self.density.centres_of(int(chains.max()) + 1)[chains])[0]
        self._recent, both = {}, torch.stack([found, known]).nan_to_num(math.inf, math.inf, math.inf)
        if not self.density.agrees(*both.minimum(ceilings)):
            raise Disagreement

    def _runs_paths(self, masses: Metric) -> bool:
        return self._path is not None and not (self._path.has_failed or masses.mixing)

    def most_paths(self, steps: int, masses: Metric) -> int:
        return self._times.paths_in_a_call(steps) if self._runs_paths(masses) else 1

    def __call__(self, start: Place, launches: Launch, metric: Metric, rules: Rules) -> Outcome:
        paths, chains = launches.uniform.shape
        centres = self.density.centres_of(chains).expand(paths, -1, -1)
        series = [*launches, metric.steps.view(launches.momentum.shape), centres]
        inputs, shared = chain(start, (each[0] for each in series)), [metric.preconditioner, *(metric.low_rank or ())]
        if self._runs_paths(metric) and (path := self._path.get(inputs, rules, shared)):  # type: ignore[union-attr, arg-type]
            found = path.iterate(start, series, self._times.is_worth_threads(rules.steps * paths))
            outcome = Outcome(Place(*found[:3]), *found[3:])
        else:
            outcome = super().__call__(start, launches, metric, rules)
        self._recent["finite"] = outcome
        if not math.isfinite(outcome.last_energy.sum()):
            self._recent["not finite"] = outcome
        return outcome

    def _trace_path(self, tracer: Tracer, *tensors: Tensor) -> Outcome:
        def evaluate(position: Tensor, _: Tensor) -> Sequence[Tensor]:
            return self._energy.within(tracer, position, centres)

        start, launch = Place(*tensors[:3]), Launch(*tensors[3:6])
        steps, centres, rules, factor, *low_rank = tensors[6:]
        metric = Metric(steps, start.energy, (), factor, LowRank(*low_rank) if low_rank else None)
        return transition(evaluate, start, launch, metric, Rules(*rules), tracer.repeat)  # type: ignore[arg-type]


def _some_of(among: Tensor, *tensors: Tensor) -> list[Tensor]:
    """A few of the points for which `among` holds: their chains, and their rows. All are indexed by path and chain."""
    points = among.nonzero()
    paths, chains = points[torch.linspace(0, len(points) - 1, min(len(points), _CHECKED), device="cpu").long()].T
    return [chains, *(tensor[paths, chains] for tensor in tensors)]


def _traced(density: LogDensity, start: Place, most_chains: int, always: bool) -> Traced | None:
    """None if torch is faster."""

    def energy(tracer: Tracer, position: Tensor, centres: Tensor) -> Sequence[Tensor]:
        found, gradient = density.plain(position, centres)
        return found.where(tracer.validity(), math.inf), gradient

    if not all(variable.start.is_cpu for variable in density.space.variables):
        raise Untraceable("is not on the CPU")
    if density.catches is Catches.TO_GO_ON:
        raise Untraceable("catches an error of torch's and goes on")
    chains = len(start.position)
    trace = Trace(energy, [start.position[:1], density.centres[:1]], chains=chains)
    times = StepTimes(trace, chains, most_chains, torch_calls=chains if density.obstacle else 1)
    engine = Traced(density, trace, times, start) if always or times.traced < times.in_torch else None
    if times.culprits:
        _say(f"runs several times as slowly as it could, since its trace leaves {', '.join(times.culprits)} to torch")
    return engine


def check_compile(compile: object) -> None:
    if not isinstance(compile, bool) and compile != "auto":
        raise ValueError(f'compile must be "auto", True or False, got {compile!r}')


def choose(density: LogDensity, start: Place, most_chains: int, compile: bool | str) -> Eager:
    failure: Untraceable | None = None
    if compile and (compile is True or density.space.variables[0].start.is_cpu):
        try:
            if traced := _traced(density, start, most_chains, compile is True):
                return traced
        except TooLarge as large:  # then dispatch is a small part of the time
            failure = large if compile is True else None
        except Untraceable as error:
            failure = error
        except Warning:
            raise
        except Exception as error:  # LLVM, and a log_prob that minds being watched, share no class of errors
            failure = Untraceable(f"fails to compile ({type(error).__name__}: {str(error).partition(chr(10))[0]})")
    return fall_back(density, failure)


def fall_back(density: LogDensity, failure: Untraceable | None) -> Eager:
    causes = [f"is not compiled, since it {failure}"] * (failure is not None)
    is_looped = density.obstacle and len(density.centres) > 1
    causes += [f"runs in a slow loop over the chains, since vmap cannot take it ({density.obstacle})"] * bool(is_looped)
    if causes:
        _say("; and it ".join(causes))
    return Eager(density)


def _say(why_slow: str) -> None:
    """It is no `SamplerWarning`, since the draws are not in doubt."""
    warnings.warn(f"log_prob {why_slow}.", stacklevel=5)
