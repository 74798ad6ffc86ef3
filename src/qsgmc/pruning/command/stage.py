"""`Sparsify` and the teacher, as a config sets them."""

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.optim import Optimizer

from ...priors import GroupLp
from ..sparsify import Sparsify
from ..strength import StageShape
from .config import Config, PruneSettings, TeacherSettings
from .network import Classifier


def for_teacher(config: Config) -> Config:
    """The teacher's training is a stage of the same shape, with no prior."""
    stage = replace(config.sparsify, batches=config.teacher.batches, lr=config.teacher.lr, strength=0.0)
    return replace(config, sparsify=stage, prune=PruneSettings())


def distilled(logits: Tensor, labels: Tensor, teachers: Tensor, settings: TeacherSettings) -> Tensor:
    """The loss of Hinton, Vinyals and Dean (arXiv:1503.02531). `teachers` are the teacher's logits."""
    softening = settings.softening
    taught = F.cross_entropy(logits / softening, (teachers / softening).softmax(1)) * softening**2
    return torch.lerp(F.cross_entropy(logits, labels), taught, settings.share)


def sparsify_groups(model: Classifier, config: Config) -> list[dict[str, object]]:
    """The weights, in a structured run one group for each layer, and then the biases."""
    weights, groups = [layer.weight for layer in model.layers], list[dict[str, object]]()
    while len(groups) < len(config.prune.units):
        groups.append({"params": [weights.pop(0)]})
    return [*groups, {"params": weights}, {"params": [layer.bias for layer in model.layers]}]


class ConfiguredSparsify(Sparsify):
    """In a structured run, each hidden layer has a `GroupLp`, whose strength is steered to that layer's units."""

    def __init__(self, optimizer: Optimizer, config: Config) -> None:
        settings, self._units = config.sparsify, config.prune.units
        threshold = config.prune.threshold or StageShape().threshold
        self._shape = StageShape(settings.warmup, settings.decay, settings.ramp, settings.smoothing, threshold)
        for index, group in enumerate(optimizer.param_groups):
            group.update(lr=settings.lr, prior=GroupLp(0.0) if index < len(self._units) else None)
        # With `units`, any `keep` will do, since `_goals` gives others.
        keep = None if settings.strength is not None else config.prune.keep or 1
        super().__init__(optimizer, settings.batches, keep=keep, strength=settings.strength, p=settings.p)

    def _steers(self) -> bool:
        return True

    def _goals(self) -> list[tuple[slice, int]]:
        if not (self._units and super()._goals()):
            return super()._goals()
        sizes = (group["params"][0][0].numel() for group in self.optimizer.param_groups)
        return [
            (slice(n, n + 1), count * size) for n, (count, size) in enumerate(zip(self._units, sizes, strict=False))
        ]
