"""A GP for outcomes that are yes or no, by Laplace's method on a fixed basis: (D51)."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from botorch_hetgp.kriging.trend import solve_lower

# Newton's method ends once a step gains less than this in log density, or after this many steps.
_SETTLED, _MOST_STEPS = 1e-6, 50

# From far away a full step can overshoot, so none moves the log odds anywhere by more than this.
_LONGEST_STEP = 4.0

# The prior median of the overshoot of (D74), and the sd of its log. They leave it to the runs
# whether a chance is ever nil. Without it, intervals on an epidemic held in 80%; with it, in 93%.
_OVERSHOOT, _OVERSHOOT_SD = 0.05, 1.5

# Most steps of this size are taken, so a chain forgets its start several times over.
_CHAIN_STEPS, _STRIDE = 80, 0.4


class Chances(NamedTuple):
    """k draws of the `m x k` weights and of the overshoot."""

    weights: Tensor
    overshoot: Tensor

    def __call__(self, features: Tensor) -> Tensor:
        """The chances at `... x m` features, `... x k`: (D74)."""
        stretch = 1 + 2 * self.overshoot
        return (stretch * (features @ self.weights / stretch).sigmoid() - self.overshoot).clamp(
            0, 1
        )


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

    @torch.no_grad()
    def sampled(self, mode: Tensor, count: int, rng: np.random.Generator) -> "Chances":
        """Posterior draws under the link of (D74), which can reach 0 and 1.

        Each has a chain of its own, whose Crank-Nicolson steps keep Laplace's normal as it is.
        """
        factor = self._curvature(mode)[1]

        def at(z: Tensor) -> Chances:
            moves = torch.linalg.solve_triangular(factor.mT, z[1:], upper=True)
            return Chances(mode.unsqueeze(-1) + moves, _OVERSHOOT * (_OVERSHOOT_SD * z[0]).exp())

        def log_ratio(z: Tensor) -> Tensor:
            p = (drawn := at(z))(self.features)
            fit = self.yes.unsqueeze(-1).xlogy(p) + self.no.unsqueeze(-1).xlogy(1 - p)
            return fit.sum(0) + (z[1:].square() - drawn.weights.square()).sum(0) / 2

        z = mode.new_tensor(rng.normal(size=(1 + len(mode), count)))
        z[0] = -2.0  # With next to no overshoot, almost every start is possible.
        value = log_ratio(z)
        for _ in range(_CHAIN_STEPS):
            new = math.sqrt(1 - _STRIDE**2) * z + _STRIDE * z.new_tensor(rng.normal(size=z.shape))
            own, luck = log_ratio(new), z.new_tensor(rng.exponential(size=count))
            is_taken = ~(own < value - luck)
            z, value = new.where(is_taken, z), own.where(is_taken, value)
        return at(z)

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
