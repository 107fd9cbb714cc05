"""Optimisation, contour finding and KDSK beside other designs, on equal budgets."""

from functools import partial

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.harness import Options, in_workers, mean_and_error, table
from benchmarks.studies import add_runs, filling, fitted, lhs, starting_runs, true_rmse
from botorch_hetgp import (
    IMSPE,
    KDSK,
    ContourSUR,
    HomGP,
    PlugInLogEI,
    fit_hetgp,
    optimize_lookahead,
    recommend,
    update_hetgp,
)
from botorch_hetgp.test_functions import Bump, NoisyProblem, Toy2D

# With the threshold of each one's contour, and the number of runs added.
PROBLEMS = {"Bump": (Bump(), -0.5, 120), "Toy 2-d": (Toy2D(), 2.0, 60)}


def _regret(problem, model) -> tuple[float, float, int]:
    X = filling(problem.dim)
    for radius in (0.02, 0.001):
        X = (X[problem.evaluate_true(X).argmax()] + radius * (2 * filling(problem.dim) - 1)).clamp(
            0, 1
        )
    best = problem.evaluate_true(X).max()
    in_box, at_site = (
        best - problem.evaluate_true(recommend(model, b).X) for b in (problem.bounds, None)
    )
    return float(in_box), float(at_site), len(model.train_inputs[0].unique(dim=0))


def ei_study(problem, seed: int, added: int) -> tuple[float, float, int]:
    model = fitted(problem, *starting_runs(problem, seed))
    return _regret(problem, add_runs(problem, model, PlugInLogEI, 5, added))


def nei_study(problem, seed: int, added: int) -> tuple[float, float, int]:
    X, Y = starting_runs(problem, seed)
    for step in range(added + 1):
        model = SingleTaskGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if step < added:
            sampler = SobolQMCNormalSampler(torch.Size([128]))
            acqf = qLogNoisyExpectedImprovement(model, X.unique(dim=0), sampler)
            x, _ = optimize_acqf(
                acqf,
                problem.bounds,
                q=1,
                num_restarts=4,
                raw_samples=256,
                retry_on_optimization_warning=False,
            )
            X, Y = torch.cat([X, x]), torch.cat([Y, problem(x).unsqueeze(-1)])
    return _regret(problem, model)


def contour_study(design: str, problem, threshold: float, seed: int, added: int) -> float:
    X, Y = starting_runs(problem, seed)
    if design == "Latin hypercube":
        model = fitted(problem, lhs(len(X) + added, problem.dim, seed))
    else:
        sur, imspe = partial(ContourSUR, threshold=threshold), partial(IMSPE, bounds=problem.bounds)
        model = add_runs(
            problem, fitted(problem, X, Y), sur if design == "cSUR" else imspe, 5, added
        )
    test_X = filling(problem.dim)
    predicted = model.posterior(test_X).mean[:, 0] > threshold
    return float((predicted != (problem.evaluate_true(test_X) > threshold)).double().mean())


class Spike(NoisyProblem):
    """sin(3x) exp(-250 (x - ¼)²), without noise."""

    dim = 1

    def _evaluate_true(self, X):
        return (3 * X[..., 0]).sin() * (-250 * (X[..., 0] - 0.25).square()).exp()

    def _noise_variance(self, X):
        return torch.zeros_like(X[..., 0])


class Queue(NoisyProblem):
    """The mean length x / (1.02 - x) of an M/M/1 queue, with noise of sd 0.1."""

    dim = 1

    def _evaluate_true(self, X):
        return X[..., 0] / (1.02 - X[..., 0])

    def _noise_variance(self, X):
        return torch.full_like(X[..., 0], 0.01)


def jackknife_study(design: str, problem, added: int, warp: bool, seed: int) -> float:
    torch.manual_seed(seed)
    X = torch.linspace(0, 1, 11 + added * (design == "Uniform"), dtype=torch.float64)[:, None]
    model = fit_hetgp(HomGP(X, problem(X), bounds=problem.bounds, warp=warp))
    for _ in range(11 + added - len(X)):
        if design == "Largest variance":
            x = filling(1)[model.posterior(filling(1)).variance.argmax()].view(1, 1)
        else:
            x = optimize_lookahead(
                KDSK(model, form=design[-2:].lower()), problem.bounds, horizon=-1
            ).X
        model = update_hetgp(model, x, problem(x))
    return true_rmse(problem, model)


def run(options: Options):
    seeds = options.seeds(20)
    study = partial(in_workers, jobs=options.jobs)

    rows, designs = [], ["KDSK-EI", "KDSK-PI", "Uniform", "Largest variance"]
    for name, problem, count in [("Spike", Spike(), 12), ("Queue", Queue(), 20)]:
        count = options.size(count, 1)
        errors = [
            study(jackknife_study, [(d, problem, count, True, s) for s in seeds]) for d in designs
        ]
        rows.append([name, *(mean_and_error(e, 4) for e in errors)])
    yield "jackknife", table(["Problem", *designs], rows)

    rows = []
    for name, (problem, _, count) in PROBLEMS.items():
        added = options.size(count, 1)
        for method, function in [
            ("HetGP, EI, h = 5", ei_study),
            ("SingleTaskGP, qLogNEI", nei_study),
        ]:
            regret, at_site, sites = np.array(
                study(function, [(problem, s, added) for s in seeds])
            ).T
            rows.append(
                [
                    name,
                    method,
                    mean_and_error(regret, 4),
                    f"{np.median(regret):.4f}",
                    mean_and_error(at_site, 4),
                    mean_and_error(sites, 1),
                ]
            )
    yield (
        "optimisation",
        table(
            ["Problem", "Method", "Regret", "Its median", "Regret of the best site", "Sites"], rows
        ),
    )

    rows, designs = [], ["cSUR", "IMSPE", "Latin hypercube"]
    for name, (problem, threshold, count) in PROBLEMS.items():
        added = options.size(count, 1)
        errors = [
            study(contour_study, [(d, problem, threshold, s, added) for s in seeds])
            for d in designs
        ]
        rows.append([name, *(mean_and_error(e, 4) for e in errors)])
    yield "contours", table(["Problem", *designs], rows)
