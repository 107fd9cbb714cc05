"""The error of a fit to a campaign's first design for prediction, on the real simulators."""

import numpy as np
from scipy.stats import gmean, qmc

import botorch_hetgp as bh
from benchmarks import real
from benchmarks.harness import Options, in_workers, table
from benchmarks.real_problems import SIMULATORS, load

METHODS = ("lhsbeta", "lhs", "sobol", "maximin")


def errors(name: str, seeds: list[int], tests: int) -> list[float]:
    """Each method's RMSE against the means of 16 runs at so many settings, averaged over seeds."""
    problem = load(name, None)
    d = len(problem.levels)
    box, U = [[0] * d, [1] * d], qmc.LatinHypercube(d, rng=0).random(tests)
    truth = np.array(
        [[problem.run(u, 10**6 + 16 * i + k) for k in range(16)] for i, u in enumerate(U)]
    )

    def error(method: str, seed: int) -> float:
        X = bh.initial_design(4 * d + 4, box, method=method, replicates=2, seed=seed).numpy()
        y = [problem.run(x, 1000 * seed + k) for k, x in enumerate(X)]
        mean = bh.fit_hetgp(bh.HetGP(X, y, bounds=box)).predict(U)["mean"]
        return np.sqrt(((mean - truth.mean(1)) ** 2).mean())

    return [np.mean([error(method, seed) for seed in seeds]) for method in METHODS]


def run(options: Options):
    if not (names := real.available(options, SIMULATORS)):
        return
    seeds = [options.first_seed + seed for seed in options.seeds(20)]
    tasks = [(name, seeds, options.size(128, 4)) for name in names]
    found = np.array(in_workers(errors, tasks, jobs=options.jobs))
    ratios = found[:, 1:] / found[:, :1]
    labels = [[name, len(SIMULATORS[name][1])] for name in names] + [["Geometric mean", ""]]
    rows = [
        [*label, *(f"{r:.2f}" for r in row)] for label, row in zip(labels, [*ratios, gmean(ratios)])
    ]
    yield "first_designs", table(["Problem", "Inputs", *METHODS[1:]], rows)
