"""Small inputs on which a heteroskedastic GP goes wrong, each with its true mean."""

from typing import NamedTuple

import numpy as np
import torch
from botorch.test_functions import Hartmann
from scipy.stats import qmc


def _counts(X, rng):
    """Event counts that are nearly always zero away from one peak."""
    mean = 0.01 + 20 * np.exp(-(((X[:, 0] - 0.6) / 0.08) ** 2))
    return mean, rng.poisson(mean).astype(float)


def _noise_free(X, rng):
    """A deterministic simulator that is flat over most of the box."""
    mean = -Hartmann(6).evaluate_true(torch.as_tensor(X)).numpy()
    return mean, mean


def _skewed(X, rng):
    """A positive response that spans three orders of magnitude, with 30% noise."""
    mean = np.exp(4 * X[:, 0] * X[:, 1] + 1.5 * np.sin(5 * X[:, 2]))
    return mean, mean * rng.lognormal(-0.045, 0.3, len(X))


def _zeros(X, rng):
    """A yield in per cent that is exactly zero wherever the reaction does not start."""
    mean = np.maximum(0, 110 * np.exp(-4 * ((X - [0.7, 0.3, 0.6]) ** 2).sum(1)) - 35)
    return mean, mean * rng.gamma(100, 0.01, len(X))


def _waiting(X, rng):
    """A waiting time, exponentially distributed, that grows sharply with the load."""
    mean = (0.5 + X[:, 1]) / (1.05 - X[:, 0])
    return mean, rng.exponential(mean)


def _outliers(X, rng):
    """One run in twenty is off by a lot: a slipped pipette, or a stalled node."""
    mean = np.sin(6 * X[:, 0]) + 2 * X[:, 1] ** 2
    slip = (rng.random(len(X)) < 0.05) * rng.normal(0, 5, len(X))
    return mean, mean + (0.05 + 0.2 * X[:, 0]) * rng.normal(size=len(X)) + slip


def _smooth(X, rng):
    """Two smooth bumps under constant noise."""
    a, b = 6 * X - 4.1, 6 * X - 1.7
    mean = 20 * (a[:, 0] * np.exp(-(a**2).sum(1)) + b[:, 0] * np.exp(-(b**2).sum(1)))
    return mean, mean + 0.5 * rng.normal(size=len(X))


def _only_noise(X, rng):
    """The control: a flat mean, and a peak that really is noise."""
    sd = 0.05 + 3 * np.exp(-(((X[:, 0] - 0.6) / 0.15) ** 2))
    return 0 * sd, sd * rng.normal(size=len(X))


# name: the response, inputs, sites, most runs at a site
CASES = {
    "counts": (_counts, 1, 60, 1),
    "noise_free": (_noise_free, 6, 80, 1),
    "skewed": (_skewed, 3, 60, 1),
    "zeros": (_zeros, 3, 60, 1),
    "waiting": (_waiting, 2, 50, 7),
    "outliers": (_outliers, 2, 50, 4),
    "smooth": (_smooth, 2, 100, 5),
    "only_noise": (_only_noise, 2, 80, 1),
}


class Case(NamedTuple):
    """Runs on the unit cube, and 2,000 test runs with their true means. Responses are flat."""

    X: torch.Tensor
    y: torch.Tensor
    test_X: torch.Tensor
    test_y: torch.Tensor
    truth: torch.Tensor

    def rmse(self, model) -> float:
        """Of the model's mean against the true mean."""
        mean = model.posterior(self.test_X[:, None]).mean.detach().flatten()
        return float((mean - self.truth).square().mean().sqrt())


def draw(name: str, seed: int) -> Case:
    respond, d, n, most = CASES[name]
    rng = np.random.default_rng(seed)
    X = np.repeat(qmc.LatinHypercube(d, seed=seed).random(n), rng.integers(1, most + 1, n), 0)
    test_X = rng.random((2000, d))
    truth, test_y = respond(test_X, rng)
    return Case(*map(torch.as_tensor, (X, respond(X, rng)[1], test_X, test_y, truth)))
