"""`MultiHetGP` on two real tables of many outputs, beside surmise's PCGP."""

import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import botorch_hetgp as bh
from benchmarks.harness import Options, isolated, stored, table

# The file of each table, its number of inputs, and the place of its first output.
TABLES = {
    "heavy ion": ("heavy_ion_means", 15, 16),
    "MetaWards": ("metawards_districts_day100", 5, 5),
}


def split(name: str, data: Path, seed: int, outputs: int | None = None) -> list[np.ndarray]:
    """Training settings and outputs, and those of a left-out quarter of the settings."""
    file, d, first = TABLES[name]
    values = pd.read_csv(data / "calibration" / f"{file}.csv.gz").to_numpy(float)
    X, Y = values[:, :d], values[:, first:]
    Y = Y if outputs is None else Y[:, np.linspace(0, Y.shape[1] - 1, outputs).astype(int)]
    site = np.unique(X, axis=0, return_inverse=True)[1].ravel()
    held = np.random.default_rng(seed).permutation(site.max() + 1)[site] % 4 == 0
    return [X[~held], Y[~held], X[held], Y[held]]


def ours(X, Y, new) -> tuple[np.ndarray, np.ndarray]:
    model = bh.fit_hetgp(bh.MultiHetGP(X, Y), progress=False)
    posterior = model.posterior(new[:, None], observation_noise=True)
    return posterior.mean[:, 0].numpy(), posterior.variance[:, 0].numpy()


def pcgp(X, Y, new) -> tuple[np.ndarray, np.ndarray]:
    import surmise
    from surmise.emulation import emulator

    surmise.set_RNG(np.random.default_rng(0))
    places = np.arange(Y.shape[1], dtype=float)[:, None]
    found = emulator(places, X, Y.T, method="PCGP").predict(places, new)
    return found.mean().T, found.var().T


def figures(method, name: str, options: Options, outputs: int | None) -> list[str]:
    """Each output is measured in the standard deviation of its training runs."""
    X, Y, new, truth = split(name, options.data, options.first_seed, outputs)
    rows, start = slice(options.size(len(X), 20)), time.process_time()
    mean, variance = method(X[rows], Y[rows], new)
    seconds = time.process_time() - start
    squares, variance = ((truth - mean) / Y.std(0)) ** 2, variance / Y.var(0)
    found = np.sqrt(squares.mean()), np.mean(-squares / variance - np.log(variance))
    covered = np.mean(squares <= 1.96**2 * variance)
    return [Y.shape[1], *(f"{each:.3f}" for each in (*found, covered)), f"{seconds:.1f}"]


def run(options: Options):
    if options.data is None:
        return
    rows = []
    for name in TABLES:
        rows.append([name, "`MultiHetGP`", *isolated(figures, ours, name, options, None)])
        peer = partial(isolated, figures, pcgp, name, options, None)
        if found := stored(f"outputs {name} seed {options.first_seed}", peer, options):
            rows.append(["", "PCGP", *found])
    rows.append(["MetaWards", "`MultiHetGP`", *isolated(figures, ours, "MetaWards", options, 35)])
    yield "outputs", table(["Table", "Model", "Outputs", "RMSE", "Score", "Coverage", "s"], rows)
