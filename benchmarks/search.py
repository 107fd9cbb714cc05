"""The time to choose runs, beside hetGPy and BoTorch's Monte Carlo criterion."""

import numpy as np
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.optim import optimize_acqf
from hetgpy.IMSE import IMSPE_optim

from benchmarks.decision_problems import PROBLEMS
from benchmarks.harness import Options, isolated, table, timed
from benchmarks.prediction import fit_hetgpy, fit_single_task
from benchmarks.problems import synthetic
from benchmarks.studies import filling, lhs
from botorch_hetgp import (
    IMSPE,
    ContourSUR,
    HetGP,
    PlugInLogEI,
    fit_hetgp,
    optimize_lookahead,
    qIMSPE,
)
from botorch_hetgp.test_functions import Forrester, Friedman, Toy2D

CASES = {
    "Forrester, n = 21, d = 1": (Forrester(), 21),
    "Toy, n = 100, d = 2": (Toy2D(), 100),
    "branin, n = 100, d = 2": (PROBLEMS["branin"], 100),
    "camel, n = 200, d = 2": (PROBLEMS["camel"], 200),
    "hart3, n = 100, d = 3": (PROBLEMS["hart3"], 100),
    "Friedman, n = 200, d = 5": (Friedman(), 200),
    "hart6, n = 100, d = 6": (PROBLEMS["hart6"], 100),
}


def twin(peer, X, Y) -> HetGP:
    """Our model with the hyperparameters and the noise that hetGPy fitted."""
    noise = peer.predict(X.numpy())["nugs"]
    model = HetGP(
        X,
        Y,
        noise,
        warp=False,
        mean=float(peer.beta0),
        lengthscale=peer.theta,
        outputscale=float(peer.nu_hat),
    )
    return fit_hetgp(model)


def lookahead(name: str, seed: int, device: str) -> list[float]:
    problem, n = CASES[name]
    torch.manual_seed(seed)
    X = lhs(n, problem.bounds.shape[1], seed).repeat_interleave(torch.randint(1, 6, (n,)), 0)
    Y = problem(X).view(-1, 1)
    bounds, threshold = problem.bounds, float(Y.median())
    model, peer = fit_hetgp(HetGP(X.to(device), Y, bounds=bounds)), fit_hetgpy(X, Y)
    criteria = [
        lambda: IMSPE(model, bounds),
        lambda: PlugInLogEI(model),
        lambda: ContourSUR(model, threshold),
    ]
    ours = [
        np.median(
            [
                timed(lambda make=make: optimize_lookahead(make(), bounds, horizon=5))[1]
                for _ in range(3)
            ]
        )
        for make in criteria
    ]
    theirs, seconds = timed(IMSPE_optim, peer, h=5)
    # Both paths are judged under hetGPy's own fit.
    judge = qIMSPE(twin(peer, X, Y), bounds)
    their_path = X.new_tensor(np.vstack([step["par"] for step in theirs["path"]]))
    gain = judge(optimize_lookahead(judge, bounds, horizon=5).path) - judge(their_path)
    return [seconds, *ours, float(gain.exp())]


def against_monte_carlo(q: int, n: int, device: str) -> list[str]:
    problem = Toy2D()
    X, Y, *_ = (part.to(device) for part in synthetic(problem, n, (1, 5), 0))
    bounds, stock, model = problem.bounds.to(device), fit_single_task(X, Y), fit_hetgp(HetGP(X, Y))

    def search(make):
        torch.manual_seed(0)
        return timed(
            lambda: optimize_acqf(
                make(),
                bounds,
                q=q,
                num_restarts=10,
                raw_samples=64,
                options={"init_batch_limit": 8},
            )[0]
        )

    search(lambda: qIMSPE(model, bounds))
    theirs, slow = search(
        lambda: qNegIntegratedPosteriorVariance(stock, filling(2)[:256].to(device))
    )
    (ours, same), (_, het) = (
        search(lambda: qIMSPE(stock, bounds)),
        search(lambda: qIMSPE(model, bounds)),
    )
    gain = (qIMSPE(stock, bounds)(ours) - qIMSPE(stock, bounds)(theirs)).exp()
    return [
        f"{slow:.1f}",
        f"{same:.2f} ({slow / same:.0f}×)",
        f"{het:.2f} ({slow / het:.0f}×)",
        f"{float(gain):.3f}",
    ]


def over_seeds(name: str, options: Options) -> np.ndarray:
    return np.array([lookahead(name, seed, options.device) for seed in options.seeds(5)])


def run(options: Options):
    rows = []
    for name in list(CASES)[: options.size(len(CASES), 1)]:
        found = isolated(over_seeds, name, options)
        peer, imspe, ei, sur, gain = found.mean(0)
        times = [
            f"{peer:.2f}",
            f"{imspe:.2f} ({peer / imspe:.1f}×)",
            f"{ei / imspe:.2f}",
            f"{sur / imspe:.2f}",
        ]
        rows.append([name, *times, f"{gain:.3f} (least {found[:, -1].min():.3f})"])
    yield (
        "lookahead",
        table(
            [
                "Case",
                "hetGPy, s",
                "IMSPE, s",
                "EI / IMSPE",
                "cSUR / IMSPE",
                "Gain of our path over hetGPy's",
            ],
            rows,
        ),
    )

    if options.brief:
        return
    rows = [
        [q, *isolated(against_monte_carlo, q, options.size(100, 5), options.device)]
        for q in (1, options.size(24, 2))
    ]
    yield (
        "monte-carlo",
        table(
            [
                "q",
                "Monte Carlo, s",
                "qIMSPE, same model, s",
                "qIMSPE, HetGP, s",
                "Gain of our batch over theirs",
            ],
            rows,
        ),
    )
