"""The knowledge gradient: what a run is worth to the final choice."""

import copy
import math
from dataclasses import replace

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.base import Criterion, LogGain, Outlook
from botorch_hetgp.acquisition.shortlist import shortlist
from botorch_hetgp.acquisition.tails import Standard
from botorch_hetgp.checks import ArrayLike, as_sign, check_count
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.models.posteriors import in_chunks
from botorch_hetgp.response.scales import TINY
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region

# One noisy run seldom changes the choice, so its own gain is nearly zero and a search would stall.
# The gain per run is taken at the best of these numbers of runs.
_RUNS = (1, 4, 16, 64)

# A rival that a run moves by less than this share of the largest sd counts as moved by that much,
# which keeps logs finite where a candidate tells nothing.
_LEAST_MOVE = 1e-12

# Responses for this many planned runs are drawn at once, so that scoring seldom waits for the host.
_USUAL_PLAN = 64


def _rough_log_gain(move: Tensor, gap: Tensor) -> Tensor:
    """log(s h(-gap/s)) up to a constant, for choosing among rivals. h is that of (D31).

    φ(z)/h(-z) is 1 + z² plus a term that rises from 0 to 2. With a ratio for that term, the gain is
    within 3% and several times cheaper.
    """
    z = gap / move
    tail = torch.addcmul(2 * z / (z + 1.35), z, z).add_(1)
    return (move / tail).log_().addcmul_(z, z, value=-0.5)


class LogKG(Criterion):
    """The log of the knowledge gradient: how much a run raises the mean of the final choice.

    It knows the noise at the candidate, and that replicates can settle what one run cannot: it is
    the largest gain per run from 1, 4, 16 or 64 runs there, in the units of Y. After Frazier and
    Powell, "Paradoxes in learning and the marginal value of information".

    The final choice is among the candidate and up to 100 `rivals`. Under `optimize_lookahead` or
    `optimize_batch`, those obey every restriction of the search. A pending run counts with a
    response drawn from the model, so that a batch prepares for several outcomes.

    Example:
        >>> proposal = optimize_batch(LogKG(model, bounds), bounds, q=8)

    Args:
        model: A model of the family, or a `SingleTaskGP` with its default kernel.
        bounds: The `Space` or `2 x d` box in which the best setting is sought.
        maximize: False looks for the lowest mean.
        X_pending: `p x d` runs that are under way.
        seed: For the rivals and the drawn responses, which also change with the number of runs.

    Attributes:
        rivals: The `k x d` settings that compete for the final choice.
    """

    # Sites cost time in every later fit, and replicates teach the noise.
    replicate_tolerance = 0.1

    def __init__(
        self,
        model: Model,
        bounds: Bounds,
        maximize: bool = True,
        *,
        X_pending: ArrayLike | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(model, X_pending)
        self._sign = as_sign(maximize)
        self._entropy = [check_count("seed", seed, 0), len(self.replicates.index)]
        self._runs = self.kriging.sites.new_tensor(_RUNS)
        self._choose_rivals(Region(bounds, self.reader))

    def _merit(self, points: Points) -> tuple[Tensor, Tensor]:
        """The mean response on the scale of the GP, signed to be maximised, and its slope in f."""
        mean, slope = self.response.mean_on_gp_scale(points.mean, points.variance, points.noise)
        return self._sign * mean, self._sign * slope

    @torch.no_grad()
    def _choose_rivals(self, region: Region) -> None:
        kriging = self.kriging

        def belief(X: Tensor) -> tuple[Tensor, Tensor]:
            points = kriging.at(X, noise=self.response.transformed)
            merit, slope = self._merit(points)
            return merit, slope.abs() * points.variance.sqrt()

        rng = np.random.default_rng(self._entropy)
        self.rivals = self.promising = shortlist(
            lambda X: in_chunks(belief, X, len(kriging.sites)), kriging.sites, region, rng
        )
        self._region, self._rivals = region, kriging.at(self.rivals)
        self._merits, self._slopes = self._merit(self._rivals)
        self._least = _LEAST_MOVE * (self._slopes.abs() * self._rivals.variance.sqrt()).max()
        self._draws = self._draw(_USUAL_PLAN)

    def within(self, region: Region) -> "LogKG":
        if region.same_as(self._region):
            return self
        narrowed = copy.copy(self)
        narrowed._choose_rivals(region)
        return narrowed

    def _draw(self, count: int) -> Tensor:
        # Each is the same whatever the count, so a batch keeps its story as it grows.
        rng = np.random.default_rng([*self._entropy, 1])
        return self._merits.new_tensor(rng.normal(size=count))

    def surprises(self, count: int) -> Tensor:
        """The standardised surprises that the first `count` planned runs are taken to bring."""
        if len(self._draws) < count:
            self._draws = self._draw(2 * count)
        return self._draws[:count]

    def locate(self, X: Tensor) -> Points:
        points = self.kriging.at(X)
        merit = torch.stack(self._merit(points), -1)
        return replace(points, extras=(self.kriging.covariance(points, self._rivals), merit))

    def log_gain(self, plan: Plan | None) -> LogGain:
        of_rivals = None if plan is None else plan.loadings(self._rivals).mT  # ... x j x k
        surprises = self.surprises(0 if plan is None else len(plan.runs))

        def score(view: Outlook) -> Tensor:
            covariance, merits = view.points.extras[0], self._merits
            merit, slope = view.points.extras[1].unbind(-1)
            if of_rivals is not None and view.loadings is not None:
                drawn = surprises.unsqueeze(0) if view.made is None else surprises * view.made
                covariance = covariance - view.loadings @ of_rivals
                merits = merits + self._slopes * (drawn @ of_rivals)
                merit = merit + slope * (view.loadings @ surprises)
            # The candidate is the last rival, but never the incumbent. All are ... x m x (k + 1).
            best, incumbent = merits.expand_as(covariance).max(-1, keepdim=True)
            merits = torch.cat([merits.expand_as(covariance), merit.unsqueeze(-1)], -1)
            gaps = (best - merits).abs()
            log_units = self.response.slope(self._sign * (best + merits) / 2).clamp_min(TINY).log()
            own = (slope * view.variance).unsqueeze(-1)
            leans = torch.cat([self._slopes * covariance, own], -1)
            leans = leans - leans.gather(-1, incumbent)
            noise = view.points.noise.unsqueeze(-1) / self._runs
            spread = (view.variance.unsqueeze(-1) + noise).sqrt()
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
        gains = Standard(self.kriging.df).log_excess(gaps / moves) + moves.log() + log_units
        return gains.masked_fill(empty, -math.inf).logsumexp(-1)
