"""Whole IMSPE studies: the bump and the epidemic."""

from functools import partial

import numpy as np
import torch

from benchmarks.harness import Options, in_workers, mean_and_error, table
from benchmarks.studies import add_runs, filling, fitted, lhs, starting_runs, true_rmse
from botorch_hetgp import IMSPE, TargetHorizon, evaluate
from botorch_hetgp.test_functions import SIR, Bump

HORIZONS = {
    "h = 0": 0,
    "h = 1": 1,
    "h = 4": 4,
    "Target 0.2": TargetHorizon(0.2, initial_runs=10),
    "Latin hypercube": None,
}


def bump_study(seed: int, added: int) -> tuple[float, int]:
    problem = Bump()
    model = fitted(problem, *starting_runs(problem, seed))
    model = add_runs(problem, model, partial(IMSPE, bounds=problem.bounds), 5, added)
    return true_rmse(problem, model), len(model.replicates.sites)


def sir_study(horizon, seed: int, budget: int) -> tuple[float, float, float]:
    problem = SIR()
    torch.manual_seed(seed)
    model = fitted(problem, lhs(budget if horizon is None else 10, 2, seed))
    if horizon is not None:
        model = add_runs(
            problem, model, partial(IMSPE, bounds=problem.bounds), horizon, budget - 10
        )
    torch.manual_seed(10_000)
    test_X = filling(2)
    score = evaluate(model, test_X, problem(test_X)).score
    return len(model.replicates.sites) / budget, score, true_rmse(problem, model)


def run(options: Options):
    def over_seeds(study, leading, count, size):
        tasks = [(*leading, seed, size) for seed in options.seeds(count)]
        return np.array(in_workers(study, tasks, jobs=options.jobs)).T

    rmse, sites = over_seeds(bump_study, (), 10, options.size(120, 2))
    yield (
        "bump",
        table(
            ["Seeds", "RMSE", "Sites", "Most sites"],
            [[len(rmse), mean_and_error(rmse), mean_and_error(sites, 1), int(sites.max())]],
        ),
    )

    if options.brief:
        return
    rows = []
    for name, horizon in HORIZONS.items():
        share, score, rmse = over_seeds(sir_study, (horizon,), 3, options.size(500, 12))
        scores = [mean_and_error(score), f"{score.min():.3f}"]
        rows.append([name, mean_and_error(share), *scores, mean_and_error(rmse, 4)])
    yield "sir", table(["Design", "Sites / runs", "Score", "Worst seed", "RMSE"], rows)
