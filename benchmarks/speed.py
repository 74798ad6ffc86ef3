"""The cost of `step()` beside SGD and Adam, and of a whole training iteration beside other samplers."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F

import qsgmc
from qsgmc.priors import Normal

from . import speed_on_gpu
from .harness import Bench, bars, side_by_side
from .release import release
from .steppers import DATA, OPTIMIZERS, step_alone
from .tasks import gaussian_loss, perceptron


def iterations() -> dict[str, Callable[[], Any]]:
    import posteriors
    import torch_sgld

    inputs, labels = torch.randn(64, 784), torch.randint(10, (64,))

    def loop(make: Callable[[Any], Any]) -> Callable[[], None]:
        model = perceptron([784, 200, 10])
        optimizer = make(model.parameters())

        def iterate() -> None:
            optimizer.zero_grad()
            F.cross_entropy(model(inputs), labels).backward()
            optimizer.step()

        return iterate

    model = perceptron([784, 200, 10])

    def log_posterior(params: Any, batch: Any) -> Any:
        return -F.cross_entropy(torch.func.functional_call(model, params, batch[0]), batch[1]), torch.zeros(())

    transform = posteriors.sgmcmc.sgnht.build(log_posterior, lr=1e-3, alpha=0.1, temperature=1 / DATA)
    state = transform.init({name: p.detach() for name, p in model.named_parameters()})
    return {
        "SGD": loop(OPTIMIZERS["SGD"]),
        "QSGNHT": loop(OPTIMIZERS["QSGNHT"]),
        "torch-sgld": loop(lambda p: torch_sgld.SGLD(p, lr=1e-3, momentum=0.9, temperature=1 / DATA)),
        "posteriors SGNHT": lambda: transform.update(state, (inputs, labels), inplace=True),
    }


def airfoil_iteration(chains: int | None) -> Callable[[], None]:
    models = [perceptron([5, 16, 16, 16, 16, 2]) for _ in range(chains or 1)]
    model, inputs, targets = qsgmc.Chains(models) if chains else models[0], torch.randn(128, 5), torch.randn(128)
    sampler = qsgmc.QSGNHT(model.parameters(), num_data=1202, prior=Normal(), warmup=200, directions=0, chains=chains)

    def iterate() -> None:
        sampler.zero_grad()
        (len(models) * gaussian_loss(model(inputs), targets)).backward()
        sampler.step()

    for _ in range(202):
        iterate()
    return iterate


def main(argv: Sequence[str] | None = None) -> None:
    bench = Bench("speed", __doc__, argv, has_device=True)
    if bench.device.type != "cpu":
        return speed_on_gpu.run(bench)
    optimizers = dict(OPTIMIZERS)
    if commit := bench["beside"]:
        old = release(bench)
        optimizers[f"QSGNHT at {commit}"] = lambda p: old.QSGNHT(p, num_data=DATA)
        optimizers[f"QSGNHT at {commit}, fused=False"] = lambda p: old.QSGNHT(p, num_data=DATA, fused=False)
    panels, columns = bench.panels(1, len(bench["models"]) + 1, 4.8, 4), {}
    for axes, model in zip(panels, bench.progress(bench["models"]), strict=False):
        widths = model["widths"] * model.get("repeat", 1)
        sizes = [p.numel() for p in perceptron(widths).parameters()]
        steps = {name: step_alone(make, perceptron(widths)) for name, make in optimizers.items()}
        steps |= {
            f"{name}, float64": step_alone(OPTIMIZERS[name], perceptron(widths).double()) for name in ("SGD", "QSGNHT")
        }
        seconds = side_by_side(steps, bench["rounds"], model["calls"])
        ratios = {name: time / seconds["SGD"] for name, time in seconds.items()}
        label = f"{sum(sizes):,} in {len(sizes)} tensors"
        columns[label] = {**ratios, "SGD": f"{1e6 * seconds['SGD']:,.0f} us"}
        bars(axes, ratios, f"step() over SGD's\n{label}")
    rows = [{"optimizer": name} | {label: column[name] for label, column in columns.items()} for name in steps]
    bench.table("step(), as a multiple of SGD with momentum", rows)
    seconds = side_by_side(iterations(), bench["rounds"], bench["iterations"])
    rows = [
        {"method": name, "us": 1e6 * time, "times QSGNHT's": time / seconds["QSGNHT"]} for name, time in seconds.items()
    ]
    bench.table("A whole iteration: 784-200-10, batch 64, no prior", rows)
    bars(panels[-1], {name: 1e3 * time for name, time in seconds.items()}, "A whole iteration, ms")
    seconds = side_by_side(
        {"one": airfoil_iteration(None), "ten": airfoil_iteration(10)}, bench["rounds"], bench["iterations"]
    )
    row = {"one network, us": 1e6 * seconds["one"], "ten Chains, us": 1e6 * seconds["ten"]}
    bench.table(
        "A whole iteration of the airfoil network after warm-up, batch 128",
        [row | {"ratio": seconds["ten"] / seconds["one"]}],
    )
    bench.save_picture()


if __name__ == "__main__":
    main()
