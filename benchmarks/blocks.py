"""Days with offsets, and runs that share their seeds."""

import time
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path

import hetgpy
import numpy as np
import pandas as pd
import torch

import botorch_hetgp as bh
from benchmarks.harness import Options, in_workers, isolated, table
from benchmarks.real import BEST, against
from benchmarks.real_methods import BATCH, Ours
from benchmarks.real_problems import load
from benchmarks.studies import lhs
from botorch_hetgp.test_functions import Friedman

DAYS = ["paramesti", "sscont", "ambulance", "arylation"]
SEEDS = ["ambulance", "ironore", "news", "paramesti", "san", "sscont"]

# For each kind of study: whether days have offsets, and the campaign's `block`.
KINDS = {
    "No offsets": (False, None),
    "Offsets, ignored": (True, None),
    "Offsets, blocks": (True, "day"),
}


def day_study(name: str, offsets: bool, block: str | None, seed: int, data: Path | None):
    """The truth at the answer after 12 batches, and whether its interval holds that."""
    problem, rng = load(name, data), np.random.default_rng(seed)
    ours = Ours(problem.levels, seed, block=block)
    centre = 0.5 * (np.array(problem.levels) == 0)
    sd = np.std([problem.run(centre, 10**6 + k) for k in range(50)])
    for day in range(12):
        X, shift = ours.ask(), 2 * sd * rng.normal() * offsets
        seeds = 1000 * seed + BATCH * day + np.arange(BATCH)
        if block == "seed":
            seeds = ours.sheet["seed"] % 10**6
        ours.tell([problem.run(x, int(k)) + shift for x, k in zip(X, seeds)])
    truth = problem.truth(ours.answer())
    return truth, ours.best.low <= truth <= ours.best.high


def studies(names: list[str], kinds: dict, options: Options) -> str:
    """Each kind's mean regret over that of the first."""
    rows, figures = [], []
    for name in names:
        seeds = [options.first_seed + seed for seed in options.seeds(8)]
        tasks = [(name, *kind, seed, options.data) for kind in kinds.values() for seed in seeds]
        found = np.reshape(in_workers(day_study, tasks, jobs=options.jobs), (len(kinds), -1, 2))
        regrets = [pd.Series(max(BEST[name], found[..., 0].max()) - each[:, 0]) for each in found]
        figures.append(
            [*(against(each, regrets[0])[0] for each in regrets[1:]), found[-1, :, 1].mean()]
        )
        rows.append([name, f"{regrets[0].mean():.3g}", *(f"{each:.2f}" for each in figures[-1])])
    means = [*np.exp(np.log(figures).mean(0))[:-1], np.mean(figures, 0)[-1]]
    rows.append(["All", "", *(f"{each:.2f}" for each in means)])
    first, *others = kinds
    return table(["Problem", f"{first}: regret", *others, "Its interval holds"], rows)


def crn_gp(X: np.ndarray, seeds: np.ndarray, y: np.ndarray, test: np.ndarray) -> np.ndarray:
    model = hetgpy.crnGP()
    control = {"g_bounds": np.array([1e-7, 100.0]), "rho_bounds": np.array([0.001, 0.9999])}
    with redirect_stdout(None):
        model.mle(np.c_[X, seeds], y, covtype="Matern5_2", noiseControl=control)
        return model.predict(np.c_[test, np.full(len(test), seeds.max() + 1)])["mean"]


def seed_errors(name: str, designs: int) -> np.ndarray:
    """With five runs at 20 sites in the middle half of each range: errors, and the coverage."""
    problem, rows = load(name, None), []
    d = len(problem.levels)
    test = 0.25 + lhs(30, d, 999).numpy() / 2
    truth = np.array([problem.truth(x) for x in test])
    for design in range(designs):
        X = np.repeat(0.25 + lhs(20, d, design).numpy() / 2, 5, 0)
        own, shared = (1000 * design + k for k in (np.arange(100), np.tile(np.arange(5), 20)))
        apart, y = (np.array([problem.run(x, int(k)) for x, k in zip(X, s)]) for s in (own, shared))
        predicted = [
            bh.fit_hetgp(bh.HetGP(X, values, blocks=blocks)).predict(test)
            for values, blocks in [(apart, None), (y, None), (y, shared)]
        ]
        means = [*(each["mean"] for each in predicted), crn_gp(X, shared, y, test)]
        inside = (abs(means[2] - truth) <= 1.96 * predicted[2]["sd"]).mean()
        rows.append([*(np.std(mean - truth) for mean in means), inside])
    return np.mean(rows, 0)


def shared_seeds(options: Options) -> str:
    names = SEEDS[: options.size(len(SEEDS), 1)]
    tasks = [(name, len(options.seeds(8))) for name in names]
    found = np.array(in_workers(seed_errors, tasks, jobs=options.jobs))
    ratios = found[:, 1:4] / found[:, :1]
    figures = [*np.c_[ratios, found[:, 4]], [*np.exp(np.log(ratios).mean(0)), found[:, 4].mean()]]
    rows = [[name, *(f"{each:.2f}" for each in row)] for name, row in zip([*names, "All"], figures)]
    return table(["Problem", "Shared, ignored", "Shared, blocks", "`crnGP`", "Our coverage"], rows)


def fits(count: int) -> str:
    """Friedman's function at 200 sites, with three runs at each and 20 blocks at random."""
    problem, rows = Friedman(), []
    for offset in (0.0, 2.0):
        figures = []
        for seed in range(count):
            torch.manual_seed(seed)
            X, test, day = (
                lhs(200, 5, seed).repeat(3, 1),
                lhs(2000, 5, 999),
                torch.randint(20, [600]),
            )
            sd = offset * problem.noise_variance(X).mean().sqrt()
            y = problem(X) + sd * torch.randn(20)[day]
            test_y = problem(test) + sd * torch.randn(len(test))
            for blocks in (None, day):
                start = time.process_time()
                model = bh.fit_hetgp(bh.HetGP(X, y, blocks=blocks))
                figures.append(
                    [time.process_time() - start, bh.evaluate(model, test, test_y).score]
                )
        plain, blocked = np.reshape(figures, (-1, 2, 2)).mean(0)
        rows.append([offset, f"{blocked[1] - plain[1]:+.3f}", f"{blocked[0] / plain[0]:.1f}"])
    return table(["Offsets, in noise sds", "Score over the plain fit's", "Time ratio"], rows)


def run(options: Options):
    if not options.brief:
        yield "block_fits", isolated(fits, options.size(6, 1))
    if not find_spec("simopt") or options.quick:
        return
    yield "shared_seeds", shared_seeds(options)
    yield "days", studies(DAYS[: len(DAYS) - (options.data is None)], KINDS, options)
    kinds = {"Own seeds": (False, None), "Shared seeds": (False, "seed")}
    if not options.brief:
        yield "seeds_in_studies", studies(DAYS[:3], kinds, options)
