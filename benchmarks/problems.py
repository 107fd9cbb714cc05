"""The data sets of the benchmarks."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc

from botorch_hetgp import datasets
from botorch_hetgp.test_functions import Forrester, Friedman, Toy2D


class Split(NamedTuple):
    X: torch.Tensor
    Y: torch.Tensor
    test_X: torch.Tensor
    test_Y: torch.Tensor


SYNTHETIC = {
    "Forrester, 100 × 1": (Forrester(), 100, (1, 1)),
    "Forrester, 12 × 1 to 3": (Forrester(), 12, (1, 3)),
    "Forrester, 21 × 5": (Forrester(), 21, (5, 5)),
    "Toy 2-d, 100 × 1 to 5": (Toy2D(), 100, (1, 5)),
    "Constant noise 2-d, 100 × 1 to 5": (Toy2D(noise_std=0.5), 100, (1, 5)),
    "Friedman 5-d, 200 × 1 to 5": (Friedman(), 200, (1, 5)),
}


def synthetic(problem: Callable, n: int, counts: tuple[int, int], seed: int) -> Split:
    """Runs at the sites of a Latin hypercube, and 2,000 test runs at uniform points."""
    torch.manual_seed(seed)
    sites = torch.from_numpy(qmc.LatinHypercube(problem.dim, rng=seed).random(n))
    X = sites.repeat_interleave(torch.randint(counts[0], counts[1] + 1, (n,)), 0)
    test_X = torch.rand(2000, problem.dim, dtype=torch.float64)
    return Split(X, problem(X).unsqueeze(-1), test_X, problem(test_X).unsqueeze(-1))


def folds(X: torch.Tensor, Y: torch.Tensor, count: int = 10) -> Iterator[Split]:
    """Row i is in fold i mod `count`."""
    for fold in range(count):
        held = torch.arange(len(X)) % count == fold
        yield Split(X[~held], Y[~held], X[held], Y[held])


def motorcycle_folds() -> list[Split]:
    return list(folds(*datasets.motorcycle()))


def read_table(path: Path) -> torch.Tensor:
    return torch.from_numpy(np.loadtxt(path, delimiter=",", skiprows=1))


def from_files(folder: Path, name: str) -> Split:
    train, test = (read_table(folder / f"{name}_{part}.csv.gz") for part in ("train", "test"))
    return Split(train[:, :-1], train[:, -1:], test[:, :-1], test[:, -1:])
