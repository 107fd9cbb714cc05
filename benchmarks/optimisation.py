"""The regret of LogKG, beside SingleTaskGP with qLogNoisyExpectedImprovement.

The peer's studies are slow, so their figures are stored.
"""

import time
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.optimize import minimize
from scipy.stats import gmean

import botorch_hetgp as bh
from benchmarks.decision_problems import PROBLEMS, TWINS
from benchmarks.harness import Options, in_workers, mean_and_error, stored, table
from benchmarks.real_methods import Ours as Campaign
from benchmarks.studies import filling, lhs

BATCH = 8
PEER_SEARCH = {"num_restarts": 4, "raw_samples": 128, "retry_on_optimization_warning": False}


class Ours:
    def __init__(self, X, Y, bounds):
        self.bounds, self.model = bounds, bh.fit_hetgp(bh.HetGP(X, Y, bounds=bounds))

    def ask(self, q):
        acqf = bh.LogKG(self.model, self.bounds)
        if q == 1:
            return bh.optimize_lookahead(acqf, self.bounds).X
        return bh.optimize_batch(acqf, self.bounds, q).X

    def tell(self, X, Y):
        self.model = bh.update_hetgp(self.model, X, Y)


class Peer:
    def __init__(self, X, Y, bounds):
        self.bounds, self.X, self.Y = bounds, X[:0], Y[:0]
        self.tell(X, Y)

    def ask(self, q):
        acqf = qLogNoisyExpectedImprovement(self.model, self.X.unique(dim=0))
        return optimize_acqf(acqf, self.bounds, q, sequential=True, **PEER_SEARCH)[0]

    def tell(self, X, Y):
        self.X, self.Y = torch.cat([self.X, X]), torch.cat([self.Y, Y])
        self.model = SingleTaskGP(self.X, self.Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(self.model.likelihood, self.model))


class Study(NamedTuple):
    """The recommended setting, and the study's sites and seconds."""

    recommended: np.ndarray
    sites: int
    seconds: float


def optimise(method, problem, q: int, seed: int, added: int) -> Study:
    """The time is the processor's, without that of the simulator and of the recommendation."""
    torch.manual_seed(seed)
    X = lhs(problem.sites, problem.d, seed).repeat(problem.replicates, 1)
    Y, end = problem(X), len(X) + added
    start = time.process_time()
    study = method(X, Y, problem.bounds)
    while len(X) < end:
        new = study.ask(min(q, end - len(X)))
        paused = time.process_time()
        X, Y = torch.cat([X, new]), problem(new)
        start += time.process_time() - paused
        study.tell(new, Y)
    seconds = time.process_time() - start
    best = bh.recommend(study.model, problem.bounds, guided=method is Ours)
    return Study(best.X[0].numpy(), len(X.unique(dim=0)), seconds)


@cache
def best_mean(name: str) -> float:
    problem = PROBLEMS[name]
    X = filling(problem.d)

    def loss(x):
        return -float(problem.mean(torch.from_numpy(x)[None]))

    starts = X[problem.mean(X).topk(5).indices].numpy()
    return -min(minimize(loss, x, bounds=[(0, 1)] * problem.d).fun for x in starts)


def named_study(method, name: str, q: int, seed: int, quick: bool) -> Study:
    return optimise(method, PROBLEMS[name], q, seed, 2 if quick else PROBLEMS[name].added)


def cells(method, name: str, q: int, count: int, options: Options) -> list[str]:
    tasks = [(method, name, q, seed, options.quick) for seed in options.seeds(count)]
    studies = in_workers(named_study, tasks, jobs=options.jobs)
    X = torch.from_numpy(np.array([study.recommended for study in studies]))
    regrets = best_mean(name) - PROBLEMS[name].mean(X).numpy()
    sites, seconds = np.mean([(study.sites, study.seconds) for study in studies], 0)
    return [mean_and_error(regrets, 4), f"{sites:.0f}", f"{seconds:.1f}"]


def compare(q: int, options: Options) -> str:
    rows = []
    for name in list(PROBLEMS)[: options.size(len(PROBLEMS), 1)]:
        peer = partial(cells, Peer, name, q, 10, options)
        theirs = stored(f"optimisation {name} by {q}", peer, options)
        rows.append([name, *cells(Ours, name, q, 20, options), *theirs])
    means = gmean([[float(cell.split()[0]) for cell in row[1:]] for row in rows])
    rows.append(["Geometric mean", *(f"{value:.3g}" for value in means)])
    return table(["Problem", "`LogKG`: regret", "Sites", "s", "Peer: regret", "Sites", "s"], rows)


def ends_on_lower_twin(in_campaign: bool, seed: int, quick: bool) -> bool:
    added = BATCH if quick else TWINS.added
    if in_campaign:
        torch.manual_seed(seed)
        campaign = Campaign([0, 0], seed)
        for _ in range((TWINS.sites * TWINS.replicates + added) // BATCH):
            campaign.tell(TWINS(torch.tensor(campaign.ask()))[:, 0].tolist())
        x = campaign.answer()
    else:
        x = optimise(Ours, TWINS, BATCH, seed, added).recommended
    return bool(x[0] < x[1])  # The diagonal parts the peaks.


def twins(options: Options) -> str:
    rows = []
    for in_campaign, name in enumerate(["A plain loop", "A campaign"]):
        tasks = [(in_campaign, seed, options.quick) for seed in options.seeds(36)]
        lower = in_workers(ends_on_lower_twin, tasks, jobs=options.jobs)
        rows.append([name, f"{sum(lower)} of {len(lower)}"])
    return table(["Study", "Ends on the lower peak"], rows)


def run(options: Options):
    yield "optimisation", compare(BATCH, options)
    if not options.brief:
        yield "twins", twins(options)
