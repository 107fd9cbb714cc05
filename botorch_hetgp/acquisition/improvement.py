"""Optimise the mean response."""

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.base import Criterion, LogGain, Outlook
from botorch_hetgp.acquisition.tails import Standard
from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.kriging.plan import Plan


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
        model: A model of the family, or a `SingleTaskGP` with its default kernel.
        maximize: False looks for the lowest mean.
        X_pending: `p x d` runs that are under way.
    """

    def __init__(
        self, model: Model, maximize: bool = True, *, X_pending: ArrayLike | None = None
    ) -> None:
        super().__init__(model, X_pending)
        self._sign = 1.0 if maximize else -1.0
        self._best = (self._sign * self.kriging.mean(self.kriging.sites)).max()

    def log_gain(self, plan: Plan | None) -> LogGain:
        def score(outlook: Outlook) -> Tensor:
            best = self._best
            if plan is not None:
                planned = self._sign * plan.runs.mean.unsqueeze(-2)
                if outlook.made is not None:
                    planned = torch.where(outlook.made, planned, best)
                best = torch.maximum(best, planned.amax(-1))
            return log_improvement(outlook, self._sign * outlook.points.mean, best, self.kriging.df)

        return score
