"""The warnings of a minibatch chain. They are worked out every 100 steps, and are not part of its state."""

import math
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np

from ..common.group import Group
from ..langevin import phases, warmup
from ..langevin.basis.blocks import directions_in
from ..langevin.rule import Numbers
from ..langevin.slots import Describe
from .causes import Causes
from .direction import DirectionSearch
from .members import Finding
from .probe import Probe, Reading
from .readout import WORK_SCATTER, Readout

# A sign that shows at this many checks in a row is not just the burn-in.
_STRIKES = 3
# How far above the allowed heat is well above it. It leaves room for the error of 100 steps, at the worst of 48 values.
_WELL_ABOVE = 2.2
# The same for the worst direction. No basis for a layer can spread the noise of a few hard examples, so a network that
# has one is allowed more.
_FAR_ABOVE, _FAR_ABOVE_IN_A_BASIS = 8.0, 20.0
# An lr that still falls is named below this share of its peak, and one that has come to rest below this.
_DECAYED, _STOPPED = 0.25, 1e-3
# The share of its bound at which a thermostat counts as being there.
_AT_BOUND = 0.98
# In a fall, work drives the allowance this low while noise brings under this share of its aim. That is no chance.
_FULL_BRAKE, _QUIET = 0.02, 0.2
# The checks after which the probe runs, counted from the start of sampling. Later it runs after every 32nd.
_FIRST_PROBES = (1, 4, 16)

# Gives the largest of each number over all shards, so that all ranks probe at the same steps, and report alike.
Agree = Callable[[list[float]], list[float]]


class Health:
    def __init__(self) -> None:
        self._strikes: Counter[tuple[str, int]] = Counter()
        self._checks = 0
        self._peak_lrs: dict[int, float] = {}
        self._last_lrs: dict[int, float] = {}
        self.causes, self.cycles, self._knows_cause = Causes(), False, False
        self.probe: Probe | None = None
        # The probe's last mean heat for each tensor.
        self.probed: dict[int, float] = {}
        # Its last heat in the worst direction, for each chain.
        self.peak: list[float] | None = None
        self._search = DirectionSearch()

    def _persists(self, topic: str, number: int, sign: bool) -> bool:
        self._strikes[topic, number] = self._strikes[topic, number] + 1 if sign else 0
        return self._strikes[topic, number] >= _STRIKES

    def note_lrs(self, groups: list[Group]) -> None:
        for index, group in enumerate(groups):
            if group["temperature"]:
                self._peak_lrs[index] = max(self._peak_lrs.get(index, 0.0), group["lr"], group["warm_lr"])

    def check(
        self, groups: list[Group], read: Callable[[], Readout], agree: Agree, warned: set[str], describe: Describe
    ) -> Iterator[Finding]:
        """Waits for an accelerator."""
        sampling = [group for group in groups if group["temperature"] and warmup.is_over(group)]
        self._checks = self._checks + 1 if sampling else 0
        causes = self.causes.check(groups, describe)
        # The advice on noise would lead astray where its cause is known.
        self._knows_cause |= bool(causes)
        yield from causes
        probe, self.probe, looks_again = self.probe, None, False
        if probe is not None and sampling:
            finding = self._read(probe, sampling, agree, describe)
            if self._persists("noise", 0, finding is not None) and finding is not None:
                yield from () if self._knows_cause else (finding,)
            else:
                looks_again = finding is not None and "noise" not in warned
        if sampling and (looks_again or self._checks in _FIRST_PROBES or self._checks % 32 == 0):
            # In a network, some hard example is always loud for a while. Only a direction that stays loud gets hot.
            self._search.holds = looks_again
            self.probe = Probe(self._search, sum(p.numel() for group in sampling for p in group["params"]))
        yield from self._stopped(groups)
        if "thermostat_mass" in groups[0] and "noise" not in warned and not self._knows_cause:
            yield from self._at_bound(read(), describe)

    def judge_warmup(self, groups: list[Group], readout: Readout, describe: Describe) -> list[Finding]:
        """Once a warm-up has ended. In a collapse the loss falls too, but a longer warm-up is no cure for it."""
        causes = self.causes.check_descent(groups, describe)
        self._knows_cause |= bool(causes)
        return causes or list(_ended_too_soon(readout, describe))

    def _read(self, probe: Probe, groups: list[Group], agree: Agree, describe: Describe) -> Finding | None:
        """What would be said if this probe's noise were to last."""
        readings, found = probe.read(), self._search.read()
        self.probed.update({reading.number: reading.mean for reading in readings})
        loud = [reading for reading in readings if _judged_heat(reading) > _WELL_ABOVE * warmup.odds(reading.group)]
        peak = [-1.0] * (groups[0]["chains"] or 1)
        if found is not None:  # some direction is as loud as the loudest tensor's mean
            peak = found.clamp_min(max((reading.mean for reading in readings), default=0.0)).tolist()
        loudest, *peak = agree([max(map(_judged_heat, loud), default=0.0), *peak])
        self.peak = peak if peak[0] >= 0 else self.peak
        most_lenient = max(groups, key=_most_peak)
        if loud:
            worst = max(loud, key=_judged_heat)
            return _too_noisy(describe(worst.number), worst.group, _judged_heat(worst))
        if loudest:
            return _too_noisy("another rank's shard", most_lenient, loudest)
        heat = float(np.median(peak))
        return _too_peaked(most_lenient, heat) if heat > _most_peak(most_lenient) else None

    def _stopped(self, groups: list[Group]) -> Iterator[Finding]:
        self.note_lrs(groups)
        for index, group in enumerate(groups):
            lr, peak, is_warm = group["lr"], self._peak_lrs.get(index, 0.0), group["temperature"] > 0
            decays = is_warm and not self.cycles and lr < self._last_lrs.get(index, 0.0)
            self._last_lrs[index] = lr
            has_stopped = self._persists("stopped", index, is_warm and 0 < lr < _STOPPED * peak)
            if (self._persists("decays", index, decays) and lr < _DECAYED * peak) or has_stopped:
                message = (
                    f"A scheduler is bringing the chain to a stop: lr has fallen from {peak:.3g} to {lr:.3g}. The "
                    "steps shrink with it, until the chain has all but stopped moving and its draws repeat one point. "
                    "Use no scheduler that decays, nor ReduceLROnPlateau. Keep lr constant, or use "
                    "qsgmc.schedules.Cyclical."
                )
                yield "stopped", message

    def _at_bound(self, readout: Readout, describe: Describe) -> Iterator[Finding]:
        highest = readout.numbers.thermostat.max(0).tolist()
        for number, (_, group) in enumerate(readout.members):
            bounds = (phases.SAMPLING if group["warmup"] else phases.PLAIN).thermostat_bounds(group)
            at_bound = bool(group["temperature"] and bounds and highest[number] > _AT_BOUND * bounds[1])
            if self._persists("thermostat", number, at_bound and warmup.odds(group) < highest[number] - 1):
                yield _too_noisy(describe(number), group, highest[number] - 1)


def _ended_too_soon(readout: Readout, describe: Describe) -> Iterator[Finding]:
    for number, (parameter, group) in enumerate(readout.members):
        if not 0 < group["warmup"] <= group["warmed"] or not parameter.numel():
            continue
        if group["warmup"] < warmup.SHORTEST:
            message = (
                f"warmup={group['warmup']} is too short to tune the sampler, so the draws may be far from the "
                f"posterior. Use at least {warmup.SHORTEST} steps, and twice what Adam needs to fit the model."
            )
            yield "short", message
        elif _is_falling(
            group,
            Numbers(*(column[:, number] for column in readout.numbers)),
            parameter.numel() // (group["chains"] or 1),
        ):
            message = (
                f"Warm-up ended while the loss was still falling fast along {describe(number)}, so the draws "
                "are not yet from the posterior. Use a longer warmup. Standardise any input whose values run into the "
                "thousands. If the batches come in a sorted order, shuffle them."
            )
            yield "falling", message


def _judged_heat(reading: Reading) -> float:
    # After a warm-up every value has its own step, and one that is loud for a while soon gets a shorter one.
    return reading.mean if reading.group["warmup"] else reading.loudest


def _most_peak(group: Group) -> float:
    return warmup.odds(group) * (_FAR_ABOVE_IN_A_BASIS if directions_in(group) else _FAR_ABOVE)


def _too_noisy(parameter: str, group: Group, heat: float) -> Finding:
    cure = "a longer warmup and shuffled batches" if group["warmup"] else "warmup=, which tunes the step to the noise"
    return "noise", (
        f"Minibatch noise supplies {heat / (1 + heat):.0%} or more of the heat in parts of {parameter}, well above "
        f"noise_share={group['noise_share']:g}. The draws are then too wide in some directions and too narrow in "
        f"others, and too narrow under shuffled epochs. Use {cure}; or a lower lr or a larger batch. If the loss is "
        "still falling, burn in for longer. To accept the error, raise noise_share."
    )


def _too_peaked(group: Group, heat: float) -> Finding:
    if not group["warmup"]:
        cure = "Use warmup=, which learns a mass for such directions"
    elif not group["directions"]:
        cure = "Use directions above 0, so that the mass learns such directions"
    elif not directions_in(group):
        cure = "Under a mask, a sparse prior or a mass for each value the learned mass is diagonal, so whiten them"
    else:
        cure = "Use a longer warmup, more directions or a larger batch, or lower lr after the warm-up"
    return "noise", (
        f"Minibatch noise supplies {heat / (1 + heat):.0%} of the heat in the worst direction (peak_noise_share), far "
        f"above noise_share={group['noise_share']:g}. The draws are then too wide along it, and too narrow along "
        f"others. Correlated inputs cause this. {cure}."
    )


def _is_falling(group: Group, numbers: Numbers, size: int) -> bool:
    if "momentum" not in group:  # at equilibrium, noise or curvature changes a gradient by much more than this
        return bool(((numbers.load > 0.1) & (numbers.heat < 0.02 * phases.aim(group) * numbers.load)).any())
    is_braked = (numbers.allowance < _FULL_BRAKE) & (numbers.heat < _QUIET * phases.aim(group))
    scatter = np.where(is_braked, 0, WORK_SCATTER / math.sqrt(size))
    return bool((numbers.work > 1 + 2 * warmup.odds(group) + scatter).any())
