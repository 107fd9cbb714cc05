"""What inducing sites miss of a rough response, kriged from the nearest sites."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import one_hot

from botorch_hetgp import devices
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kernels.matrices import row_chunks
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.inducing import InducingKriging
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.modes import cached

# A prediction costs the square of this. Twice as many lower the error by only a few per cent.
NEIGHBOURS = 128

# The misfit of this many of the nearest tells how rough the response is there.
_NEAREST = 32

# A place at the corner of its leaf is about as near to this many centres as to its own.
_NEAR_LEAVES = 6

# Squared distances come from inner products, whose rounding this share on a diagonal outweighs.
_JITTER = 1e-8


def places(kernel: ProductKernel, X: Tensor, levels: list[int]) -> Tensor:
    """`... x d` points as vectors whose distance is in lengthscales.

    `levels` counts those of each choice, and is zero for other inputs. A choice gets one column a
    level, so that its levels are equally far apart.
    """
    z = kernel.split(kernel.coordinates(X))[0]
    if not any(levels):
        return z
    apart = kernel.family.scale / kernel.lengthscale / 2**0.5
    columns = [
        one_hot(X[..., k].long(), count) * apart[k] if count else z[..., k, None]
        for k, count in enumerate(levels)
    ]
    return torch.cat(columns, -1)


def radial(squared: Tensor) -> Tensor:
    """The Matérn 5/2 correlation at squared distances.

    Unlike a product over the inputs, it costs the same in any number of them.
    """
    return FAMILIES["matern52"].factors(squared.clamp_min(1e-30).sqrt()).each()


def radial_among(z: Tensor) -> Tensor:
    """The `... x k x k` correlations among `... x k` places that lie near each other."""
    z = z - z[..., :1, :]
    norms = z.square().sum(-1, keepdim=True)
    return radial((z @ z.mT).mul_(-2).add_(norms).add_(norms.mT))


@dataclass(frozen=True, eq=False)
class LocalProcess:
    """The GP of the residuals from the inducing sites. Its variance differs from place to place.

    Attributes:
        kernel: Gives the `places`.
        levels: As for `places`.
        centres: The places of `b` leaves of sites.
        variances: That of the process in each leaf, `b`.
        nugget: What each setting adds of its own, and yet is not noise, as a share of the variance.
        calibration: The factor on predicted variances that makes them fit left-out sites.
        usual: The variance that inducing sites leave within the data. More means extrapolation.
        least: What left-out sites show of errors that hide under the floor of the noise.
    """

    kernel: ProductKernel
    levels: list[int]
    centres: Tensor
    variances: Tensor
    nugget: Tensor
    calibration: Tensor
    usual: Tensor
    least: Tensor | float = 0.0

    def places(self, X: Tensor) -> Tensor:
        """Those of `... x d` points."""
        return places(self.kernel, X, self.levels)

    def variance_at(self, z: Tensor) -> Tensor:
        """At `c` places: that of the nearest leaves, weighted by the inverse squared distance."""
        count = min(_NEAR_LEAVES, len(self.centres))
        near = torch.cdist(z, self.centres).topk(count, largest=False)
        weights = near.values.square().clamp_min(1e-30).reciprocal()
        return (weights * self.variances[near.indices]).sum(-1) / weights.sum(-1)


def local_covariance(z: Tensor, variance: Tensor, nugget: Tensor, noise: Tensor) -> Tensor:
    """Of `b` sets of `k` residuals at places `z`, with `b` variances and `b x k` of `noise`."""
    variance = variance.unsqueeze(-1)
    K = variance.unsqueeze(-1) * radial_among(z)
    K.diagonal(dim1=-2, dim2=-1).add_(noise + variance * (nugget + _JITTER))
    return K


class _Search(NamedTuple):
    tree: KDTree
    places: Tensor
    residuals: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class NeighbourKriging(InducingKriging):
    """The inducing posterior, with its mean and variance corrected by a `local` process: (D43).

    Its correlations stay those of the inducing posterior. The last column of a point's `whitened`
    is the factor on its standard deviation.
    """

    local: LocalProcess
    is_basis_sum = False

    @classmethod
    def around(cls, base: InducingKriging, local: LocalProcess) -> "NeighbourKriging":
        """`base`, corrected."""
        return cls(**{field.name: getattr(base, field.name) for field in fields(base)}, local=local)

    @cached
    def _search(self) -> _Search:
        z = self.local.places(self.sites)
        return _Search(KDTree(z.cpu().numpy()), z, self.means - self.smooth_at_sites())

    def calibrated(self, calibration: Tensor, least: Tensor) -> "NeighbourKriging":
        """This posterior with those two of its local process set anew."""
        other = replace(self, local=replace(self.local, calibration=calibration, least=least))
        vars(other)["_search"] = self._search
        return other

    def _ranking(self) -> Tensor:
        """A rough response is close to its site means, and far from its smooth part."""
        left = self.site_variance / (self.site_variance + self.local.variances.max())
        return self.means - left * self._search.residuals

    def _krige(self, z: Tensor, near: Tensor) -> Tensor:
        """At `c` places with `c x k` neighbours: the residual, its variance and its share left."""
        local, (_, site_places, residuals) = self.local, self._search
        scale = local.variance_at(site_places[near[:, 0]])
        K = local_covariance(site_places[near], scale, local.nugget, self.site_variance[near])
        squared = (site_places[near] - z.unsqueeze(-2)).square().sum(-1)
        across = scale.unsqueeze(-1) * (radial(squared) + local.nugget * (squared < 1e-20))
        factor = devices.cholesky(K)
        columns = torch.stack([across, residuals[near]], -1)
        loadings, innovations = torch.linalg.solve_triangular(factor, columns, upper=False).unbind(
            -1
        )
        prior = scale * (1 + local.nugget)
        share = (1 - loadings.square().sum(-1) / prior).clamp_min(0)
        misfit = (1 + innovations[:, :_NEAREST].square().sum(-1)) / (
            1 + min(_NEAREST, near.shape[1])
        )
        variance = local.calibration * misfit * share * prior + local.least
        return torch.stack([(loadings * innovations).sum(-1), variance, share])

    def _correction(self, X: Tensor, skipped: int = 0) -> Tensor:
        """`_krige` at `... x d` points, without their `skipped` nearest sites."""
        z = self.local.places(X.flatten(0, -2))
        ranks = np.arange(skipped, min(NEIGHBOURS + skipped, len(self.sites))) + 1
        parts = []
        for rows in row_chunks(len(z), len(ranks) ** 2, z):
            near = self._search.tree.query(z[rows].detach().nan_to_num().cpu().numpy(), ranks)[1]
            parts.append(self._krige(z[rows], torch.as_tensor(near, device=z.device)))
        return torch.cat(parts, -1).view(3, *X.shape[:-1])

    def _variance(self, smooth: Tensor, own: Tensor, share: Tensor) -> Tensor:
        return own + share * (smooth - self.local.usual).relu() + self.least_variance

    def mean(self, X: Tensor) -> Tensor:
        return super().mean(X) + self._correction(X)[0]

    def at(self, X: Tensor, *, noise: bool = True) -> Points:
        points, (residual, *rest) = super().at(X, noise=noise), self._correction(X)
        variance = self._variance(points.variance, *rest)
        whitened = torch.cat([points.whitened, (variance / points.variance).sqrt()[..., None]], -1)
        return replace(points, mean=points.mean + residual, variance=variance, whitened=whitened)

    def covariance(self, left: Points, right: Points) -> Tensor:
        smooth = super().covariance(
            *(replace(p, whitened=p.whitened[..., :-1]) for p in (left, right))
        )
        return smooth * left.whitened[..., -1:] * right.whitened[..., -1:].mT

    def unscaled(self, points: Points) -> tuple[Tensor, Tensor | float]:
        return points.whitened[..., :-1], points.whitened[..., -1]

    def leave_one_out(self, rows: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Each site is left out of its neighbours, but not out of the smooth part."""
        residual, own, _ = self._correction(self.sites[rows], skipped=1)
        smooth = self.means[rows] - self._search.residuals[rows]
        return smooth + residual, own + self.least_variance
