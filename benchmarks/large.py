"""Fits to 10,000 sites beside GPBoost's Vecchia approximation, and beside our own exact fit.

The peer takes up to half an hour a problem, so its figures are stored.
"""

import multiprocessing
import time
from functools import partial

import numpy as np
import torch

import botorch_hetgp as bh
from benchmarks.harness import Options, isolated, stored, table
from benchmarks.large_problems import PROBLEMS, Large, Tiling, draw
from botorch_hetgp.analysis.diagnostics import Errors
from botorch_hetgp.replicates import find_replicates

LIKELIHOODS = {"constant": "gaussian", "varying": "gaussian_heteroscedastic_fixed_and_random"}
PEER_SECONDS = 1800


def figures(data: Large, mean: torch.Tensor, variance: torch.Tensor, start: float) -> list[float]:
    """The processor's seconds since `start`, the RMSE against the true mean, score and coverage."""
    scores = Errors.symmetric(data.test_Y[:, 0] - mean, variance).scores()
    rmse = float((mean - data.test_mean).square().mean().sqrt())
    return [time.process_time() - start, rmse, scores.score, scores.coverage]


def cells(found: list[float]) -> list[str]:
    return list(map(format, found, [".1f", ".3f", ".3f", ".3f"]))


def ours(name: str, n: int, inducing: bool | int | None, device: str) -> list[float]:
    data, start = draw(name, n), time.process_time()
    model = bh.fit_hetgp(bh.HetGP(data.X.to(device), data.Y, inducing=inducing), progress=False)
    posterior = model.posterior(data.test_X, observation_noise=True)
    return figures(data, posterior.mean[:, 0].cpu(), posterior.variance[:, 0].cpu(), start)


def gpboost_fit(name: str, n: int, noise: str) -> list[float]:
    import gpboost  # Only this benchmark needs it.

    torch.set_num_threads(1)
    data = draw(name, n)
    X, y, (low, high) = data.X, data.Y[:, 0], data.X.aminmax(dim=0)
    if isinstance(PROBLEMS[name], Tiling):  # Replicates without noise would use up its neighbours.
        by_site = find_replicates(X, y)
        X, y = by_site.sites, by_site.means
    unit, test_unit = (((each - low) / (high - low)).numpy() for each in (X, data.test_X))
    start = time.process_time()
    model = gpboost.GPModel(
        gp_coords=unit,
        cov_function="matern_ard",
        cov_fct_shape=2.5,
        gp_approx="vecchia",
        num_neighbors=20,
        likelihood=LIKELIHOODS[noise],
        num_parallel_threads=1,
    )
    model.fit(y=y.numpy(), X=np.ones((len(y), 1)))
    ones = np.ones((len(test_unit), 1))
    found = model.predict(
        gp_coords_pred=test_unit, X_pred=ones, predict_var=True, predict_response=True
    )
    return figures(data, X.new_tensor(found["mu"]), X.new_tensor(found["var"]), start)


def peer(name: str, n: int, noise: str) -> list[float] | None:
    """None if it has not ended in time."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(gpboost_fit, (name, n, noise)).get(PEER_SECONDS)
        except multiprocessing.TimeoutError:
            return None


def run(options: Options):
    names, n, rows = list(PROBLEMS)[: options.size(3, 1)], options.size(10_000, 40), []
    for name in names:
        own = isolated(ours, name, n, options.quick or None, options.device)
        rows.append([name, "HetGP", *cells(own)])
        noises = ["constant"] if isinstance(PROBLEMS[name], Tiling) else LIKELIHOODS
        for noise in noises:
            if found := stored(f"large {name} {noise}", partial(peer, name, n, noise), options):
                rows.append(["", f"GPBoost, {noise} noise", *cells(found)])
    header = ["Problem", "Model", "s", "RMSE", "Score", "Coverage"]
    yield "large", table(header, rows)

    rows = [
        [
            name,
            inducing,
            *cells(isolated(ours, name, n // 5, inducing, options.device)),
        ]
        for name in names
        for inducing in (False, True)
    ]
    yield "forced", table(["Problem", "`inducing`", *header[2:]], rows)
