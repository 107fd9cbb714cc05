"""Optimise the mean response."""

from dataclasses import replace

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.base import Criterion, LogGain, Outlook
from botorch_hetgp.acquisition.tails import Standard
from botorch_hetgp.checks import ArrayLike, as_sign
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.response.scales import TINY

# Over a shorter step, in standard deviations, a secant would be lost in rounding.
_LEAST_REACH = 1e-3


def log_improvement(outlook: Outlook, mean: Tensor, best: Tensor, df: float | None) -> Tensor:
    """log E max(f - best, 0), for f with this mean and the outlook's variance."""
    sd = outlook.variance.sqrt()
    return Standard(df).log_excess((best - mean) / sd) + sd.log()


class PlugInLogEI(Criterion):
    """The log of the expected improvement over the best predicted mean at the sites.

    Planned and pending runs count as sites, whose responses equal their predictions. After Binois
    and Gramacy, "hetGP", section 4.2.

    Example:
        >>> proposal = optimize_lookahead(PlugInLogEI(model), bounds, horizon=5)

    Args:
        model: A model of the family, or any exact GP with one output.
        maximize: False looks for the lowest mean.
        X_pending: `p x d` runs that are under way.
    """

    def __init__(
        self, model: Model, maximize: bool = True, *, X_pending: ArrayLike | None = None
    ) -> None:
        super().__init__(model, X_pending)
        self._sign = as_sign(maximize)
        self.improve_on(self.kriging.listed_sites)

    def improve_on(self, sites: Tensor) -> None:
        """Take the best predicted mean at these `k x d` settings as the one to beat."""
        self._pending_cache = None
        if self.response.transformed:
            means = self.moments(self.kriging.at(sites)).mean
        else:
            means = self.kriging.mean(sites)
        self._best = (self._sign * means).max()

    def as_planned(self, run: Points, q: int) -> Points:
        # EI values a run as if it had no noise. Were a pick to count with all its noise, it would
        # hardly lower EI there, and take the whole batch. So it counts as if it had taken it.
        return replace(run, noise=run.noise / q)

    def log_gain(self, plan: Plan | None) -> LogGain:
        sign = self._sign
        planned = None if plan is None else sign * self.moments(plan.runs).mean.unsqueeze(-2)

        def score(outlook: Outlook) -> Tensor:
            best, points = self._best, outlook.points
            if planned is not None:
                made = planned if outlook.made is None else planned.where(outlook.made, best)
                best = torch.maximum(best, made.amax(-1))
            crossing = self.response.crossing(sign * best, points.noise)
            value = log_improvement(outlook, sign * points.mean, sign * crossing, self.kriging.df)
            if self.response.transformed:
                value = value + self._log_slope(outlook, crossing)
            return value

        return score

    def _log_slope(self, outlook: Outlook, crossing: Tensor) -> Tensor:
        """The log of the units of Y in a unit of the GP's improvement I.

        It is the secant of the mean response from `crossing` over E I² / E I, which is exact for a
        quadratic.
        """
        points, sd, standard = outlook.points, outlook.variance.sqrt(), Standard(None)
        z = self._sign * (crossing - points.mean) / sd
        reach = (standard.log_tail(z) - standard.log_excess(z)).exp() - z
        step = self._sign * sd * reach.clamp_min(_LEAST_REACH)
        start, end = (
            self.response.mean_given(f, points.noise) for f in (crossing, crossing + step)
        )
        return ((end - start) / step).clamp_min(TINY).log()
