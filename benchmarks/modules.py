"""A user's own kernel, training by Adam, and the default fit to one or two thousand sites."""

import math

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import PeriodicKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

import botorch_hetgp as bh
from benchmarks.harness import Options, in_workers, isolated, table, timed
from benchmarks.large_problems import PROBLEMS, draw
from benchmarks.problems import from_files, motorcycle_folds
from botorch_hetgp.analysis.diagnostics import Errors


def adam(model, steps: int = 300, rate: float = 0.1):
    mll = bh.ReplicatedMLL(model.likelihood, model.train())
    optimizer = torch.optim.Adam(model.parameters(), rate)
    for _ in range(steps):
        optimizer.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        optimizer.step()
    return model.eval()


def motorcycle(quick: bool) -> list[list[str]]:
    rows = []
    for name, fit in [
        ("fit_hetgp", bh.fit_hetgp),
        ("Adam", lambda m: adam(m, 3 if quick else 300)),
    ]:
        found = [
            (timed(fit, bh.HetGP(f.X, f.Y)), f) for f in motorcycle_folds()[: 1 if quick else 10]
        ]
        score = np.mean([bh.evaluate(m, f.test_X, f.test_Y).score for (m, _), f in found])
        seconds = np.mean([seconds for (_, seconds), _ in found])
        rows.append(["Motorcycle", f"HetGP by {name}", f"{score:.3f}", f"{seconds:.2f}"])
    return rows


def seasons(X: torch.Tensor) -> torch.Tensor:
    """Five cycles with a harmonic, and noise whose sd grows twentyfold across them."""
    phase = 2 * math.pi * X / 0.8
    return phase.sin() + 0.5 * (2 * phase).cos() + 0.05 * (0.75 * X).exp() * torch.randn_like(X)


def stock(X, Y, covar_module):
    model = SingleTaskGP(X, Y, covar_module=covar_module)
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


def periodic(ours: bool, sites: int, runs: int, seed: int) -> tuple[float, float]:
    torch.manual_seed(seed)
    X, new = (4 * torch.rand(count, 1, dtype=torch.float64) for count in (sites, 1000))
    X, kernel = X.repeat(runs, 1), ScaleKernel(PeriodicKernel())
    Y, new_Y = seasons(X), seasons(new)
    kernel.base_kernel.period_length = 0.82  # Both start near the period, which the peer needs.
    if ours:
        model, seconds = timed(lambda: bh.fit_hetgp(bh.HetGP(X, Y, covar_module=kernel)))
    else:
        model, seconds = timed(stock, X, Y, kernel)
    with torch.no_grad():
        found = model.posterior(new, observation_noise=True)
    return Errors.symmetric(
        (new_Y - found.mean)[:, 0], found.variance[:, 0]
    ).scores().score, seconds


def medium(name: str, n: int, options: Options) -> list[str]:
    """`inducing=False` searches on all the sites from the start."""
    data = from_files(options.data, "ato") if name == "ATO" else draw(name, n)
    found = []
    for inducing in (None, False):
        model = bh.HetGP(data.X.to(options.device), data.Y, inducing=inducing)
        model, seconds = timed(bh.fit_hetgp, model, progress=False)
        found += [seconds, bh.evaluate(model, data.test_X, data.test_Y).score]
    cells = map(format, [*found, found[2] / found[0]], [".1f", ".3f", ".1f", ".3f", ".1f"])
    return [name, f"{n:,}", *cells]


def run(options: Options):
    rows, size = isolated(motorcycle, options.quick), (options.size(100, 10), options.size(20, 2))
    for name in ("HetGP", "SingleTaskGP"):
        tasks = [(name == "HetGP", *size, seed) for seed in options.seeds(2)]
        score, seconds = np.mean(in_workers(periodic, tasks), 0)
        rows.append(["Periodic", name, f"{score:.3f}", f"{seconds:.2f}"])
    yield "modules", table(["Data", "Model", "Score", "s"], rows)
    cases = [("ATO", 1000)] * (options.data is not None)
    cases += [(name, n) for n in (1000, 2000) for name in PROBLEMS]
    rows = [
        isolated(medium, *case, options)
        for case in ([(cases[0][0], 30)] if options.quick else cases)
    ]
    header = ["Problem", "Sites", "Default: s", "Score", "Full search: s", "Score", "Times faster"]
    yield "medium", table(header, rows)
