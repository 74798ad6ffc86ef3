"""`fit` on a logistic regression with many correlated rows, beside BlackJAX's SGHMC with control variates."""

import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook

import qsgmc
from qsgmc.draws.diagnostics import ess_of_means
from qsgmc.priors import Normal

from .harness import Bench, bars
from .ordinary import laplace_approximation, logistic_error, whitened


class Problem:
    """With so many rows, the posterior is normal to well within what 300 draws can tell."""

    def __init__(self, rows: int, columns: int = 20) -> None:
        mixing = torch.linalg.qr(torch.randn(columns, columns)).Q * torch.logspace(-1, 0.5, columns)
        self.x = torch.randn(rows, columns) @ mixing.T + 0.5
        self.y = torch.bernoulli(((self.x - 0.5) @ (0.3 * torch.randn(columns))).sigmoid())
        self.mode, self.precision = laplace_approximation(self.x, self.y, logistic_error, 1.0)

    def scores(self, draws: Tensor, steps: int) -> dict[str, float]:
        """`draws` span so many `steps`. The worst direction counts, in its mean or its variance."""
        white = whitened(draws.double(), self.mode, self.precision)
        ess = ess_of_means(torch.cat([white, white.square()], 1).T[:, None].numpy())
        return {
            "worst mean, sds": white.mean(0).abs().max().item(),
            "least variance": white.var(0).min().item(),
            "most variance": white.var(0).max().item(),
            "steps for an independent draw": steps / float(np.median(ess)),
            "the same, at worst": steps / float(ess.min()),
        }


def ours(problem: Problem, draws: int, **options: Any) -> dict[str, Any]:
    # The rows of each call of the likelihood, the steps so far, and those at which a draw was looked at.
    calls, steps, looks = [], [0], []

    def each_nll(logits: Tensor, labels: Tensor) -> Tensor:
        calls.append(len(labels))
        if not logits.requires_grad:
            looks.append(steps[0])
        return logistic_error(logits[:, 0], labels)

    def count(*_: object) -> None:
        steps[0] += 1

    model, data, start = nn.Linear(problem.x.shape[1], 1), (problem.x, problem.y), time.perf_counter()
    with (
        register_optimizer_step_post_hook(count),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        samples = qsgmc.fit(model, data, each_nll, prior=Normal(1), draws=draws, progress=False, **options).samples
    seconds, flat = time.perf_counter() - start, torch.cat([samples["weight"][0, :, 0], samples["bias"][0]], 1)
    *_, before, last = sorted(set(looks))
    return problem.scores(flat, len(flat) * (last - before)) | {
        "passes": sum(calls) / len(problem.y),
        "steps": steps[0],
        "seconds": seconds,
        "warned": any(str(each.message).startswith("fit stopped") for each in caught),
    }


def blackjax_sghmc(problem: Problem, draws: int, thin: int, batch: int, step_size: float) -> dict[str, Any]:
    """It is given the exact mode as its anchor and its start, at no cost. It has no mass to learn."""
    import blackjax
    import jax
    import jax.numpy as jnp
    from blackjax.sgmcmc import gradients

    rows, start = len(problem.y), time.perf_counter()
    data = jnp.asarray(nn.functional.pad(problem.x, (0, 1), value=1).numpy()), jnp.asarray(problem.y.numpy())
    mode = jnp.asarray(problem.mode.float().numpy())

    def log_likelihood(w: Any, row: Any) -> Any:
        return row[1] * (row[0] @ w) - jax.nn.softplus(row[0] @ w)

    estimator = gradients.grad_estimator(lambda w: -w @ w / 2, log_likelihood, rows)
    # In units of the stiffest sd. Its integrator is stable only under a friction that grows with the step.
    unit = torch.linalg.eigvalsh(problem.precision)[-1].item() ** -0.5

    @jax.jit
    def run(data: Any, key: Any) -> Any:
        sampler = blackjax.sghmc(gradients.control_variates(estimator, mode, data), thin, alpha=2 * step_size / unit)

        def path(w: Any, key: Any) -> Any:
            first, second = jax.random.split(key)
            chosen = jax.random.randint(first, (batch,), 0, rows)
            w = sampler.step(second, w, (data[0][chosen], data[1][chosen]), step_size * unit)
            return w, w

        return jax.lax.scan(path, mode, jax.random.split(key, draws))[1]

    found = torch.from_numpy(np.array(run(data, jax.random.key(0)))).nan_to_num(0, 0, 0)
    passes, seconds = 1 + 2 * draws * thin * batch / rows, time.perf_counter() - start
    return problem.scores(found, draws * thin) | {"passes": passes, "steps": draws * thin, "seconds": seconds}


def main(argv: Sequence[str] | None = None) -> None:
    bench, rows = Bench("many_rows", __doc__, argv), []
    for size in bench.progress(bench["rows"]):
        torch.manual_seed(0)
        problem = Problem(size)
        rows.append({"rows": size, "method": "fit"} | ours(problem, bench["draws"], **bench["fit"]))
        for step_size in bench["step_sizes"] if size == bench["peer_rows"] else ():
            found = blackjax_sghmc(problem, bench["draws"], bench["thin"], bench["batch"], step_size)
            rows.append({"rows": size, "method": f"BlackJAX, step {step_size}"} | found)
    bench.table("Along the eigenvectors of the exact posterior", rows)
    steps = {f"{row['method']}, {row['rows']:,} rows": row["the same, at worst"] for row in rows}
    bars(bench.panels(1, 1, 7, 3.5)[0], steps, "Steps for an independent draw, at worst", log=True)
    bench.save_picture()


if __name__ == "__main__":
    main()
