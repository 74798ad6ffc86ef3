"""The methods of `benchmarks.pretrained`. Each gives a `Predictor`, and may use the case's validation data."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import qsgmc

from .pretrained_cases import Case, Settings

Inputs = Tensor | dict[str, Tensor]
# For each row or token: the probabilities, and the scores that should be high on unfamiliar inputs.
Predictor = Callable[[Inputs], tuple[Tensor, dict[str, Tensor]]]
# For some inputs, the logits of each of several networks.
Members = Callable[[Inputs], Iterator[Tensor]]
IGNORED = -100
TEMPERATURES = torch.logspace(-0.5, 0.5, 101).tolist()


def batches(loader: DataLoader) -> Iterator[tuple[Inputs, Tensor]]:
    """The labels come flat. That of a token is the next token."""
    for batch in loader:
        if isinstance(batch, Mapping):
            labels = (
                batch["labels"] if batch["labels"].ndim == 1 else F.pad(batch["labels"][:, 1:], (0, 1), value=IGNORED)
            )
            yield {key: value for key, value in batch.items() if key != "labels"}, labels.flatten()
        else:
            yield batch[0], batch[1]


def call(model: Callable[..., Any], inputs: Inputs) -> Any:
    return model(**inputs) if isinstance(inputs, dict) else model(inputs)


def logits_of(model: nn.Module, inputs: Inputs) -> Tensor:
    output = call(model, inputs)
    return getattr(output, "logits", output).flatten(0, -2)


def entropy(probabilities: Tensor) -> Tensor:
    return torch.special.entr(probabilities).sum(-1)


def _groups(model: nn.Module, setting: Settings) -> list[dict[str, Any]]:
    """A fresh head on an encoder has an lr of its own."""
    trained = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
    head = [trained.pop(name) for name in list(trained) if name.startswith("head.")]
    return [{"params": list(trained.values())}, *([{"params": head, "lr": setting["head_lr"]}] if head else [])]


def _train(case: Case, model: nn.Module, optimizer: Any, epochs: int, around: Callable[[], Any]) -> None:
    """With a short rise of the lr, and then a cosine down to 0."""
    steps = epochs * len(case.train)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min(20 * (step + 1) / steps, (1 + math.cos(math.pi * step / steps)) / 2)
    )
    model.train()
    for _ in range(epochs):
        for inputs, labels in batches(case.train):
            with around():
                optimizer.zero_grad()
                F.cross_entropy(logits_of(model, inputs), labels).backward()
            optimizer.step()
            schedule.step()
    model.eval()


def adamw(case: Case, setting: Settings) -> nn.Module:
    model = case.model()
    optimizer = torch.optim.AdamW(
        _groups(model, setting), setting["lr"], weight_decay=setting.get("weight_decay", 0.01)
    )
    _train(case, model, optimizer, setting["epochs"], torch.enable_grad)
    return model


@torch.no_grad()
def _best_temperature(members: Members, validation: DataLoader) -> float:
    """On a coarse grid, and then between the best point's neighbours, so that no logits need to be kept."""
    totals = torch.zeros(len(grid := TEMPERATURES[::10]))
    for inputs, labels in batches(validation):
        kept = labels != IGNORED
        each = [
            torch.stack([-F.cross_entropy(logits[kept] / t, labels[kept], reduction="none") for t in grid])
            for logits in members(inputs)
        ]
        totals -= torch.stack(each).logsumexp(0).sum(1)
    from scipy.interpolate import CubicSpline

    smooth = CubicSpline(torch.tensor(grid).log(), totals.double())
    return min(TEMPERATURES, key=lambda t: smooth(math.log(t)))


def mixture(members: Members, validation: DataLoader | None) -> Predictor:
    """With `validation`, all members are scaled by one temperature."""
    temperature = 1.0 if validation is None else _best_temperature(members, validation)

    def predict(inputs: Inputs) -> tuple[Tensor, dict[str, Tensor]]:
        each = torch.stack([(logits / temperature).softmax(-1) for logits in members(inputs)])
        whole = entropy(mean := each.mean(0))
        return mean, {"entropy": whole} | ({"disagreement": whole - entropy(each).mean(0)} if len(each) > 1 else {})

    return predict


def networks(models: list[nn.Module]) -> Members:
    return lambda inputs: (logits_of(model, inputs) for model in models)


def ivon(case: Case, setting: Settings) -> Predictor:
    from ivon import IVON

    model, options = case.model(), dict(setting)
    epochs, draws, _ = options.pop("epochs"), options.pop("draws"), options.pop("head_lr", None)
    optimizer, drawn = IVON(_groups(model, setting), **options), []
    _train(case, model, optimizer, epochs, lambda: optimizer.sampled_params(train=True))
    for _ in range(draws):
        with optimizer.sampled_params():
            drawn.append({name: each.detach().clone() for name, each in model.named_parameters() if each.requires_grad})

    def members(inputs: Inputs) -> Iterator[Tensor]:
        for weights in drawn:
            yield logits_of(
                lambda *args, w=weights, **kwargs: torch.func.functional_call(model, w, args, kwargs), inputs
            )

    return mixture(members, case.validation)


def laplace(case: Case, model: nn.Module, setting: Settings) -> Predictor:
    """Kronecker factors on the last layer. The prior's precision is that of the evidence, or the best on validation."""
    from laplace import Laplace

    def features(inputs: Inputs) -> Tensor:
        return torch.no_grad()(call)(model.features, inputs) if hasattr(model, "features") else inputs

    def table(loader: DataLoader) -> list[Tensor]:
        return list(map(torch.cat, zip(*((features(x), y) for x, y in batches(loader)), strict=True)))

    head = nn.Sequential(getattr(model, "head", model))
    approximation = Laplace(head, "classification", subset_of_weights="all", hessian_structure="kron")
    with torch.enable_grad():
        approximation.fit(DataLoader(TensorDataset(*table(case.train)), 512))
        approximation.optimize_prior_precision(setting["kind"], method="marglik")

    def probabilities(rows: Tensor) -> Tensor:
        if setting["kind"] == "nn":
            return approximation(rows, "nn", link_approx="mc", n_samples=30)
        return torch.cat([approximation(part, "glm", link_approx="probit") for part in rows.split(100)])

    def nll(precision: float) -> float:
        approximation.prior_precision = precision
        return F.nll_loss(probabilities(rows).clamp_min(1e-30).log(), labels).item()

    if setting["tuned"]:
        rows, labels = table(case.validation)
        approximation.prior_precision = min(torch.logspace(-2, 4, 13).tolist(), key=nll)
    return lambda inputs: (found := probabilities(features(inputs)), {"entropy": entropy(found)})


def served(posterior: qsgmc.Posterior) -> Predictor:
    def predict(inputs: Inputs) -> tuple[Tensor, dict[str, Tensor]]:
        mean, _, whole, disagreement = call(posterior, inputs)
        return mean.flatten(0, -2), {"entropy": whole.flatten(), "disagreement": disagreement.flatten()}

    return predict


@torch.no_grad()
def scores(
    predict: Predictor, known: DataLoader, unfamiliar: DataLoader | None = None, bins: int = 10
) -> dict[str, Any]:
    """An AUROC is the chance that an unfamiliar input gets a higher score than a known one."""
    parts, doubts = [], []
    for inputs, labels in batches(known):
        (probabilities, doubt), kept = predict(inputs), labels != IGNORED
        confidence, guess = probabilities[kept].max(-1)
        nll = -probabilities[kept].gather(1, labels[kept, None])[:, 0].clamp_min(1e-30).log()
        parts.append(torch.stack([nll, guess == labels[kept], confidence]))
        doubts.append(doubt)
    nll, is_right, confidence = torch.cat(parts, 1).double()
    found: dict[str, Any] = {"NLL": nll.mean().item(), "accuracy": is_right.mean().item()}
    places = (confidence * bins).long().clamp_max(bins - 1)
    reliability = [
        [each[places == place].mean().item() for each in (confidence, is_right)] for place in places.unique()
    ]
    gaps = torch.tensor(reliability).diff()[:, 0].abs()
    found["ECE"] = (gaps * places.unique(return_counts=True)[1]).sum().item() / len(places)
    strange = [predict(inputs)[1] for inputs, _ in batches(unfamiliar)] if unfamiliar else []
    for name in strange[0] if strange else ():
        low, high = (torch.cat([doubt[name] for doubt in each]) for each in (doubts, strange))
        found[f"AUROC, {name}"] = (high[:, None] > low).double().mean().item()
    return found | {"reliability": reliability}
