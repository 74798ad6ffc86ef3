"""The chains of a fit, one after another, with a progress bar and checkpoints."""

from typing import NamedTuple

from tqdm.auto import tqdm

from ..common import noise
from ..common.checks import warn
from ..draws.samples import Samples
from .chain import Chain, FitSetup, Verdict
from .checkpoint import Checkpoint

# A checkpoint may be written after every so many steps.
_CHECKPOINT_EVERY = 50


class _Ended(NamedTuple):
    samples: Samples
    verdict: Verdict
    steps: int
    said: list[str]


def run_chains(setup: FitSetup, seed: int, checkpoint: Checkpoint, progress: bool) -> Samples:
    """It goes on from the checkpoint's chains, and warns if the draws fall short."""
    recipe, ended = setup.recipe, list[_Ended]()
    with tqdm(desc="fit", unit="step", total=recipe.total, disable=not progress) as bar:
        for number in range(recipe.chains):
            chain = Chain(setup, number, noise.mix(seed, number), checkpoint.chains.get(number))
            earlier, later = sum(each.steps for each in ended), recipe.chains - number - 1
            while True:
                bar.total = earlier + chain.steps + chain.steps_left + later * (recipe.warmup + recipe.steps)
                bar.update(earlier + chain.steps - bar.n)
                for left in reversed(range(chain.steps_left)):
                    chain.step()
                    bar.update()
                    if checkpoint.is_wanted(at_once=not left) and not (left and chain.steps % _CHECKPOINT_EVERY):
                        checkpoint.write(number, chain.state_dict())
                if not chain.go_on():
                    break
            ended.append(_Ended(chain.finish(), chain.verdict(), chain.steps, chain.position.said))
    if complaint := _complaint(ended, setup.draws * recipe.chains / 3):
        warn(complaint)
    return Samples.stack(each.samples for each in ended)


def _complaint(ended: list[_Ended], needed: float) -> str | None:
    ess, steps = sum(each.verdict.ess for each in ended), sum(each.steps for each in ended)
    if ess < needed:
        fault = f"Its draws are worth about {max(int(ess), 1)} independent ones, where {needed:.0f} are wanted"
    elif any(each.verdict.drifts or each.verdict.falls for each in ended):
        fault = "Its predictions were still drifting"
    elif said := [words for each in ended for words in each.said]:
        fault = f"The sampler warned: {said[0]}"
    else:
        return None
    return (
        f"fit stopped after {steps} steps, with no room for a longer round. {fault}. So the uncertainty is rough. "
        f"Give a larger max_steps, such as {max(4 * steps, 2000)}. With the same directory, it goes on from here."
    )
