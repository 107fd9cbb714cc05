"""Runs that are planned but not yet made, as a low-rank change to a posterior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.predictor import JITTER, Kriging
from botorch_hetgp.modes import cached


@dataclass(frozen=True, eq=False)
class Plan:
    """An ordered list of `... x j` runs, which may repeat sites and each other, and share a block.

    Each run brings one standardised innovation that is independent of those before it. The
    *loadings* of a point are its covariances with these j innovations. After the first k runs, the
    covariance of two points has fallen by the inner product of their first k loadings: (D19).
    """

    kriging: Kriging
    runs: Points

    @cached
    def whitener(self) -> Tensor:
        """The inverse Cholesky factor of the responses' covariance, `... x j x j`."""
        kriging, runs = self.kriging, self.runs
        noise = kriging.own_noise(runs) + JITTER / 10 * kriging.outputscale  # For exact repeats.
        covariance = kriging.joint_covariance(runs, noise)
        if kriging.shared is not None:
            covariance = covariance + kriging.shared.covariance(runs.X, runs.X)
        factor, _ = torch.linalg.cholesky_ex(covariance)
        identity = torch.eye(len(self.runs), dtype=factor.dtype, device=factor.device)
        return torch.linalg.solve_triangular(factor, identity, upper=False)

    def loadings(self, points: Points) -> Tensor:
        """`... x m x j`."""
        return self.kriging.covariance(points, self.runs) @ self.whitener.mT

    def drawn_errors(self, template: Tensor) -> Tensor:
        """The runs' errors, from torch's generator and in the shape of `template`, `... x j`."""
        own, shared = self.kriging.own_noise(self.runs), self.kriging.shared
        if shared is None:
            return own.sqrt() * torch.randn_like(template)
        factor = torch.linalg.cholesky(
            shared.covariance(self.runs.X, self.runs.X) + own.diag_embed()
        )
        return (factor @ torch.randn_like(template).unsqueeze(-1)).squeeze(-1)

    def innovations(self, y: Tensor) -> Tensor:
        """The standardised innovations that the `... x j` responses would be."""
        return (self.whitener @ (y - self.runs.mean).unsqueeze(-1)).squeeze(-1)

    def variance_left(self, points: Points, loadings: Tensor) -> Tensor:
        """The variance at points with these loadings, once the runs are made."""
        return (points.variance - loadings.square().sum(-1)).clamp_min(self.kriging.least_variance)
