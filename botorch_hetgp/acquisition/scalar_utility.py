"""The utility of one objective: its mean, less any price of its noise, within any limits."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.acquisition.tails import Standard
from botorch_hetgp.acquisition.utility import Survey, Utility
from botorch_hetgp.replicates import group_rows
from botorch_hetgp.space.region import FILLING, Region

# An objective below the baseline counts as this share of `spread` above it, so that among such
# settings the more surely feasible one still wins.
_LEAST_EXCESS = 1e-3

# So many settings lead by their value, and as many by their expected improvement.
_LEADERS = 4

# The largest improvements crowd around one peak, so rivals are drawn in proportion to the
# improvement, which reaches the others. The sites among them can be repeated.
_DRAWN, _SITES = 80, 20


def _best(values: Tensor, count: int) -> Tensor:
    return values.topk(min(count, len(values))).indices


class ScalarUtility(Utility):
    """The objective m, and under limits log((m - baseline)₊ P), since P can underflow: (D35)."""

    def __init__(self, spec: ObjectiveSpec, limits: Limits | None) -> None:
        if spec.target is not None and (spec.risk or not spec.maximize):
            raise ValueError(
                "target asks for the least squared miss of one run, which counts the noise already "
                "and has no direction. Leave out risk and maximize."
            )
        super().__init__([spec], limits)
        self.is_log, self._baseline = bool(self.limits), 0.0

    @torch.no_grad()
    def within(self, region: Region | None, survey: Survey | None = None) -> Self:
        """The `spread` is how much m varies. A survey crowds near the best, so it is not used."""
        (objective,) = self.objectives
        kriging = objective.kriging
        even = self.survey(kriging.listed_sites if region is None else region.some(FILLING, 0))
        means = even.means[:, 0]
        low, median, high = means.quantile(means.new_tensor([0.25, 0.5, 0.75])).tolist()
        best = float(means[even.log_chance >= even.log_chance.max() - math.log(2)].max())
        spread = (high - low) / 2 + _LEAST_EXCESS * float(means.max() - means.min())
        spread = spread or math.sqrt(kriging.outputscale.maximum(kriging.least_variance))
        if objective.target is not None:  # The misses that matter are far below the usual one.
            spread = min(spread, -best)
        other = copy.copy(self)
        # All that is feasible can be worse than the median, and must still beat what is not.
        other.spread, other._baseline = spread, min(median, best - spread)
        return other

    def value(self, means: Sequence[Tensor], log_safety: Tensor | None) -> Tensor:
        excess = (means[0] - self._baseline) / self.spread
        return excess if log_safety is None else excess.clamp_min(_LEAST_EXCESS).log() + log_safety

    def values(self, survey: Survey) -> Tensor:
        """The `value` of each surveyed setting."""
        return self.value(survey.means.unbind(-1), survey.log_safety if self.limits else None)

    def _log_improvement(self, survey: Survey) -> Tensor:
        """The log of the expected feasible improvement on the setting of the most value."""
        mean, sd = survey.means[:, 0], survey.sds[:, 0]
        gap = mean[self.values(survey).argmax()] - mean
        return Standard(None).log_excess(gap / sd) + sd.log() + survey.log_chance

    def leaders(self, survey: Survey, count: int | None = None) -> Tensor:
        ranks = self.values(survey), self._log_improvement(survey)
        return torch.cat([_best(each, count or _LEADERS) for each in ranks])

    def rivals(self, survey: Survey, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        promise = self._log_improvement(survey)
        chosen = [
            _best(promise[survey.is_site], _SITES),
            self.values(survey).argmax(0, keepdim=True),
            _best(promise + promise.new_tensor(rng.gumbel(size=len(promise))), _DRAWN),
        ]
        X = survey.X[torch.cat(chosen)]
        X = X[group_rows(X)[0]]
        return X, torch.arange(len(X), device=X.device).unsqueeze(0)

    def regrets(self, draws: Sequence[Tensor], feasible: Tensor, size: int) -> Tensor:
        """By how much the best feasible setting beats the best chosen one: (D53)."""
        chosen = draws[0][:, :size].amax(-1, keepdim=True)
        return (draws[0] - chosen).where(feasible, 0.0).amax(-1)
