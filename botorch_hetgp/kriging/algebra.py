"""What follows from a model's runs and its state."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_hetgp.kriging.blocked import BlockedKriging
from botorch_hetgp.kriging.blocked_inducing import BlockedSummary
from botorch_hetgp.kriging.density import log_density
from botorch_hetgp.kriging.inducing import InducingKriging
from botorch_hetgp.kriging.noise import Noise
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.modes import cached
from botorch_hetgp.response.law import ErrorLaw
from botorch_hetgp.response.scales import Response
from botorch_hetgp.runs import Pooled, Runs

# An approximate posterior leaves out at most this many sites for the law of the errors, which puts
# a 5% quantile within 0.003 of its level.
_LAW_SITES = 10_000


class LeftOut(NamedTuple):
    """Predictions for each site from all the others, on the scale of the GPs.

    Attributes:
        mean: Of the GP, `n`.
        variance: Of the GP, `n`.
        noise: The noise variance of each run, `N`.
        residuals: Each run's error over its predicted standard deviation, `N`.
    """

    mean: Tensor
    variance: Tensor
    noise: Tensor
    residuals: Tensor


@dataclass(frozen=True, eq=False)
class Algebra:
    """The posterior on the scale of the GPs.

    Attributes:
        response: The way from that scale to the units of Y.
        runs: On that scale.
        pooled: The same, averaged by site.
        noise: The noise function.
        gaussian: The posterior of the Gaussian process.
        df: The prior degrees of freedom of a Student-t process, or None.
        floor_misfit: What the noise floor added to the misfit of that process in its fit.
    """

    response: Response
    runs: Runs
    pooled: Pooled
    noise: Noise
    gaussian: Kriging
    df: Tensor | None
    floor_misfit: Tensor | float

    @property
    def is_approximate(self) -> bool:
        """Whether the posterior goes through inducing sites."""
        return isinstance(self.gaussian, InducingKriging)

    @cached
    def _misfit(self) -> Tensor:
        return self._spread[0] + self.gaussian.density_terms[0]

    @property
    def _spread(self) -> tuple[Tensor, Tensor]:
        """What the spread about the site means adds to the misfit and to the log determinant."""
        gaussian = self.gaussian
        if isinstance(gaussian, BlockedKriging):
            of_runs = self.pooled.run_variance.log().sum()
            return gaussian.collapsed.misfit, gaussian.collapsed.log_det + of_runs
        if gaussian.shared is not None:
            raise UnsupportedError(
                "With blocks, only exact algebra gives the likelihood. Pass inducing=False."
            )
        return self.pooled.misfit, self.pooled.log_det

    @property
    def effects(self) -> BlockedKriging | BlockedSummary | None:
        """What holds the estimated effects of any blocks."""
        source = getattr(self.gaussian, "summary", self.gaussian)
        return source if isinstance(source, BlockedKriging | BlockedSummary) else None

    @cached
    def shifts(self) -> Tensor:
        """The estimated effect of its block on each run, `N`."""
        return torch.zeros_like(self.runs.y) if self.effects is None else self.effects.shifts

    @cached
    def student_factor(self) -> Tensor:
        """By how much the runs have rescaled the variances of a Student-t process: (D20)."""
        if self.df is None:
            return self.runs.y.new_ones(())
        return (self.df - 2 + self._misfit + self.floor_misfit) / (self.df - 2 + len(self.runs.y))

    @cached
    def kriging(self) -> Kriging:
        """The posterior, Gaussian or Student-t."""
        if self.df is None:
            return self.gaussian
        return self.gaussian.as_student(self.student_factor, float(self.df) + len(self.runs.y))

    @cached
    def log_likelihood(self) -> Tensor:
        """The log density of all runs, in the units of Y: (D1) and (D3)."""
        log_det = self._spread[1] + self.gaussian.density_terms[1]
        slopes = self.response.slope(self.runs.y)
        on_gp_scale = log_density(self._misfit, log_det, len(self.runs.y), self.df)
        return on_gp_scale - slopes[slopes > 0].log().sum()

    def observe(self, X: Tensor, Y: Tensor, Yvar: Tensor | None, floor: Tensor) -> Kriging:
        """`gaussian` after further runs, which are in the units of Y, in O(n²) each."""
        gaussian, response = self.gaussian, self.response
        given = None if Yvar is None else response.gp_variance(Y, Yvar)[:, 0].clamp_min(floor)
        for run in zip(X, response.to_gp(Y[:, 0]), self.noise(X) if given is None else given):
            gaussian = gaussian.observe(*run)
        return gaussian

    def leave_one_out(self) -> LeftOut:
        """Leave out each site with all its runs, in O(n³)."""
        gaussian, replicates = self.gaussian, self.runs.replicates
        mean, variance = gaussian.leave_one_out()
        factor = torch.ones_like(mean)
        if self.df is not None:
            # A Student-t process takes its scale from the misfit of the remaining runs.
            between = (gaussian.means - mean).square() / (variance + gaussian.site_variance)
            rest = self._misfit + self.floor_misfit - self.pooled.within - between
            factor = (self.df - 2 + rest) / (self.df - 2 + len(self.runs.y) - replicates.counts)
        index = replicates.index
        variance, noise = factor * variance, factor[index] * self.pooled.run_variance
        residuals = (self.runs.y - self.shifts - mean[index]) / (variance[index] + noise).sqrt()
        return LeftOut(mean, variance, noise, residuals)

    @cached
    def error_law(self) -> ErrorLaw:
        """The distribution of the leave-one-out residuals."""
        with torch.no_grad():
            return ErrorLaw.of(self._sampled_residuals())

    def _sampled_residuals(self) -> Tensor:
        n, index = len(self.pooled.means), self.runs.replicates.index
        if n <= _LAW_SITES or not self.is_approximate:
            return self.leave_one_out().residuals
        step = -(-n // _LAW_SITES)
        mean, variance = self.gaussian.leave_one_out(slice(None, None, step))
        kept = index % step == 0
        site, noise = index[kept] // step, self.pooled.run_variance[kept]
        return ((self.runs.y - self.shifts)[kept] - mean[site]) / (variance[site] + noise).sqrt()
