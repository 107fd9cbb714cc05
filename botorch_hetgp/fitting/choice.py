"""Every comparison of fits, with its thresholds.

The final choice goes by how they predict, since the objective alone can favour a lost peak.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from torch import Tensor

from botorch_hetgp.fitting.lbfgs import Optimum
from botorch_hetgp.kriging.predictor import Kriging

# Fits that agree on what is signal seldom differ in squared error by this factor.
CLEARLY = 1.15

# Where a few runs carry most of the noise, a rival can still gain that much by chance. But real
# noise takes either sign, and a lost peak does not. So the errors must also sum to this many
# standard errors, unless the rival is far better.
_ONE_SIDED, _FAR = 1.5, 2.0

# Two rough fits both deserve a full search if a lengthscale differs by this factor, and their log
# densities by less than this, which varying noise can make up.
_APART, _WITHIN_REACH = 2, 10


def worth_searching(rough: Sequence[Optimum], shape: str) -> list[Optimum]:
    """The best of some rough fits, and the next if it is a rival with another `shape`."""
    best, *others = sorted(rough, key=lambda fit: -fit.value)
    return [best] + [
        other
        for other in others[:1]
        if (best.raw[shape] - other.raw[shape]).abs().max() > math.log(_APART)
        and best.value - other.value < _WITHIN_REACH
    ]


def is_unchanged(before: float, now: float) -> bool:
    """Whether a fit's mean squared error is about what it was, so that the fit still serves."""
    return before / CLEARLY <= now <= before * CLEARLY


class SiteErrors(NamedTuple):
    """The leave-one-out `errors` of the `n` site means, and the `counts` of runs behind them."""

    errors: Tensor
    counts: Tensor

    @classmethod
    def of(cls, kriging: Kriging, counts: Tensor) -> "SiteErrors":
        """Those of a posterior."""
        return cls(kriging.means - kriging.leave_one_out()[0], counts)

    @property
    def mean_square(self) -> float:
        """The mean of the squared error times the count."""
        return float((self.counts * self.errors.square()).mean())

    def lose_signal(self, rival_mean_square: float) -> bool:
        """Whether these errors hold signal that a rival fit has found."""
        weighted = self.counts * self.errors
        one_sided = bool(weighted.sum().abs() > _ONE_SIDED * weighted.norm())
        return self.mean_square > (CLEARLY if one_sided else _FAR) * rival_mean_square


FitT = TypeVar("FitT")


def best_fit(fits: Sequence[tuple[float, FitT]], errors_of: Callable[[FitT], SiteErrors]) -> FitT:
    """Of fits with their objectives, the highest among those that lose no signal to another."""
    finite = [(value, fit) for value, fit in fits if value > -float("inf")]
    if len(finite) < 2:
        return (finite or fits)[0][1]
    errors = [errors_of(fit) for _, fit in finite]
    least = min(own.mean_square for own in errors)
    ranks = [(not own.lose_signal(least), value) for own, (value, _) in zip(errors, finite)]
    return finite[ranks.index(max(ranks))][1]
