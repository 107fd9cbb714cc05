"""Settings that hold up in real use, and the chance that one run passes a limit."""

import tempfile
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement, qSimpleRegret
from botorch.acquisition.risk_measures import Expectation
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import AppendFeatures, InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import optimize, stats
from sklearn.gaussian_process import GaussianProcessClassifier, kernels

import botorch_hetgp as bh
from benchmarks import use_problems as given
from benchmarks.harness import Options, in_workers, mean_and_error, stored, table, timed
from benchmarks.real_methods import BATCH, Stock

RUNS, SUBSTRATES = 96, ["electrophile", "nucleophile"]

# The peer averages over so many values, as BoTorch's tutorial on risk measures does.
_PEER_NODES = 16


class Inventory:
    name, best = "inventory", -684.4  # The best that any study has found.
    space = bh.Space(
        {
            name: bh.Real(*ends, distribution=given.DEMAND if name == "demand" else None)
            for name, ends in given.INVENTORY.items()
        }
    )
    use, controlled = {"uncontrolled": "demand"}, 2

    def run(self, X: np.ndarray, rng: np.random.Generator) -> list[float]:
        return [given.inventory(*x, int(rng.integers(10**6))) for x in X]

    def truth(self, x: np.ndarray) -> float:
        return given.inventory_truth(*x[:2])

    def unit_demand(self, shares: np.ndarray) -> torch.Tensor:
        return torch.tensor((given.DEMAND.ppf(shares) - 60) / 160).unsqueeze(-1)

    def transform(self):
        return AppendFeatures(self.unit_demand((np.arange(_PEER_NODES) + 0.5) / _PEER_NODES))

    def completed(self, X: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
        return torch.cat([X, self.unit_demand(rng.random(len(X)))], -1)


class Peaks:
    name, space = "peaks", bh.Space({name: bh.Real(0, 1) for name in "abc"})
    use, controlled = {"drift": dict.fromkeys("abc", given.DRIFT)}, 3
    best = -optimize.minimize(lambda x: -given.peaks(x, given.DRIFT), [0.7, 0.3, 0.6]).fun

    def run(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return given.peaks_run(X, rng)

    def truth(self, x: np.ndarray) -> float:
        return float(given.peaks(x, given.DRIFT))

    def transform(self):
        normals = stats.norm.ppf(stats.qmc.Sobol(3, rng=0).random(_PEER_NODES))
        return InputPerturbation(torch.tensor(given.DRIFT * normals))

    def completed(self, X: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
        return X


def campaign_study(space: bh.Space, simulate, runs: int, seed: int, **options):
    """The recommendation, the seconds of all its decisions, and those of a typical ask."""
    with tempfile.TemporaryDirectory() as folder:
        campaign = bh.Campaign(Path(folder, "a.db"), space, "optimize", seed=seed, **options)
        asks = []
        for _ in range(runs // BATCH):
            sheet, seconds = timed(campaign.ask, BATCH)
            campaign.tell(sheet.assign(y=simulate(sheet[list(space.names)])))
            asks.append(seconds)
        best, seconds = timed(campaign.recommend)
    return best, sum(asks) + seconds, np.mean(asks[1:])


def ours(problem, runs: int, seed: int) -> list[float]:
    """The truth at the answer, the seconds, whether the interval holds, and an ask over a plain."""
    rng = np.random.default_rng(seed)
    arguments = problem.space, lambda X: problem.run(X.to_numpy(), rng), runs, seed
    best, seconds, ask = campaign_study(*arguments, **problem.use)
    truth = problem.truth(best.X[0].numpy())
    return [truth, seconds, best.low <= truth <= best.high, ask / campaign_study(*arguments)[2]]


def peer(problem, runs: int, seed: int) -> list[float]:
    torch.manual_seed(seed)
    rng, d, (low, high) = np.random.default_rng(seed), problem.controlled, problem.space.bounds
    box, mean = torch.tensor([[0.0] * d, [1.0] * d]).double(), Expectation(_PEER_NODES)
    X, Y, seconds = torch.empty(0, len(low)).double(), torch.empty(0, 1).double(), 0.0

    def chosen(is_last: bool) -> torch.Tensor:
        model = SingleTaskGP(X, Y, input_transform=problem.transform())
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        sampler = SobolQMCNormalSampler(torch.Size([64]))
        if is_last:
            return optimize_acqf(qSimpleRegret(model, sampler, mean), box, 1, 8, 512)[0]
        acqf = qLogNoisyExpectedImprovement(model, X[:, :d], sampler, mean)
        return optimize_acqf(acqf, box, BATCH, sequential=True, **dict(Stock.SEARCH))[0]

    new = torch.quasirandom.SobolEngine(d, True, seed).draw(BATCH, dtype=torch.float64)
    while len(X) < runs:
        new = problem.completed(new, rng)
        y = problem.run(low.lerp(high, new).numpy(), rng)
        X, Y = torch.cat([X, new]), torch.cat([Y, Y.new_tensor(y).unsqueeze(-1)])
        new, more = timed(chosen, len(X) >= runs)
        seconds += more
    return [problem.truth(low[:d].lerp(high[:d], new[0]).numpy()), seconds, np.nan, np.nan]


def cells(method, problem, count: int, options: Options) -> list:
    runs = options.size(RUNS, 2 * BATCH)
    tasks = [(problem, runs, options.first_seed + k) for k in options.seeds(count)]
    found = np.array(in_workers(method, tasks, jobs=options.jobs), float)
    _, seconds, holds, ratio = found.mean(0)
    own = [f"{holds:.0%}", f"{ratio:.1f}"] if method is ours else ["", ""]
    return [len(found), mean_and_error(problem.best - found[:, 0]), f"{seconds:.0f}", *own]


def averages(options: Options) -> str:
    rows = []
    for problem in [Peaks(), *[Inventory()] * bool(find_spec("simopt"))]:
        rows.append([problem.name, "Ours", *cells(ours, problem, 20, options)])
        theirs = partial(cells, peer, problem, 2, options)
        rows.append(["", "BoTorch", *stored(f"real_use {problem.name}", theirs, options)])
    titles = [
        "Problem",
        "Method",
        "Seeds",
        "Regret",
        "s",
        "Interval holds",
        "`ask` over a plain one",
    ]
    return table(titles, rows)


@cache
def _yields(data: Path) -> pd.Series:
    """Of every combination of the levels. One that the table lacks gives its worst yield."""
    frame = pd.read_csv(data / "suzuki.csv", keep_default_na=False)
    found = frame.groupby(list(frame.columns[:-1]))["yield"].mean()
    return found.reindex(pd.MultiIndex.from_product(found.index.levels), fill_value=found.min())


def substrates(data: Path, are_chosen: bool, runs: int, seed: int) -> list[float]:
    """The regret of the mean over the substrates, and whether the interval holds that mean."""
    yields, rng = _yields(data), np.random.default_rng(seed)
    levels = dict(zip(yields.index.names, yields.index.levels))
    names = [name for name in levels if are_chosen or name not in SUBSTRATES]
    space = bh.Space({name: bh.Choice(list(levels[name])) for name in names})

    def simulate(X: pd.DataFrame) -> np.ndarray:
        X = X.assign(**{n: rng.choice(levels[n], len(X)) for n in levels if n not in X})
        means = yields[pd.MultiIndex.from_frame(X[list(levels)])].to_numpy()
        return rng.normal(means, yields.std() / 10)

    use = {"uncontrolled": SUBSTRATES} if are_chosen else {}
    best, _, ask = campaign_study(space, simulate, runs, seed, **use)
    means = yields.groupby(list(best.setting)).mean()
    truth = means[tuple(best.setting.values())]
    return [means.max() - truth, best.low <= truth <= best.high, ask]


def suzuki(options: Options) -> str:
    rows, runs = [], options.size(RUNS, 2 * BATCH)
    for label, are_chosen in [("`uncontrolled`", True), ("Left to vary as noise", False)]:
        tasks = [
            (options.data, are_chosen, runs, options.first_seed + k) for k in options.seeds(16)
        ]
        regret, holds, ask = np.transpose(in_workers(substrates, tasks, jobs=options.jobs))
        rows.append([label, mean_and_error(regret, 1), f"{holds.mean():.0%}", f"{ask.mean():.2f}"])
    return table(["Substrates", "Regret", "Interval holds", "s per `ask`"], rows)


def outbreak(sites: int, replicates: int, seed: int) -> list[float]:
    """Our Brier score, the peer's and the least possible; and our intervals' hold and width."""
    rng = np.random.default_rng(seed)
    space = bh.Space({name: bh.Real(*ends) for name, ends in given.OUTBREAK.items()})
    X, new = (
        bh.initial_design(n, space, method="sobol", replicates=r, seed=seed + n).to_numpy()
        for n, r in [(sites, replicates), (100, 1)]
    )
    y = given.outbreak(*X.T, rng)
    truth = (given.outbreak(*np.repeat(new.T[..., None], 2000, -1), rng) > 100).mean(-1)
    found = bh.run_probability(bh.fit_hetgp(bh.HetGP(X, y, bounds=space)), new, above=100)
    logistic = GaussianProcessClassifier(kernels.ConstantKernel() * kernels.RBF([1.0, 1.0]))
    chances = found["probability"], logistic.fit(X, y > 100).predict_proba(new)[:, 1], truth
    scores = [np.mean((p - truth) ** 2 + truth * (1 - truth)) for p in chances]
    holds = (found["low"] <= truth) & (truth <= found["high"])
    return [*scores, holds.mean(), (found["high"] - found["low"]).mean()]


def outbreaks(options: Options) -> str:
    rows = []
    for sites, replicates in [(60, 8), (240, 2)][: options.size(2, 1)]:
        design = options.size(sites, 10), replicates
        tasks = [(*design, options.first_seed + k) for k in options.seeds(10)]
        *scores, holds, width = np.mean(in_workers(outbreak, tasks, jobs=options.jobs), 0)
        figures = [*(f"{score:.4f}" for score in scores), f"{holds:.0%}", f"{width:.2f}"]
        rows.append([f"{sites} × {replicates}", *figures])
    titles = ["Sites × runs", "Brier score", "Logistic GP", "The truth", "Intervals hold", "Width"]
    return table(titles, rows)


def run(options: Options):
    yield "run_probability", outbreaks(options)
    if options.data is not None:
        yield "substrates", suzuki(options)
    yield "real_use", averages(options)
