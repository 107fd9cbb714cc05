"""How time and memory grow with sites, rows, points and updates."""

import numpy as np
import torch

from benchmarks.harness import Options, isolated, peak_megabytes, table, timed
from benchmarks.problems import synthetic
from benchmarks.studies import lhs
from botorch_hetgp import HetGP, evaluate, fit_hetgp, update_hetgp
from botorch_hetgp.fitting.noise_models.latent import LaplaceTerm
from botorch_hetgp.fitting.terms import NoisePrior
from botorch_hetgp.test_functions import Friedman, Toy2D


def eight_inputs(n: int, device: str) -> HetGP:
    torch.manual_seed(0)
    X = lhs(n, 8, 0).repeat(2, 1)
    return HetGP(X.to(device), Friedman()(X[:, :5]), inducing=False)


def objective_cost(n: int, device: str) -> str:
    model = eight_inputs(n, device)
    problem, factor = (
        model.options.problem(model.runs, model.kernel),
        model.algebra.kriging.cholesky,
    )
    objective = problem.objective(
        LaplaceTerm(problem.data.counts, NoisePrior.of(problem.data), None)
    )
    raw, K = problem.start(problem.names), factor @ factor.T

    def floor():
        return [torch.cholesky_inverse(torch.linalg.cholesky(K)) for _ in range(2)]

    ours, least = np.median([[timed(objective, raw)[1], timed(floor)[1]] for _ in range(15)], 0)
    return f"{ours / least:.2f} times ({1e3 * ours:.0f} ms and {1e3 * least:.0f} ms)"


def many_rows(repeats: int, device: str) -> str:
    def seconds(count: int) -> float:
        X = lhs(200, 2, 0).repeat(count, 1)
        X, Y = X.to(device), Toy2D()(X)
        return np.median([timed(lambda: fit_hetgp(HetGP(X, Y)))[1] for _ in range(3)])

    torch.manual_seed(0)
    few, many = seconds(repeats), seconds(100 * repeats)
    return f"{many / few:.1f} times ({many:.2f} s and {few:.2f} s)"


def many_sites(n: int, device: str) -> str:
    model = fit_hetgp(eight_inputs(n, device), max_iterations=3, progress=False)
    model.posterior(model.replicates.sites, observation_noise=True)
    return f"{peak_megabytes() / 1024:.2f} GB"


def many_points(n: int, m: int, device: str) -> str:
    model, X = eight_inputs(n, device), torch.rand(m, 8, dtype=torch.float64, device=device)
    model.posterior(X[:10])
    before = peak_megabytes()
    _, seconds = timed(lambda: model.posterior(X, observation_noise=True).variance)
    return f"{peak_megabytes() - before:.0f} MB more, {seconds:.1f} s"


def updates(count: int, device: str) -> list[str]:
    problem = Toy2D()
    split = synthetic(problem, 200, (1, 5), 0)
    model = fit_hetgp(HetGP(split.X.to(device), split.Y, bounds=problem.bounds))
    warm, fresh, held = [], [], []
    for step in range(count):
        # One run in four is at a new site.
        x = (
            torch.rand(1, 2, dtype=torch.float64)
            if step % 4 == 0
            else split.X[torch.randint(len(split.X), (1,))]
        )
        y = problem(x)
        model.posterior(x)
        held.append(timed(update_hetgp, model, x, y, refit=False)[1])
        model, seconds = timed(update_hetgp, model, x, y)
        warm.append(seconds)
        if step % 10 == 9 or step == count - 1:
            scratch, seconds = timed(
                fit_hetgp, HetGP(*model.train_inputs, model.train_targets, bounds=problem.bounds)
            )
            fresh.append(seconds)
    scores = [evaluate(m, split.test_X, split.test_Y).score for m in (model, scratch)]
    return [
        f"{np.mean(fresh) / np.mean(warm):.1f} times ({1e3 * np.mean(warm):.0f} ms; "
        f"{1e3 * np.mean(held):.1f} ms without a refit)",
        f"{scores[0]:.3f} and {scores[1]:.3f}",
    ]


def run(options: Options):
    device, size = options.device, options.size
    rows = [
        [
            "One objective and gradient over its two factorisations and inverses, n = 1,000, d = 8",
            isolated(objective_cost, size(1000, 20), device),
        ],
        [
            "A fit to 1,000,000 rows over one to 10,000, at the same 200 sites",
            isolated(many_rows, size(50, 1), device),
        ],
        [
            "The process's peak memory at n = 4,000, d = 8",
            isolated(many_sites, size(4000, 20), device),
        ],
    ]
    for m in (25_000, 100_000):
        rows.append(
            [
                f"Mean and variance at {m:,} points, n = 500, d = 8",
                isolated(many_points, size(500, 20), m, device),
            ]
        )
    speed, scores = isolated(updates, size(100, 2), device)
    rows += [
        ["A fresh fit over a warm update, n = 200", speed],
        ["The scores after 100 warm updates and of a fresh fit", scores],
    ]
    yield "scaling", table(["Measure", "Result"], rows)
