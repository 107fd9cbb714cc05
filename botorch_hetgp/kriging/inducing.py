"""The posterior given any number of sites, at the cost of m inducing ones."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import torch
from torch import Tensor

from botorch_hetgp import devices
from botorch_hetgp.kriging.predictor import JITTER, Kriging, NoiseFunction, noiseless
from botorch_hetgp.kriging.projection import Progress, Projection, pass_rows, silent
from botorch_hetgp.kriging.trend import Trend, solve, solve_lower
from botorch_hetgp.modes import cached
from botorch_hetgp.replicates import group_rows

# Each site mean keeps n times this share of the signal variance, so that the sum of n precisions
# does not round the prior away.
_LEAST_VARIANCE = 1e-13

# Information that is added in every direction, so that none has a pseudo-run of infinite variance.
_LEAST_INFORMATION = 1e-8

# Only the lower triangle of B is summed, in this many strips.
_STRIPS = 8

# A search lists this many sites at each end of the response, since an optimum lies among them.
_EXTREMES = 100


class SiteMeans(NamedTuple):
    """`n x d` sites, with the `n` means of their runs and the noise variances of those."""

    sites: Tensor
    means: Tensor
    variance: Tensor


class Errors(NamedTuple):
    """Site means less their predictions, made with them and without; and the latter's variance."""

    residuals: Tensor
    left_out: Tensor
    variance: Tensor


@dataclass(frozen=True, eq=False)
class Summary:
    """All that site means say of the inducing sites: (D38).

    Attributes:
        projection: The inducing sites.
        data: The site means.
        known_mean: The constant, or None to estimate it.
        precision: ν over the variance of each site mean about its projection, `n`.
        information: B, `m x m`.
        sums: b for the ones and for the means less `centre`, `2 x m`.
        centre: A value near the means, which keeps their digits.
    """

    projection: Projection
    data: SiteMeans
    known_mean: float | None
    precision: Tensor
    information: Tensor
    sums: Tensor
    centre: Tensor

    @classmethod
    def of(
        cls,
        projection: Projection,
        data: SiteMeans,
        known_mean: float | None,
        progress: Progress = silent,
    ) -> Self:
        """One pass over the sites, in O(n m²)."""
        (sites, means, variance), scale = data, projection.outputscale
        m, least = len(projection.sites), max(JITTER, len(sites) * _LEAST_VARIANCE)
        centre = means.mean() if known_mean is None else means.new_full((), known_mean)
        columns = torch.stack([torch.ones_like(means), means - centre])
        B, sums, precision = means.new_zeros(m, m), means.new_zeros(2, m), torch.empty_like(means)
        edges = sorted({m * strip // _STRIPS for strip in range(_STRIPS + 1)})
        for rows, V, missed in projection.chunks(sites, progress):
            precision[rows] = ((variance[rows] + missed) / scale).clamp_min(least).reciprocal()
            root = precision[rows].sqrt()
            V = V.mul_(root.unsqueeze(-1))
            sums.addmm_(columns[:, rows] * root, V)
            for start, stop in pairwise(edges):
                B[start:stop, :stop].addmm_(V[:, start:stop].mT, V[:, :stop])
        B = B.tril() + B.tril(-1).mT
        rounding = 4 * torch.finfo(B.dtype).eps * B.trace()
        B.diagonal().add_(rounding.clamp_min(_LEAST_INFORMATION))
        return cls(projection, data, known_mean, precision, B, sums, centre)

    @cached
    def _posterior(self) -> tuple[Tensor, Tensor, Tensor]:
        """The factor of A = I + B, the constant less `centre`, and b about that constant: (D39)."""
        A = self.information.clone()
        A.diagonal().add_(1)
        factor, (of_ones, of_means) = devices.cholesky(A), self.sums
        if self.known_mean is not None:
            return factor, 0 * self.centre, of_means
        ones = solve_lower(self.projection.cholesky, torch.ones_like(of_ones))
        shares = self.sums @ solve(factor, ones)
        shift = shares[1] / shares[0]
        return factor, shift, of_means - shift * of_ones

    @property
    def shift(self) -> Tensor:
        """The constant less `centre`."""
        return self._posterior[1]

    @cached
    def weights(self) -> Tensor:
        """A⁻¹ b, so that the posterior mean is the constant plus v · `weights`."""
        factor, _, b = self._posterior
        return solve(factor, b)

    @cached
    def pseudo_runs(self) -> tuple[Tensor, Tensor]:
        """m responses at the inducing sites that say the same, and their covariance's factor."""
        L, (_, shift, b) = self.projection.cholesky, self._posterior
        root, identity = devices.cholesky(self.information), torch.ones_like(b).diag()
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        # Forming I + B⁻¹ would lose the small variances, so its factor comes from a QR: (D40).
        R = torch.linalg.qr(torch.cat([inverse, identity]), mode="r").R
        factor = L @ (R.mT * R.diagonal().sign()) * self.projection.outputscale.sqrt()
        return self.centre + shift + L @ (inverse.mT @ (inverse @ b)), factor

    def errors(self, which: Tensor | slice = slice(None), progress: Progress = silent) -> Errors:
        """Those of some sites, in a second pass: (D41)."""
        (factor, shift, _), scale = self._posterior, self.projection.outputscale
        sites, means, noise, precision = (part[which] for part in (*self.data, self.precision))
        residuals, leverage = means - self.centre - shift, precision.clone()
        for rows, V, _ in self.projection.chunks(sites, progress):
            residuals[rows] -= V @ self.weights
            leverage[rows] *= torch.linalg.vector_norm(solve_lower(factor, V), dim=-1).square()
        rest = (1 - leverage).clamp_min(JITTER)
        variance = (scale / (precision * rest) - noise).clamp_min(JITTER * scale)
        return Errors(residuals, residuals / rest, variance)

    def density_terms(self) -> tuple[Tensor, Tensor]:
        """The misfit of the site means, and the log determinant of their covariance: (D42)."""
        (factor, shift, b), scale = self._posterior, self.projection.outputscale
        squares = self.precision @ (self.data.means - self.centre - shift).square()
        log_det = 2 * factor.diagonal().log().sum() - (self.precision / scale).log().sum()
        return (squares - b @ self.weights) / scale, log_det


@dataclass(frozen=True, eq=False, kw_only=True)
class InducingKriging(Kriging):
    """Kriging from pseudo-runs at the inducing sites, and from any later runs as they are.

    `sites`, `means` and `site_variance` describe all the runs, but `cholesky` belongs to the basis.

    Attributes:
        summary: Of the runs that the pseudo-runs stand for.
        basis_sites: The inducing sites, then those of the later runs.
        basis_means: The responses there.
        later_variance: The noise variances of the later ones.
    """

    summary: Summary
    basis_sites: Tensor
    basis_means: Tensor
    later_variance: Tensor

    @classmethod
    def of(cls, summary: Summary, noise: NoiseFunction = noiseless) -> "InducingKriging":
        """The posterior given the site means of a summary."""
        prior, (means, factor) = summary.projection, summary.pseudo_runs
        own = (
            prior.kernel,
            prior.outputscale,
            Trend(summary.known_mean),
            noise,
            *summary.data,
            factor,
        )
        return cls(
            *own,
            summary=summary,
            basis_sites=prior.sites,
            basis_means=means,
            later_variance=means[:0],
        )

    def with_later(self, later: SiteMeans, everything: SiteMeans) -> "InducingKriging":
        """Condition exactly on `later` runs, after which the site means are `everything`: (D17)."""
        points = self.at(later.sites, noise=False)
        prior = self.prior_covariance(points.coordinates, points.coordinates)
        covariance = prior - points.whitened @ points.whitened.mT
        covariance.diagonal().add_(later.variance + JITTER * self.outputscale)
        factor = torch.block_diag(self.cholesky, devices.cholesky(covariance))
        factor[len(self.basis) :, : len(self.basis)] = points.whitened
        return replace(
            self,
            sites=everything.sites,
            means=everything.means,
            site_variance=everything.variance,
            cholesky=factor,
            basis_sites=torch.cat([self.basis_sites, later.sites]),
            basis_means=torch.cat([self.basis_means, later.means]),
            later_variance=torch.cat([self.later_variance, later.variance]),
        )

    @property
    def basis(self) -> Tensor:
        return self.basis_sites

    @property
    def responses(self) -> Tensor:
        return self.basis_means

    @cached
    def listed_sites(self) -> Tensor:
        """The basis, and the sites with the highest and the lowest responses."""
        order = self._ranking().argsort()
        X = torch.cat([self.basis, self.sites[order[:_EXTREMES]], self.sites[order[-_EXTREMES:]]])
        return X[group_rows(X)[0]]

    def errors_from(self, normals: Tensor) -> Tensor:
        prior, root = self.summary.projection, devices.cholesky(self.summary.information)
        own, later = normals.split([len(root), len(self.later_variance)], -1)
        own = solve_lower(root, own, transpose=True) @ prior.cholesky.mT * self.outputscale.sqrt()
        return torch.cat([own, later * self.later_variance.sqrt()], -1)

    def _ranking(self) -> Tensor:
        return self.smooth_at_sites()

    def smooth_at_sites(self) -> Tensor:
        """The sum over the basis at each site, in O(n m)."""
        chunks = pass_rows(len(self.sites), len(self.basis), self.sites)
        return torch.cat([Kriging.mean(self, self.sites[rows]) for rows in chunks])

    @cached
    def _whole(self) -> Summary:
        """The summary of all runs, the later ones too."""
        if self.summary.data.means is self.means:
            return self.summary
        data = SiteMeans(self.sites, self.means, self.site_variance)
        return Summary.of(self.summary.projection, data, self.summary.known_mean)

    def leave_one_out(self, rows: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        _, errors, variance = self._whole.errors(rows)
        return self.means[rows] - errors, variance

    @cached
    def density_terms(self) -> tuple[Tensor, Tensor]:
        return self._whole.density_terms()
