"""How paths are run: in torch operations, or traced. The choice rests on counts, never on a clock."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ..hamiltonian.leapfrog import Place
from ..hamiltonian.metric import Metric
from ..hamiltonian.transition import Launch, Outcome, Rules, transition
from ..tracing.program import Program
from ..tracing.tape import MOST_SLOTS, TooLarge, Untraceable
from ..tracing.tracer import Tracer
from .log_density import LogDensity
from .start_checks import nearby

# Rough costs in nanoseconds, of what `Program.work` counts: for a block of chains in the interpreter, and for one chain
# in torch. Only their ratios matter.
_INTERPRETED = {"terms": 2.0, "simple": 2.5, "instructions": 10.0}
_IN_TORCH = {"terms": 0.2, "simple": 1.5, "calls": 4.0}
_C_CALL, _DISPATCH, _TORCH_CALL, _TORCH_STEP = 15.0, 8e3, 1e5, 1.5e5
_SWEEP, _CHECKED_CHAINS = 5e7, 4


class Disagreement(Untraceable):
    def __init__(self) -> None:
        super().__init__("disagrees with its trace, as when it depends on more than its argument")


class Eager:
    def __init__(self, density: LogDensity) -> None:
        self.density = density

    def _evaluate(self, position: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
        return self.density(position, centres)

    def _evaluate_some(self, position: Tensor, centres: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        if wanted.all():
            return self._evaluate(position, centres)
        energy, gradient = position.new_zeros(len(position)), torch.zeros_like(position)
        if len(chains := wanted.nonzero()[:, 0]):
            energy[chains], gradient[chains] = self._evaluate(position[chains], centres[chains])
        return energy, gradient

    def most_paths(self, metric: Metric, rules: Rules) -> int:
        """How many to run in one call, which Ctrl-C must wait for or lose."""
        return 1

    def __call__(self, start: Place, launches: Launch, metric: Metric, rules: Rules) -> Outcome:
        """`launches` and the result have a first axis of paths, and `metric` has rows for each path in turn."""
        outcome = transition(self._evaluate_some, start, Launch(*(values[0] for values in launches)), metric, rules)
        return Outcome(*(values[None] for values in outcome))

    def check(self, place: Place, turn: int) -> None:
        """Raise `Disagreement` if the energies of `place` are not those of the function."""


class Traced(Eager):
    """The density is one program. Where it can, a whole path with its accept decision is another."""

    def __init__(self, density: LogDensity, start: Place, most_chains: int) -> None:
        super().__init__(density)
        if not all(variable.start.is_cpu for variable in density.space.variables):
            raise Untraceable("is not on the CPU")
        self._chains = len(start.position)
        self._lanes = 4 if most_chains <= 4 else 8
        self._blocks = math.ceil(self._chains / self._lanes)
        self._energy = Program(self._trace_energy, [start.position[:1], density.centres[:1]], [], self._lanes)
        self._work = self._energy.work()
        self._path: Program | None = None
        block = sum(self._work[kind] * cost for kind, cost in _INTERPRETED.items())
        self._cost = self._blocks * (block + self._work["calls"] * self._lanes * _C_CALL)
        self._shared: tuple[object, ...] = (None, None)
        # It was traced at the start, where a value that was taken for a constant would still be right.
        position, centres = start.position[:1] + nearby(start.position[:1]), density.centres[:1]
        (energy, gradient), known = self._evaluate(position, centres), density(position, centres)
        self._compare(energy, known[0])
        if (gradient - known[1]).norm() > 0.1 * known[1].norm() + 1 and energy.isfinite():
            raise Disagreement

    def _trace_energy(self, tracer: Tracer, position: Tensor, centres: Tensor) -> Sequence[Tensor]:
        energy, gradient = self.density.plain(position, centres)
        return energy.where(tracer.validity(), math.inf), gradient

    def is_faster(self) -> bool:
        work, calls = self._work, self._chains if self.density.obstacle else 1
        chain = sum(work[kind] * cost for kind, cost in _IN_TORCH.items())
        ours = self._cost + (work["torch"] and work["torch"] * _TORCH_CALL + _TORCH_STEP)
        return ours < self._chains * chain + calls * self._energy.operations * _DISPATCH + _TORCH_STEP

    def _evaluate(self, position: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
        try:
            energy, gradient = self._energy(position, centres)
        except (RuntimeError, ValueError, IndexError):  # from an operation that is left to torch, on a chain astray
            return self.density(position, centres)
        return energy, gradient

    def _compare(self, found: Tensor, known: Tensor) -> None:
        if not self.density.agrees(found, known):
            raise Disagreement

    def check(self, place: Place, turn: int) -> None:
        total = len(place.energy)
        count, centres = min(_CHECKED_CHAINS, total), self.density.centres_of(total)
        chains = (torch.arange(count, device="cpu") + turn * count) % total
        self._compare(place.energy[chains], self.density(place.position[chains], centres[chains])[0])

    def _step_cost(self, metric: Metric) -> float | None:
        """Of a leapfrog step in the interpreter. None if its products are better left to torch."""
        assert metric.preconditioner is not None
        products = 2 * metric.preconditioner.numel() * self._blocks * _INTERPRETED["terms"]
        # A path's tape holds the density's, and some dozens of copies of the position.
        fits = (
            self._work["slots"] + 100 * metric.preconditioner.shape[0] + 4 * metric.preconditioner.numel() < MOST_SLOTS
        )
        is_plain = fits and not (self._work["torch"] or metric.mixing or metric.low_rank)
        return self._cost + products if is_plain and products < _TORCH_STEP else None

    def most_paths(self, metric: Metric, rules: Rules) -> int:
        return 1 if (cost := self._step_cost(metric)) is None else math.ceil(_SWEEP / (cost * rules.steps))

    def __call__(self, start: Place, launches: Launch, metric: Metric, rules: Rules) -> Outcome:
        if self._step_cost(metric) is None:
            return super().__call__(start, launches, metric, rules)
        factor, series = metric.preconditioner, [*launches, metric.steps.view(launches.momentum.shape)]
        if self._shared[0] is not factor or self._shared[1] != rules:
            assert factor is not None
            shared = factor, torch.tensor(rules, dtype=torch.float64, device="cpu")
            if self._path is None:
                examples = [values[:1] for values in (*start, *(each[0] for each in series))]
                self._path = Program(self._trace_path, examples, shared, self._lanes)
            self._path.share(*shared)
            self._shared = factor, rules
        assert self._path is not None
        return Outcome(*self._path.iterate(start, series))

    def _trace_path(self, tracer: Tracer, *tensors: Tensor) -> Sequence[Tensor]:
        def evaluate(position: Tensor, centres: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
            energy, gradient = self._energy.within(tracer, position, centres)
            return energy, gradient

        position, energy, gradient, *launch, steps, factor, rules = tensors
        start, metric = Place(position, energy, gradient), Metric(steps, energy, preconditioner=factor)
        return transition(evaluate, start, Launch(*launch), metric, Rules(*rules), tracer.repeat)  # type: ignore[arg-type]


def choose(density: LogDensity, start: Place, most_chains: int, compile: bool | str) -> Eager:
    failure: Untraceable | None = None
    if compile and (compile is True or density.space.variables[0].start.is_cpu):
        try:
            traced = Traced(density, start, most_chains)
            if compile is True or traced.is_faster():
                return traced
        except TooLarge as large:  # then dispatch is a small part of the time
            failure = large if compile is True else None
        except Untraceable as error:
            failure = error
        except Exception as error:  # LLVM, and a log_prob that minds being watched, share no class of errors
            failure = Untraceable(f"fails to compile ({type(error).__name__}: {str(error).partition(chr(10))[0]})")
    return fall_back(density, failure)


def fall_back(density: LogDensity, failure: Untraceable | None) -> Eager:
    """With one line on why the run will be slow. It is no `SamplerWarning`, since the draws are not in doubt."""
    causes = [f"is not compiled, since it {failure}"] * (failure is not None)
    is_looped = density.obstacle and len(density.centres) > 1
    causes += [f"runs in a slow loop over the chains, since vmap cannot take it ({density.obstacle})"] * bool(is_looped)
    if causes:
        warnings.warn(f"log_prob {'; and it '.join(causes)}.", stacklevel=4)
    return Eager(density)
