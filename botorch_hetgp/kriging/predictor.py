"""The Gaussian posterior given site means, as an immutable object of plain tensors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp import devices
from botorch_hetgp.kernels.base import Kernel
from botorch_hetgp.kriging.block_law import BlockLaw
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.trend import Regression, Trend, solve_lower
from botorch_hetgp.modes import cached
from botorch_hetgp.replicates import SiteIndex, find_equal

# This share of the signal variance is added to the diagonal of K, which keeps K positive
# definite whatever the noise and however close the sites.
JITTER = 1e-11

NoiseFunction = Callable[[Tensor], Tensor]


def noiseless(X: Tensor) -> Tensor:
    """The noise function of a process that is never run."""
    return X.new_zeros(X.shape[:-1])


@dataclass(frozen=True, eq=False)
class Kriging:
    """A GP with a `trend`, given n site means with covariance K = ν C + diag(s).

    Everything is in the user's units. The variance includes the term for estimating the
    trend's coefficients (universal kriging).

    Attributes:
        kernel: Gives the correlations C.
        outputscale: The signal variance ν.
        trend: The prior mean.
        noise: The variance of one new run, from `... x d` to `...`.
        sites: `n x d`.
        means: `n`.
        site_variance: The noise variance s of each site mean, `n`.
        cholesky: The lower factor L of K.
        df: The degrees of freedom of a Student-t posterior with these moments; None if Gaussian.
        shared: What the runs of a block share, if there are blocks. `noise` includes it.
    """

    kernel: Kernel
    outputscale: Tensor
    trend: Trend
    noise: NoiseFunction
    sites: Tensor
    means: Tensor
    site_variance: Tensor
    cholesky: Tensor
    df: float | None = None
    shared: BlockLaw | None = None

    #: Whether the mean and the covariance are sums over the basis, as the closed forms need.
    is_basis_sum: ClassVar[bool] = True

    @classmethod
    def build(
        cls,
        kernel: Kernel,
        outputscale: Tensor,
        sites: Tensor,
        means: Tensor,
        site_variance: Tensor,
        *,
        trend: Trend | None = None,
        noise: NoiseFunction = noiseless,
    ) -> "Kriging":
        """Factorise K, in O(n³). A matrix as `site_variance` is the covariance of the means."""
        z = kernel.coordinates(sites)
        K = kernel.correlation(z, z).mul_(outputscale)
        K.diagonal().add_(JITTER * outputscale)
        (K if site_variance.ndim == 2 else K.diagonal()).add_(site_variance)
        factor = devices.cholesky(K)
        return cls(
            kernel, outputscale, trend or Trend(), noise, sites, means, site_variance, factor
        )

    @property
    def basis(self) -> Tensor:
        """The sites that a prediction is a sum over. Here they are all the sites."""
        return self.sites

    @property
    def measured(self) -> "Kriging":
        """The posterior of what a run measures. It is this one, unless this is of an average."""
        return self

    @property
    def listed_sites(self) -> Tensor:
        """The sites that a search scores one by one. Here they are all the sites."""
        return self.sites

    @cached
    def site_index(self) -> SiteIndex:
        """Finds points among the sites."""
        return SiteIndex(self.sites)

    @cached
    def coordinates(self) -> Tensor:
        """The basis as the kernel sees it."""
        return self.kernel.coordinates(self.basis)

    @property
    def responses(self) -> Tensor:
        """Those at the basis. Here they are the site means."""
        return self.means

    @cached
    def regression(self) -> Regression:
        """The trend's coefficients β, and the responses whitened about the trend."""
        y = self.responses - self.trend.offset(self.basis)
        return Regression.of(self.cholesky, y, self.trend.basis(self.basis))

    def prior_mean(self, X: Tensor) -> Tensor:
        """The fitted trend at `... x d` points."""
        return self.trend.basis(X) @ self.regression.coefficients + self.trend.offset(X)

    @cached
    def level(self) -> Tensor:
        """The average of that over the basis."""
        return self.prior_mean(self.basis[:1] if self.trend.is_constant else self.basis).mean()

    @cached
    def weights(self) -> Tensor:
        """K⁻¹ (ȳ - β), `n`."""
        return solve_lower(self.cholesky, self.regression.residual, transpose=True)

    @cached
    def density_terms(self) -> tuple[Tensor, Tensor]:
        """The misfit (ȳ - β)ᵀ K⁻¹ (ȳ - β), and log |K|."""
        return self.regression.residual.square().sum(), 2 * self.cholesky.diagonal().log().sum()

    @cached
    def least_variance(self) -> Tensor:
        """A margin above rounding, with which joint covariances factorise in any unit of Y."""
        return JITTER / 100 * self.outputscale

    def prior_covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """ν C between coordinates of `... x m` and of `... x k` points."""
        return self.outputscale * self.kernel.correlation(left, right)

    def _to_sites(self, coordinates: Tensor) -> Tensor:
        flat = self.prior_covariance(coordinates.flatten(0, -2), self.coordinates)
        return flat.view(*coordinates.shape[:-1], len(self.basis))

    def mean(self, X: Tensor) -> Tensor:
        """The posterior mean alone, in O(n) per point."""
        return self.prior_mean(X) + self._to_sites(self.kernel.coordinates(X)) @ self.weights

    def _trend_terms(self, X: Tensor) -> Tensor:
        """The trend's share in the mean and in `Points.trend`, `... x (1 + p)`."""
        loadings = self.trend.basis(X) @ self.regression.root
        return torch.cat([self.prior_mean(X).unsqueeze(-1), loadings], -1)

    @cached
    def _constant_terms(self) -> Tensor:
        return self._trend_terms(self.basis[0])

    @cached
    def _whitened_terms(self) -> Tensor:
        """What carries `whitened` to the rest of both, `n x (1 + p)`."""
        return torch.cat([self.regression.residual.unsqueeze(-1), -self.regression.directions], -1)

    def at(self, X: Tensor, *, noise: bool = True) -> Points:
        """The posterior at `... x m x d` points. By (D15); `noise` may be left at zero."""
        z = self.kernel.coordinates(X)
        whitened = solve_lower(self.cholesky, self._to_sites(z))
        own = self._constant_terms if self.trend.is_constant else self._trend_terms(X)
        both = whitened @ self._whitened_terms + own
        mean, trend = both[..., 0], both[..., 1:]
        prior = self.outputscale * self.kernel.diagonal(z)
        variance = (prior - whitened.square().sum(-1)).clamp_min(0) + trend.square().sum(-1)
        variance = variance + self.least_variance
        run_variance = self.noise(X) if noise else torch.zeros_like(mean)
        return Points(X, z, mean, variance, run_variance, whitened, trend)

    def covariance(self, left: Points, right: Points) -> Tensor:
        """The posterior covariance of `... x m` with `... x k` points, `... x m x k`: (D15)."""
        prior = self.prior_covariance(left.coordinates, right.coordinates)
        explained = prior - left.whitened @ right.whitened.mT
        if left.trend.shape[-1] == 1:  # The usual case needs no matrix product.
            return torch.addcmul(explained, left.trend, right.trend.mT)
        return explained + left.trend @ right.trend.mT

    def joint_covariance(self, points: Points, extra: Tensor | float = 0.0) -> Tensor:
        """The covariance of `points`, whose diagonal is exactly `variance + extra`."""
        covariance = self.covariance(points, points)
        return covariance.diagonal_scatter(points.variance + extra, dim1=-2, dim2=-1)

    def own_noise(self, points: Points) -> Tensor:
        """The part of a run's noise that the other runs of its block do not share."""
        if self.shared is None:
            return points.noise
        return (points.noise - self.shared.variance).clamp_min(self.least_variance)

    def deviations(self, points: Points, count: int, rng: np.random.Generator) -> Tensor:
        """`count x m` joint draws at m points, less their mean. The points may coincide."""
        values, vectors = torch.linalg.eigh(self.joint_covariance(points))
        normals = values.new_tensor(rng.normal(size=(count, len(values))))
        return (normals * values.relu().sqrt()) @ vectors.mT

    def errors_from(self, normals: Tensor) -> Tensor:
        """Standard normals, `... x basis`, as errors of the responses at the basis."""
        return normals * self.site_variance.sqrt()

    def unscaled(self, points: Points) -> tuple[Tensor, Tensor | float]:
        """`whitened` as (D15) has it, and any factor on the deviations that (D15) describes."""
        return points.whitened, 1.0

    def leave_one_out(self, rows: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The mean and variance of the response at these sites, each given all others: (D16)."""
        solved = solve_lower(self.cholesky, self.regression.directions.mT, transpose=True)
        precision = devices.cholesky_inverse(self.cholesky).diagonal()
        precision = precision - solved.square().sum(0)
        variance = (1 / precision - self.site_variance).clamp_min(JITTER * self.outputscale)
        return (self.means - self.weights / precision)[rows], variance[rows]

    def observe(self, x: Tensor, y: Tensor, variance: Tensor) -> "Kriging":
        """Add a response `y` with noise `variance` at `x` (`d`), in O(n²)."""
        found, which = find_equal(x, self.sites)
        if found:
            return self._add_replicate(int(which), y, variance)
        return self._add_site(x, y, variance)

    def _add_site(self, x: Tensor, y: Tensor, variance: Tensor) -> "Kriging":
        """L gains a row: (D17)."""
        point = self.at(x.unsqueeze(0), noise=False)
        row = point.whitened[0]
        prior = self.outputscale * self.kernel.diagonal(point.coordinates[0])
        pivot = (prior - row @ row).clamp_min(0) + variance + JITTER * self.outputscale
        factor = torch.nn.functional.pad(self.cholesky, (0, 1, 0, 1))
        factor[-1, :-1], factor[-1, -1] = row, pivot.sqrt()
        return replace(
            self,
            sites=torch.cat([self.sites, x.unsqueeze(0)]),
            means=torch.cat([self.means, y.view(1)]),
            site_variance=torch.cat([self.site_variance, variance.view(1)]),
            cholesky=factor,
        )

    def _add_replicate(self, site: int, y: Tensor, variance: Tensor) -> "Kriging":
        """K loses δ on one diagonal entry, so L gains the factor of I - p pᵀ: (D18)."""
        share = self.site_variance[site] / (self.site_variance[site] + variance)
        means, site_variance = self.means.clone(), self.site_variance.clone()
        means[site] += share * (y - means[site])
        site_variance[site] = share * variance
        p = torch.zeros_like(means)
        p[site] = (share * self.site_variance[site]).sqrt()
        p = solve_lower(self.cholesky, p)
        after = 1 - p.square().cumsum(0)
        before = after + p.square()
        weighted = self.cholesky * p
        later = weighted.flip(1).cumsum(1).flip(1).sub_(weighted)
        factor = self.cholesky * (after / before).sqrt() - later * (p / (after * before).sqrt())
        return replace(self, means=means, site_variance=site_variance, cholesky=factor)

    def as_student(self, factor: Tensor, df: float) -> "Kriging":
        """The Student-t posterior whose signal and noise variances are `factor` times these."""
        return replace(
            self,
            outputscale=factor * self.outputscale,
            noise=_Scaled(self.noise, factor),
            site_variance=factor * self.site_variance,
            cholesky=factor.sqrt() * self.cholesky,
            df=df,
        )


@dataclass(frozen=True, eq=False)
class _Scaled:
    noise: NoiseFunction
    factor: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        return self.factor * self.noise(X)
