"""Which groups of channels must go for a model to meet a cost."""

import bisect

import numpy as np

from .channels.wiring import Wiring

# A group's prior is weighed by this power of the cost of the layers that it is in. At 1, the first layers starve.
_COST_POWER = 0.25
# The last cut may leave the cost this far below its goal, unless no group is small enough.
_LEAST_SHARE = 0.95


class Budget:
    """Over Slim's units. A unit is one group, or those that a grouped convolution needs in equal numbers."""

    def __init__(self, wiring: Wiring, unit_of: np.ndarray) -> None:
        self._wiring, self.unit_of, self.count = wiring, unit_of, int(unit_of.max()) + 1
        self.is_fixed = np.zeros(self.count, bool)
        self.is_fixed[unit_of[wiring.is_fixed()]] = True
        sides = [groups for product in wiring.products for groups in (product.reads, product.makes)]
        layers = {np.unique(unit_of[groups]).tobytes() for groups in (*wiring.slots.values(), *sides)}
        self._layers = [
            np.frombuffer(each, unit_of.dtype) for each in sorted(layers, key=lambda each: (len(each), each))
        ]
        self._touched = [np.unique(unit_of[np.concatenate([each.reads, each.makes])]) for each in wiring.products]
        self._touched += [np.unique(unit_of[toll.groups]) for toll in wiring.tolls]
        self._whole = wiring.cost(np.ones(wiring.count, bool))

    def share(self, alive: np.ndarray) -> float:
        """Of the whole model's multiply-adds."""
        return self._wiring.cost(alive[self.unit_of]) / max(self._whole, 1)

    def weights(self, alive: np.ndarray) -> np.ndarray:
        found = np.zeros(self.count)
        for units, cost in zip(self._touched, self._wiring.costs(alive[self.unit_of]), strict=True):
            found[units] += cost
        return (np.maximum(found, 1) / max(found.max(), 1)) ** _COST_POWER

    def spared(self, alive: np.ndarray, worth: np.ndarray) -> np.ndarray:
        """The fixed units, and the best of each layer that has none, so that no layer becomes empty."""
        found, worth = self.is_fixed.copy(), np.where(alive, worth, -np.inf)
        for units in self._layers:
            found[units[worth[units].argmax()]] |= not found[units].any()
        return found

    def doomed(self, alive: np.ndarray, worth: np.ndarray, goal: float) -> np.ndarray:
        """The units of least `worth` whose loss brings the share to `goal`, and not far below."""
        candidates = np.flatnonzero(alive & ~self.spared(alive, worth))
        candidates = candidates[np.argsort(worth[candidates], kind="stable")]

        def share_without(units: np.ndarray | list[int]) -> float:
            left = alive.copy()
            left[units] = False
            return self.share(left)

        enough = bisect.bisect_left(range(len(candidates)), True, key=lambda n: share_without(candidates[:n]) <= goal)
        if not enough or share_without(candidates[:enough]) >= _LEAST_SHARE * goal:
            return candidates[:enough]
        chosen = candidates[: enough - 1].tolist()
        for unit in candidates[enough:].tolist():
            if (share := share_without([*chosen, unit])) >= _LEAST_SHARE * goal:
                chosen.append(unit)
                if share <= goal:
                    return np.array(chosen)
        # Only large units are left, such as heads. So one of them goes, and the best of the small ones stay.
        chosen = candidates[:enough].tolist()
        for unit in reversed(chosen[:-1]):
            if share_without(fewer := [each for each in chosen if each != unit]) <= goal:
                chosen = fewer
        return np.array(chosen)
