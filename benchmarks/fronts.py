"""Two noisy objectives, beside stock BoTorch; and a target that is met along a curve."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions.multi_objective import DTLZ2, BraninCurrin, VehicleSafety
from botorch.utils.multi_objective.hypervolume import Hypervolume
from botorch.utils.multi_objective.pareto import is_non_dominated
from gpytorch.mlls import ExactMarginalLogLikelihood

import botorch_hetgp as bh
from benchmarks.harness import Options, in_workers, mean_and_error, stored, table
from benchmarks.real_methods import BATCH, Stock
from benchmarks.studies import filling, lhs

RUNS = 96


class Front:
    """Two outputs on the unit cube, both to be maximised."""

    def __init__(self, d: int, mean, sd, reference: list[float], best: float) -> None:
        self.d, self.mean, self.sd, self.reference, self.best = d, mean, sd, reference, best
        self.bounds = torch.tensor([[0.0], [1.0]]).double().expand(2, d)

    def __call__(self, X):
        mean = self.mean(X)
        return mean + self.sd(X, mean) * torch.randn_like(mean)

    def loss(self, X) -> float:
        """The share of the best hypervolume that these settings truly lack."""
        return 1 - volume(self.mean(X), self.reference) / self.best


def volume(Y, reference) -> float:
    reference = Y.new_tensor(reference)
    Y = Y[is_non_dominated(Y) & (reference < Y).all(-1)]
    return Hypervolume(reference).compute(Y) if len(Y) else 0.0


def negated(problem):
    low, high = problem.bounds
    return lambda X: -problem.evaluate_true(low + (high - low) * X.clamp(0, 1))[:, :2]


def bowl(X):
    away = (X[:, 1:] - X.new_tensor([0.3, 0.7])).square().sum(-1, keepdim=True)
    return torch.stack([X[:, 0], 1 - X[:, 0] ** 2], -1) - 2 * away


FRONTS = {
    "branin_currin": Front(
        2, negated(BraninCurrin()), lambda X, mean: 0.3 - 0.15 * mean, [-18, -6], 59.36
    ),
    "bowl": Front(3, bowl, lambda X, _: 0.03 + 0.2 * X[:, :2], [0, 0], 2 / 3),
    "sphere": Front(
        4, negated(DTLZ2(dim=4)), lambda X, _: 0.02 + 0.2 * X[:, 1:3], [-1.1, -1.1], 0.4246
    ),
    "vehicle": Front(
        5,
        negated(VehicleSafety()),
        lambda X, _: X.new_tensor([4, 0.5]) * (0.2 + X[:, [1, 3]]),
        [-1690, -9.5],
        82.5,
    ),
}


def ours(problem: Front, seed: int, runs: int, first: int = BATCH):
    X = lhs(first, problem.d, seed)
    models = [bh.fit_hetgp(bh.HetGP(X, y, bounds=problem.bounds)) for y in problem(X).T]
    while len(X) < runs:
        acqf = bh.LogFrontKG(models, problem.bounds, reference=problem.reference)
        new = bh.optimize_batch(acqf, problem.bounds, BATCH).X
        models = [bh.update_hetgp(model, new, y) for model, y in zip(models, problem(new).T)]
        X = torch.cat([X, new])
    front = bh.pareto_front(models, problem.bounds, reference=problem.reference)
    return X, torch.tensor(front.iloc[:, : problem.d].to_numpy())


def space_filling(problem: Front, seed: int, runs: int):
    return ours(problem, seed, runs, runs)


def stock(problem: Front, seed: int, runs: int):
    """Its answer is every setting, among 8,192 and its runs, whose predicted means are unbeaten."""
    X = lhs(BATCH, problem.d, seed)
    Y = problem(X)
    while True:
        models = [SingleTaskGP(X, y[:, None]) for y in Y.T]
        for model in models:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(X) >= runs:
            break
        sampler = SobolQMCNormalSampler(torch.Size([64]))
        acqf = qLogNoisyExpectedHypervolumeImprovement(
            ModelListGP(*models), problem.reference, X, sampler, prune_baseline=True
        )
        new = optimize_acqf(acqf, problem.bounds, BATCH, sequential=True, **dict(Stock.SEARCH))[0]
        X, Y = torch.cat([X, new]), torch.cat([Y, problem(new)])
    pool = torch.cat([X, filling(problem.d)])
    with torch.no_grad():
        means = torch.cat([model.posterior(pool[:, None]).mean[:, 0] for model in models], -1)
    return X, pool[is_non_dominated(means)]


def study(method, name: str, seed: int, runs: int) -> tuple[float, int, float]:
    torch.manual_seed(seed)
    start = time.process_time()
    X, answer = method(FRONTS[name], seed, runs)
    return FRONTS[name].loss(answer), len(X.unique(dim=0)), time.process_time() - start


def molecules(searches: bool, seed: int, runs: int, data: Path) -> tuple[float, int, float]:
    """A campaign for three low properties of real molecules, with a tenth of their sd as noise."""
    table, rng = pd.read_csv(data / "redoxmers.csv"), np.random.default_rng(seed)
    inputs, outputs = list(table.columns[:-3]), list(table.columns[-3:])
    reference, start = table[outputs].quantile(0.75), time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        campaign = bh.Campaign(
            Path(folder, "a.db"),
            bh.Space({name: bh.Choice(table[name].unique()) for name in inputs}),
            candidates=table[inputs],
            objectives=dict.fromkeys(outputs, "min"),
            reference=reference.to_dict(),
            seed=seed,
            **({} if searches else {"initial_sites": runs, "replicates": 1}),
        )
        for _ in range(runs // BATCH):
            sheet = campaign.ask(BATCH).drop(columns=outputs).merge(table, how="left")
            sheet[outputs] += rng.normal(0, table[outputs].std() / 10, (BATCH, 3))
            campaign.tell(sheet)
        found, sites = campaign.front()[inputs].merge(table), campaign.data()[0].unique(dim=0)
    own, best = (
        volume(-torch.tensor(t[outputs].to_numpy()), [*-reference]) for t in (found, table)
    )
    return 1 - own / best, len(sites), time.process_time() - start


def fronts(options: Options) -> str:
    rows, runs = [], options.size(RUNS, 16)

    def cells(count: int, function, *first, last=()) -> list[str]:
        tasks = [(*first, options.first_seed + k, runs, *last) for k in options.seeds(count)]
        loss, sites, seconds = np.transpose(in_workers(function, tasks, jobs=options.jobs))
        return [mean_and_error(loss, 4), f"{sites.mean():.0f}", f"{seconds.mean():.1f}"]

    for name in list(FRONTS)[: options.size(len(FRONTS), 1)]:
        rows.append([name, "`LogFrontKG`", *cells(20, study, ours, name)])
        rows.append(["", "Space-filling", *cells(20, study, space_filling, name)])
        if found := stored(f"fronts {name}", partial(cells, 3, study, stock, name), options):
            rows.append(["", "Peer", *found])
    if options.data is not None:
        rows.append(["redoxmers", "`LogFrontKG`", *cells(6, molecules, True, last=[options.data])])
        rows.append(["", "Space-filling", *cells(6, molecules, False, last=[options.data])])
    return table(["Problem", "Method", "Loss", "Sites", "s"], rows)


def curve(X):
    """The mean is 1 along a curve, from one end of which to the other the noise grows tenfold."""
    return 1.5 * X[:, 0] + X[:, 1] ** 2 + 0.3 * (4 * X[:, 0]).sin(), 0.03 * 10 ** X[:, 1]


def excess_loss(sequential: bool, seed: int, runs: int) -> float:
    def simulate(X):
        mean, sd = curve(X)
        return mean + sd * torch.randn_like(mean)

    def loss(X):
        mean, sd = curve(X)
        return (mean - 1).square() + sd.square()

    torch.manual_seed(seed)
    X, box = (
        lhs(BATCH, 2, seed).repeat(2, 1) if sequential else lhs(runs, 2, seed),
        [[0, 0], [1, 1]],
    )
    model = bh.fit_hetgp(bh.HetGP(X, simulate(X), bounds=box))
    while len(model.train_targets) < runs:
        X = bh.optimize_batch(bh.LogKG(model, box, target=1.0), box, BATCH).X
        model = bh.update_hetgp(model, X, simulate(X))
    return float(loss(bh.recommend(model, box, target=1.0).X) - 0.03**2)


def target(options: Options) -> str:
    rows = []
    for sequential, name in [(True, "`LogKG`"), (False, "Space-filling")]:
        tasks = [(sequential, seed, options.size(RUNS, 24)) for seed in options.seeds(16)]
        rows.append(
            [
                name,
                mean_and_error(
                    1e3 * np.array(in_workers(excess_loss, tasks, jobs=options.jobs)), 2
                ),
            ]
        )
    return table(["Design", "Excess loss, in thousandths"], rows)


def run(options: Options):
    yield "fronts", fronts(options)
    yield "target", target(options)
