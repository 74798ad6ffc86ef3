"""One run of a peer's SMC, in a process of its own: `python evidence_peers.py PEER TARGET PARTICLES SEED`.

It prints the log evidence, the worst error of a mode's weight, and the seconds after its imports, with all compiling.
"""

import json
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from evidence_targets import TARGETS, Known

Run = Callable[[Known, int, int], tuple[float, np.ndarray]]


def blackjax_smc() -> Run:
    """With HMC moves, whose diagonal mass comes from the particles and whose step follows the acceptance."""
    import blackjax
    import jax
    import jax.numpy as jnp
    from blackjax.smc import extend_params, resampling

    jax.config.update("jax_enable_x64", True)

    def run(known: Known, count: int, seed: int) -> tuple[float, np.ndarray]:
        def values(free: Any) -> Any:
            return jax.scipy.stats.norm.cdf(free) if known.sd is None else known.sd * free

        @jax.jit
        def step(key: Any, state: Any, step_size: Any) -> Any:
            options = {
                "step_size": step_size,
                "inverse_mass_matrix": state.particles.var(0),
                "num_integration_steps": 10,
            }
            smc = blackjax.adaptive_tempered_smc(
                lambda free: -free @ free / 2,
                lambda free: known.log_likelihood(jnp, values(free)),
                blackjax.hmc.build_kernel(),
                blackjax.hmc.init,
                extend_params(options),
                resampling.systematic,
                0.8,
                num_mcmc_steps=5,
            )
            state, info = smc.step(key, state)
            return (
                state,
                info.log_likelihood_increment,
                step_size * jnp.exp(2 * (info.update_info.acceptance_rate.mean() - 0.7)),
            )

        key, first = jax.random.split(jax.random.key(seed))
        state = blackjax.smc.tempered.init(jax.random.normal(first, (count, known.size)))
        state, total, step_size = jax.tree.map(lambda each: jnp.asarray(each, float), (state, 0.0, 0.2))
        while state.tempering_param < 1:
            key, now = jax.random.split(key)
            state, increment, step_size = step(now, state, step_size)
            total += increment
        chosen = resampling.systematic(key, state.weights, count)
        return float(total), np.array(values(state.particles[chosen]))

    return run


def pymc_smc() -> Run:
    import pymc
    import pytensor.tensor

    def run(known: Known, count: int, seed: int) -> tuple[float, np.ndarray]:
        with pymc.Model():
            x = (
                pymc.Uniform("x", 0, 1, shape=known.size)
                if known.sd is None
                else pymc.Normal("x", 0, known.sd, shape=known.size)
            )
            pymc.Potential("likelihood", known.log_likelihood(pytensor.tensor, x))
            found = pymc.sample_smc(
                count // 4, chains=4, cores=1, random_seed=seed, progressbar=False, compute_convergence_checks=False
            )
        stats = found.sample_stats["log_marginal_likelihood"].values
        each = [value for chain in stats.ravel() for value in np.ravel(chain) if math.isfinite(value)]
        return float(np.mean(each)), found.posterior["x"].values.reshape(-1, known.size)

    return run


def poco_mc() -> Run:
    import pocomc
    from scipy import stats

    def run(known: Known, count: int, seed: int) -> tuple[float, np.ndarray]:
        prior = pocomc.Prior([stats.uniform() if known.sd is None else stats.norm(0, known.sd)] * known.size)
        sampler = pocomc.Sampler(prior, lambda x: known.log_likelihood(np, x), vectorize=True, random_state=seed)
        sampler.run(n_total=count, n_evidence=count, progress=False)
        return float(sampler.evidence()[0]), sampler.posterior(resample=True)[0]

    return run


def qsgmc_smc() -> Run:
    import torch

    import qsgmc

    def run(known: Known, count: int, seed: int) -> tuple[float, np.ndarray]:
        zeros = torch.zeros(known.size, dtype=torch.float64)
        prior = (
            torch.distributions.Uniform(zeros, 1) if known.sd is None else torch.distributions.Normal(zeros, known.sd)
        )
        found = qsgmc.sample_smc(
            lambda v: known.log_likelihood(torch, v["x"]), {"x": prior}, draws=count // 4, seed=seed, progress=False
        )
        return found.stats["log_evidence"].mean().item(), found["x"].flatten(0, 1).numpy()

    return run


PEERS = {"qsgmc": qsgmc_smc, "BlackJAX": blackjax_smc, "PyMC": pymc_smc, "pocoMC": poco_mc}

if __name__ == "__main__":
    peer, known, (count, seed) = PEERS[sys.argv[1]](), TARGETS[sys.argv[2]], map(int, sys.argv[3:])
    start = time.perf_counter()
    log_evidence, draws = peer(known, count, seed)
    found = {"error": log_evidence - known.log_evidence, "weight": known.weight_error(draws)}
    print(json.dumps(found | {"seconds": time.perf_counter() - start}))
