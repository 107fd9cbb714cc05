"""Choose runs for a calibration."""

from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.base import Criterion, LogGain, Outlook
from botorch_hetgp.acquisition.contour_region import falls_at
from botorch_hetgp.acquisition.summed import Summed
from botorch_hetgp.calibration.likelihood import POWER, Likelihood
from botorch_hetgp.calibration.posterior import draw, likelihood_of
from botorch_hetgp.checks import ArrayLike, check_count
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.response.scales import TINY
from botorch_hetgp.space.alignment import Bounds

# So many draws are candidates, and the first so many of them stand for the posterior.
_CANDIDATES, _REFERENCES = 256, 128


class _FallAtDraws(Criterion):
    """The weighted fall in the variance of one factor at `k x d` settings."""

    def __init__(self, model: Model, X: Tensor, weights: Tensor) -> None:
        super().__init__(model)
        self._reference, self._weights = self.kriging.at(X, noise=False), weights

    def locate(self, X: Tensor) -> Points:
        points = self.kriging.at(X)
        return points.with_extras(covariance=self.kriging.covariance(points, self._reference))

    def log_gain(self, plan: Plan | None) -> LogGain:
        loadings = None if plan is None else plan.loadings(self._reference)
        return lambda view: (falls_at(view, loadings) @ self._weights).clamp_min(TINY).log()


class PosteriorIMSPE(Summed):
    """`CalibrationIMSPE`, for a `likelihood` that is at hand."""

    is_dear = True

    def __init__(self, likelihood: Likelihood, X_pending: ArrayLike | None, seed: int) -> None:
        model, closest = likelihood.model, likelihood.stages[-1]
        with torch.no_grad():
            found = draw(likelihood, _CANDIDATES, seed + len(model.runs.X), POWER)
            X = found.X[:_REFERENCES]
            weights = closest.information(X) / len(X)
            parts = [
                _FallAtDraws(*each)
                for each in zip(closest.model.models, [X] * weights.shape[1], weights.mT)
            ]
            super().__init__(model, parts, torch.ones_like(weights[0]), X_pending)
            self._likelihood, self.promising = found.allowing, found.X
            self._least = self._likelihood(found.X).min()

    def locate(self, X: Tensor) -> Points:
        with torch.no_grad():
            values = self._likelihood(X.flatten(0, -2)).view(*X.shape[:-1], 1)
        return super().locate(X).with_extras(shortfall=POWER * (self._least - values).relu())

    def log_gain(self, plan: Plan | None) -> LogGain:
        gain = super().log_gain(plan)

        def score(view: Outlook) -> Tensor:
            return gain(view) - view.points.extras["shortfall"].squeeze(-1)

        return score


class CalibrationIMSPE(PosteriorIMSPE):
    """The log of what one run lowers the variance of the fit by, where the posterior is: (D69).

    The variance is averaged over draws that reach somewhat beyond the posterior, and counts as a
    share of all that the likelihood allows for. A run that is less plausible than all those draws
    counts for less, since the closer fits of `calibrate` would leave it out.

    Example:
        >>> optimize_batch(CalibrationIMSPE(model, space, observed, error=5.0), space, q=16)

    Args:
        X_pending: `p x d` runs that are under way.
        seed: For the draws, which also change with the number of runs.

    The other arguments are those of `calibrate`.
    """

    def __init__(
        self,
        model: Any,
        bounds: Bounds,
        observed: Any,
        error: Any = 0.0,
        discrepancy: Any = 0.0,
        *,
        run_noise: bool = True,
        X_pending: ArrayLike | None = None,
        seed: int = 0,
        guided: bool = True,
    ) -> None:
        errors = error, discrepancy, run_noise
        likelihood = likelihood_of(model, bounds, observed, *errors, guided=guided)
        super().__init__(likelihood, X_pending, check_count("seed", seed, 0))
