"""Which groups of channels must go for a model to meet a cost."""

import bisect
import functools

import numpy as np

from .channels.ledger import components
from .channels.wiring import Wiring
from .widths import Ladder, WidthRules, ladders_of

# The last cut may leave the cost this far below its goal, unless no group is small enough.
_LEAST_SHARE = 0.95


class Budget:
    """Over units. A unit is one group, or those that a grouped convolution needs in equal numbers."""

    _rules = WidthRules()

    def __init__(self, wiring: Wiring, rules: WidthRules) -> None:
        ties = []
        for product in wiring.products:
            for groups in (product.reads, product.makes) if product.blocks > 1 else ():
                blocks = groups.reshape(product.blocks, -1)
                ties.append(np.stack(np.broadcast_arrays(blocks[:1], blocks), -1).reshape(-1, 2))
        self._wiring, self._rules, self.unit_of = wiring, rules, components(wiring.count, ties)
        self.count = int(self.unit_of.max()) + 1
        self.is_fixed = self.units(wiring.is_fixed())
        self._whole = wiring.cost(np.ones(wiring.count, bool))

    @functools.cached_property
    def _ladders(self) -> list[Ladder]:
        return ladders_of(self._wiring, self.unit_of, self.is_fixed, self._rules)

    def forget_weights(self) -> None:
        """They keep a copy of the model in memory."""
        for product in self._wiring.products:
            product.weights = product.weights.to("meta")

    def units(self, groups: np.ndarray) -> np.ndarray:
        """Those that hold any of these groups."""
        return np.bincount(self.unit_of, groups, self.count) > 0

    def share(self, alive: np.ndarray) -> float:
        """Of the whole model's multiply-adds."""
        return self._wiring.cost(alive[self.unit_of]) / max(self._whole, 1)

    def prices(self, alive: np.ndarray) -> np.ndarray:
        """The multiply-adds that each unit takes, beside those alive."""
        found, live = np.zeros(self._wiring.count), alive[self.unit_of]
        for product in self._wiring.products:
            for own, others in ((product.reads, product.makes), (product.makes, product.reads)):
                np.add.at(found, own, product.work * live[others].sum() / product.blocks)
        for toll in self._wiring.tolls:
            np.add.at(found, toll.groups, toll.work)
        return np.maximum(np.bincount(self.unit_of, found, self.count), 1)

    def layer_means(self, alive: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For each unit, the mean over the live ones of its layer."""
        found = values.copy()
        for units, _ in self._ladders:
            found[units] = (values * alive)[units].sum() / max(alive[units].sum(), 1)
        return found

    def narrowed(self, share: float) -> np.ndarray:
        """Some random units, so that each layer has about this share of its width, or the least that it may."""
        alive, generator = np.ones(self.count, bool), np.random.default_rng(0)
        for units, counts in self._ladders:
            count = max(counts[counts <= share * units.shape[1]], default=counts[0])
            alive[generator.permuted(units, axis=1)[:, count:]] = False
        return alive

    def widened(self, alive: np.ndarray) -> np.ndarray:
        """With as few more as give each layer a width that it may have."""
        found = np.ones(self.count, bool)
        for units, counts in self._ladders:
            ranked = np.take_along_axis(units, np.argsort(~alive[units], kind="stable"), 1)
            found[ranked[:, min(counts[counts >= alive[units].sum(1).max()], default=units.shape[1]) :]] = False
        return found

    def doomed(self, alive: np.ndarray, worth: np.ndarray, goal: float) -> np.ndarray:
        """The units of least `worth` whose loss brings the share to `goal`, and not far below."""
        worth, rungs, steps = np.where(alive, worth, -np.inf), [], []
        for number, (units, counts) in enumerate(self._ladders):
            ranked = np.take_along_axis(units, np.argsort(-worth[units], kind="stable"), 1)
            counts = counts[counts <= alive[units].sum(1).min()]
            rungs.append((ranked, counts[::-1]))
            totals = np.append(0, worth[ranked[:, : counts[-1]]].mean(0).cumsum())[counts]
            steps += [(mean, number) for mean in (np.diff(totals) / np.diff(counts)).tolist()]
        # Each entry takes one ladder a rung down.
        line = np.array([number for _, number in sorted(steps)], int)

        def after(taken: np.ndarray) -> np.ndarray:
            left = alive.copy()
            for (ranked, counts), rung in zip(rungs, np.bincount(taken, minlength=len(rungs)), strict=True):
                left[ranked[:, counts[rung] :]] = False
            return left

        def enough(taken: np.ndarray, line: np.ndarray) -> np.ndarray:
            def meets(count: int) -> bool:
                return self.share(after(np.append(taken, line[:count]))) <= goal

            return np.append(taken, line[: bisect.bisect_left(range(len(line)), True, key=meets)])

        taken = enough(line[:0], line)
        if len(taken) and self.share(after(taken)) < _LEAST_SHARE * goal:
            # The last step was a large one, such as a head. Either other layers make up for it, or they get some back.
            is_large = taken == taken[-1]
            others = line[line != taken[-1]]
            choices = [enough(taken[is_large], others), enough(taken[is_large][1:], others)]
            shares = [self.share(after(choice)) for choice in choices]
            taken = choices[shares[1] <= goal and shares[0] < min(_LEAST_SHARE * goal, shares[1])]
        return np.flatnonzero(alive & ~after(taken))
