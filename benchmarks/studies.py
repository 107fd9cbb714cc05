"""The loop and the starting designs of the sequential studies."""

from collections.abc import Callable

import torch
from scipy.stats import qmc

from botorch_hetgp import HetGP, fit_hetgp, optimize_lookahead, update_hetgp


def lhs(n: int, d: int, seed: int) -> torch.Tensor:
    return torch.from_numpy(qmc.LatinHypercube(d, rng=seed).random(n))


def filling(d: int) -> torch.Tensor:
    """Points on which true errors are measured."""
    if d == 1:
        return torch.linspace(0, 1, 1001, dtype=torch.float64).unsqueeze(-1)
    return torch.from_numpy(qmc.Sobol(d, rng=0).random_base2(13))


def starting_runs(problem, seed: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Three runs at each of 10 equally spaced sites, or of 10 d sites of a Latin hypercube."""
    torch.manual_seed(seed)
    d = problem.dim
    sites = (
        torch.linspace(0, 1, 10, dtype=torch.float64)[:, None] if d == 1 else lhs(10 * d, d, seed)
    )
    X = sites.repeat(3, 1)
    return X, problem(X).unsqueeze(-1)


def fitted(problem, X: torch.Tensor, Y: torch.Tensor | None = None) -> HetGP:
    return fit_hetgp(HetGP(X, problem(X) if Y is None else Y, bounds=problem.bounds))


def add_runs(problem, model: HetGP, criterion: Callable, horizon, count: int) -> HetGP:
    for _ in range(count):
        X = optimize_lookahead(criterion(model), problem.bounds, horizon=horizon).X
        model = update_hetgp(model, X, problem(X))
    return model


def true_rmse(problem, model) -> float:
    X = filling(problem.dim)
    return float((model.posterior(X).mean[:, 0] - problem.evaluate_true(X)).square().mean().sqrt())
