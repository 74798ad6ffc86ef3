"""Minibatch logistic regression on scikit-learn's breast-cancer data, against a long exact run, at equal gradients."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer
from torch import Tensor

import qsgmc

from .exact import batches, run
from .harness import Bench

OURS = {"QSGNHT": qsgmc.QSGNHT, "SGNHT": qsgmc.SGNHT, "SGHMC": qsgmc.SGHMC, "SGLD": qsgmc.SGLD}
THEIRS = ("posteriors SGNHT", "posteriors SGHMC", "posteriors BAOA", "posteriors SGLD")


def stepper(method: str, lr: float, w: Tensor, loss: Any, size: int) -> Any:
    """A function that moves `w` in place. All methods get the step size and friction that SGD's `lr` and 0.9 mean."""
    if method in OURS:
        sampler = OURS[method]([w.requires_grad_()], lr, num_data=size, prior=qsgmc.priors.Normal())

        def step() -> None:
            sampler.zero_grad()
            loss(w).backward()
            sampler.step()

        return step
    import posteriors

    # At temperature 1 on the summed loss, since the gain of posteriors' thermostat assumes that scale.
    name, step_size = method.split()[1].lower(), math.sqrt(lr / 0.95 / size)
    options = {"lr": lr / size} if name == "sgld" else {"lr": step_size, "alpha": -math.log(0.9) / step_size}
    transform = getattr(posteriors.sgmcmc, name).build(
        lambda w, _: (-size * loss(w) - w.square().sum() / 2, torch.zeros(())), **options
    )
    state = transform.init(w)
    return lambda: transform.update(state, None, inplace=True)


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("logistic", __doc__, argv)
    x, y = (torch.tensor(part, dtype=torch.float32) for part in load_breast_cancer(return_X_y=True))
    x = F.pad((x - x.mean(0)) / x.std(0), (0, 1), value=1.0)
    signed = x * (2 * y[:, None] - 1)
    init, priors = {"w": torch.zeros(x.shape[1])}, {"w": qsgmc.priors.Normal()}
    exact = qsgmc.sample(
        lambda v: F.logsigmoid(signed @ v["w"]).sum(), init, priors=priors, chains=32, draws=bench["exact_draws"]
    )["w"]
    mean, sd = exact.mean((0, 1)), exact.std((0, 1))

    def loss(w: Tensor) -> Tensor:
        """Each row of `w` is a chain with a batch of its own."""
        batch = signed[torch.randint(len(x), (len(w), bench["batch_size"]))]
        return -F.logsigmoid(batch @ w[..., None]).mean((1, 2)).sum()

    def rms_errors(pooled: Tensor) -> list[float]:
        return [part.square().mean().sqrt().item() for part in ((pooled.mean(0) - mean) / sd, pooled.std(0) / sd - 1)]

    def tuned(order: str, lr: float) -> list[float]:
        feed = batches(order, len(x), bench["batch_size"], bench["chains"])

        def gradient(w: Tensor) -> Tensor:
            batch = signed[next(feed)]
            return -(torch.sigmoid(-batch @ w[..., None]) * batch).mean(1)

        start, steps = torch.zeros(bench["chains"], x.shape[1]), bench["gradients"]
        options = {"num_data": len(x), "prior": qsgmc.priors.Normal(), "warmup": steps // 4, "directions": 0}
        draws, _ = run(gradient, start, steps, lr=lr, **options)
        return rms_errors(draws.flatten(0, 1))

    rows = []
    for order, lr in bench.progress(itertools.product(("shuffled", "independent"), bench["adam_lrs"]), "warm-up"):
        found = torch.tensor([tuned(order, lr) for _ in range(bench["repeats"])]).T
        means, sds = (f"{each.mean():.3f} ({each.min():.3f} to {each.max():.3f})" for each in found)
        rows.append({"batches": order, "lr": lr, "means": means, "sds": sds})
    bench.table("QSGNHT with a warm-up in the first quarter: RMS errors, as below, with their range over runs", rows)
    errors = {}
    for method, lr in bench.progress(itertools.product([*OURS, *THEIRS], bench["lrs"])):
        w, draws = torch.zeros(bench["chains"], x.shape[1]), []
        step = stepper(method, lr * (10 if "SGLD" in method else 1), w, loss, len(x))
        for index in range(bench["gradients"]):
            step()
            if index >= bench["gradients"] // 4 and index % 5 == 0:
                draws.append(w.detach().clone())
        errors[method, lr] = rms_errors(torch.cat(draws))
    panels = bench.panels(1, 2, 5, 3.8)
    for index, title in enumerate(("RMS error of the means, in posterior sds", "RMS relative error of the sds")):
        rows = [{"method": m} | {f"lr {lr}": errors[m, lr][index] for lr in bench["lrs"]} for m in (*OURS, *THEIRS)]
        bench.table(f"{title}. SGLD runs at ten times the lr shown, which is the same drift", rows)
        for row in rows:
            panels[index].loglog(
                bench["lrs"], list(row.values())[1:], "o-" if row["method"] in OURS else "x--", label=row["method"]
            )
        panels[index].set(title=title, xlabel="lr")
    panels[1].legend(fontsize=7)
    bench.save_picture()


if __name__ == "__main__":
    main()
