"""`fit` at its defaults, beside what users do now: on pretrained models, and from untrained ones."""

import functools
import hashlib
import json
import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn

import qsgmc
from qsgmc.draws import state_file

from . import from_scratch, serving
from . import pretrained_methods as methods
from .harness import Bench
from .pretrained_cases import KINDS, Case, Settings
from .pretrained_methods import Predictor

Scores = dict[str, Any]
# It is run once, and its members are the trained models of the first seeds.
ENSEMBLE, MEMBERS = "ensemble of five", 5
# The entries of a case that say which runs to make on it.
_CHOICES = ("seeds", "AdamW", "IVON", "laplace", "ensemble", "fit")


class Runs:
    """All runs on one case. Their scores and the trained weights are kept, so that a stopped benchmark can go on."""

    def __init__(self, bench: Bench, name: str) -> None:
        self.bench, self.choices = bench, bench["cases"][name]
        self.spec = {key: value for key, value in self.choices.items() if key not in _CHOICES}
        self.seeds = self.choices.get("seeds", bench["seeds"])

    @functools.cached_property
    def case(self) -> Case:
        return KINDS[self.spec["kind"]](self.spec, self.bench.data_dir)

    def trained(self, seed: int, setting: Settings | None = None) -> tuple[nn.Module, float]:
        """A model after AdamW, and the seconds that it took."""
        case, setting = self.case, setting or self.best("AdamW")
        name = hashlib.sha256(json.dumps([self.spec, setting, seed], sort_keys=True).encode()).hexdigest()[:16]
        path = self.bench.out / f"{name}.safetensors"
        if not path.exists():
            torch.manual_seed(seed)
            start, model = time.process_time(), methods.adamw(case, setting)
            weights = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
            state_file.write(path, [weights, time.process_time() - start], 1)
        model, (weights, seconds) = case.model().eval(), state_file.read(path, 1)
        model.load_state_dict(weights, strict=False)
        return model, seconds

    def best(self, method: str) -> Settings:
        """Of that method's candidates, by the NLL on validation data."""

        def nll(setting: Settings) -> float:
            def work() -> Scores:
                torch.manual_seed(0)
                if method == "IVON":
                    return methods.scores(methods.ivon(self.case, setting), self.case.validation)
                members = methods.networks([self.trained(0, setting)[0]])
                return methods.scores(methods.mixture(members, self.case.validation), self.case.validation)

            found = self.bench.kept([self.spec, method, setting], work)["NLL"]
            return found if found == found else torch.inf

        candidates = self.choices[method]
        return min(candidates, key=nll) if len(candidates) > 1 else candidates[0]

    def _scored(self, key: Any, seed: int, members: int, build: Callable[[list[nn.Module]], Predictor]) -> Scores:
        """`build` gets that many trained models. The seconds include their training."""

        def work() -> Scores:
            case, trained = self.case, [self.trained(seed + each) for each in range(members)]
            torch.manual_seed(seed)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", qsgmc.SamplerWarning)
                start, predict = time.process_time(), build([model for model, _ in trained])
                seconds = time.process_time() - start + sum(seconds for _, seconds in trained)
            said = [str(each.message) for each in caught if each.category is qsgmc.SamplerWarning]
            return methods.scores(predict, case.test, case.unfamiliar) | {"seconds": seconds, "warnings": said}

        return self.bench.kept([self.spec, key, seed, members and self.best("AdamW")], work)

    def methods(self) -> dict[str, Callable[[int], Scores]]:
        def method(key: Any, members: int, build: Callable[[list[nn.Module]], Predictor]) -> Callable[[int], Scores]:
            return lambda seed: self._scored(key, seed, members, build)

        def scaled(models: list[nn.Module]) -> Predictor:
            return methods.mixture(methods.networks(models), self.case.validation)

        def laplace(setting: Settings, models: list[nn.Module]) -> Predictor:
            return methods.laplace(self.case, models[0], setting)

        def fitted(models: list[nn.Module]) -> Predictor:
            case, options = self.case, self.choices.get("fit", {})
            return methods.served(
                qsgmc.fit(models[0], case.train, "classification", validation=case.validation, **options)
            )

        found = {
            "trained": method("trained", 1, lambda models: methods.mixture(methods.networks(models), None)),
            "temperature scaling": method("scaled", 1, scaled),
        }
        for tuned in (False, True) if "laplace" in self.choices else ():
            setting = {"kind": self.choices["laplace"], "tuned": tuned}
            build = functools.partial(laplace, setting)
            found[f"laplace-torch, {'validation' if tuned else 'evidence'}"] = method(setting, 1, build)
        if "IVON" in self.choices:
            found["IVON"] = lambda seed: self._scored(
                best := self.best("IVON"), seed, 0, lambda _: methods.ivon(self.case, best)
            )
        if self.choices.get("ensemble", True):
            found[ENSEMBLE] = method("ensemble", MEMBERS, scaled)
        return found | {"fit": method("fit", 1, fitted)}


def summarise(runs: list[Scores]) -> dict[str, str]:
    row = {}
    for score in (score for score, value in runs[0].items() if isinstance(value, float)):
        values = [run[score] for run in runs]
        row[score] = f"{statistics.mean(values):.{0 if score == 'seconds' else 3}f}"
        row[score] += f" ± {statistics.stdev(values):.3f}" if len(runs) > 1 and score != "seconds" else ""
    return row | {"warned": f"{sum(bool(run['warnings']) for run in runs)} of {len(runs)}"}


def compare(bench: Bench, name: str, axes: Any) -> None:
    runs = Runs(bench, name)
    found = {
        method: list(map(run, runs.seeds[: 1 if method == ENSEMBLE else None]))
        for method, run in bench.progress(runs.methods().items(), name)
    }
    rows = [{"method": method, **summarise(each)} for method, each in found.items()]
    bench.table(f"{name}: test data, mean ± sd over seeds. The seconds include the training", rows)
    axes.plot([0, 1], [0, 1], color="lightgray")
    for method in ("trained", "temperature scaling", "fit"):
        axes.plot(*zip(*found[method][0]["reliability"], strict=True), marker=".", label=method)
    axes.set(title=name, xlabel="confidence", ylabel="accuracy")
    axes.legend(fontsize=8)


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("pretrained", __doc__, argv)
    try:
        serving.compare(bench)
        for name, axes in zip(bench["cases"], bench.panels(2, (len(bench["cases"]) + 1) // 2), strict=False):
            compare(bench, name, axes)
        from_scratch.compare(bench)
    except FileNotFoundError as error:
        bench.fail(str(error))
    bench.save_picture()


if __name__ == "__main__":
    main()
