"""Runs that are planned but not yet made, as a low-rank change to a posterior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.predictor import JITTER, Kriging
from botorch_hetgp.modes import cached


@dataclass(frozen=True, eq=False)
class Plan:
    """An ordered list of `... x j` runs, which may repeat sites and each other.

    Each run brings one standardised surprise that is independent of those before it. The
    *loadings* of a point are its covariances with these j surprises. After the first k runs, the
    covariance of two points has fallen by the inner product of their first k loadings: (D19).
    """

    kriging: Kriging
    runs: Points

    @cached
    def whitener(self) -> Tensor:
        """The inverse Cholesky factor of the responses' covariance, `... x j x j`."""
        noise = self.runs.noise + JITTER / 10 * self.kriging.outputscale  # For exact repeats.
        factor, _ = torch.linalg.cholesky_ex(self.kriging.joint_covariance(self.runs, noise))
        identity = torch.eye(len(self.runs), dtype=factor.dtype, device=factor.device)
        return torch.linalg.solve_triangular(factor, identity, upper=False)

    def loadings(self, points: Points) -> Tensor:
        """`... x m x j`."""
        return self.kriging.covariance(points, self.runs) @ self.whitener.mT

    def surprises(self, y: Tensor) -> Tensor:
        """The standardised surprises that the `... x j` responses would be."""
        return (self.whitener @ (y - self.runs.mean).unsqueeze(-1)).squeeze(-1)

    def variance_left(self, points: Points, loadings: Tensor) -> Tensor:
        """The variance at points with these loadings, once the runs are made."""
        return (points.variance - loadings.square().sum(-1)).clamp_min(self.kriging.least_variance)
