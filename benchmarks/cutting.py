"""`compact`, `Slim` and `Sparsify` on pretrained models, beside Torch-Pruning and magnitude pruning."""

import copy
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

import qsgmc
from qsgmc.pruning.strength import trapezoid
from qsgmc.schedules import Slim, Sparsify

from .cutting_cases import KINDS, Trained, inputs_of
from .harness import Bench, bars, side_by_side
from .pretrained_cases import Settings
from .slimming import largest_within

# What Torch-Pruning's importance is over, and whether it ranks all layers together.
PEERS = {"Torch-Pruning": [("mean", False), ("mean", True)], "magnitude": [("first", False)]}


class Cuts:
    """All runs on one model. Every training has the same batches, `lr` and schedule."""

    def __init__(self, bench: Bench, spec: Settings) -> None:
        self.bench, self.spec = bench, spec
        self.case: Trained = KINDS[spec["kind"]](spec, bench.data_dir, bench.out)
        self.example = self.case.unlabelled[0]
        self.whole = self.multiply_adds(self.case.dense)

    @torch.no_grad()
    def multiply_adds(self, model: nn.Module) -> float:
        with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
            model.eval()(**self.example)
        return counter.get_total_flops() / 2

    def train(
        self, model: nn.Module, schedule_of: Callable[..., Any] | None = None, samples: bool = False
    ) -> nn.Module:
        """In eval mode, so that BatchNorm keeps the statistics that a refit has matched."""
        weights, steps, batches = (
            [p for p in model.parameters() if p.requires_grad],
            self.spec["steps"],
            self.case.train,
        )
        if samples:  # it descends like Adam
            optimizer: Any = qsgmc.QSGNHT(weights, self.spec["lr"], num_data=1, warmup=100, directions=0, seed=0)
        else:
            optimizer = torch.optim.AdamW(weights, self.spec["lr"], fused=True)
        if schedule_of is None:
            schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda n: trapezoid((n + 0.5) / steps, 0.05, 0.4))
        else:
            schedule = schedule_of(optimizer, steps)
        for step in range(steps):
            optimizer.zero_grad()
            self.case.loss(model, batches[step % len(batches)]).backward()
            optimizer.step()
            schedule.step()
        return model

    def compact(self, uniform: bool = False) -> nn.Module:
        return qsgmc.compact(self.case.model(), self.case.examples(), cost=self.spec["cost"], uniform=uniform)

    def slim(self, refits: bool = True) -> nn.Module:
        model, examples = self.case.model(), self.case.examples() if refits else self.example
        self.train(model, lambda optimizer, steps: Slim(optimizer, steps, model, examples, cost=self.spec["cost"]))
        return qsgmc.compact(model, self.example)

    def _torch_pruned(self, reduction: str, is_global: bool, width: float) -> nn.Module:
        import torch_pruning

        model, case = self.case.model().requires_grad_(), self.case
        layers = {name: each for name, each in model.named_modules() if isinstance(each, nn.Linear | nn.Conv2d)}
        heads = {
            layer: each.num_attention_heads
            for each in case.heads(model)
            for layer in (each.query, each.key, each.value)
        }
        ignored = [each for name, each in layers.items() if not name.endswith(case.cuttable) and each not in heads]
        pruner = torch_pruning.pruner.BasePruner(
            model,
            {key: value[:1] for key, value in self.example.items()},
            importance=torch_pruning.importance.GroupMagnitudeImportance(group_reduction=reduction),
            pruning_ratio=1 - width,
            global_pruning=is_global,
            ignored_layers=ignored if case.cuttable else [list(layers.values())[-1]],
            num_heads=heads,
            prune_num_heads=True,
            prune_head_dims=False,
            head_pruning_ratio=(1 - width) * bool(heads),
            output_transform=lambda out: getattr(out, "logits", out),
        )
        with torch.enable_grad():
            pruner.step()
        for each in case.heads(model):
            each.num_attention_heads = pruner.num_heads[each.query]
        return case.frozen(model)

    @functools.cache  # noqa: B019
    def _peers_cut(self, peer: str) -> nn.Module:
        """The best of its settings on validation data."""
        cuts = [functools.partial(self._torch_pruned, *setting) for setting in PEERS[peer]]
        found = [largest_within(cut, self.spec["cost"] * self.whole, self.multiply_adds) for cut in cuts]
        return (min if self.case.is_language else max)(found, key=lambda model: self.case.score(model, "validation"))

    def sparse(self, target: Any, way: str) -> nn.Module:
        model = self.case.model()
        total = sum(p.numel() for p in model.parameters() if p.requires_grad and p.ndim > 1)
        goal = {"keep": round(target * total)} if isinstance(target, float) else {"pattern": tuple(target)}
        if way == "magnitude":
            qsgmc.prune(model, **goal)
            return qsgmc.densify(self.train(model))
        data = {"model": model, "example_inputs": self.case.examples()} if way == "Sparsify" else {}
        self.train(model, functools.partial(Sparsify, **goal, **data), samples=True)
        qsgmc.prune(model, **goal)
        return qsgmc.densify(model)

    def methods(self) -> dict[str, Callable[[], nn.Module]]:
        found: dict[str, Callable[[], nn.Module]] = {
            "dense": self.case.model,
            "dense, trained": lambda: self.train(self.case.model()),
            "compact": self.compact,
            "compact, uniform": functools.partial(self.compact, uniform=True),
            "Slim": self.slim,
            "Slim, no refit": functools.partial(self.slim, refits=False),
        }
        for peer in PEERS:
            found[peer] = functools.partial(self._peers_cut, peer)
            found[f"{peer}, trained"] = lambda peer=peer: self.train(copy.deepcopy(self._peers_cut(peer)))
        for target in self.spec.get("sparse", ()):
            for way in ("Sparsify", "Sparsify, no refit", "magnitude"):
                found[f"{target}: {way}"] = functools.partial(self.sparse, target, way)
        return {name: make for name, make in found.items() if name not in self.spec.get("without", ())}

    def result(self, method: str) -> dict[str, Any]:
        def work() -> dict[str, Any]:
            start, model = time.process_time(), self.methods()[method]().eval()
            seconds, cost = time.process_time() - start, self.multiply_adds(model) / self.whole
            inputs = inputs_of(self.case.train[0])
            with torch.no_grad():
                actions = {"dense": lambda: self.case.dense(**inputs), "cut": lambda: model(**inputs)}
                times = side_by_side(actions, self.bench["rounds"], 1)
            found = {"score": f"{self.case.score(model, 'test'):.2f}", "multiply-adds": cost}
            return found | {"times as fast": times["dense"] / times["cut"], "seconds": seconds}

        return self.bench.kept([self.spec, method], work)


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("cutting", __doc__, argv)
    for (name, spec), axes in zip(bench["cases"].items(), bench.panels(1, len(bench["cases"]), 5, 5), strict=True):
        try:
            cuts = Cuts(bench, spec)
        except FileNotFoundError as error:
            bench.fail(str(error))
        rows = [{"method": method} | cuts.result(method) for method in bench.progress(cuts.methods(), name)]
        score = "perplexity" if cuts.case.is_language else "accuracy, %"
        bench.table(f"{name}: the score is the test {score}", rows)
        bars(axes, {row["method"]: float(row["score"]) for row in rows}, f"{name}: {score}", log=cuts.case.is_language)
    bench.save_picture()


if __name__ == "__main__":
    main()
