"""Inputs that are choices, beside BoTorch's MixedSingleTaskGP.

The peer's studies are slow, so their figures are stored.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition import PosteriorMean, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP
from botorch.optim import optimize_acqf_mixed_alternating
from gpytorch.mlls import ExactMarginalLogLikelihood

import botorch_hetgp as bh
from benchmarks.harness import Options, in_workers, isolated, mean_and_error, stored, table, timed
from benchmarks.optimisation import BATCH


class Mixed(NamedTuple):
    """The choices come first, and the real inputs lie in [0, 1]."""

    levels: list[int]
    reals: int
    mean: Callable
    sd: Callable

    @property
    def space(self) -> bh.Space:
        inputs = [bh.Choice(range(count)) for count in self.levels] + [bh.Real(0, 1)] * self.reals
        return bh.Space({f"x{k}": each for k, each in enumerate(inputs)})

    def uniform(self, count: int) -> torch.Tensor:
        X = torch.rand(count, len(self.levels) + self.reals, dtype=torch.float64)
        X[:, : len(self.levels)] = (X[:, : len(self.levels)] * torch.tensor(self.levels)).floor()
        return X

    def __call__(self, X: torch.Tensor) -> torch.Tensor:
        return (self.mean(X) + self.sd(X) * torch.randn_like(X[:, 0])).unsqueeze(-1)


def by_level(X: torch.Tensor, k: int, *values: float) -> torch.Tensor:
    return X.new_tensor(values)[X[:, k].long()]


def reaction(X: torch.Tensor) -> torch.Tensor:
    """The solvent moves the best temperature, the catalyst sets the speed, and the base adds."""
    heat = (-((X[:, 3] - by_level(X, 0, 0.3, 0.7, 0.45, 0.6)) / 0.35).square()).exp()
    progress = 1 - (-by_level(X, 1, 2.0, 6.0, 3.5) * X[:, 4]).exp() - 0.3 * X[:, 4].square()
    return by_level(X, 0, 8.0, 6.0, 10.0, 7.0) * heat * progress + by_level(X, 2, 0.0, 1.0, -0.7)


def additive(X: torch.Tensor) -> torch.Tensor:
    """Nearly a sum over the choices, which suits the peer's kernel. The last has no effect."""
    levels = by_level(X, 0, 0.0, 1.2, -0.6) + by_level(X, 1, 0.5, -0.8, 0.0, 0.9)
    wave = (5 * X[:, 4] + by_level(X, 2, 0.0, 0.8, -0.5)).sin()
    return levels + wave + by_level(X, 2, 0.3, 0.0, -0.4) - 3 * (X[:, 5] - 0.6).square()


PROBLEMS = {
    "Reaction": Mixed([4, 3, 3], 2, reaction, lambda X: by_level(X, 0, 0.15, 1.5, 0.6, 0.3)),
    "Additive": Mixed([3, 4, 3, 3], 2, additive, lambda X: 0.3 + 0 * X[:, 0]),
}


def fit_ours(problem: Mixed, X, Y):
    return bh.fit_hetgp(bh.HetGP(X, Y, bounds=problem.space))


def fit_peer(problem: Mixed, X, Y):
    model = MixedSingleTaskGP(X, Y, cat_dims=list(range(len(problem.levels))))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def predicted(fit, name: str, n: int, seed: int) -> tuple[float, float, float]:
    torch.manual_seed(seed)
    problem = PROBLEMS[name]
    X, test = problem.uniform(n).repeat(2, 1), problem.uniform(1000)
    Y, test_Y = problem(X), problem(test)
    model, seconds = timed(fit, problem, X, Y)
    errors = model.posterior(test).mean[:, 0].detach() - problem.mean(test)
    return bh.evaluate(model, test, test_Y).score, float(errors.square().mean().sqrt()), seconds


def alternate(acqf, problem: Mixed, q: int) -> torch.Tensor:
    levels = {k: [float(v) for v in range(count)] for k, count in enumerate(problem.levels)}
    search = {"q": q, "num_restarts": 4, "raw_samples": 128, "options": {"maxiter_alternating": 3}}
    return optimize_acqf_mixed_alternating(acqf, problem.space.bounds, cat_dims=levels, **search)[0]


def regret(fit, name: str, batches: int, seed: int) -> float:
    problem = PROBLEMS[name]
    space = problem.space
    torch.manual_seed(seed)
    X = space.to_tensor(bh.initial_design(4 * len(space) + 4, space, replicates=2, seed=seed))
    Y = problem(X)
    model = fit(problem, X, Y)
    for _ in range(batches):
        if fit is fit_ours:
            new = bh.optimize_batch(bh.LogKG(model, space), space, BATCH).X
            model = bh.update_hetgp(model, new, problem(new))
        else:
            new = alternate(qLogNoisyExpectedImprovement(model, X.unique(dim=0)), problem, BATCH)
            X, Y = torch.cat([X, new]), torch.cat([Y, problem(new)])
            model = fit(problem, X, Y)
    ours = fit is fit_ours
    x = bh.recommend(model, space).X if ours else alternate(PosteriorMean(model), problem, 1)
    return float(problem.mean(torch.cat([problem.uniform(1_000_000), x])).max() - problem.mean(x))


def batch_seconds(criterion, levels: list[int], n: int, seed: int) -> float:
    """Of a batch in 11 inputs, with the criterion's construction."""
    torch.manual_seed(seed)
    tops = torch.tensor([count - 1 for count in levels] + [1] * (11 - len(levels)))
    problem = Mixed(levels, 11 - len(levels), lambda X: (4 * X / tops).sin().sum(-1), lambda X: 0.3)
    X, space = problem.uniform(n).repeat(2, 1), problem.space
    model = fit_ours(problem, X, problem(X))
    return timed(lambda: bh.optimize_batch(criterion(model, space), space, BATCH))[1]


def timings(options: Options) -> str:
    rows = []
    for criterion in (bh.LogKG, bh.qIMSPE):
        seconds = [
            [
                batch_seconds(criterion, levels, options.size(100, 8), seed)
                for levels in ([4] * 8, [])
            ]
            for seed in range(options.size(5, 1))
        ]
        mixed, real = np.median(seconds, 0)
        rows.append([criterion.__name__, f"{mixed:.2f}", f"{real:.2f}", f"{mixed / real:.1f}"])
    return table(["Criterion", "8 choices and 3 reals, s", "11 reals, s", "Ratio"], rows)


def cells(fit, name: str, studies: int, options: Options) -> list[str]:
    tasks = [(fit, name, options.size(80, 8), seed) for seed in options.seeds(10)]
    score, rmse, seconds = np.array(in_workers(predicted, tasks, jobs=options.jobs)).T
    tasks = [(fit, name, options.size(8, 1), seed) for seed in options.seeds(studies)]
    regrets = mean_and_error(in_workers(regret, tasks, jobs=options.jobs))
    return [mean_and_error(score), mean_and_error(rmse), f"{seconds.mean():.2f}", regrets]


def run(options: Options):
    rows = []
    for name in list(PROBLEMS)[: options.size(2, 1)]:
        rows.append([name, "`HetGP`", *cells(fit_ours, name, 10, options)])
        peer = partial(cells, fit_peer, name, 6, options)
        rows.append(["", "`MixedSingleTaskGP`", *stored(f"mixed {name}", peer, options)])
    yield "mixed", table(["Problem", "Model", "Score", "RMSE", "Fit, s", "Regret"], rows)
    if not options.brief:
        yield "mixed_batches", isolated(timings, options)
