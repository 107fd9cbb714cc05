"""Ten IMSPE batches of 24 runs, with and without backtracking."""

import numpy as np
import torch

from benchmarks.harness import Options, in_workers, mean_and_error, table
from benchmarks.studies import fitted, lhs, true_rmse
from botorch_hetgp import optimize_batch, qIMSPE, update_hetgp
from botorch_hetgp.test_functions import Toy2D


def batch_study(backtrack: bool, seed: int, batches: int) -> tuple[float, int]:
    problem = Toy2D()
    torch.manual_seed(seed)
    model = fitted(problem, lhs(20, 2, seed).repeat(5, 1))
    for _ in range(batches):
        X = optimize_batch(qIMSPE(model, problem.bounds), problem.bounds, 24, backtrack=backtrack).X
        model = update_hetgp(model, X, problem(X))
    return true_rmse(problem, model), len(model.replicates.sites)


def run(options: Options):
    rows = []
    for backtrack in (True, False):
        tasks = [(backtrack, seed, options.size(10, 1)) for seed in options.seeds(16)]
        rmse, sites = np.array(in_workers(batch_study, tasks, jobs=options.jobs)).T
        rows.append(["on" if backtrack else "off", mean_and_error(rmse), mean_and_error(sites, 1)])
    yield "batches", table(["Backtracking", "RMSE", "Sites"], rows)
