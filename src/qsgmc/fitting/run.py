"""The chains of a fit, one after another, with a progress bar and checkpoints."""

from typing import Any

from tqdm.auto import tqdm

from ..common import noise
from ..common.checks import warn
from ..draws.samples import Samples
from .chain import Chain, Task
from .checkpoint import Checkpoint
from .likelihoods import NOISE

# A checkpoint may be written after every so many steps.
_CHECKPOINT_EVERY = 50


class Run:
    """`header` is what each checkpoint holds beside the chains. It goes on from the checkpoint's state, if any."""

    def __init__(self, task: Task, seed: int, checkpoint: Checkpoint, header: dict[str, Any]) -> None:
        self._task, self._seed, self._checkpoint, self._header = task, seed, checkpoint, header
        # Of each chain that has ended: its draws, its statistics, its verdict, its steps, and its sampler's warnings.
        self._ended: list[dict[str, Any]] = checkpoint.state["ended"] if checkpoint.state else []
        self._begin_chain(checkpoint.state["chain"] if checkpoint.state else None)
        checkpoint.state = None

    def _begin_chain(self, state: dict[str, Any] | None = None) -> None:
        number = len(self._ended)
        self._chain = Chain(self._task, number, noise.mix(self._seed, number), state)

    def _state(self) -> dict[str, Any]:
        return self._header | {"ended": self._ended, "chain": self._chain.state_dict()}

    def samples(self, progress: bool) -> Samples:
        """It warns if they fall short."""
        with tqdm(desc="fit", unit="step", disable=not progress) as bar:
            while True:
                self._round(bar)
                if self._chain.go_on():
                    continue
                self._ended.append(self._result())
                if len(self._ended) == self._task.recipe.chains:
                    break
                self._begin_chain()
        del self._chain
        if complaint := self._complaint():
            warn(complaint)
        return Samples.stack(Samples(each["draws"], each["stats"]) for each in self._ended)

    def _round(self, bar: tqdm) -> None:
        chain, recipe = self._chain, self._task.recipe
        done = sum(each["steps"] for each in self._ended) + chain.steps
        bar.total = done + chain.steps_left + (recipe.chains - len(self._ended) - 1) * (recipe.warmup + recipe.steps)
        bar.update(done - bar.n)
        for left in reversed(range(chain.steps_left)):
            chain.step()
            bar.update()
            if not left or not chain.steps % _CHECKPOINT_EVERY:
                self._checkpoint.write(self._state, when_due=left > 0)

    def _result(self) -> dict[str, Any]:
        chain, energy = self._chain, self._task.energy
        samples = chain.collector.samples
        chain.collector.close()
        draws = dict(samples)
        if (noise_sd := energy.noise(draws.get(NOISE))) is not None:
            draws[NOISE] = noise_sd
        draws |= {name: each.expand(1, self._task.draws, *each.shape) for name, each in energy.statistics.items()}
        verdict = chain.verdict()
        found = {"ess": verdict.ess, "drifts": verdict.drifts or verdict.falls, "said": chain.place.said}
        return found | {"draws": draws, "stats": samples.stats, "steps": chain.steps}

    def _complaint(self) -> str | None:
        ess, steps = (sum(each[key] for each in self._ended) for key in ("ess", "steps"))
        needed, said = self._task.draws * len(self._ended) / 3, [words for each in self._ended for words in each["said"]]
        if ess < needed:
            fault = f"Its predictions rest on about {max(int(ess), 1)} independent draws, where {needed:.0f} are wanted"
        elif any(each["drifts"] for each in self._ended):
            fault = "Its predictions were still drifting"
        elif said:
            fault = f"The sampler warned: {said[0]}"
        else:
            return None
        return (
            f"fit stopped after {steps} steps, with no room for a longer round. {fault}. So the uncertainty is rough. "
            f"Give max_steps={4 * steps} or more; with the same directory, it goes on from here."
        )
