"""Slow, plain algebra on all N rows, and the data that tests share."""

import json
import math
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from botorch_hetgp import HetGP, HetTP, HomGP, HomTP, StochasticKriging, fit_hetgp

KERNELS = ["matern52", "matern32", "gaussian"]
FAMILY = [HetGP, HomGP, HetTP, HomTP, StochasticKriging]
DATA = Path(__file__).parent / "data"
# Computed by R's hetGP 1.1.9 at fixed hyperparameters.
R_CASES = json.loads((DATA / "r_hetgp_reference.json").read_text())


def tensor(values, device="cpu"):
    return torch.tensor(values, dtype=torch.float64, device=device)


def close(actual, expected, rtol=1e-7, atol=0.0):
    actual, expected = (
        np.array(each) if isinstance(each, pd.Series | np.ndarray) else each
        for each in (actual, expected)
    )
    actual = torch.as_tensor(actual, dtype=torch.float64).detach().cpu()
    expected = torch.as_tensor(expected, dtype=torch.float64).detach().cpu()
    torch.testing.assert_close(actual.flatten(), expected.flatten(), rtol=rtol, atol=atol)


def unit_box(d, device="cpu"):
    return tensor([[0.0] * d, [1.0] * d], device)


def runs(n=14, d=2, seed=0, counts=(2, 4), device="cpu"):
    """Shuffled runs of a smooth function, whose noise grows with the first input."""
    rng = np.random.default_rng(seed)
    X = rng.permutation(np.repeat(rng.random((n, d)), rng.integers(counts[0], counts[1] + 1, n), 0))
    y = np.sin(5 * X[:, 0]) + X[:, -1] + (0.05 + 0.4 * X[:, 0]) * rng.normal(size=len(X))
    return tensor(X, device), tensor(y[:, None], device)


@cache
def fitted(cls=HetGP, d=2, device="cpu", **options):
    """A shared model, which tests must not change."""
    return fit_hetgp(cls(*runs(d=d, device=device), bounds=unit_box(d, device), **options))


def problem_of(model):
    return model.options.problem(model.runs, model.kernel)


def correlation(kernel, r):
    if kernel == "gaussian":
        return torch.exp(-(r**2) / 2)
    if kernel == "matern32":
        return (1 + math.sqrt(3) * r) * torch.exp(-math.sqrt(3) * r)
    return (1 + math.sqrt(5) * r + 5 * r**2 / 3) * torch.exp(-math.sqrt(5) * r)


def prior(model, kernel, A, B):
    """The prior covariance of a model, at points within the range of its warp."""
    if hasattr(model, "warp"):
        (low, high), c = model.span, model.warp
        A, B = (
            (high - low) * torch.log(1 + (c.exp() - 1) * (P - low) / (high - low)) / c
            for P in (A, B)
        )
    return model.outputscale * correlation(kernel, (A[:, None] - B).abs() / model.lengthscale).prod(
        -1
    )


def dense_posterior(covariance, X, y, noise, test_X, mean=None):
    """The mean, the covariance and the log likelihood, from the N x N matrix."""
    K = covariance(X, X) + noise.diag()
    inverse, cross, ones = K.inverse(), covariance(test_X, X), torch.ones_like(y)
    beta = ones @ inverse @ y / inverse.sum() if mean is None else mean
    posterior = covariance(test_X, test_X) - cross @ inverse @ cross.T
    if mean is None:
        gap = 1 - cross @ inverse @ ones
        posterior = posterior + gap.outer(gap) / inverse.sum()
    likelihood = torch.distributions.MultivariateNormal(beta * ones, K).log_prob(y)
    return beta + cross @ inverse @ (y - beta), posterior, likelihood


def average(function, bounds, panels=60):
    """The average of a function over a box, by composite Gauss-Legendre rules."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    line = tensor(((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel(), bounds.device)
    weight, d = tensor(np.tile(weights / 2 / panels, panels), bounds.device), bounds.shape[1]
    X = torch.lerp(bounds[0], bounds[1], torch.cartesian_prod(*[line] * d).view(-1, d))
    return torch.cartesian_prod(*[weight] * d).view(-1, d).prod(-1) @ function(X)


def r_model(case, cls=HetGP, known_mean=True, **options):
    """A model with the hyperparameters and latents of an R case, built as a user would."""
    latent = case["latent"]
    model = cls(
        case["X"],
        case["y"],
        kernel=case["kernel"],
        warp=False,
        objective="joint",
        mean=case["mean"] if known_mean else None,
        lengthscale=case["lengthscale"],
        outputscale=case["outputscale"],
        noise_lengthscale=latent["lengthscale"],
        smoothing=latent["smoothing"],
        latent=latent["delta"],
        **options,
    )
    return fit_hetgp(model)
