"""What a setting is worth as the final choice, given a risk or a target, and any limits."""

import copy
import math
from collections.abc import Sequence

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import Objective, ObjectiveSpec
from botorch_hetgp.acquisition.outcomes import LogCdf, Outcomes
from botorch_hetgp.acquisition.shortlist import Belief
from botorch_hetgp.models.posteriors import in_chunks
from botorch_hetgp.space.region import Region

# The baseline is a median over this many settings, which pins it down to a few percentiles.
_BASELINE_POINTS = 512

# A merit below the baseline counts as this share of `spread` above it, so that among such
# settings the more surely feasible one still wins.
_LEAST_EXCESS = 1e-3


class Utility(Outcomes):
    """The merit m of one objective, and under limits (m - baseline)₊ P: (D35).

    Under limits its score is a log, since P can underflow. `within` sets its `spread`, which is how
    much the merit varies over the region.

    Attributes:
        is_mean: Whether it only ranks settings by their mean.
    """

    def __init__(
        self,
        model: Model,
        maximize: bool,
        risk: float,
        limits: Limits | None,
        target: float | None = None,
    ) -> None:
        if target is not None and (risk or not maximize):
            raise ValueError(
                "target asks for the least squared miss of one run, which counts the noise already "
                "and has no direction. Leave out risk and maximize."
            )
        super().__init__([ObjectiveSpec(model, maximize, risk, target)], limits)
        self.is_mean, self.is_log = self.merit.is_mean and not self.limits, bool(self.limits)
        self._baseline = 0.0

    @property
    def merit(self) -> Objective:
        """Of the objective."""
        return self.merits[0]

    @torch.no_grad()
    def within(self, region: Region | None) -> "Utility":
        """The utility for a choice in `region`, or else among the sites."""
        kriging = self.merit.kriging
        X = kriging.listed_sites if region is None else region.some(_BASELINE_POINTS, 0)
        log_chances, merits, _ = in_chunks(self.moments, X, len(kriging.basis))
        low, median, high = merits.quantile(merits.new_tensor([0.25, 0.5, 0.75])).tolist()
        best = float(merits[log_chances >= log_chances.max() - math.log(2)].max())
        utility = copy.copy(self)
        utility.spread = (high - low) / 2 + _LEAST_EXCESS * float(merits.max() - merits.min())
        utility.spread = utility.spread or math.sqrt(kriging.outputscale)
        if self.merit.target is not None:  # The misses that matter are far below the usual one.
            utility.spread = min(utility.spread, -best)
        # All that is feasible can be worse than the median, and must still beat what is not.
        utility._baseline = min(median, best - utility.spread)
        return utility

    def score(
        self,
        terms: Tensor,
        shifts: Sequence[Tensor],
        left: Sequence[Tensor],
        log_cdf: LogCdf = torch.special.log_ndtr,
    ) -> Tensor:
        excess = (self.moved_merits(terms, shifts, left)[0] - self._baseline) / self.spread
        if not self.limits:
            return excess
        return excess.clamp_min(_LEAST_EXCESS).log() + self.log_safety(terms, shifts, left, log_cdf)

    def belief(self, X: Tensor) -> Belief:
        """At `m x d` settings."""
        located = self.locate(X)
        log_chance, merit, sd = self.moments(X, located)
        return Belief(self.score(*self.present(located)), merit, sd, log_chance)
