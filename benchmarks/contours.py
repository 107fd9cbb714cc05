"""The share of the box that a contour misclassifies, beside a Latin hypercube of the same size."""

import numpy as np
import torch

import botorch_hetgp as bh
from benchmarks.decision_problems import PROBLEMS
from benchmarks.harness import Options, in_workers, mean_and_error, table
from benchmarks.studies import filling, fitted, lhs

# Each design with the size of its batches, and its number of seeds.
DESIGNS = {"Latin hypercube": (0, 10), "Batches of 8": (8, 10), "One at a time": (1, 5)}


def misclassified(name: str, q: int, seed: int, quick: bool) -> float:
    problem = PROBLEMS[name]
    torch.manual_seed(seed)
    X = lhs(problem.sites, problem.d, seed).repeat(problem.replicates, 1)
    end = len(X) + (2 if quick else problem.added)
    model = fitted(problem, X if q else lhs(end, problem.d, seed))
    while left := end - len(model.train_targets):
        acqf, bounds = bh.ContourIMSPE(model, problem.bounds, problem.threshold), problem.bounds
        if q == 1:
            X = bh.optimize_lookahead(acqf, bounds).X
        else:
            X = bh.optimize_batch(acqf, bounds, min(q, left)).X
        model = bh.update_hetgp(model, X, problem(X))
    X = filling(problem.d)
    above = model.posterior(X).mean[:, 0] > problem.threshold
    return float((above != (problem.mean(X) > problem.threshold)).double().mean())


def run(options: Options):
    rows, means, designs = [], [], dict(list(DESIGNS.items())[: 2 if options.brief else None])
    for name in list(PROBLEMS)[: options.size(len(PROBLEMS), 1)]:
        shares = [
            in_workers(
                misclassified,
                [(name, q, seed, options.quick) for seed in options.seeds(count)],
                jobs=options.jobs,
            )
            for q, count in designs.values()
        ]
        rows.append([name, *(mean_and_error(share, 4) for share in shares)])
        means.append([np.mean(share) for share in shares])
    overall = np.exp(np.log(means).mean(0))
    rows.append(["Geometric mean", *(f"{mean:.4f} ({mean / overall[0]:.2f})" for mean in overall)])
    yield "contours", table(["Problem", *designs], rows)
