"""Averages over a region of the posterior variance, and of products of posterior covariances.

The *overlap* of two points is the average over u of cov(x, u) cov(x', u). A run at x lowers the
average variance by its overlap with itself, over the variance of its response.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_hetgp import devices
from botorch_hetgp.kernels.averages import KernelAverages
from botorch_hetgp.kernels.marginals import have_closed_form
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.kriging.trend import solve_lower
from botorch_hetgp.space.quadrature import quadrature_rule
from botorch_hetgp.space.region import Region

# Quadrature has about this many nodes.
_NODES = 4096

# The closed form may lose this share to rounding: the default tolerance of a search.
_ROUNDING_SHARE = 1e-3


class Integrator(ABC):
    """Attributes:
    imspe: The average posterior variance over the region.
    resolution: The rounding error of an overlap. Smaller ones mean nothing.
    """

    imspe: Tensor
    resolution: Tensor

    @abstractmethod
    def attach(self, points: Points) -> Points:
        """`points`, with the overlap of each with itself as the extra `overlap`, `... x m x 1`."""

    @abstractmethod
    def overlap(self, left: Points, right: Points) -> Tensor:
        """The overlaps of two sets of attached points, `... x m x k`."""

    def coarse(self) -> "Integrator":
        """One that is quicker, and close enough to search with."""
        return self


class ClosedForm(Integrator):
    """Exact averages: (D26).

    With the basis b(u) = (c(u, sites), 1), cov(x, u) = ν (c(x, u) - λ(x) · b(u)). So all averages
    follow from W, that of b bᵀ, and w(x), that of c(x, ·) b.
    """

    def __init__(self, kriging: Kriging, region: Region, *, exact: bool = True) -> None:
        self._kriging, self._region = kriging, region
        assert isinstance(kriging.kernel, ProductKernel)
        self._integrals = KernelAverages(kriging.kernel, region, exact=exact)
        single, _, self._features = self._integrals.describe(kriging.coordinates)
        W = self._integrals.pairs(self._features, self._features)
        self._W = torch.cat([self._border(W, single), pad(single, (0, 1), value=1).unsqueeze(0)])
        scale = kriging.outputscale
        # The basis is a constant or nothing, so these sums have one term or none.
        self._direction = kriging.regression.directions.sum(-1)
        self._sd = kriging.regression.root.sum()
        trend = scale * solve_lower(kriging.cholesky, self._direction, transpose=True)
        trend = torch.cat([trend, -self._sd.view(1)])
        explained = scale.square() * devices.cholesky_inverse(kriging.cholesky).mul_(W).sum()
        self.imspe = scale * self._integrals.diagonal - explained + trend @ self._W @ trend
        self.resolution = torch.finfo(W.dtype).eps * scale.square() * W.diagonal().max()

    def coarse(self) -> Integrator:
        """The same sums over nodes along each input, if those resolve the variance."""
        rough = ClosedForm(self._kriging, self._region, exact=False)
        return rough if (rough.imspe - self.imspe).abs() < _ROUNDING_SHARE * self.imspe else self

    @staticmethod
    def _border(pairs: Tensor, single: Tensor) -> Tensor:
        return torch.cat([pairs, single.unsqueeze(-1)], -1)

    def attach(self, points: Points) -> Points:
        kriging, scale = self._kriging, self._kriging.outputscale
        single, square, features = self._integrals.describe(points.coordinates)
        pairs = self._integrals.pairs(features.flatten(0, -2), self._features)
        w = self._border(pairs.view_as(points.whitened), single)
        loading = points.trend.sum(-1)
        shift = loading * self._sd
        whitened = torch.addcmul(points.whitened, loading.unsqueeze(-1), self._direction)
        weights = self._border(
            solve_lower(kriging.cholesky, whitened, transpose=True), -shift / scale
        )
        slack = w - weights @ self._W / 2
        own = scale.square() * (square - 2 * (weights * slack).sum(-1))
        return replace(
            points,
            extras={
                "overlap": own.unsqueeze(-1),
                "features": features,
                "weights": weights,
                "slack": slack,
            },
        )

    def overlap(self, left: Points, right: Points) -> Tensor:
        a, b = left.extras, right.extras
        prior = self._integrals.pairs(a["features"], b["features"])
        explained = a["weights"] @ b["slack"].mT + a["slack"] @ b["weights"].mT
        return self._kriging.outputscale.square() * (prior - explained)


class Quadrature(Integrator):
    """Averages over fixed nodes. Covariances cancel before they are squared, not after."""

    def __init__(self, kriging: Kriging, region: Region) -> None:
        nodes, weights = quadrature_rule(region, _NODES)
        self._kriging, self._roots = kriging, weights.sqrt()
        self._nodes = kriging.at(nodes, noise=False)
        self.imspe = self._nodes.variance @ weights
        self.resolution = (torch.finfo(nodes.dtype).eps * kriging.outputscale).square()

    def attach(self, points: Points) -> Points:
        profile = self._kriging.covariance(points, self._nodes) * self._roots
        overlap = profile.square().sum(-1, keepdim=True)
        return replace(points, extras={"overlap": overlap, "profile": profile})

    def overlap(self, left: Points, right: Points) -> Tensor:
        return left.extras["profile"] @ right.extras["profile"].mT


def integrator(kriging: Kriging, region: Region) -> Integrator:
    """The closed form if there is one, unless rounding could take a thousandth of its value.

    The closed form multiplies errors in W by K⁻¹, so it fails when the posterior variance is below
    about a millionth of the prior's.
    """
    plain = kriging.is_basis_sum and kriging.trend.columns is None
    if not (plain and have_closed_form(kriging.kernel, region)):
        return Quadrature(kriging, region)
    exact = ClosedForm(kriging, region)
    if exact.resolution * kriging.site_variance.reciprocal().sum() < _ROUNDING_SHARE * exact.imspe:
        return exact
    return Quadrature(kriging, region)
