"""A small study with every kind of input, which the tests of spaces share."""

from functools import cache

import numpy as np
import torch

import botorch_hetgp as bh

SOLVENTS = ["water", "oil", "ethanol"]
SPACE = bh.Space(
    {
        "rate": bh.Real(1e-4, 1e-1, log=True),
        "workers": bh.Integer(1, 8),
        "solvent": bh.Choice(SOLVENTS),
    }
)
MIXTURE = bh.Space(
    {name: bh.Real(0, 1) for name in "abc"}, [bh.Linear(dict.fromkeys("abc", 1), low=1, high=1)]
)


def true_mean(table):
    """It is highest at a rate of 1e-3, with 5 workers, in ethanol."""
    by_solvent = table["solvent"].map({"water": 0.0, "oil": -1.0, "ethanol": 1.0}).astype(float)
    return by_solvent - (np.log10(table["rate"]) + 3) ** 2 - 0.1 * (table["workers"] - 5) ** 2


def assay(table, seed=0):
    """Runs in oil are eight times as noisy."""
    sd = np.where(table["solvent"] == "oil", 0.8, 0.1)
    return true_mean(table) + sd * np.random.default_rng(seed).normal(size=len(table))


def lab_runs():
    table = bh.initial_design(30, SPACE, seed=0)
    return table.assign(**{"yield": assay(table), "note": "ok"})


@cache
def lab_model(cls=bh.HetGP, device="cpu", **options):
    """A shared model, which tests must not change."""
    table = lab_runs()
    Y = torch.tensor(table["yield"].tolist(), dtype=torch.float64, device=device)
    return bh.fit_hetgp(cls(table, Y, bounds=SPACE, **options))


@cache
def mixture_model():
    table = bh.initial_design(20, MIXTURE, replicates=2, seed=0)
    y = (
        3 * table["a"]
        + 4 * table["b"] * table["c"]
        + 0.05 * np.random.default_rng(0).normal(size=40)
    )
    return bh.fit_hetgp(bh.HetGP(table, y, bounds=MIXTURE))
