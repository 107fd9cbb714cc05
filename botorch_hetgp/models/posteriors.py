"""BoTorch posteriors that hold in any unit of Y and at any number of points."""

from collections.abc import Callable

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import (
    DenseLinearOperator,
    DiagLinearOperator,
    KernelLinearOperator,
    LinearOperator,
)
from scipy import stats
from torch import Tensor

from botorch_hetgp.devices import chunk_rows
from botorch_hetgp.kriging.predictor import Kriging

#: The ends of a 95% interval.
INTERVAL = [0.025, 0.975]

# Above this many joint points, the covariance matrix is formed only when something asks for it.
DENSE_POINTS = 512

# The noise can have this many inducing sites, however few the mean has.
_FEWEST_SITES = 400


class Normal(MultivariateNormal):
    """A multivariate normal whose variance is not clamped at 1e-10, as GPyTorch's is."""

    def __init__(
        self,
        mean: Tensor,
        covariance_matrix: Tensor | LinearOperator,
        validate_args: bool = False,
        variance: Tensor | None = None,
    ) -> None:
        if isinstance(covariance_matrix, Tensor):
            covariance_matrix = DenseLinearOperator(covariance_matrix)
        super().__init__(mean, covariance_matrix, validate_args)
        self._variance = variance

    @property
    def variance(self) -> Tensor:
        if self._variance is not None:
            return self._variance
        return self.lazy_covariance_matrix.diagonal(dim1=-1, dim2=-2).expand(self.loc.shape)


def in_chunks(
    function: Callable[[Tensor], tuple[Tensor, ...]], X: Tensor, sites: int
) -> tuple[Tensor, ...]:
    """Apply a function of single points to `... x d` points, without forming all m n pairs."""
    parts = [
        function(chunk)
        for chunk in X.flatten(0, -2).split(chunk_rows(max(sites, _FEWEST_SITES), X))
    ]
    return tuple(torch.cat(column).view(X.shape[:-1]) for column in zip(*parts))


def lazy_normal(
    X: Tensor,
    mean: Tensor,
    variance: Tensor,
    covariance: Callable[[Tensor, Tensor], Tensor],
    nugget: Tensor,
) -> Normal:
    """A normal with these marginals, whose covariance matrix is `covariance` + diag(`nugget`)."""
    if X.shape[-2] == 1:
        return Normal(mean, variance.unsqueeze(-1), variance=variance)
    operator = KernelLinearOperator(X, X, covar_func=covariance)
    return Normal(mean, operator + DiagLinearOperator(nugget.expand_as(mean)), variance=variance)


def predict(kriging: Kriging, X: Tensor, noise: bool | Tensor) -> Normal:
    """The GP at `... x m x d` points, with the noise of one run or these `... x m` variances."""
    given = noise if isinstance(noise, Tensor) else 0.0
    if 1 < X.shape[-2] <= DENSE_POINTS:
        points = kriging.at(X, noise=noise is True)
        return Normal(points.mean, kriging.joint_covariance(points, points.noise + given))

    def marginals(chunk: Tensor) -> tuple[Tensor, ...]:
        points = kriging.at(chunk, noise=noise is True)
        return points.mean, points.variance, points.noise

    def covariance(left: Tensor, right: Tensor) -> Tensor:
        return kriging.covariance(kriging.at(left, noise=False), kriging.at(right, noise=False))

    mean, variance, run_variance = in_chunks(marginals, X, len(kriging.basis))
    added = run_variance + given
    return lazy_normal(X, mean, variance + added, covariance, added + kriging.least_variance)


def normal_scores(probabilities: Tensor, df: float | None) -> Tensor:
    """The quantiles of a variable of variance 1, which is normal or has `df` degrees of freedom."""
    if df is None:
        return torch.special.ndtri(probabilities)
    return probabilities.new_tensor(
        stats.t.ppf(probabilities.cpu().numpy(), df) * (1 - 2 / df) ** 0.5
    )


class ReshapedPosterior(GPyTorchPosterior):
    """A posterior whose samples are a function of normal base samples, and are not normal."""

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        base_samples = self.mean.new_empty(shape + self.base_sample_shape).normal_()
        return self.rsample_from_base_samples(shape, base_samples)


class StudentTPosterior(ReshapedPosterior):
    """A multivariate Student-t posterior with `df` degrees of freedom.

    `distribution` is the normal with the same mean and covariance, which is what BoTorch's
    analytic criteria read. Samples, quantiles and densities are those of the Student-t.
    """

    def __init__(self, distribution: MultivariateNormal, df: float) -> None:
        super().__init__(distribution)
        self.df = df

    @property
    def base_sample_shape(self) -> torch.Size:
        """One more normal than there are points: the last one draws the common scale."""
        *batch, points = super().base_sample_shape
        return torch.Size([*batch, points + 1])

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        normal = super().rsample_from_base_samples(
            sample_shape, base_samples[..., :-1].contiguous()
        )
        probability = stats.norm.cdf(base_samples[..., -1:].cpu().numpy()).clip(1e-15, 1 - 1e-15)
        stretch = normal.new_tensor(((self.df - 2) / stats.chi2.ppf(probability, self.df)) ** 0.5)
        return self.mean + stretch.unsqueeze(-1) * (normal - self.mean)

    @property
    def _scale(self) -> Tensor:
        return (self.variance * (self.df - 2) / self.df).sqrt()

    def quantile(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack([self.quantile(probability) for probability in value])
        return self.mean + self._scale * float(stats.t.ppf(value.item(), self.df))

    def density(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack([self.density(point) for point in value])
        df = self.mean.new_tensor(self.df)
        return torch.distributions.StudentT(df, self.mean, self._scale).log_prob(value).exp()
