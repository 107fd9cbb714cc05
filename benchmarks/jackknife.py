"""KDSK beside other designs, on equal budgets."""

from functools import partial

import torch

from benchmarks.harness import Options, in_workers, mean_and_error, table
from benchmarks.studies import filling, true_rmse
from botorch_hetgp import (
    KDSK,
    HomGP,
    fit_hetgp,
    optimize_lookahead,
    update_hetgp,
)
from botorch_hetgp.test_functions import NoisyProblem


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
