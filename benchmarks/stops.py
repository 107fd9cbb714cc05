"""Whether studies of the real problems stop, and rightly, when their status says enough."""

from pathlib import Path

import numpy as np

from benchmarks import real
from benchmarks.harness import Options, in_workers, table
from benchmarks.real_methods import BATCH, Ours
from benchmarks.real_problems import load

BUDGET = 240


def tolerance(name: str, data: Path | None) -> float:
    """A tenth of the gap from the mean of random settings to the best."""
    problem, rng = load(name, data), np.random.default_rng(0)
    levels, U = np.array(problem.levels), rng.random((400, len(problem.levels)))
    U = np.where(levels > 0, np.floor(U * levels), U)
    return (real.BEST[name] - np.mean([problem.run(u, k) for k, u in enumerate(U)])) / 10


def study(name: str, seed: int, within: float, budget: int, data: Path | None) -> list[float]:
    """Whether it stopped, whether rightly, and its runs."""
    problem = load(name, data)
    ours = Ours(problem.levels, seed)
    for done in range(0, budget, BATCH):
        ours.tell([problem.run(x, 1000 * seed + done + k) for k, x in enumerate(ours.ask())])
        if ours.campaign.status(within).figures["enough"]:
            return [1, real.BEST[name] - problem.truth(ours.answer()) <= within, done + BATCH]
    return [0, 0, budget]


def run(options: Options):
    rows, budget = [], options.size(BUDGET, 2 * BATCH)
    for name in real.available(options):
        within = tolerance(name, options.data)
        tasks = [
            (name, options.first_seed + k, within, budget, options.data) for k in options.seeds(2)
        ]
        stopped, right, runs = np.sum(in_workers(study, tasks, jobs=options.jobs), 0)
        counts = f"{stopped:.0f} of {len(tasks)}", f"{right:.0f}", f"{runs / len(tasks):.0f}"
        rows.append([name, f"{within:.3g}", *counts])
    if rows:
        yield "stops", table(["Problem", "`stop_within`", "Stopped", "Rightly", "Runs"], rows)
