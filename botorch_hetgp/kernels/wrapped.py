"""A covariance function from GPyTorch, as a `Kernel`."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from gpytorch.kernels import GridInterpolationKernel, InducingPointKernel
from torch import Tensor

from botorch_hetgp import devices
from botorch_hetgp.kernels.base import Features, Kernel
from botorch_hetgp.space.box import enclosing_box
from botorch_hetgp.space.kinds import Kinds

# Nothing is known of its lengthscales, so they are guessed as this share of the sites' range.
_REACH = 0.25

# Features are anchored in the box of the sites, widened by this share of it on each side.
_MARGIN = 0.15

# Keeps the matrix of the anchors positive definite, however smooth the kernel.
_JITTER = 1e-10

# From `... x m x d` and `... x n x d` points with one batch shape to their covariances; and from
# the first and None to their variances.
Covariance = Callable[[Tensor, Tensor | None], Tensor]


def approximating_kernel(module: torch.nn.Module) -> str | None:
    """The class of any kernel in it whose values depend on a cache, or on its other arguments."""
    kinds = GridInterpolationKernel | InducingPointKernel
    return next((type(each).__name__ for each in module.modules() if isinstance(each, kinds)), None)


@dataclass(frozen=True, eq=False)
class WrappedKernel(Kernel):
    """A `covariance` of the linearized inputs, over its mean `variance` at the sites."""

    covariance: Covariance
    variance: Tensor
    lengthscale: Tensor
    kinds: Kinds

    @classmethod
    def of(cls, covariance: Covariance, sites: Tensor, kinds: Kinds) -> "WrappedKernel":
        """Judge its scales from the `n x d` sites."""
        variance = covariance(kinds.linearize(sites), None).mean()
        return cls(covariance, variance, _REACH * kinds.width(enclosing_box(sites)), kinds)

    def coordinates(self, X: Tensor) -> Tensor:
        return self.kinds.with_levels(self.kinds.linearize(X), X.detach())

    def correlation(self, left: Tensor, right: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        if not (left.numel() and right.numel()):
            return left.new_zeros(*batch, left.shape[-2], right.shape[-2])
        return self.covariance(*(z.expand(*batch, -1, -1) for z in (left, right))) / self.variance

    def diagonal(self, coordinates: Tensor) -> Tensor:
        if not coordinates.numel():
            return coordinates.sum(-1)
        flat = self.covariance(coordinates.reshape(-1, coordinates.shape[-1]), None)
        return flat.reshape(coordinates.shape[:-1]) / self.variance

    def features(self, sites: Tensor, levels: list[int], count: int) -> Features:
        """Those of (D37), with the sites and `count` random points as inducing sites."""
        z = self.coordinates(sites)
        shares = z.new_empty(count, z.shape[1]).uniform_(-_MARGIN, 1 + _MARGIN)
        low, high = enclosing_box(z)
        drawn = low.lerp(high, shares)
        drawn = self.kinds.with_levels(
            drawn, (torch.rand_like(drawn) * z.new_tensor(levels)).floor()
        )
        anchors = torch.cat([z, drawn])
        C = self.correlation(anchors, anchors)
        return _Projected(self, anchors, devices.cholesky(C + (_JITTER * C.diagonal()).diag()))


@dataclass(frozen=True, eq=False)
class _Projected:
    kernel: Kernel
    anchors: Tensor
    cholesky: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        across = self.kernel.correlation(self.anchors, self.kernel.coordinates(X).flatten(0, -2))
        solved = torch.linalg.solve_triangular(self.cholesky, across, upper=False)
        return solved.mT.reshape(*X.shape[:-1], -1)
