"""Optimise the mean response."""

from dataclasses import dataclass

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.base import Criterion, LogGain, Outlook
from botorch_hetgp.acquisition.reading import read_model
from botorch_hetgp.acquisition.tails import Standard
from botorch_hetgp.checks import ArrayLike, as_bounds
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


@dataclass(frozen=True, eq=False, repr=False)
class Recommendation:
    """The site with the best predicted mean.

    Attributes:
        X: Its setting, `1 x d`.
        mean: Its predicted mean response.
        sd: The standard deviation of that prediction.
        noise_sd: The standard deviation of one run there.
        runs: How many runs it has had.
    """

    X: Tensor
    mean: float
    sd: float
    noise_sd: float
    runs: int

    def __repr__(self) -> str:
        setting = ", ".join(f"{value:.6g}" for value in self.X[0].tolist())
        return (
            f"Recommendation(X=[{setting}], mean={self.mean:.4g}, sd={self.sd:.3g}, "
            f"noise_sd={self.noise_sd:.3g}, runs={self.runs})"
        )


def recommend(
    model: Model, bounds: ArrayLike | None = None, *, maximize: bool = True
) -> Recommendation:
    """The best setting that has been run, judged by its predicted mean and not by its luck.

    Args:
        model: A fitted model.
        bounds: If given, only sites in this `2 x d` box count.
        maximize: False recommends the lowest mean.
    """
    kriging, replicates = read_model(model)
    merit = kriging.mean(kriging.sites) * (1 if maximize else -1)
    if bounds is not None:
        inside = (kriging.sites == kriging.sites.clamp(*as_bounds(bounds, kriging.sites))).all(-1)
        if not inside.any():
            raise ValueError("No site lies within the bounds. Widen them, or make a run there.")
        merit = merit.masked_fill(~inside, -torch.inf)
    site = int(merit.argmax())
    best = kriging.at(kriging.sites[site : site + 1].clone())
    sd, noise_sd = float(best.variance.sqrt()), float(best.noise.sqrt())
    return Recommendation(best.X, float(best.mean), sd, noise_sd, int(replicates.counts[site]))
