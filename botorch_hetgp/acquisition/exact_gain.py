"""The knowledge gradient of the mean response, in closed form."""

import math
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from botorch_hetgp.acquisition.base import LogGain, Outlook
from botorch_hetgp.acquisition.contour_region import falls_at
from botorch_hetgp.acquisition.objective import Objective
from botorch_hetgp.acquisition.scalar_utility import ScalarUtility
from botorch_hetgp.acquisition.tails import Standard
from botorch_hetgp.acquisition.utility import Survey
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.response.scales import TINY, Response
from botorch_hetgp.space.region import Region

# A rival that a run moves by less than this share of the largest sd counts as moved by that much,
# which keeps logs finite where a candidate tells nothing.
_LEAST_MOVE = 1e-12


def _rough_log_gain(move: Tensor, gap: Tensor) -> Tensor:
    """log(s h(-gap/s)) up to a constant, for choosing among rivals. h is that of (D31).

    φ(z)/h(-z) is 1 + z² plus a term that rises from 0 to 2. With a ratio for that term, the gain is
    within 3% and several times cheaper.
    """
    z = gap / move
    tail = torch.addcmul(2 * z / (z + 1.35), z, z).add_(1)
    return (move / tail).log_().addcmul_(z, z, value=-0.5)


def _signed_mean(response: Response, sign: float, points: Points) -> tuple[Tensor, Tensor]:
    """The mean response on the scale of the GP, signed to be maximised, and its slope in f."""
    mean, slope = response.mean_on_gp_scale(points.mean, points.variance, points.noise)
    return sign * mean, sign * slope


class MeanUtility(ScalarUtility):
    """The utility when only the mean counts. It stays on the scale of the GP, and needs no unit."""

    def within(self, region: Region | None, survey: Survey | None = None) -> Self:
        return self

    def _moments(self, X: Tensor) -> tuple[Tensor, ...]:
        (objective,) = self.objectives
        points = objective.kriging.at(X, noise=objective.response.transformed)
        mean, slope = _signed_mean(objective.response, objective.sign, points)
        certain = torch.zeros_like(mean)
        return certain, certain, mean, slope.abs() * points.variance.sqrt()


class ExactGain:
    """(D31), for the `k x d` rivals and the candidate. It has the methods of `SampledGain`."""

    def __init__(
        self, objective: Objective, rivals: Tensor, runs: Tensor, even: Tensor | None = None
    ) -> None:
        self._even = None if even is None else objective.kriging.at(even, noise=False)
        self._kriging, self._response = objective.kriging, objective.response
        self._sign, self._runs, (self._rivals,) = objective.sign, runs, objective.locate(rivals)
        self._means, self._slopes = _signed_mean(self._response, self._sign, self._rivals)
        self._least = _LEAST_MOVE * (self._slopes.abs() * self._rivals.variance.sqrt()).max()

    def locate(self, X: Tensor) -> Points:
        """The posterior, with its covariance with the rivals and its signed mean."""
        points = self._kriging.measured.at(X)
        mean = torch.stack(_signed_mean(self._response, self._sign, points), -1)
        covariance = self._kriging.covariance(points, self._rivals)
        extras = {"covariance": covariance, "mean": mean}
        if self._even is not None:
            extras["even"] = self._kriging.covariance(points, self._even)
        return replace(points, extras=extras)

    def log_fall(self, plan: Plan | None, base_samples: Tensor) -> LogGain:
        """The share of the variance at the `even` settings that a run removes."""
        assert self._even is not None
        loadings, total = (
            None if plan is None else plan.loadings(self._even),
            self._even.variance.sum(),
        )
        return lambda view: (falls_at(view, loadings, "even").sum(-1) / total + TINY).log()

    def log_gain(self, plan: Plan | None, base_samples: Tensor) -> LogGain:
        """As for a `Criterion`, with the `1 x j` base samples of the planned runs' fantasies."""
        of_rivals = None if plan is None else plan.loadings(self._rivals).mT  # ... x j x k
        (base_samples,) = base_samples

        def score(view: Outlook) -> Tensor:
            covariance, means = view.points.extras["covariance"], self._means
            mean, slope = view.points.extras["mean"].unbind(-1)
            variance, with_mean, noise, measured = view.measured
            if of_rivals is not None and view.loadings is not None and measured is not None:
                drawn = base_samples.unsqueeze(0) if view.made is None else base_samples * view.made
                covariance = covariance - measured @ of_rivals
                means = means + self._slopes * (drawn @ of_rivals)
                mean = mean + slope * (view.loadings @ base_samples)
            # The candidate is the last rival, but never the incumbent. All are ... x m x (k + 1).
            best, incumbent = means.expand_as(covariance).max(-1, keepdim=True)
            means, leans = means.expand_as(covariance), self._slopes * covariance
            if self._kriging.measured is self._kriging:  # A run is no rival of an average.
                means = torch.cat([means, mean.unsqueeze(-1)], -1)
                leans = torch.cat([leans, (slope * with_mean).unsqueeze(-1)], -1)
            gaps = (best - means).abs()
            log_units = self._response.slope(self._sign * (best + means) / 2).clamp_min(TINY).log()
            leans = leans - leans.gather(-1, incumbent)
            spread = (variance.unsqueeze(-1) + noise.unsqueeze(-1) / self._runs).sqrt()
            return (self._log_gains(gaps, leans, spread, log_units) - self._runs.log()).amax(-1)

        return score

    def _log_gains(self, gaps: Tensor, leans: Tensor, spread: Tensor, log_units: Tensor) -> Tensor:
        """(D31) for each number of runs, `... x m x 4`.

        Args:
            gaps: How far each rival's mean is behind the incumbent's, `... x m x rivals`.
            leans: Each one's covariance with the candidate, less the incumbent's, likewise.
            spread: The sd of the mean of the runs at the candidate, `... x m x 4`.
            log_units: Of Y in one unit of the GP, midway between each rival and the incumbent.
        """
        gaps, leans, log_units = (each.unsqueeze(-2) for each in (gaps, leans, log_units))
        spread = spread.unsqueeze(-1)
        with torch.no_grad():
            rough = _rough_log_gain((leans.abs() / spread).clamp_min_(self._least), gaps)
            rough += log_units
            sides = [rough.where(side, -math.inf).max(-1) for side in (leans > 0, leans < 0)]
            values, chosen = (torch.stack(part, -1) for part in zip(*sides))
            # A side without a rival adds nothing. If both are without, either may stand in.
            empty = values.isinf() & values.isfinite().any(-1, keepdim=True)
        gaps, leans, log_units = (
            each.expand_as(rough).gather(-1, chosen) for each in (gaps, leans, log_units)
        )
        moves = (leans.abs() / spread).clamp_min(self._least)
        gains = Standard(self._kriging.df).log_excess(gaps / moves) + moves.log() + log_units
        return gains.masked_fill(empty, -math.inf).logsumexp(-1)
