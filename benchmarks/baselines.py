"""The paper's methods and baselines, from qsgmc's public API, and the peers' NUTS."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import qsgmc

Energy = Callable[[Tensor], Tensor]
# Called before each path with its number and the sampler's group. False discards that path's draw.
Control = Callable[[int, dict[str, Any]], bool]


def run_qhmc(
    energy: Energy, start: Tensor, paths: int, mass: Any, control: Control | None = None, **options: Any
) -> Tensor:
    """Algorithm 2 at the paper's lr 0.03 and 5 steps, from `start` of shape (chain, value).

    Draws are (chain, draw, value).
    A fixed `mass` is HMC, and a fixed matrix is the paper's constant-metric RMHMC.
    """
    x = start.clone().requires_grad_()
    sampler = qsgmc.QHMC([x], **{"mass": mass, "chains": len(x), "reparametrize": False, **options})

    def closure() -> Tensor:
        losses = energy(x)
        losses.sum().backward()
        return losses

    draws = []
    for path in range(paths):
        wanted = control is None or control(path, sampler.param_groups[0])
        sampler.step(closure)
        if wanted:
            draws.append(x.detach().clone())
    return torch.stack(draws, 1)


def randomised(mean_step: float = 0.03) -> Control:
    """Randomised HMC: the duration of a path is exponential."""

    def control(path: int, group: dict[str, Any]) -> bool:
        group["lr"] = mean_step * torch.empty(()).exponential_().item()
        return True

    return control


def tempered(path: int, group: dict[str, Any]) -> bool:
    """The paper's tempered HMC: of every 30 paths the first is at temperature 25, and the last 20 are draws."""
    group["temperature"] = 25.0 if path % 30 == 0 else 1.0
    return path % 30 >= 10


class NutsRun(NamedTuple):
    # By name, as (chain, draw, ...).
    draws: dict[str, np.ndarray]
    seconds: float
    # After warm-up.
    gradients: int
    compile_seconds: float = 0.0


def pyro_nuts(
    energy: Callable[[dict[str, Tensor]], Tensor], init: dict[str, Tensor], warmup: int, draws: int, **options: Any
) -> NutsRun:
    """One chain of Pyro's NUTS, by default with a dense mass."""
    from pyro.infer import MCMC, NUTS

    calls = {"all": 0, "Warmup": 0}

    def counted(values: dict[str, Tensor]) -> Tensor:
        calls["all"] += 1
        return energy(values)

    def note(kernel: Any, values: Any, stage: str, index: int) -> None:
        calls[stage] = calls["all"]

    kernel = NUTS(potential_fn=counted, **{"full_mass": True, **options})
    start = time.perf_counter()
    chain = MCMC(
        kernel,
        draws,
        warmup,
        initial_params={k: v.clone() for k, v in init.items()},
        hook_fn=note,
        disable_progbar=True,
    )
    chain.run()
    found = {name: values.numpy() for name, values in chain.get_samples(group_by_chain=True).items()}
    return NutsRun(found, time.perf_counter() - start, calls["all"] - calls["Warmup"])


def blackjax_nuts(
    log_density: Callable[[Any], Any], init: dict[str, Any], chains: int, warmup: int, draws: int, is_dense: bool = True
) -> NutsRun:
    """BlackJAX's NUTS with its window adaptation, compiled as a whole. JAX's devices share out the chains."""
    import blackjax
    import jax

    def chain(key: Any) -> Any:
        first, second = jax.random.split(key)
        adaptation = blackjax.window_adaptation(blackjax.nuts, log_density, is_mass_matrix_diagonal=not is_dense)
        (state, tuned), _ = adaptation.run(first, init, num_steps=warmup)
        kernel = blackjax.nuts(log_density, **tuned)

        def step(state: Any, key: Any) -> Any:
            state, info = kernel.step(key, state)
            return state, (state.position, info.num_integration_steps)

        return jax.lax.scan(step, state, jax.random.split(second, draws))[1]

    keys = jax.random.split(jax.random.key(0), chains)
    whole = jax.vmap(chain)
    if jax.device_count() > 1:
        mesh, split = jax.sharding.Mesh(jax.devices(), ["chain"]), jax.sharding.PartitionSpec("chain")
        whole = jax.shard_map(whole, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    start = time.perf_counter()
    compiled = jax.jit(whole).lower(keys).compile()
    ready = time.perf_counter()
    found, steps = jax.block_until_ready(compiled(keys))
    seconds = time.perf_counter() - ready
    return NutsRun({name: np.array(values) for name, values in found.items()}, seconds, int(steps.sum()), ready - start)
