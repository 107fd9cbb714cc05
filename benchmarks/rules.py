"""What a lab's rules cost: a temperature for each plate, a library, and a level that is added."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import botorch_hetgp as bh
from benchmarks.harness import (
    Options,
    in_workers,
    isolated,
    mean_and_error,
    peak_megabytes,
    table,
    timed,
)
from benchmarks.real import BEST
from benchmarks.real_methods import BATCH, Ours
from benchmarks.real_problems import load

PLATE, RUNS = 12, 96

# The places of two inputs in the table of arylations.
BASE, HEAT = 0, 4


def _results(problem, X: np.ndarray, first: int) -> list[float]:
    return [problem.run(x, first + k) for k, x in enumerate(X)]


def by_plates(rule: str, seed: int, data: Path) -> tuple[float, float]:
    """The regret, and the seconds for choosing a plate."""
    problem, rng, seconds = load("arylation", data), np.random.default_rng(seed), 0.0
    heat, count = f"x{HEAT}", problem.levels[HEAT]
    ours = Ours(problem.levels, seed, per_batch=[heat] if rule == "per_batch" else None)
    for done in range(0, RUNS, PLATE):
        if rule == "random":
            ours.campaign.change(bounds=bh.Space({heat: bh.Choice([rng.integers(count)])}))
        start = time.process_time()
        X = ours.ask(PLATE)
        seconds += time.process_time() - start
        assert rule == "free" or len(set(X[:, HEAT])) == 1
        ours.tell(_results(problem, X, 1000 * seed + done))
    ours.campaign.change(bounds=bh.Space({heat: bh.Choice(range(count))}))
    return BEST["arylation"] - problem.truth(ours.answer()), seconds * PLATE / RUNS


def tries_new_level(seed: int, data: Path) -> bool:
    """The base of the best setting is added at half time."""
    problem = load("arylation", data)
    best = max(problem.results, key=lambda key: np.mean(problem.results[key]))[BASE]
    inputs = {f"x{k}": bh.Choice(range(count)) for k, count in enumerate(problem.levels)}
    name, others = f"x{BASE}", [k for k in range(problem.levels[BASE]) if k != best]
    with tempfile.TemporaryDirectory() as folder:
        space = bh.Space(inputs | {name: bh.Choice(others)})
        campaign, tried = bh.Campaign(Path(folder, "a.db"), space, "optimize", seed=seed), False
        for done in range(0, RUNS // 2 + 2 * BATCH, BATCH):
            if done == RUNS // 2:
                campaign.change(bounds=bh.Space({name: bh.Choice([*others, int(best)])}))
            sheet = campaign.ask(BATCH)
            tried |= best in set(sheet[name])
            y = _results(problem, sheet[list(inputs)].to_numpy(float), 1000 * seed + done)
            campaign.tell(sheet.assign(y=y))
    return tried


def from_library(size: int, objectives: int) -> list:
    """A batch of eight after 48 runs, among random settings of eight inputs."""
    rng, names = np.random.default_rng(0), list("abcdefgh")
    library = pd.DataFrame(rng.random((size, 8)), columns=names)
    space, runs = bh.Space(dict.fromkeys(names, bh.Real(0, 1))), library.head(48)
    means = np.sin(4 * runs.a) + runs.b**2, runs.c - runs.b, -runs.a * runs.c - runs.d
    results = {f"y{k}": rng.normal(mean, 0.1) for k, mean in enumerate(means[:objectives])}
    with tempfile.TemporaryDirectory() as folder:
        options = {"candidates": library, "objectives": dict.fromkeys(results, "max"), "seed": 0}
        campaign = bh.Campaign(Path(folder, "a.db"), space, **options)
        campaign.tell(runs.assign(**results))
        _, seconds = timed(campaign.ask, BATCH)
    return [objectives, f"{size:,}", f"{seconds:.2f}", f"{peak_megabytes():.0f}"]


def run(options: Options):
    sizes = options.size([1000, 100_000], [100])
    rows = [isolated(from_library, size, count) for count in (1, 3) for size in sizes]
    yield "library", table(["Objectives", "Candidates", "s", "MB"], rows)
    if options.data is None or options.quick or options.brief:
        return
    rows, seeds = [], range(options.first_seed, options.first_seed + 30)
    for rule in ("free", "per_batch", "random"):
        found = in_workers(
            by_plates, [(rule, seed, options.data) for seed in seeds], jobs=options.jobs
        )
        regrets, seconds = np.transpose(found)
        rows.append([rule, mean_and_error(regrets, 1), f"{seconds.mean():.2f}"])
    yield "per_batch", table(["Temperature", "Regret", "s for a plate"], rows)
    tried = in_workers(tries_new_level, [(seed, options.data) for seed in seeds], jobs=options.jobs)
    yield "new_level", table(["Studies", "Tried it within two batches"], [[len(tried), sum(tried)]])
