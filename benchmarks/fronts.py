"""Two noisy objectives, beside stock BoTorch; and a target that is met along a curve."""

import time

import numpy as np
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
from benchmarks.harness import Options, in_workers, mean_and_error, table
from benchmarks.real_methods import BATCH, Stock
from benchmarks.studies import filling, lhs

RUNS = 96


class Front:
    """The first two outputs of a BoTorch problem, negated and on the unit cube."""

    def __init__(self, problem, sd, reference: list[float], best: float) -> None:
        self.problem, self.sd, self.reference, self.best = problem, sd, reference, best
        self.d = problem.dim
        self.bounds = torch.tensor([[0.0], [1.0]]).double().expand(2, self.d)

    def mean(self, X):
        low, high = self.problem.bounds
        return -self.problem.evaluate_true(low + (high - low) * X.clamp(0, 1))[:, :2]

    def __call__(self, X):
        mean = self.mean(X)
        return mean + self.sd(X, mean) * torch.randn_like(mean)

    def loss(self, X) -> float:
        """The share of the best hypervolume that these settings truly lack."""
        Y, reference = self.mean(X), X.new_tensor(self.reference)
        Y = Y[is_non_dominated(Y) & (reference < Y).all(-1)]
        return 1 - (Hypervolume(reference).compute(Y) if len(Y) else 0) / self.best


FRONTS = {
    "branin_currin": Front(BraninCurrin(), lambda X, mean: 0.3 - 0.15 * mean, [-18, -6], 59.36),
    "sphere": Front(DTLZ2(dim=4), lambda X, _: 0.02 + 0.2 * X[:, 1:3], [-1.1, -1.1], 0.4246),
    "vehicle": Front(
        VehicleSafety(),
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


def fronts(options: Options) -> str:
    rows, seeds = [], {ours: 10, space_filling: 10} | ({stock: 3} if options.peer else {})
    for name in list(FRONTS)[: options.size(len(FRONTS), 1)]:
        for method, count in seeds.items():
            tasks = [
                (method, name, options.first_seed + k, options.size(RUNS, 16))
                for k in options.seeds(count)
            ]
            loss, sites, seconds = np.transpose(in_workers(study, tasks, jobs=options.jobs))
            figures = mean_and_error(loss), f"{sites.mean():.0f}", f"{seconds.mean():.1f}"
            rows.append([name * (method is ours), method.__name__.replace("_", "-"), *figures])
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
