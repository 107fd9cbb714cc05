"""The regret of LogKG, beside SingleTaskGP with qLogNoisyExpectedImprovement.

The peer's studies are slow, so they run only with --peer.
"""

import sys
import time
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.optimize import minimize

import botorch_hetgp as bh
from benchmarks.decision_problems import PROBLEMS, TWINS
from benchmarks.harness import Options, in_workers, mean_and_error, table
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
    """The recommendation after each number of `runs`, and the study's sites and seconds."""

    runs: list[int]
    recommended: np.ndarray
    sites: int
    seconds: float


def optimise(method, problem, q: int, seed: int, added: int) -> Study:
    """The time is the processor's, without that of the simulator and of the recommendations."""
    torch.manual_seed(seed)
    X = lhs(problem.sites, problem.d, seed).repeat(problem.replicates, 1)
    Y, end, runs, recommended = problem(X), len(X) + added, [], []
    start = time.process_time()
    study = method(X, Y, problem.bounds)
    while len(X) < end:
        new = study.ask(min(q, end - len(X)))
        paused = time.process_time()
        X, Y = torch.cat([X, new]), problem(new)
        start += time.process_time() - paused
        study.tell(new, Y)
        paused = time.process_time()
        if len(X) == end or (method is Ours and (end - added - len(X)) % BATCH == 0):
            runs.append(len(X))
            best = bh.recommend(study.model, problem.bounds, guided=method is Ours)
            recommended.append(best.X[0].numpy())
        start += time.process_time() - paused
    return Study(runs, np.array(recommended), len(X.unique(dim=0)), time.process_time() - start)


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


def regrets(name: str, studies: list[Study]) -> np.ndarray:
    """Seeds by numbers of runs."""
    X = torch.from_numpy(np.array([study.recommended for study in studies]))
    return best_mean(name) - PROBLEMS[name].mean(X).numpy()


def compare(q: int, options: Options) -> str:
    rows, figures = [], []
    for name in list(PROBLEMS)[: options.size(len(PROBLEMS), 1)]:
        seeds = {Ours: options.seeds(20), Peer: options.seeds(10) if options.peer else []}
        tasks = [(m, name, q, seed, options.quick) for m in (Peer, Ours) for seed in seeds[m]]
        found = in_workers(named_study, tasks, jobs=options.jobs)
        theirs, ours = found[: len(seeds[Peer])], found[len(seeds[Peer]) :]
        cells = []
        for studies in filter(None, (ours, theirs)):
            regret = regrets(name, studies)[:, -1]
            sites, seconds = np.mean([(study.sites, study.seconds) for study in studies], 0)
            cells += [mean_and_error(regret, 4), f"{sites:.0f}", f"{seconds:.1f}"]
            figures.append([regret.mean(), sites, seconds])
        if theirs:
            reached = regrets(name, ours).mean(0) <= figures[-1][0]
            needed = ours[0].runs[reached.argmax()] if reached.any() else "over"
            cells.append(f"{needed} of {ours[0].runs[-1]}")
        rows.append([name, *cells])
        print(*rows[-1], sep=" | ", file=sys.stderr)  # The peer's studies can take hours.
    means = np.exp(np.log(figures).reshape(len(rows), -1).mean(0))
    rows.append(["Geometric mean", *(f"{value:.3g}" for value in means), *[""] * options.peer])
    header = ["Problem", "LogKG: regret", "Sites", "s"]
    return table(
        header + ["Peer: regret", "Sites", "s", "Our runs to match it"] * options.peer, rows
    )


def ends_on_lower_twin(in_campaign: bool, seed: int, quick: bool) -> bool:
    added = BATCH if quick else TWINS.added
    if in_campaign:
        torch.manual_seed(seed)
        campaign = Campaign([0, 0], seed)
        for _ in range((TWINS.sites * TWINS.replicates + added) // BATCH):
            campaign.tell(TWINS(torch.tensor(campaign.ask()))[:, 0].tolist())
        x = campaign.answer()
    else:
        x = optimise(Ours, TWINS, BATCH, seed, added).recommended[-1]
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
    yield "twins", twins(options)
