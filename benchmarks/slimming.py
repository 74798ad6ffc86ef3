"""`Slim` and 2:4 on Fashion-MNIST, beside Torch-Pruning and magnitude pruning."""

import copy
import functools
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.data import DataLoader
from torch.utils.flop_counter import FlopCounterMode

import qsgmc
from qsgmc.pruning.command import data
from qsgmc.pruning.strength import trapezoid

from .harness import Bench, bars, side_by_side
from .slim_networks import NETWORKS, Attention
from .tasks import pixels

Setting = dict[str, Any]
EXAMPLE = torch.ones(1, 1, 16, 16)


def multiply_adds(model: nn.Module) -> float:
    with torch.no_grad(), sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        model.eval()(EXAMPLE)
    return counter.get_total_flops() / 2


def largest_within(
    make: Callable[[float], nn.Module], limit: float, count: Callable[[nn.Module], float] = multiply_adds
) -> nn.Module:
    """Of the networks that `make` gives for shares of the width."""
    low, high = 0.02, 1.0
    for _ in range(8):
        middle = (low + high) / 2
        low, high = (middle, high) if count(make(middle)) <= limit else (low, middle)
    return make(low)


class Trial:
    """One network and one seed. Each method starts from the same trained weights, and sees the same batches."""

    def __init__(self, bench: Bench, network: str, seed: int) -> None:
        self.bench, self.network, self.seed, self.steps = bench, network, seed, bench["steps"]
        self.splits = _splits(bench["dataset"])

    def train(self, model: nn.Module, optimizer: Any, schedule: Any, steps: int, seed: int = 1) -> nn.Module:
        (x, y), generator = self.splits["train"], torch.Generator().manual_seed(2 * self.seed + seed)
        model.train()
        for rows in torch.randint(len(x), (steps, self.bench["batch_size"]), generator=generator):
            optimizer.zero_grad()
            F.cross_entropy(model(x[rows]), y[rows]).backward()
            optimizer.step()
            schedule.step()
        return model.eval()

    def adamw(self, model: nn.Module, lr: float, steps: int, seed: int = 1) -> nn.Module:
        optimizer = torch.optim.AdamW(model.parameters(), lr, fused=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: trapezoid((step + 0.5) / steps, 0.05, 0.4))
        return self.train(model, optimizer, schedule, steps, seed)

    def sampler(self, model: nn.Module, lr: float) -> qsgmc.QSGNHT:
        """It descends like Adam, so that no gain is that of a better optimizer."""
        options = {"warmup": 100, "directions": 0, "seed": self.seed}
        return qsgmc.QSGNHT(model.parameters(), lr, num_data=len(self.splits["train"][0]), **options)

    def dense(self) -> nn.Module:
        torch.manual_seed(self.seed)
        model, path = NETWORKS[self.network](), Path(self.bench.out, f"{self.network}-{self.seed}.pt")
        if not path.exists():
            torch.save(self.adamw(model, self.bench["dense_lr"], self.bench["dense_steps"], 0).state_dict(), path)
        model.load_state_dict(torch.load(path, weights_only=True))
        return model.eval()

    def slim(self, cost: float, setting: Setting) -> nn.Module:
        sampler = self.sampler(model := self.dense(), setting["lr"])
        examples = DataLoader(self.splits["train"][0][: self.bench["unlabelled"]], 32)
        schedule = qsgmc.schedules.Slim(sampler, self.steps, model, examples, cost=cost)
        return qsgmc.compact(self.train(model, sampler, schedule, self.steps), EXAMPLE)

    def torch_pruning(self, cost: float, setting: Setting) -> nn.Module:
        dense = self.dense()
        cut = functools.partial(_torch_pruned, dense, setting["global"])
        return self.adamw(largest_within(cut, cost * multiply_adds(dense)), setting["lr"], self.steps)

    def pattern(self, _: float, setting: Setting) -> nn.Module:
        sampler = self.sampler(model := self.dense(), setting["lr"])
        examples = DataLoader(self.splits["train"][0][: self.bench["unlabelled"]], 32)
        schedule = qsgmc.schedules.Sparsify(sampler, self.steps, pattern=(2, 4), model=model, example_inputs=examples)
        self.train(model, sampler, schedule, self.steps)
        qsgmc.prune(model, pattern=(2, 4))
        return qsgmc.densify(model)

    def magnitude(self, _: float, setting: Setting) -> nn.Module:
        qsgmc.prune(model := self.dense(), pattern=(2, 4))
        return qsgmc.densify(self.adamw(model, setting["lr"], self.steps))

    def longer(self, _: float, setting: Setting) -> nn.Module:
        return self.adamw(self.dense(), setting["lr"], self.steps)

    @torch.no_grad()
    def accuracies(self, model: nn.Module) -> dict[str, float]:
        found = {}
        for part in ("validation", "test"):
            x, y = self.splits[part]
            found[part] = 100 * torch.cat(list(map(model, x.split(250)))).argmax(1).eq(y).float().mean().item()
        return found

    def result(self, method: str, cost: float, setting: Setting) -> dict[str, Any]:
        def work() -> dict[str, Any]:
            model = self.dense() if method == "dense" else METHODS[method](self, cost, setting)
            if not self.seed:
                torch.save(model, self.file(method, cost, setting))
            return self.accuracies(model) | {"cost": multiply_adds(model) / multiply_adds(self.dense())}

        return self.bench.kept([self.network, self.seed, self.steps, method, cost, setting], work)

    def file(self, method: str, cost: float, setting: Setting) -> Path:
        return self.bench.out / (
            "-".join(map(str, [self.network, method.replace(":", ""), cost, *setting.values()])) + ".pt"
        )


METHODS = {
    "Slim": Trial.slim,
    "Torch-Pruning": Trial.torch_pruning,
    "Sparsify 2:4": Trial.pattern,
    "magnitude 2:4": Trial.magnitude,
    "dense, as long": Trial.longer,
}


@functools.cache
def _splits(dataset: str) -> dict[str, tuple[Tensor, Tensor]]:
    """The images are pooled to 14 by 14, and padded. The last twelfth of the training images is for validation."""
    train, test = data.load(dataset, None)
    x, x_test = (F.pad(pixels(split.images, 14).view(-1, 1, 14, 14), [1] * 4) for split in (train, test))
    edge = len(x) * 11 // 12
    parts = {"train": slice(edge), "validation": slice(edge, None)}
    return {name: (x[part], train.labels[part]) for name, part in parts.items()} | {"test": (x_test, test.labels)}


def _torch_pruned(dense: nn.Module, is_global: bool, width: float) -> nn.Module:
    """It may also narrow a transformer's residual stream, which changes what LayerNorm computes."""
    import torch_pruning

    model = copy.deepcopy(dense)
    attentions = [module for module in model.modules() if isinstance(module, Attention)]
    pruner = torch_pruning.pruner.BasePruner(
        model,
        EXAMPLE,
        importance=torch_pruning.importance.GroupMagnitudeImportance(),
        pruning_ratio=1 - width,
        global_pruning=is_global,
        ignored_layers=[list(model.modules())[-1]],
        num_heads={each.qkv: each.num_heads for each in attentions},
        prune_num_heads=True,
        prune_head_dims=False,
        head_pruning_ratio=1 - width,
    )
    pruner.step()
    for attention in attentions:
        attention.num_heads = pruner.num_heads[attention.qkv]
    return model


def compare(bench: Bench, network: str, cost: float, methods: list[str]) -> list[dict[str, Any]]:
    """Each method takes the candidate that does best on the validation images, with the first seed."""
    trials, rows = [Trial(bench, network, seed) for seed in bench["seeds"]], []
    for method in bench.progress(methods, f"{network}, {cost:g}"):
        candidates = bench["candidates"].get(method, [{}])
        best = max(candidates, key=lambda setting: trials[0].result(method, cost, setting)["validation"])
        results = [trial.result(method, cost, best) for trial in trials]
        accuracies = [result["test"] for result in results]
        spread = f" ± {statistics.stdev(accuracies):.2f}" if len(results) > 1 else ""
        rows.append(
            {
                "network": network,
                "method": method,
                "setting": ", ".join(f"{key} {value}" for key, value in best.items()),
                "accuracy": f"{statistics.mean(accuracies):.2f}{spread}",
                "cost": " to ".join(f"{pick(result['cost'] for result in results):.3f}" for pick in (min, max)),
                "file": trials[0].file(method, cost, best),
            }
        )
    return rows


@torch.no_grad()
def add_speeds(bench: Bench, rows: list[dict[str, Any]]) -> None:
    """The first row is the dense network's. The files are this benchmark's own."""
    inputs, models = torch.randn(256, 1, 16, 16), [torch.load(row.pop("file"), weights_only=False) for row in rows]
    actions = {str(place): functools.partial(model, inputs) for place, model in enumerate(models)}
    seconds = list(side_by_side(actions, bench["rounds"], 1).values())
    for row, own in zip(rows, seconds, strict=True):
        row |= {"ms for 256 images": 1e3 * own, "times as fast": seconds[0] / own}


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("slimming", __doc__, argv)
    for network, axes in zip(bench["networks"], bench.panels(1, len(bench["networks"])), strict=True):
        try:
            rows = compare(bench, network, 1, ["dense"])
        except FileNotFoundError as error:
            bench.fail(str(error))
        for cost in bench["costs"]:
            rows += compare(bench, network, cost, ["Slim", "Torch-Pruning"])
        if network == "transformer":
            rows += compare(bench, network, 1, ["dense, as long", "Sparsify 2:4", "magnitude 2:4"])
        add_speeds(bench, rows)
        bench.table("Test accuracy in %, mean ± sd over seeds, and the share of the multiply-adds", rows)
        errors = {f"{row['method']}, {row['cost'][-5:]}": 100 - float(row["accuracy"].split()[0]) for row in rows}
        bars(axes, errors, f"{network}: test error, %")
    bench.save_picture()


if __name__ == "__main__":
    main()
