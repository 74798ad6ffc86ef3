"""The pretrained models and the data sets of `benchmarks.pretrained`."""

import functools
import gzip
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from qsgmc.pruning.command import data

Settings = dict[str, Any]
ENCODER, IMAGE_MODEL, LANGUAGE_MODEL = (
    "sentence-transformers/all-MiniLM-L6-v2",
    "resnet18.a1_in1k",
    "HuggingFaceTB/SmolLM2-135M-Instruct",
)


@dataclass
class Case:
    """`model` builds it before its training. Nothing has the labels of the `unfamiliar` rows."""

    model: Callable[[], nn.Module]
    train: DataLoader
    validation: DataLoader
    test: DataLoader
    unfamiliar: DataLoader | None = None


class Intents(nn.Module):
    """A linear head on the mean of an encoder's tokens."""

    def __init__(self, classes: int = 150) -> None:
        from transformers import AutoModel

        super().__init__()
        self.encoder = AutoModel.from_pretrained(ENCODER, add_pooling_layer=False).requires_grad_(False)
        self.head = nn.Linear(self.encoder.config.hidden_size, classes)

    def features(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        tokens, mask = self.encoder(input_ids, attention_mask).last_hidden_state, attention_mask[..., None]
        return (tokens * mask).sum(1) / mask.sum(1)

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        return self.head(self.features(input_ids, attention_mask))


def _first_of_each(rows: list[list[str]], count: int) -> list[list[str]]:
    by_intent: dict[str, list[list[str]]] = {}
    for row in rows:
        by_intent.setdefault(row[1], []).append(row)
    return [row for each in by_intent.values() for row in each[:count]]


def sentences(folder: Path, sizes: tuple[int, int, int, int], batch_size: int) -> list[DataLoader]:
    """CLINC150 (Larson and others, 2019). `sizes` are the rows for each intent in each of the four parts of a case."""
    from transformers import AutoTokenizer, DataCollatorWithPadding

    parts = json.loads(gzip.decompress((folder / "clinc150" / "data_full.json.gz").read_bytes()))
    tokenizer = AutoTokenizer.from_pretrained(ENCODER)
    number = {intent: index for index, intent in enumerate(sorted({intent for _, intent in parts["train"]}))}
    loaders = []
    for name, size in zip(("train", "val", "test", "oos_test"), sizes, strict=True):
        rows = [
            {**tokenizer(text, return_token_type_ids=False), "labels": number.get(intent, 0)}
            for text, intent in _first_of_each(parts[name], size)
        ]
        if name != "train":
            rows.sort(key=lambda row: len(row["input_ids"]))  # for less padding
        loaders.append(DataLoader(rows, batch_size, name == "train", collate_fn=DataCollatorWithPadding(tokenizer)))
    return loaders


def _head_case(parts: list[tuple[Tensor, Tensor]], batch_size: int) -> Case:
    """Every method gets the frozen encoder's features, as a user would work them out once."""
    features, labels = parts[0]
    loaders = [DataLoader(TensorDataset(*part), batch_size, shuffle=part is parts[0]) for part in parts]
    return Case(lambda: nn.Linear(features.shape[1], int(labels.max()) + 1), *loaders)


@torch.no_grad()
def text_head(spec: Settings, folder: Path) -> Case:
    model, parts = Intents().eval(), []
    for loader in sentences(folder, spec["sizes"], 64):
        found = [(model.features(batch["input_ids"], batch["attention_mask"]), batch["labels"]) for batch in loader]
        parts.append(tuple(map(torch.cat, zip(*found, strict=True))))
    return _head_case(parts, spec["batch_size"])


def _with_lora(model: nn.Module, layers: list[int], names: list[str]) -> nn.Module:
    from peft import LoraConfig, get_peft_model

    return get_peft_model(model, LoraConfig(r=8, lora_alpha=16, target_modules=names, layers_to_transform=layers))


def text_encoder(spec: Settings, folder: Path) -> Case:
    """With LoRA on the `layers`; or, without those, with every weight."""

    def build() -> nn.Module:
        model = Intents()
        if "layers" not in spec:
            return model.requires_grad_()
        model.encoder = _with_lora(model.encoder, spec["layers"], ["query", "value"])
        return model

    return Case(build, *sentences(folder, spec["sizes"], spec["batch_size"]))


@torch.no_grad()
def image_head(spec: Settings, folder: Path) -> Case:
    """Fashion-MNIST under a ResNet that was trained on ImageNet. MNIST's digits are the unfamiliar images."""
    import timm

    encoder = timm.create_model(IMAGE_MODEL, pretrained=True, num_classes=0).eval()
    mean, sd = (torch.tensor(encoder.pretrained_cfg[name])[:, None, None] for name in ("mean", "std"))

    def features(images: Tensor) -> Tensor:
        return encoder((F.interpolate(images.view(-1, 1, 28, 28) / 255, spec["side"], mode="bilinear") - mean) / sd)

    (train, test), digits = data.load("fashion-mnist", None), data.load("mnist", folder)[1]
    sizes = spec["sizes"]
    rows = zip(
        (train, train, test, digits), (slice(sizes[0]), slice(-sizes[1], None), *map(slice, sizes[2:])), strict=True
    )
    parts = [(torch.cat(list(map(features, part.images[some].split(100)))), part.labels[some]) for part, some in rows]
    return _head_case(parts, spec["batch_size"])


def language(spec: Settings, folder: Path) -> Case:
    """The paragraphs of Python's help topics, each cut at `length` tokens."""
    from transformers import AutoModelForCausalLM, AutoTokenizer, DataCollatorForLanguageModeling

    tokenizer = AutoTokenizer.from_pretrained(LANGUAGE_MODEL)
    texts = dict.fromkeys(" ".join(part.split()) for name in sorted(topics) for part in topics[name].split("\n\n"))
    rows = [tokenizer(text, truncation=True, max_length=spec["length"]) for text in texts if len(text) > 80]
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))
    parts = [[rows[index] for index in part] for part in order[: sum(spec["sizes"])].split(spec["sizes"])]
    collator = DataCollatorForLanguageModeling(tokenizer, mlm=False)
    load = functools.partial(AutoModelForCausalLM.from_pretrained, LANGUAGE_MODEL, dtype=torch.float32)
    loaders = [DataLoader(part, spec["batch_size"], part is parts[0], collate_fn=collator) for part in parts]
    return Case(lambda: _with_lora(load(), spec["layers"], ["q_proj", "v_proj"]), *loaders)


KINDS = {"text head": text_head, "text encoder": text_encoder, "image head": image_head, "language": language}
