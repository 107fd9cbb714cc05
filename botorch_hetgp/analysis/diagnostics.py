"""Check a fit: leave-one-out predictions, and scores on held-out runs."""

from dataclasses import dataclass, replace

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.checks import ArrayLike, as_runs
from botorch_hetgp.fitting.entry import Fittable, check_member
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.interface import KrigingModel
from botorch_hetgp.models.multi import MultiHetGP
from botorch_hetgp.models.multi_posterior import MultiAlgebra
from botorch_hetgp.models.posteriors import INTERVAL, normal_scores
from botorch_hetgp.models.response_posterior import ResponsePosterior, response_moments
from botorch_hetgp.replicates import group_rows, pool
from botorch_hetgp.response.scales import Moments

# Some models form the covariance of all points in a call, so they get this many at a time.
_CHUNK = 1000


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
    """The errors of `N` predicted runs, their predicted variances, and which are `covered` by
    their 95% intervals."""

    errors: Tensor
    variance: Tensor
    covered: Tensor

    @classmethod
    def symmetric(cls, errors: Tensor, variance: Tensor, df: float | None = None) -> "Errors":
        """With the intervals of a normal, or of a Student-t with `df` degrees of freedom."""
        limit = normal_scores(errors.new_tensor(INTERVAL[1:]), df)
        return cls(errors, variance, errors.abs() <= limit * variance.sqrt())

    @property
    def run_scores(self) -> Tensor:
        return -self.errors.square() / self.variance - self.variance.log()

    def scores(self) -> Scores:
        return Scores(
            float(self.run_scores.mean()),
            float(self.errors.square().mean().sqrt()),
            float(self.covered.double().mean()),
        )


@torch.no_grad()
def prediction_errors(model: Model, X: Tensor, Y: Tensor) -> Errors:
    """The errors at `N x d` settings with `N x 1` responses."""
    if isinstance(model, KrigingModel):
        model.refuse_expansion("A score")
    parts = [model.posterior(chunk, observation_noise=True) for chunk in X.split(_CHUNK)]
    mean, variance = (torch.cat([getattr(p, name) for p in parts]) for name in ("mean", "variance"))
    if mean.shape != Y.shape:
        raise ValueError(
            f"The model predicts shape {tuple(mean.shape)} for Y of shape {tuple(Y.shape)}. Pass "
            "a model with one output."
        )
    errors, variance = (Y - mean)[:, 0], variance[:, 0]
    if not isinstance(parts[0], ResponsePosterior):
        return Errors.symmetric(errors, variance, getattr(parts[0], "df", None))
    low, high = torch.cat([part.quantile(Y.new_tensor(INTERVAL)) for part in parts], -2)
    return Errors(errors, variance, ((low <= Y) & (high >= Y))[:, 0])


def _joint_errors(algebra: MultiAlgebra, factors: Moments, Y: Tensor) -> tuple[Errors, Moments]:
    """Of `N x m` outputs whose factors have these moments; and the outputs' own moments."""
    outputs = algebra.on_gp_scale(factors)
    found, (low, high) = algebra.in_units(outputs), algebra.run_intervals(outputs)
    # An output that has never varied is predicted without any variance, and has no score.
    varies = algebra.reduction.loadings.any(-1)
    parts = Y - found.mean, found.variance + found.noise, (low <= Y) & (high >= Y)
    return Errors(*(part[:, varies] for part in parts)), found


def evaluate(model: Model, X: ArrayLike, Y: ArrayLike) -> Scores:
    """Score any single-output BoTorch model on held-out runs, `N x d` and `N x 1`.

    For a `MultiHetGP`, Y is `N x m`, and each figure is over all the outputs that vary.
    """
    X, Y, _ = model.read_runs(X, Y, None) if isinstance(model, Fittable) else as_runs(X, Y)
    if len(X) == 0:
        raise ValueError("X has no rows. Pass at least one held-out run.")
    if isinstance(model, MultiHetGP):
        with torch.no_grad():
            return _joint_errors(model.algebra, model.algebra.factors(X), Y)[0].scores()
    return prediction_errors(model, X, Y).scores()


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut:
    """Predictions for each site from all the other sites.

    For a `MultiHetGP`, each tensor has a further dimension for the outputs.

    Attributes:
        mean: Of the mean response, `n`.
        variance: Of the mean response, `n`.
        residuals: Each run's error over its predicted standard deviation, `N`. They have mean 0
            and variance 1 if the model is right. With a `response`, they are of log Y or √Y.
        scores: Of those runs.
    """

    mean: Tensor
    variance: Tensor
    residuals: Tensor
    scores: Scores

    def __repr__(self) -> str:
        spread = float(self.residuals.std())
        return (
            f"LeaveOneOut({len(self.mean)} sites, residual sd {spread:.3f}, {self.scores})\n"
            "The noise and the hyperparameters have seen every site, so this cannot show that they "
            "are wrong.\nFor that, use compare_models, or evaluate on new runs."
        )


def _joint_leave_one_out(model: MultiHetGP) -> LeaveOneOut:
    algebra, Y = model.algebra, model.runs.Y
    errors, found = _joint_errors(algebra, algebra.left_out, Y)
    mean, variance, noise = algebra.on_gp_scale(algebra.left_out)
    residuals = ((algebra.responses.to_gp(Y) - mean) / (variance + noise).sqrt()).nan_to_num(0.0)
    first = group_rows(model.runs.X)[0]
    return LeaveOneOut(found.mean[first], found.variance[first], residuals, errors.scores())


def leave_one_out(model: ReplicatedModel | MultiHetGP) -> LeaveOneOut:
    """Leave out each site with all its runs, in closed form.

    The hyperparameters and the noise function stay as fitted to all runs. So it cannot see a noise
    that has followed each site too closely, and its scores flatter a flexible noise model. To see
    that, or to choose between models, use `compare_models`. With blocks, each run is predicted in
    its own block, whose effect the other sites show.
    """
    check_member(model, "leave_one_out", several=True)
    if isinstance(model, MultiHetGP):
        return _joint_leave_one_out(model)
    left = model.algebra.leave_one_out()
    response = model.algebra.response
    df = model.algebra.kriging.df
    y, index = model.train_targets, model.replicates.index
    if model.runs.blocks is not None:
        y = response.from_gp(model.algebra.runs.y - model.algebra.shifts)
    m, v = left.mean[index], left.variance[index]
    mean, variance, noise = response_moments(response, m, v, left.noise)
    errors = Errors.symmetric(y - mean, variance + noise, df)
    if response.transformed:
        scores = normal_scores(y.new_tensor(INTERVAL), df)
        low, high = response.quantiles(m, v + left.noise, scores).unbind(-1)
        errors = replace(errors, covered=(low <= y) & (y <= high))
    site_mean, site_variance = (
        pool(index, part, torch.ones_like(y))[1] for part in (mean, variance)
    )
    return LeaveOneOut(site_mean, site_variance, left.residuals, errors.scores())
