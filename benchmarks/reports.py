"""Whether a report's shares hold the truth, what it says of pure noise, and how long it takes."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import botorch_hetgp as bh
from benchmarks.harness import Options, in_workers, isolated, table, timed
from benchmarks.real_methods import Ours
from benchmarks.real_problems import TABLES, load
from botorch_hetgp.acquisition.decision_model import DecisionModel
from botorch_hetgp.report.sections import inputs_that_matter
from botorch_hetgp.space.region import Region

RUNS = 60


def _true_shares(problem) -> np.ndarray:
    """The total Sobol' index of each input, over the whole grid."""
    means = np.reshape([problem.truth(u) for u in np.ndindex(*problem.levels)], problem.levels)
    return np.array([means.var(k).mean() for k in range(means.ndim)]) / means.var()


def shares(name: str, data: Path, is_search: bool, runs: int, seed: int) -> list[float]:
    """The share of the 90% intervals that hold, and their width."""
    problem, rng = load(name, data), np.random.default_rng(seed)
    ours = Ours(problem.levels, seed)
    for done in range(0, runs, 10):
        if is_search:
            ours.tell([problem.run(x, 1000 * seed + done + k) for k, x in enumerate(ours.ask(10))])
        else:
            X = rng.integers(problem.levels, size=(10, len(problem.levels)))
            y = [problem.run(x, 1000 * seed + done + k) for k, x in enumerate(X)]
            ours.campaign.tell(pd.DataFrame(X, columns=ours.names), y)
    model, truth = ours.campaign.model(), _true_shares(problem)
    effects = bh.sensitivity(model, ours.campaign.space, intervals=True, samples=256).mean
    low, high = effects.total_interval.numpy()
    return [np.mean((low <= truth) & (truth <= high)), np.mean(high - low)]


def names_an_input(sites: int, replicates: int, d: int, seed: int) -> bool:
    """Whether a report of pure noise says that the mean depends on one."""
    rng = np.random.default_rng(seed)
    X = np.repeat(rng.random((sites, d)), replicates, 0)
    model = bh.fit_hetgp(bh.HetGP(X, rng.normal(size=len(X))))
    region = Region(model.bounds, model.reader)
    said = inputs_that_matter({"y": DecisionModel.believing(model)}, region).parts[0][1]
    return said.startswith("The mean of y depends on")


def seconds(runs: int, limited: bool) -> list[float]:
    """For the fits with a recommendation, and for a report, each from the file alone."""
    rng, names = np.random.default_rng(0), list("abcde")
    X = pd.DataFrame(rng.random((runs, 5)), columns=names)
    y = np.sin(4 * X["a"]) + X["b"] * X["c"] + (0.05 + 0.2 * X["d"]) * rng.normal(size=runs)
    space, limits = (
        bh.Space(dict.fromkeys(names, bh.Real(0, 1))),
        {"z": (None, 1)} if limited else {},
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.db")
        campaign = bh.Campaign(path, space, "optimize", limits=limits, seed=0)
        campaign.tell(X.assign(y=y, z=X["a"] + X["b"] + 0.1 * rng.normal(size=runs)))
        base = timed(bh.Campaign(path).recommend)[1]
        return [base, timed(bh.Campaign(path).report, Path(folder, "a.html"))[1]]


def run(options: Options):
    rows, seeds = [], [options.first_seed + k for k in options.seeds(8)]
    for name in TABLES if options.data else ():
        rows.append([name])
        for is_search in (False, True):
            tasks = [
                (name, options.data, is_search, options.size(RUNS, 20), seed) for seed in seeds
            ]
            holds, width = np.mean(in_workers(shares, tasks, jobs=options.jobs), 0)
            rows[-1] += [f"{holds:.0%}", f"{width:.2f}"]
    if rows:
        yield (
            "shares",
            table(["Table", "Random runs: hold", "Width", "A search: hold", "Width"], rows),
        )
    rows = []
    for design in [(12, 1, 3), (40, 1, 3), (40, 1, 8), (15, 3, 3)]:
        tasks = [(*design, options.first_seed + k) for k in options.seeds(60)]
        rows.append(
            [*design, f"{np.mean(in_workers(names_an_input, tasks, jobs=options.jobs)):.0%}"]
        )
    yield "pure_noise", table(["Sites", "Runs at each", "Inputs", "Reports that name one"], rows)
    rows = []
    for runs, limited in [(options.size(70, 20), True), (options.size(2500, 30), False)]:
        base, report = isolated(seconds, runs, limited)
        rows.append([runs, 1 + limited, f"{base:.1f}", f"{report:.1f}", f"{report / base:.1f}"])
    titles = ["Settings", "Outputs", "Fits and recommendation, s", "Report, s", "Ratio"]
    yield "report_times", table(titles, rows)
