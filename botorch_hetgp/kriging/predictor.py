"""The Gaussian posterior given site means, as an immutable object of plain tensors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from botorch_hetgp import devices
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.trend import Trend, fit_trend, solve_lower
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
    """A GP with a constant mean, given n site means with covariance K = ν C + diag(s).

    Everything is in the user's units. When the constant is estimated, the variance includes the
    term for estimating it (ordinary kriging).

    Attributes:
        kernel: Gives the correlations C.
        outputscale: The signal variance ν.
        known_mean: The constant, or None to estimate it.
        noise: The variance of one new run, from `... x d` to `...`.
        sites: `n x d`.
        means: `n`.
        site_variance: The noise variance s of each site mean, `n`.
        cholesky: The lower factor L of K.
        df: The degrees of freedom of a Student-t posterior with these moments; None if Gaussian.
    """

    kernel: ProductKernel
    outputscale: Tensor
    known_mean: float | None
    noise: NoiseFunction
    sites: Tensor
    means: Tensor
    site_variance: Tensor
    cholesky: Tensor
    df: float | None = None

    #: Whether the mean and the covariance are sums over the basis, as the closed forms need.
    is_basis_sum: ClassVar[bool] = True

    @classmethod
    def build(
        cls,
        kernel: ProductKernel,
        outputscale: Tensor,
        sites: Tensor,
        means: Tensor,
        site_variance: Tensor,
        *,
        known_mean: float | None = None,
        noise: NoiseFunction = noiseless,
    ) -> "Kriging":
        """Factorise K, in O(n³)."""
        z = kernel.coordinates(sites)
        K = kernel.correlation(z, z).mul_(outputscale)
        K.diagonal().add_(site_variance + JITTER * outputscale)
        factor = devices.cholesky(K)
        return cls(kernel, outputscale, known_mean, noise, sites, means, site_variance, factor)

    @property
    def basis(self) -> Tensor:
        """The sites that a prediction is a sum over. Here they are all the sites."""
        return self.sites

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

    @cached
    def trend(self) -> Trend:
        """The constant β, and the site means whitened about it."""
        return fit_trend(self.cholesky, self.means, self.known_mean)

    @cached
    def weights(self) -> Tensor:
        """K⁻¹ (ȳ - β), `n`."""
        return solve_lower(self.cholesky, self.trend.residual, transpose=True)

    @cached
    def density_terms(self) -> tuple[Tensor, Tensor]:
        """The misfit (ȳ - β)ᵀ K⁻¹ (ȳ - β), and log |K|."""
        return self.trend.residual.square().sum(), 2 * self.cholesky.diagonal().log().sum()

    @cached
    def constant_sd(self) -> Tensor:
        """The standard error of β, which is zero when it is known."""
        return (self.known_mean is None) / self.trend.ones.norm()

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
        return self.trend.constant + self._to_sites(self.kernel.coordinates(X)) @ self.weights

    def at(self, X: Tensor, *, noise: bool = True) -> Points:
        """The posterior at `... x m x d` points. By (D15); `noise` may be left at zero."""
        z = self.kernel.coordinates(X)
        whitened = solve_lower(self.cholesky, self._to_sites(z))
        trend = (1 - whitened @ self.trend.ones) * self.constant_sd
        prior = self.outputscale * self.kernel.diagonal(z)
        variance = (prior - whitened.square().sum(-1)).clamp_min(0) + trend.square()
        variance = variance + self.least_variance
        mean = self.trend.constant + whitened @ self.trend.residual
        run_variance = self.noise(X) if noise else torch.zeros_like(mean)
        return Points(X, z, mean, variance, run_variance, whitened, trend)

    def covariance(self, left: Points, right: Points) -> Tensor:
        """The posterior covariance of `... x m` with `... x k` points, `... x m x k`: (D15)."""
        prior = self.prior_covariance(left.coordinates, right.coordinates)
        explained = prior - left.whitened @ right.whitened.mT
        return torch.addcmul(explained, left.trend.unsqueeze(-1), right.trend.unsqueeze(-2))

    def joint_covariance(self, points: Points, extra: Tensor | float = 0.0) -> Tensor:
        """The covariance of `points`, whose diagonal is exactly `variance + extra`."""
        covariance = self.covariance(points, points)
        return covariance.diagonal_scatter(points.variance + extra, dim1=-2, dim2=-1)

    def errors_from(self, normals: Tensor) -> Tensor:
        """Standard normals, `... x basis`, as errors of the responses at the basis."""
        return normals * self.site_variance.sqrt()

    def unscaled(self, points: Points) -> tuple[Tensor, Tensor | float]:
        """`whitened` as (D15) has it, and any factor on the deviations that (D15) describes."""
        return points.whitened, 1.0

    def leave_one_out(self, rows: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The mean and variance of the response at these sites, each given all others: (D16)."""
        solved_ones = solve_lower(self.cholesky, self.trend.ones, transpose=True)
        precision = devices.cholesky_inverse(self.cholesky).diagonal()
        precision = precision - (solved_ones * self.constant_sd).square()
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
