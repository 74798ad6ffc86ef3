"""The trained models of `benchmarks.cutting`. Each takes a dict of arguments, and its batches add "labels"."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from torch.utils.data import DataLoader

from qsgmc.pruning.command import data

from .pretrained_cases import IMAGE_MODEL, LANGUAGE_MODEL, Intents, Settings, sentences

Batch = dict[str, Tensor]


@dataclass
class Trained:
    """`cuttable` ends the names of the layers whose outputs Torch-Pruning may cut. If empty, it may cut any."""

    dense: nn.Module
    train: list[Batch]
    parts: dict[str, list[Batch]]
    unlabelled: list[Batch]
    cuttable: tuple[str, ...] = ()
    is_language: bool = False
    heads: Callable[[nn.Module], list[nn.Module]] = field(default=lambda model: [])

    def model(self) -> nn.Module:
        return self.frozen(copy.deepcopy(self.dense).requires_grad_())

    def frozen(self, model: nn.Module) -> nn.Module:
        """Its embeddings, which so count toward no budget."""
        for table in (module for module in model.modules() if isinstance(module, nn.Embedding)):
            table.requires_grad_(False)
        return model

    def examples(self) -> DataLoader:
        return DataLoader(self.unlabelled, batch_size=None)

    def logits(self, model: nn.Module, batch: Batch) -> Tensor:
        out = model(**inputs_of(batch))
        return out.logits.flatten(0, 1) if self.is_language else out

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        return F.cross_entropy(self.logits(model, batch), batch["labels"].flatten())

    @torch.no_grad()
    def score(self, model: nn.Module, part: str) -> float:
        """A perplexity, or an accuracy in percent."""
        model, batches = model.eval(), self.parts[part]
        if self.is_language:
            return torch.stack([self.loss(model, batch) for batch in batches]).mean().exp().item()
        hits = [self.logits(model, batch).argmax(1) == batch["labels"] for batch in batches]
        return 100 * torch.cat(hits).float().mean().item()


def inputs_of(batch: Batch) -> Batch:
    return {key: value for key, value in batch.items() if key != "labels"}


def _fit_head(head: nn.Linear, features: Callable[[Batch], Tensor], batches: list[Batch], path: Path) -> None:
    if not path.exists():
        with torch.no_grad():
            x, y = torch.cat(list(map(features, batches))), torch.cat([batch["labels"] for batch in batches])
        optimizer = torch.optim.AdamW(head.parameters(), 0.01)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 3000)
        for rows in torch.randint(len(x), (3000, 128)):
            optimizer.zero_grad()
            F.cross_entropy(head(x[rows]), y[rows]).backward()
            optimizer.step()
            schedule.step()
        save_file(head.state_dict(), path)
    head.load_state_dict(load_file(path))


def _shuffled(items: list[Any]) -> list[Any]:
    return [items[place] for place in torch.randperm(len(items), generator=torch.Generator().manual_seed(0))]


def text(spec: Settings, folder: Path, out: Path) -> Trained:
    """Sentences of about one length share a batch, for less padding."""
    train, validation, test, _ = sentences(folder, (*spec["sizes"], 1), 32)

    def batched(rows: list[Any]) -> list[Batch]:
        rows = sorted(rows, key=lambda row: len(row["input_ids"]))
        return _shuffled([dict(train.collate_fn(rows[start : start + 32])) for start in range(0, len(rows), 32)])

    rows, model = _shuffled(train.dataset), Intents().eval()
    _fit_head(model.head, lambda batch: model.features(**inputs_of(batch)), batches := batched(rows), out / "text.st")
    parts = {"validation": list(map(dict, validation)), "test": list(map(dict, test))}
    unlabelled = list(map(inputs_of, batched(rows[: spec["unlabelled"]])))

    def heads(model: nn.Module) -> list[nn.Module]:
        return [layer.attention.self for layer in model.encoder.encoder.layer]

    return Trained(model, batches, parts, unlabelled, ("intermediate.dense",), heads=heads)


def image(spec: Settings, folder: Path, out: Path) -> Trained:
    import timm

    model = timm.create_model(IMAGE_MODEL, pretrained=True, num_classes=10).eval()
    mean, sd = (torch.tensor(model.pretrained_cfg[name])[:, None, None] for name in ("mean", "std"))

    def batched(split: Any, rows: slice) -> list[Batch]:
        x = (F.interpolate(split.images[rows].view(-1, 1, 28, 28) / 255, spec["side"], mode="bilinear") - mean) / sd
        return [{"x": x, "labels": y} for x, y in zip(x.split(32), split.labels[rows].split(32), strict=True)]

    (train, test), sizes = data.load("fashion-mnist", None), spec["sizes"]
    batches = batched(train, slice(sizes[0]))
    _fit_head(model.fc, lambda batch: model.forward_features(batch["x"]).mean((2, 3)), batches, out / "image.st")
    parts = {"validation": batched(train, slice(-sizes[1], None)), "test": batched(test, slice(sizes[2]))}
    return Trained(model, batches, parts, list(map(inputs_of, batches[: spec["unlabelled"] // 32])))


def language(spec: Settings, folder: Path, out: Path) -> Trained:
    """Python's help topics, in pieces of `length` tokens. No paragraph comes twice."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    texts = dict.fromkeys(" ".join(part.split()) for name in sorted(topics) for part in topics[name].split("\n\n"))
    tokens = torch.tensor(AutoTokenizer.from_pretrained(LANGUAGE_MODEL)("\n".join(texts), verbose=False)["input_ids"])
    rows = torch.stack(_shuffled(list(tokens.unfold(0, spec["length"] + 1, spec["length"]))))
    train, validation, test = (
        [{"input_ids": each[:, :-1], "labels": each[:, 1:]} for each in part.split(4)]
        for part in rows[: sum(spec["sizes"])].split(spec["sizes"])
    )
    model = AutoModelForCausalLM.from_pretrained(LANGUAGE_MODEL, dtype=torch.float32, use_cache=False).eval()
    unlabelled = list(map(inputs_of, train[: spec["unlabelled"] // 4]))
    parts = {"validation": validation, "test": test}
    return Trained(model, train, parts, unlabelled, ("gate_proj", "up_proj"), is_language=True)


KINDS = {"text": text, "image": image, "language": language}
