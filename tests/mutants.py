"""One-line faults that the tests must catch. `python tests/mutants.py [WORD]` tries each in a copy of the source."""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
RULE, COLLECTOR = "langevin/test_rule.py -k 'torch or float64'", "draws/test_collector.py -k 'missing or overwritten'"
# The file, the line as it is and as it is broken, and pytest's arguments.
MUTANTS = {
    "fit: the descent never stops early": (
        "fitting/early_stop.py",
        "_OVERFITTED = 0.5",
        "_OVERFITTED = 0.0",
        "fitting/test_fresh_regression.py -k ridge",
    ),
    "fit: the draws' biases keep their standard units": (
        "fitting/units.py",
        "(mean + sd * bias)",
        "(sd * bias)",
        "fitting/test_fresh_regression.py -k units",
    ),
    "warm-up: the noise counts for half": (
        "langevin/rule.py",
        "injected * settings.noise_weight",
        "injected * settings.noise_weight / 2",
        "langevin/test_warmup.py -k share_of_the_heat",
    ),
    "warm-up: the drift ignores the learned step": (
        "langevin/backends/torch_ops/arithmetic.py",
        "found.steps.mul_(half_step)",
        "half_step * 1",
        "langevin/test_warmup.py -k agree",
    ),
    "warm-up: a missing gradient is skipped": (
        "langevin/snapshot.py",
        'bool(group["temperature"] or group["warmup"])',
        "False",
        "health/test_findings.py -k expert",
    ),
    "triton: chains share their noise": (
        "langevin/backends/triton_gpu/kernels.py",
        "tl.load(head + HEAD.shard) + tl.load(row + ROW.chain)",
        "tl.load(head + HEAD.shard)",
        "langevin/backends/test_triton_gpu.py -k 'steps and chains'",
    ),
    "triton: offsets have 32 bits": (
        "langevin/backends/triton_gpu/values.py",
        "return first, offsets,",
        "return first.to(tl.uint32), offsets,",
        "langevin/backends/test_triton_costs.py -k 64_bits",
    ),
    "triton: half of a chunk goes unchecked": (
        "langevin/backends/triton_gpu/kernels.py",
        "tl.abs(other)",
        "tl.abs(one)",
        "langevin/backends/test_triton_gpu.py -k bad_gradient",
    ),
    "a retry is taken without its check": (
        "hamiltonian/transition.py",
        "proposed | (broke & ~forward)",
        "proposed | ~forward",
        "hamiltonian/test_transition.py -k stay_exact",
    ),
    "a trace drops torch's checks": (
        "inference/engines.py",
        "found.where(tracer.validity(), math.inf)",
        "found",
        "inference/test_sample.py -k 'rejects_only and True'",
    ),
    "rejected points are not checked": (
        "inference/engines.py",
        "for kind, paths in self._recent.items():",
        "for kind, paths in ():",
        "inference/test_traps.py -k only_the_trace",
    ),
    "an index out of range is clamped": (
        "tracing/tape.py",
        "(self >= 0.0) * (self < table.ids.shape[-1])",
        "self >= 0.0",
        "inference/test_traps.py -k 'index and caught'",
    ),
    "one chain's error is caught for all": (
        "inference/log_density.py",
        "self.catches is not Catches.NOTHING",
        "False",
        "inference/test_traps.py -k 'factor and survived'",
    ),
    "a loop's last turn counts rows twice": (
        "tracing/loops.py",
        "self.sub(unshifted, self._row)",
        "INT(0)",
        "tracing/test_densities.py -k loops_over_data",
    ),
    "a Pyro site's moving support lacks its Jacobian": (
        "integrations/pyro_target.py",
        "sum(jacobians, run.log_joint())",
        "run.log_joint()",
        "integrations/test_pyro.py -k rests_on",
    ),
    "no thermostat under a diagonal mass": (
        "langevin/backends/torch_ops/diagonal.py",
        "piece.spread(numbers.thermostat",
        "piece.spread(1.0",
        "langevin/test_distribution.py -k under_a_diagonal",
    ),
    "the kick ignores the last step size": ("langevin/phases.py", "* last_step_size +", "* step_size +", RULE),
    "the coupling ignores the mass": ("langevin/phases.py", "(typical_mass / mass) ** 0.5", "1.0", RULE),
    "the kernel's noise is a tenth too large": (
        "langevin/backends/numba_cpu/kernel.py",
        "        fill_normals(normals, count, block, 0, job.step, key, soon)",
        "        fill_normals(normals, count, block, 0, job.step, key, soon); normals *= f32(1.1)",
        "langevin/test_rule.py -k fused",
    ),
    "batches share one stream": (
        "langevin/backends/torch_ops/mover.py",
        "purpose, self._slots[0].number,",
        "purpose, 0,",
        "langevin/test_distribution.py -k 'noise_of_its_own and cpu'",
    ),
    "pieces share one stream": (
        "langevin/backends/torch_ops/normals.py",
        "self._made += len(self._ready)",
        "pass",
        "langevin/test_distribution.py -k 'noise_of_its_own and cpu'",
    ),
    "kinetic_temperature leaves out num_data": ("health/readout.py", 'group["num_data"])', "1.0)", RULE),
    "a chunk is overwritten": (
        "draws/stores/folder.py",
        "(self.folder, start)).exists():",
        "(self.folder, start)) is None:",
        COLLECTOR,
    ),
    "a seal outlives a write": (
        "draws/changes.py",
        "        and _is_copy_on_write(tensor)\n",
        "",
        "draws/test_frozen.py -k no_write",
    ),
    "memory that an array shares is sealed": (
        "draws/changes.py",
        ' or _holders(tensor) != _holders(torch.empty(1, device="cpu"))',
        "",
        "draws/test_frozen.py -k made_earlier",
    ),
    "a hash ignores the order": (
        "draws/changes.py",
        "(block * multipliers[: len(block)]).sum()",
        "block.sum()",
        "draws/test_frozen.py -k swapped",
    ),
    "a state leaves out a base that has changed since": (
        "draws/frozen.py",
        "recorder.still_has(still, newest)",
        "list(still)",
        "draws/test_frozen.py -k has_changed",
    ),
    "an interrupted write blames another process": (
        "draws/stores/folder.py",
        "start != self._attempted and ",
        "",
        "draws/test_failures.py --slow -k 'None and after'",
    ),
    "a transform runs the live weights": (
        "draws/module_runner.py",
        "self._replaced(dict.fromkeys(self.tensors, object()))",
        "self._replaced({})",
        "draws/test_predict.py -k same_draw",
    ),
    "a missing chunk passes": ("draws/stores/folder.py", "if held < count and", "if False and", COLLECTOR),
    "a gap between chunks passes": ("draws/chunks.py", "if chunk.start != expected:", "if False:", COLLECTOR),
    "the generator has a narrow key": ("common/noise.py", "made.set_state(state)", "pass", "test_noise.py"),
    "the plan misses a new layout": (
        "langevin/snapshot.py",
        '"shape", "dtype",',
        '"shape",',
        "langevin/test_plan.py -k kept",
    ),
    "a subclass is taken for its parent": (
        "priors.py",
        "kind.__module__ == __name__",
        "True",
        "test_priors.py -k qhmc",
    ),
    "pruning: biases get the prior": (
        "langevin/phases.py",
        "if feels_prior else {}",
        "",
        "pruning/test_sparsify.py -k arithmetic",
    ),
    "pruning: a constant outlives a write": (
        "pruning/channels/watch.py",
        "writes != self._writes[storage_of(tensor)]",
        "False",
        "pruning -k another_view",
    ),
    "pruning: a resume forgets the dead channels": (
        "pruning/slim.py",
        'self._alive = state["alive"].cpu().numpy().astype(bool)',
        "pass",
        "pruning/test_slim.py -k 'resumes or stored'",
    ),
    "pruning: a resume forgets the streaks": (
        "pruning/strength.py",
        "mine.copy_(theirs)",
        "mine",
        "pruning -k resumes",
    ),
    "pruning: a constant is folded into padding": (
        "pruning/channels/rules.py",
        "return bool((counts and torch.as_tensor(padding).any()) or",
        "return bool(False or",
        "pruning -k edges",
    ),
    "pruning: a copy shares its class": (
        "pruning/survivors.py",
        "    if parametrize.is_parametrized(module):",
        "    if False:",
        "pruning -k copy",
    ),
    "pruning: small weights count as 0": (
        "pruning/needs.py",
        "weights.ne(0).any(3)",
        "weights.abs().gt(1e-4).any(3)",
        "pruning -k tiny_weight",
    ),
    "pruning: the count is of all chains": (
        "pruning/strength.py",
        ' / (groups[0]["chains"] or 1)',
        "",
        "pruning -k one_chain",
    ),
    "an earlier chunk gives its first draw": (
        "draws/file_chunks.py",
        "[:, -1:]",
        "[:, :1]",
        "draws/test_small_draws.py -k comes_to_rest",
    ),
    "predict keeps a resting tensor of another chunk": (
        "draws/predict.py",
        " or held[0] is not draws",
        "",
        "draws/test_predict.py -k rests_at_another",
    ),
    "a breakdown is not reversible": (
        "hamiltonian/transition.py",
        "high - low <",
        "high - start.total <",
        "hamiltonian/test_transition.py -k whichever_way",
    ),
    "the path back from a retry meets a wall": (
        "hamiltonian/transition.py",
        "now.trial > 0",
        "now.level > 0",
        "hamiltonian/test_transition.py -k both_of_its_ends",
    ),
    "warm-up: the clip ignores a raised temperature": (
        "langevin/phases.py",
        "max(tau, tuned_tau)",
        "tuned_tau",
        "langevin/test_warmup.py -k raised",
    ),
    "settings are kept into the next path": (
        "langevin/table.py",
        'step - phase + group["path_length"]',
        'step + group["path_length"]',
        "langevin/test_plan.py -k settings_that_are_kept",
    ),
    "a checkpoint holds views of the table": (
        "langevin/state.py",
        "_cloned(value) if key in names",
        "value if key in names",
        "langevin/test_plan.py -k was_read",
    ),
    "basis: the move is not rotated back": (
        "langevin/basis/kronecker.py",
        "write(self._basis.unrotate(array))",
        "write(self._basis.rotate(array))",
        "langevin/basis/test_posteriors.py -k 'six_columns and QSGNHT-options0'",
    ),
    "basis: a long side goes on learning": (
        "langevin/basis/kronecker.py",
        "columns <= _THIN * rows",
        "True",
        "langevin/basis/test_posteriors.py -k trap",
    ),
    "basis: a vector descends by one lr a step": (
        "langevin/basis/kronecker.py",
        "array.mul_(self._basis.columns.speedup)",
        "pass",
        "health/test_findings.py -k 'expert and warm'",
    ),
    "basis: the first axes are the pivots": (
        "langevin/basis/sides.py",
        ".argsort(dim=1, descending=True)",
        ".mul(0).argsort(dim=1, stable=True)",
        "langevin/basis/test_sides.py -k units",
    ),
    "a learned scale is tempered": (
        "langevin/phases.py",
        '"prior_scale": tau_of(group)',
        '"prior_scale": 1 / group["num_data"]',
        "test_learned_scale.py -k force_on_each",
    ),
    "the worst direction is scored on the kicks that chose it": (
        "health/direction.py",
        "(kicks * self._direction)",
        "(kicks * F.normalize(kicks - self._previous, dim=1) * (-1) ** len(along))",
        "health/test_findings.py -k even_noise",
    ),
    "a late tensor gets no warm-up": (
        "langevin/warmup.py",
        '2 * group["warmed"] > descent_steps(group)',
        "False",
        "langevin/basis/test_drop_in.py -k unfrozen",
    ),
    "predict weighs all outputs alike": (
        "draws/verdict.py",
        "sds / sds.sum()",
        "np.full(len(sds), 1 / len(sds))",
        "draws/test_verdict.py -k hardly",
    ),
    "the descent's lr never grows": (
        "langevin/rule.py",
        "move * exp(at_least(growth - _IDLE_GROWTH, _NO_GROWTH))",
        "move",
        "langevin/test_warmup.py -k steady_gradient",
    ),
    "a spread that shrinks passes": (
        "draws/verdict.py",
        "growth = abs(",
        "growth = (",
        "draws/test_verdict.py -k drift",
    ),
    "a resume forgets max_samples": (
        "draws/stores/memory.py",
        "limit or count)), limit)",
        "limit or count)))",
        "draws/test_collector.py -k in_memory_after",
    ),
    "pruning: channels are not weighed by their cost": (
        "pruning/slim.py",
        "1e-300)) / prices",
        "1e-300))",
        "pruning/test_slim.py -k like_units",
    ),
    "a Pyro site's Jacobians are averaged": (
        "integrations/pyro_target.py",
        "_FREE], value).sum())",
        "_FREE], value).mean())",
        "integrations/test_pyro.py -k jacobian_of_its_own",
    ),
    "basis: the moments forget at another rate": (
        "langevin/basis/kronecker.py",
        "rate /= _LONGER_MEMORY",
        "pass",
        "langevin/basis/test_drop_in.py -k forgets",
    ),
    "the cap does not follow a learned scale": (
        "langevin/prior_force.py",
        "is_due and is_learned",
        "False",
        "test_learned_scale.py -k cap_follows",
    ),
    "fit: each example counts double": (
        "fitting/energy.py",
        "(batches * shares / self.observations)",
        "(2 * batches * shares / self.observations)",
        "fitting/test_known_answers.py -k 'logistic and function'",
    ),
    "fit: only the predictions must mix": (
        "fitting/chain.py",
        "min(evidence.ess, self._ess_of_weights())",
        "evidence.ess",
        "fitting/test_known_answers.py -k weights_have_not",
    ),
    "fit: ignored labels are counted": (
        "fitting/classification.py",
        "return len(labels)",
        "return targets.numel()",
        "fitting/test_fit.py -k are_counted",
    ),
    "fit: augmented rows are kept": (
        "fitting/examples.py",
        "if not self.repeats:",
        "if False:",
        "fitting/test_fit.py -k augmented",
    ),
    "fit: a resumed run starts its epoch again": (
        "fitting/examples.py",
        "divmod(start, self.batches)",
        "0, 0",
        "fitting/test_resuming.py -k bit_for_bit",
    ),
    "fit: a saved posterior forgets its calibration": (
        "fitting/posterior.py",
        "Calibration(*stored.calibration)",
        "Calibration()",
        "fitting/test_posterior.py -k refuses_another",
    ),
    "refit: the bias is left as it was": (
        "pruning/refit/refitter.py",
        "(moments.mean_lack - moments.mean @ (best - start))",
        "(0 * moments.mean_lack)",
        "pruning/test_refit.py -k takes_up",
    ),
    "refit: padding counts": (
        "pruning/refit/sensitivity.py",
        "found *= mask[..., None].ne(0)",
        "pass",
        "pruning/test_refit.py -k padded",
    ),
    "refit: a config keeps its old widths": (
        "pruning/configs.py",
        "knob.turn(host.config, share)",
        "pass",
        "pruning/test_hugging_face.py -k 'true_config and GPT'",
    ),
    "smc: a jump ignores its proposal's density": (
        "inference/smc/jumps.py",
        " + self._log_densities(at.position[rows]).logsumexp(1)",
        "",
        "inference/test_smc.py -k normal_mean",
    ),
    "smc: correlations start from torch's own draws": (
        "inference/smc/models.py",
        "_with_true_draws(prior).sample",
        "prior.sample",
        "integrations/test_pyro_models.py -k correlations",
    ),
    "health: a collapse is also told to warm up for longer": (
        "health/findings.py",
        "return causes or list(",
        "return causes + list(",
        "health/test_causes.py -k not_told",
    ),
    "smc: weights are dropped between resamplings": (
        "inference/smc/run.py",
        "log_weights + (power - density.power)",
        "(power - density.power)",
        "inference/test_smc.py -k normal_mean",
    ),
    "pyro: a plate is averaged": (
        "integrations/enumeration.py",
        "values.sum(axis, keepdim=True) if",
        "values.mean(axis, keepdim=True) if",
        "integrations/test_pyro_models.py -k summed_out",
    ),
}


def is_caught(file, line, broken, arguments):
    with tempfile.TemporaryDirectory() as folder:
        path = shutil.copytree(ROOT / "src" / "qsgmc", Path(folder, "qsgmc")) / file
        source = path.read_text(encoding="utf-8")
        assert source.count(line) == 1, f"{file} no longer has exactly one {line!r}"
        path.write_text(source.replace(line, broken), encoding="utf-8")
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-xq",
            "--slow",
            "-p",
            "no:cacheprovider",
            *shlex.split(f"tests/{arguments}"),
        ]
        done = subprocess.run(
            command, cwd=ROOT, env={**os.environ, "PYTHONPATH": folder}, capture_output=True, text=True
        )
    return done.returncode == 1 and "FAILED" in done.stdout


if __name__ == "__main__":
    missed = 0
    for name, mutant in MUTANTS.items():
        if all(word in name for word in sys.argv[1:]):
            missed += not (caught := is_caught(*mutant))
            print("caught" if caught else "MISSED", name, flush=True)
    sys.exit(missed)
