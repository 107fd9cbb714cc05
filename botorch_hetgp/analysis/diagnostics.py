"""Check a fit: leave-one-out predictions, and scores on held-out runs."""

from dataclasses import dataclass

import torch
from botorch.models.model import Model
from scipy import stats
from torch import Tensor

from botorch_hetgp.checks import ArrayLike, as_runs
from botorch_hetgp.fit import check_member
from botorch_hetgp.models.base import ReplicatedModel


@dataclass(frozen=True)
class Scores:
    """How well single runs were predicted.

    Attributes:
        score: The mean of -(y - μ)²/v - log v, where v is the predicted variance. Higher is better.
        rmse: The root mean squared error.
        coverage: The share of runs within their 95% intervals.
    """

    score: float
    rmse: float
    coverage: float

    def __repr__(self) -> str:
        return f"Scores(score={self.score:.3f}, rmse={self.rmse:.4g}, coverage={self.coverage:.3f})"


@dataclass(frozen=True, eq=False)
class Errors:
    """The errors of `N` predicted runs, their predicted variances, and the degrees of freedom."""

    errors: Tensor
    variance: Tensor
    df: float | None

    @property
    def standardized(self) -> Tensor:
        return self.errors / self.variance.sqrt()

    @property
    def run_scores(self) -> Tensor:
        return -self.standardized.square() - self.variance.log()

    def scores(self) -> Scores:
        df = self.df
        limit = (
            stats.norm.ppf(0.975) if df is None else stats.t.ppf(0.975, df) * (1 - 2 / df) ** 0.5
        )
        covered = (self.standardized.abs() <= limit).to(self.errors)
        return Scores(
            float(self.run_scores.mean()),
            float(self.errors.square().mean().sqrt()),
            float(covered.mean()),
        )


@torch.no_grad()
def prediction_errors(model: Model, X: Tensor, Y: Tensor) -> Errors:
    """The errors at `N x d` settings with `N x 1` responses."""
    parts = [model.posterior(chunk, observation_noise=True) for chunk in X.split(1000)]
    mean, variance = (torch.cat([getattr(p, name) for p in parts]) for name in ("mean", "variance"))
    if mean.shape != Y.shape:
        raise ValueError(
            f"The model predicts shape {tuple(mean.shape)} for Y of shape {tuple(Y.shape)}. Pass "
            "a model with one output."
        )
    return Errors((Y - mean)[:, 0], variance[:, 0], getattr(parts[0], "df", None))


def evaluate(model: Model, X: ArrayLike, Y: ArrayLike) -> Scores:
    """Score any single-output BoTorch model on held-out runs, `N x d` and `N x 1`."""
    X, Y, _ = as_runs(
        X, Y, like=model.replicates.sites if isinstance(model, ReplicatedModel) else None
    )
    if len(X) == 0:
        raise ValueError("X has no rows. Pass at least one held-out run.")
    return prediction_errors(model, X, Y).scores()


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut:
    """Predictions for each site from all the other sites.

    Attributes:
        mean: Of the mean response, `n`.
        variance: Of the mean response, `n`.
        residuals: Each run's error over its predicted standard deviation, `N`. They have mean 0
            and variance 1 if the model is right.
        scores: Of those runs.
    """

    mean: Tensor
    variance: Tensor
    residuals: Tensor
    scores: Scores

    def __repr__(self) -> str:
        spread = float(self.residuals.std())
        return f"LeaveOneOut({len(self.mean)} sites, residual sd {spread:.3f}, {self.scores})"


def leave_one_out(model: ReplicatedModel) -> LeaveOneOut:
    """Leave out each site with all its runs, in closed form.

    The hyperparameters and the noise function stay as fitted to all runs, so the scores flatter
    a flexible noise model. To choose between models, use `compare_models`.
    """
    check_member(model, "leave_one_out")
    algebra, runs, replicates = model._algebra, model._runs, model.replicates
    gaussian, index, df = algebra.gaussian, replicates.index, algebra.kriging.df
    mean, variance = gaussian.leave_one_out()
    site_noise = algebra.noise(replicates.sites)
    factor = torch.ones_like(mean)
    if df is not None:
        # A Student-t process takes its scale from the misfit of the remaining runs.
        own = runs.pooled(site_noise, model.noise_floor).within
        own = own + (gaussian.means - mean).square() / (variance + gaussian.site_variance)
        factor = (algebra.student_factor * (df - 2) - own) / (df - 2 - replicates.counts)
    run_variance = factor[index] * (
        variance[index] + runs.run_variance(site_noise, model.noise_floor)
    )
    errors = Errors(runs.y - mean[index], run_variance, df)
    return LeaveOneOut(mean, factor * variance, errors.standardized, errors.scores())
