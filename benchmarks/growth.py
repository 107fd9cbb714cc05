"""How a fit through inducing sites grows with the sites."""

import time

import numpy as np
import torch

import botorch_hetgp as bh
from benchmarks.harness import Options, isolated, peak_megabytes, table, timed
from benchmarks.large import cells, figures
from benchmarks.large_problems import PROBLEMS, draw
from botorch_hetgp.kriging.inducing import Summary
from botorch_hetgp.kriging.projection import pass_rows

BATCH = 24


def grown(name: str, n: int, options: Options) -> list[str]:
    data, problem, start = draw(name, n), PROBLEMS[name], time.process_time()
    model = bh.HetGP(data.X.to(options.device), data.Y, inducing=options.quick or None)
    posterior = bh.fit_hetgp(model, progress=False).posterior(data.test_X, observation_noise=True)
    found = figures(data, posterior.mean[:, 0].cpu(), posterior.variance[:, 0].cpu(), start)
    memory, start = peak_megabytes() / 1024, time.process_time()
    X = bh.optimize_batch(bh.qIMSPE(model, model.bounds), model.bounds, options.size(BATCH, 2)).X
    bh.update_hetgp(model, X, problem(X).unsqueeze(-1)).posterior(X)
    return [*cells(found), f"{memory:.2f}", f"{time.process_time() - start:.1f}"]


def pass_cost(name: str, options: Options) -> list[str]:
    """The time of a pass, beside that of its triangular solves and its products alone."""
    data = draw(name, options.size(20_000, 40))
    model = bh.fit_hetgp(
        bh.HetGP(data.X.to(options.device), data.Y, inducing=options.size(1000, 8))
    )
    summary = model.algebra.kriging.summary
    projection, sites = summary.projection, summary.data.sites
    chunks = pass_rows(len(sites), len(projection.sites), sites)
    V, _ = projection.project(sites[chunks[0]])

    def products():
        for rows in chunks:
            part = V[: len(sites[rows])]
            solved = torch.linalg.solve_triangular(projection.cholesky, part.mT, upper=False)
            solved @ solved.mT

    seconds = [
        [timed(Summary.of, projection, summary.data, None)[1], timed(products)[1]] for _ in range(3)
    ]
    ours, least = np.median(seconds, 0)
    return [name, f"{ours:.2f}", f"{least:.2f}", f"{ours / least:.2f}"]


def run(options: Options):
    names = list(PROBLEMS)[: options.size(3, 1)]
    sizes = [40] if options.quick else [10_000, 100_000, 1_000_000]
    cases = [(name, n) for name in names for n in sizes]
    if options.brief:
        cases = [(name, n) for name, n in cases if n == 100_000 or name == "Friedman 5-d"]
    rows = [[name, f"{n:,}", *isolated(grown, name, n, options)] for name, n in cases]
    header = ["Problem", "Sites", "s", "RMSE", "Score", "Coverage", "GB", "Batch and update, s"]
    yield "growth", table(header, rows)
    if options.brief:
        return
    rows = [isolated(pass_cost, name, options) for name in names]
    yield "pass", table(["Problem", "Pass, s", "Its products, s", "Ratio"], rows)
