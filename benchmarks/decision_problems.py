"""Noisy problems with known truth, on the unit cube, for optimisation (maximise) and contours.

A study starts with `replicates` runs at each of `sites` points of a Latin hypercube, and adds
`added` runs.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from botorch.test_functions import Branin, Hartmann, SixHumpCamel

from botorch_hetgp.test_functions import Bump, Toy2D


class Problem(NamedTuple):
    d: int
    mean: Callable
    sd: Callable
    sites: int
    replicates: int
    added: int
    threshold: float

    @property
    def bounds(self) -> torch.Tensor:
        return torch.tensor([[0.0] * self.d, [1.0] * self.d], dtype=torch.float64)

    def __call__(self, X: torch.Tensor) -> torch.Tensor:
        """One run at each of `m x d` settings, as `m x 1`."""
        return (self.mean(X) + self.sd(X) * torch.randn_like(X[:, 0])).unsqueeze(-1)


def negated(problem):
    low, high = problem.bounds
    return lambda X: -problem.evaluate_true(low + (high - low) * X.clamp(0, 1))


bump, toy = Bump(), Toy2D()
branin, hart3, hart6 = negated(Branin()), negated(Hartmann(3)), negated(Hartmann(6))
camel = negated(SixHumpCamel(bounds=[(-2, 2), (-1, 1)]))

PROBLEMS = {
    "bump": Problem(
        1, bump.evaluate_true, lambda X: bump.noise_variance(X).sqrt(), 10, 3, 120, -0.5
    ),
    "toy": Problem(2, toy.evaluate_true, lambda X: toy.noise_variance(X).sqrt(), 20, 3, 60, 2.0),
    # The noise grows with the loss, as a simulated cost's does.
    "branin": Problem(2, branin, lambda X: 2 - 0.3 * branin(X), 12, 2, 100, -25.0),
    # The noise is largest at the optimum.
    "camel": Problem(2, camel, lambda X: 0.05 + 0.07 * (camel(X) + 6), 12, 2, 100, 0.0),
    "hart3": Problem(3, hart3, lambda X: 0.05 * torch.exp(3 * X[..., 1]), 16, 2, 100, 1.5),
    "hart6": Problem(6, hart6, lambda X: 0.05 + 0.5 * X[..., 0], 28, 2, 140, 0.5),
}


def twins(X: torch.Tensor) -> torch.Tensor:
    """A narrow peak of about 6, and a broad one of 5."""
    high, low = ((X - X.new_tensor(top)).square().sum(-1) for top in ([0.8, 0.2], [0.3, 0.7]))
    return 6 * torch.exp(-16 * high) + 5 * torch.exp(-7 * low)


TWINS = Problem(2, twins, lambda X: 0.05 + 0.22 * twins(X), 12, 2, 104, 3.0)


class Decision(NamedTuple):
    """An objective, the price of one sd, and perhaps an output whose mean must be at most 0."""

    objective: Problem
    risk: float = 0.0
    cost: Problem | None = None


def output(d: int, mean: Callable, sd: Callable) -> Problem:
    return Problem(d, mean, sd, sites=4 * d + 4, replicates=2, added=96, threshold=0.0)


RISK = {
    "branin": Decision(
        output(2, branin, lambda X: 1 + 14 * torch.sigmoid(8 * (0.7 - X[..., 0]))), 1.0
    ),
    "hart3": Decision(output(3, hart3, lambda X: 0.05 * torch.exp(3.5 * X[..., 1])), 2.0),
}
LIMITS = {
    "branin": Decision(
        output(*PROBLEMS["branin"][:3]),
        cost=output(
            2, lambda X: ((X - 0.5) ** 2).sum(-1) - 0.08, lambda X: 0.01 + 0.05 * X[..., 0]
        ),
    ),
    "hart3": Decision(
        output(*PROBLEMS["hart3"][:3]),
        cost=output(3, lambda X: X[..., 1] + X[..., 2] - 1.2, lambda X: 0.02 + 0.2 * X[..., 2]),
    ),
}
