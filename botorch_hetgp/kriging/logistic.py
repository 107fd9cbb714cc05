"""A GP for outcomes that are yes or no, by Laplace's method on a fixed basis: (D51)."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from botorch_hetgp.kriging.trend import solve_lower

# Newton's method ends once a step gains less than this in log density, or after this many steps.
_SETTLED, _MOST_STEPS = 1e-6, 50

# From far away a full step can overshoot, so none moves the log odds anywhere by more than this.
_LONGEST_STEP = 4.0


class Logistic(NamedTuple):
    """The `n x m` features of n sites, whose weights are standard normal, and the counts there."""

    features: Tensor
    yes: Tensor
    no: Tensor

    def _curvature(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of the log posterior, and the Cholesky factor of minus its Hessian."""
        p, counts = (self.features @ weights).sigmoid(), self.yes + self.no
        hessian = self.features.mT * (counts * p * (1 - p)) @ self.features
        factor, _ = torch.linalg.cholesky_ex(hessian + torch.ones_like(weights).diag())
        return (self.yes - counts * p) @ self.features - weights, factor

    def _step(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        gradient, factor = self._curvature(weights)
        return torch.cholesky_solve(gradient.unsqueeze(-1), factor).squeeze(-1), gradient

    @torch.no_grad()
    def mode(self) -> Tensor:
        """The most probable weights."""
        weights = torch.zeros_like(self.features[0])
        for _ in range(_MOST_STEPS):
            step, gradient = self._step(weights)
            longest = (self.features @ step).abs().max()
            weights = weights + step * (_LONGEST_STEP / longest).clamp_max(1)
            if not step.dot(gradient) > _SETTLED:
                break
        return weights

    def deviations(self, weights: Tensor, normals: Tensor) -> Tensor:
        """`m x count` standard normals, as draws of the weights about their mode."""
        factor = self._curvature(weights)[1]
        return torch.linalg.solve_triangular(factor.mT, normals, upper=True)

    def leave_one_out(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the log odds at each site, given the others: (D73)."""
        odds, counts = self.features @ weights, self.yes + self.no
        variance = solve_lower(self._curvature(weights)[1], self.features).square().sum(-1)
        p = odds.sigmoid()
        variance = variance / (1 - variance * counts * p * (1 - p))
        return odds - variance * (self.yes - counts * p), variance

    def log_evidence(self) -> Tensor:
        """The log probability of the outcomes. One more step gives the mode its gradient."""
        weights = self.mode()
        weights = weights + self._step(weights)[0]
        odds, factor = self.features @ weights, self._curvature(weights)[1]
        fit = self.yes.dot(logsigmoid(odds)) + self.no.dot(logsigmoid(-odds))
        return fit - weights.dot(weights) / 2 - factor.diagonal().log().sum()
