"""`fit`: from a model and its data to a `Posterior`."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch
from torch import nn
from tqdm.auto import tqdm

from ..common import room
from ..common.checks import boolean, integer, warn
from ..draws.samples import Samples
from ..priors import Prior
from ..samplers.stored_values import encode
from . import storage
from .chain import FitSetup
from .checkpoint import Checkpoint
from .energy import Energy
from .layers import layers_of
from .posterior import LikelihoodChoice, Posterior, likelihood_of
from .ranks import ranks_of
from .recipes import choose
from .run import run_chains
from .source import Batch
from .units import target_units, warn_if_off_scale, warn_of_raw_inputs

# Without `max_steps`, a fit may take so many times the steps that it first plans.
_PATIENCE = 12
# Seconds of a pass over the data before its progress bar shows.
_QUIET = 1.0


def fit(
    model: nn.Module,
    data: object,
    likelihood: LikelihoodChoice,
    *,
    validation: object = None,
    prior: Prior | None = None,
    draws: int = 30,
    max_steps: int | None = None,
    directory: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Posterior:
    """Sample the parameters that require a gradient, and return their `Posterior`. The model is left as it was.

    Args:
        data, validation: A DataLoader, or a tuple of tensors. A batch is `(inputs, targets)`, or a dict with "labels".
            The predictions are calibrated on `validation`.
        likelihood: "classification", of rows, tokens or pixels, with -100 ignored; "regression", with a normal noise
            whose sd is inferred; or a function `(outputs, targets)` that gives each example's negative log likelihood.
        prior: With one, the draws are of the posterior under it. The default keeps a trained model near its weights,
            and trains a fresh one first. It uses the data twice, so only its predictions have a meaning.
        draws: How many to keep. It runs until its predictions rest on a third as many independent ones.
            Under a `prior`, so must the weights, if there are fewer of them than draws.
        max_steps: It stops here, or else at a bound of its own, and warns if it has not got that far.
        directory: Where it keeps checkpoints. The same call goes on from them.
        seed: None takes one from torch's global generator.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    if not isinstance(prior, Prior | None):
        raise TypeError(f"prior must be a qsgmc.priors.Prior or None, got {prior!r}")
    chosen, draws, ranks = likelihood_of(likelihood), integer("draws", draws, 1), ranks_of(model)
    max_steps = None if max_steps is None else integer("max_steps", max_steps, 2)
    seed = None if seed is None else integer("seed", seed, 0, 2**64 - 1)
    _check_room(model, draws)
    progress = boolean("progress", progress) and ranks.is_first
    checkpoint = Checkpoint(None if directory is None else Path(directory), ranks.is_first)

    def shown(batches: Iterable[Batch], label: str) -> Iterable[Batch]:
        return tqdm(batches, label, unit="batch", delay=_QUIET, leave=False, disable=not progress)

    device = next((each.device for each in model.parameters()), torch.device("cpu"))
    if seed is None:
        seed = checkpoint.call["seed"] if checkpoint.call else int(torch.randint(2**62, (), device="cpu"))
    seed = ranks.first_seed(seed, device)
    with torch.inference_mode(False), torch.enable_grad(), _own_random_numbers(seed, device):
        energy = Energy(model, data, chosen, shown, validation)
        call = {
            "likelihood": chosen.name,
            "prior": encode(prior),
            "draws": draws,
            "seed": seed,
            "data": energy.fingerprint,
            "model": storage.description(model) if directory is not None else {},
        }
        checkpoint.claim(call)
        layers = layers_of(energy)
        recipe = checkpoint.recipe = checkpoint.recipe or choose(energy, layers, prior is not None, draws, max_steps)
        budget = (max_steps or _PATIENCE * recipe.total) // recipe.chains
        setup = FitSetup(energy, layers, recipe, prior, draws // recipe.chains, budget)
        samples = (_run_fresh if recipe.kind == "fresh" else run_chains)(setup, seed, checkpoint, progress)
        if prior is None:
            warn_if_off_scale(energy, samples)
        del setup, energy, checkpoint  # which hold the features, and a sampler's state
        posterior = Posterior(model, samples, chosen)  # type: ignore[arg-type]
        if validation is not None:
            return posterior.calibrate(validation)
    warn(
        "fit had no validation data, so its predictions are not calibrated. Give validation=, or call calibrate later."
    )
    return posterior


def _run_fresh(setup: FitSetup, seed: int, checkpoint: Checkpoint, progress: bool) -> Samples:
    """In the targets' standard units, where the model allows that."""
    warn_of_raw_inputs(setup.energy)
    if (units := target_units(setup.energy, setup.layers)) is None:
        return run_chains(setup, seed, checkpoint, progress)
    setup.energy.convert_outputs(units.outputs)
    samples = run_chains(setup, seed, checkpoint, progress)
    return Samples(dict(samples) | units.folded(samples), samples.stats)


def _check_room(model: nn.Module, draws: int) -> None:
    """At the end of a run, the draws are held twice for a moment."""
    size = 2 * sum(each.nbytes for each in model.parameters() if each.requires_grad)
    room.check(f"draws={draws}", draws * size, "Ask for fewer, or freeze more of the model")


@contextlib.contextmanager
def _own_random_numbers(seed: int, device: torch.device) -> Iterator[None]:
    """For a loader's shuffles and augmentations. Afterwards torch's global generators are as they were."""
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield
