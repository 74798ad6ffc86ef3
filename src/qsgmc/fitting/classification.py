"""The likelihood of class labels: of rows, tokens or pixels."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..draws.moments import Moments
from .likelihoods import Digest, Drawn, Likelihood, Prediction, without_ones
from .source import IGNORED

# Of each row's logits, calibration keeps at most so many.
_MOST_CLASSES = 256


class Classification(Likelihood):
    """`axis` is that of the classes, counted from the end, once labels have shown it.

    An output with one logit for each label is that of class 1 against class 0.
    """

    name = "classification"

    def __init__(self, axis: int | None = None) -> None:
        self.axis, self._classes = axis, 0

    def _axis(self, ndim: int) -> int:
        """Until labels show otherwise: the last for rows and tokens, and the second for pixels."""
        return self.axis if self.axis is not None else 1 - ndim if ndim > 3 else -1

    def _classes_last(self, logits: Tensor, ndim: int) -> Tensor:
        """`ndim` counts the axes of one draw's logits."""
        logits = logits[..., None] if ndim == 1 or self.axis == 0 else logits.movedim(self._axis(ndim), -1)
        return F.pad(logits, (1, 0)) if logits.shape[-1] == 1 else logits

    def check(self, outputs: Tensor, targets: Tensor) -> None:
        self._settle_axis(outputs.shape, targets.shape)
        self._classes = self._classes_last(outputs, outputs.ndim).shape[-1]
        self.count(targets)

    def _settle_axis(self, logits: torch.Size, labels: torch.Size) -> None:
        """An axis of 0 stands for none at all, as in one logit for each token."""
        axes = [-1, 1 - len(logits)] if len(logits) > 1 else []
        fitting = {axis for axis in axes if without_ones(_without(logits, axis)) == without_ones(labels)}
        is_multilabel = len(logits) == 2 and logits[1] > 1
        if not fitting and logits == labels and not is_multilabel:
            fitting = {0}
        if len(logits) == 1 and without_ones(logits) == without_ones(labels):
            return
        if not fitting:
            raise ValueError(
                f"logits of shape {tuple(logits)} do not fit labels of shape {tuple(labels)}: each label must be the "
                "number of a class. For soft labels, or several for one example, give the likelihood as a function"
            )
        if self._axis(len(logits)) not in fitting:
            self.axis = fitting.pop()

    def count(self, targets: Tensor) -> int:
        labels = targets.cpu().double()
        labels, classes = labels[labels != IGNORED], self._classes
        if len(wrong := labels[(labels < 0) | (labels >= classes) | (labels != labels.round())]):
            raise ValueError(
                f"the model has {classes} classes, so a label must be a whole number from 0 to {classes - 1}, or "
                f"{IGNORED} to be ignored, got {wrong[0].item():g}"
            )
        return len(labels)

    def nll(self, outputs: Tensor, targets: Tensor, noise: Tensor | None = None) -> Tensor:
        logits = self._classes_last(outputs, outputs.ndim).flatten(0, -2)
        return F.cross_entropy(logits, targets.flatten().long(), ignore_index=IGNORED, reduction="none")

    def digest(self, centre: Tensor, targets: Tensor) -> Digest:
        labels = targets.flatten().long()
        rows = (labels != IGNORED).nonzero()
        logits = self._classes_last(centre, centre.ndim).flatten(0, -2)[rows[:, 0]]
        classes, log_weights = _some_classes(logits, labels[rows])

        def keep(outputs: Tensor) -> Tensor:
            return self._classes_last(outputs, centre.ndim).flatten(1, -2)[:, rows, classes]

        def nll(drawn: Drawn) -> Tensor:
            return -(drawn.calibrated / drawn.temperature + log_weights).log_softmax(-1)[..., 0]

        return Digest(keep, nll)

    def terms(self, drawn: Drawn) -> list[Tensor]:
        ndim = drawn.raw.ndim - 1
        raw = self._classes_last(drawn.raw, ndim).softmax(-1)
        return [self._classes_last(drawn.calibrated / drawn.temperature, ndim).softmax(-1), raw, _entropy(raw)]

    def prediction(self, moments: list[Moments], centre: Tensor) -> Prediction:
        calibrated, raw, each_entropy = moments

        def as_logits(values: Tensor) -> Tensor:
            if centre.ndim == 1 or self.axis == 0:
                return values[..., 1]
            axis = self._axis(centre.ndim)
            return (values[..., 1:] if centre.shape[axis] == 1 else values).movedim(-1, axis)

        entropy = _entropy(raw.mean)
        mean, std = as_logits(calibrated.mean), as_logits(calibrated.variance.sqrt())
        parts = mean, std, entropy, (entropy - each_entropy.mean).clamp_min(0)
        return Prediction(*(part.to(centre.dtype) for part in parts))


def _without(shape: torch.Size, axis: int) -> torch.Size:
    return torch.Size(size for place, size in enumerate(shape) if place != axis % len(shape))


def _entropy(probabilities: Tensor) -> Tensor:
    return -(probabilities * probabilities.clamp_min(torch.finfo(torch.float32).tiny).log()).sum(-1)


def _some_classes(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """For each row, its label and then other classes, with the logs of how many classes each stands for.

    Of a large vocabulary it is a priority sample, so the weighted sum of a softmax's terms has no bias.
    """
    uniform = torch.rand(logits.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(logits)
    scores = logits.clamp_min(torch.finfo(logits.dtype).min).scatter(1, labels, torch.inf)
    priorities, classes = (scores - (-uniform).log1p()).topk(min(logits.shape[1], _MOST_CLASSES + 1))
    if logits.shape[1] <= _MOST_CLASSES:
        return classes, logits.new_zeros(())
    classes = classes[:, :-1]
    return classes, (priorities[:, -1:] - scores.gather(1, classes)).clamp(0, 80)
