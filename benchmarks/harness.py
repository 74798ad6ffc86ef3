"""What all benchmarks share: settings, a progress bar, tables and pictures."""

import argparse
import json
import os
import platform
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from qsgmc.common.toml import read_toml

CONFIGS = Path(__file__).parent.parent / "configs"
T = TypeVar("T")


def cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"
    return str(value)


class Bench:
    """One run of a benchmark. Its settings are configs/benchmarks/NAME.toml, under `--quick` with [quick] on top."""

    def __init__(self, name: str, about: str | None, argv: Sequence[str] | None, has_device: bool = False) -> None:
        parser = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=about)
        parser.add_argument("--quick", action="store_true", help="a tiny run that shows only that the benchmark works")
        parser.add_argument("--config", type=Path, default=CONFIGS / "benchmarks" / f"{name}.toml")
        parser.add_argument(
            "--data-dir", type=Path, default=os.environ.get("QSGMC_DATA", "data"), help="holds the data sets"
        )
        parser.add_argument(
            "--out", type=Path, help="a folder for the tables and the picture (default: a new one in results/)"
        )
        if has_device:
            parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1, ... (default: cpu)")
        args = parser.parse_args(argv)
        try:
            self.device = torch.zeros(1, device=getattr(args, "device", "cpu")).device
        except (RuntimeError, AssertionError) as error:
            parser.error(f"device {args.device!r} is not available: {str(error).splitlines()[0]}")
        self.name, self.quick, self.data_dir, self.fail = name, args.quick, args.data_dir, parser.error
        self.out = args.out or Path("results") / time.strftime(f"{name}-%Y%m%d-%H%M%S")
        self._report = self.out / f"{name}.md"
        if self._report.exists():
            self.fail(f"{self._report} exists; choose another --out")
        try:
            self.settings = read_toml(args.config)
        except (OSError, ValueError) as error:
            self.fail(str(error))
        quick = self.settings.pop("quick", {})
        self.settings |= quick if args.quick else {}
        # Baselines are run at bad settings on purpose, and the tables show how they fare.
        warnings.simplefilter("ignore")
        torch.set_num_threads(self["threads"])
        torch.manual_seed(0)
        self._write(f"{name}: {platform.machine()}, {self['threads']} thread(s), torch {torch.__version__}\n")

    def __getitem__(self, key: str) -> Any:
        return self.settings[key]

    def progress(self, items: Iterable[T], label: str | None = None) -> Iterable[T]:
        return tqdm(list(items), desc=label or self.name, leave=False)

    def kept(self, key: Any, work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """The result of `work`. It is kept in --out under `key`, so that a benchmark that was stopped can go on."""
        key, path = json.dumps(key, sort_keys=True), self.out / "runs.jsonl"
        if not (found := dict(map(json.loads, path.read_text().splitlines() if path.exists() else ())).get(key)):
            found = work()
            with path.open("a") as file:
                file.write(json.dumps([key, found]) + "\n")
        return found

    def table(self, title: str, rows: list[dict[str, Any]]) -> None:
        header = list(dict.fromkeys(key for row in rows for key in row))
        lines = [header, ["---"] * len(header), *([cell(row.get(key, "")) for key in header] for row in rows)]
        self._write(f"{title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines))

    def _write(self, text: str) -> None:
        tqdm.write(text)
        self.out.mkdir(parents=True, exist_ok=True)
        with self._report.open("a", encoding="utf-8") as file:
            file.write(text + "\n")

    def panels(self, rows: int, columns: int, width: float = 3.6, height: float = 3.0) -> list[Any]:
        self._figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
        return list(self._figure.subplots(rows, columns, squeeze=False).flat)

    def save_picture(self) -> None:
        self._figure.savefig(self.out / f"{self.name}.png", dpi=90)
        print(f"The tables and the picture are in {self.out}")


def side_by_side(
    actions: Mapping[str, Callable[[], Any]], rounds: int, calls: int, wait: Callable[[], object] = lambda: None
) -> dict[str, float]:
    """Median seconds for a call of each action. They take turns, so that drift in the machine hits all alike.

    `wait` returns once a device has done all that it was given.
    """
    seconds: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(rounds + 1):
        for name, action in actions.items():
            wait()
            start = time.perf_counter()
            for _ in range(calls):
                action()
            wait()
            seconds[name].append((time.perf_counter() - start) / calls)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


def bars(axes: Any, values: Mapping[str, float], title: str, log: bool = False) -> None:
    axes.bar_label(
        axes.barh(list(values), list(values.values()), log=log),
        fmt=lambda value: cell(float(value)),
        padding=2,
        fontsize=8,
    )
    axes.set_title(title, fontsize=10)
    axes.invert_yaxis()
    axes.margins(x=0.2)
