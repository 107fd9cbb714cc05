"""Which settings are the same but for rounding, and how to find one among many."""

import math
from collections import defaultdict
from typing import Generic, TypeVar

import numpy as np

from botorch_hetgp.campaign.store.records import Setting
from botorch_hetgp.space.region import Region

# Two settings are the same within this share of the box, which allows for float32 and for six
# printed digits; but never across this share of a step.
_MATCH, _MATCH_IN_STEPS = 1e-5, 0.25

T = TypeVar("T")


class Tolerance:
    """For the settings of a region, and any beyond it."""

    def __init__(self, region: Region) -> None:
        steps = region.grid.step.where(region.grid.stepped, math.inf)
        parts = region.width, region.kinds.is_log(steps), steps
        self._width, self._log, self._steps = (part.cpu().numpy() for part in parts)
        # Weights without simple ratios, so that the settings of a grid seldom share a bucket.
        weights = np.random.default_rng(0).uniform(1, 2, len(steps))
        self._weights = weights / weights.sum() / self._width / (2 * _MATCH)

    def gap(self, x: Setting, other: Setting) -> float:
        """The largest share of an input's range between two settings."""
        units = np.where(self._log, self._width * x, self._width)
        return float((np.abs(np.subtract(other, x)) / units).max())

    def is_same(self, x: Setting, other: Setting) -> bool:
        """Whether they differ only by rounding."""
        if x == other:
            return True
        within_steps = (np.abs(np.subtract(other, x)) <= _MATCH_IN_STEPS * self._steps).all()
        return bool(within_steps) and self.gap(x, other) <= _MATCH

    def bucket(self, x: Setting) -> int:
        """A number that differs by at most one between settings that are the same."""
        return math.floor(np.log(x, np.array(x, float), where=self._log) @ self._weights)


class BySetting(Generic[T]):
    """Items that are filed under settings, and found in constant time."""

    def __init__(self, tolerance: Tolerance) -> None:
        self._tolerance = tolerance
        self._buckets: dict[int, dict[tuple[float, ...], list[T]]] = defaultdict(dict)

    def add(self, x: Setting, item: T) -> None:
        """File one more."""
        self._buckets[self._tolerance.bucket(x)].setdefault(tuple(x), []).append(item)

    def at(self, x: Setting) -> list[T]:
        """Those at the same setting as `x`: the nearest first, and else in the order of filing."""
        tolerance, own = self._tolerance, self._tolerance.bucket(x)
        near = [pair for k in (own - 1, own, own + 1) for pair in self._buckets.get(k, {}).items()]
        same = [(list(key), items) for key, items in near if tolerance.is_same(x, list(key))]
        same.sort(key=lambda pair: len(same) > 1 and tolerance.gap(x, pair[0]))
        return [item for _, items in same for item in items]
