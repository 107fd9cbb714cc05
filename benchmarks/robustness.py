"""Extrapolation, designs that invite a collapse, and heavy tails."""

import numpy as np
import torch

from benchmarks.harness import Options, in_workers, mean_and_error, table
from benchmarks.prediction import METHODS, errors_of
from benchmarks.problems import Split, folds, from_files, read_table, synthetic
from botorch_hetgp import HetGP, HetTP, evaluate, fit_hetgp
from botorch_hetgp.test_functions import Bump, Forrester, Friedman, Toy2D


class Formula:
    def __init__(self, dim, mean, sd):
        self.dim, self.mean, self.sd = dim, mean, sd

    def __call__(self, X):
        return self.mean(*X.T) + self.sd(*X.T) * torch.randn_like(X[:, 0])


SATURATING = Formula(
    2,
    lambda a, b: 2 - 2 * (-6 * a).exp() + (3 * b).sin() + 8 * (a - 0.75).relu().square(),
    lambda a, b: 0.03 + 0.05 * b,
)
SLABS = {
    "Forrester": (Forrester(), 40, (3, 3)),
    "Bump": (Bump(), 40, (3, 3)),
    "Toy 2-d": (Toy2D(), 100, (1, 5)),
    "Friedman 5-d": (Friedman(), 100, (1, 5)),
    "Saturating, then rising": (SATURATING, 60, (2, 2)),
}
HARD = {
    "Bump, 15 × 1": (Bump(), 15, (1, 1)),
    "Toy 2-d, 50 × 1": (Toy2D(), 50, (1, 1)),
    "sin 40x, 40 × 1": (Formula(1, lambda x: (40 * x).sin(), lambda x: 0.1 + 0.2 * x), 40, (1, 1)),
    "No noise below ½, 30 × 3": (
        Formula(1, lambda x: (6 * x).sin(), lambda x: (x - 0.5).relu()),
        30,
        (3, 3),
    ),
    "6 of 8 inputs idle, 60 × 1 to 2": (
        Formula(8, lambda a, *_: (9 * a).sin(), lambda _, b, *__: 0.1 + 0.4 * b),
        60,
        (1, 2),
    ),
    "Pure noise in 3-d, 30 × 1": (Formula(3, lambda a, *_: 0 * a, lambda *_: 1.0), 30, (1, 1)),
}


def slab_gain(split: Split, column: int, upper: bool) -> float:
    """The score with the warp less that without, on the fifth of an input that is held out."""
    kept, tested = (
        (X[:, column] > 0.8 if upper else X[:, column] < 0.2) for X in (split.X, split.test_X)
    )
    bounds = [[0.0] * split.X.shape[1], [1.0] * split.X.shape[1]]
    models = [
        fit_hetgp(HetGP(split.X[~kept], split.Y[~kept], bounds=bounds, warp=warp))
        for warp in (True, False)
    ]
    warped, straight = (
        evaluate(model, split.test_X[tested], split.test_Y[tested]).score for model in models
    )
    return warped - straight


def extrapolation(options: Options) -> str:
    cases = {
        name: [(synthetic(*case, seed), 0) for seed in options.seeds(10)]
        for name, case in SLABS.items()
    }
    if options.data is not None:
        ato, sir = (from_files(options.data, name) for name in ("ato", "sir"))
        cases["SIR"] = [(sir, column) for column in range(2)]
        cases["ATO, first 1,700 runs"] = [
            (Split(ato.X[:1700], ato.Y[:1700], *ato[2:]), column) for column in range(8)
        ]
    rows = [
        [
            name,
            *(
                mean_and_error([slab_gain(*case, upper) for case in group], 2)
                for upper in (False, True)
            ),
        ]
        for name, group in list(cases.items())[: options.size(len(cases), 1)]
    ]
    return table(["Problem", "Lowest fifth held out", "Highest fifth held out"], rows)


def collapse(options: Options) -> str:
    rows = []
    for name, case in list(HARD.items())[: options.size(len(HARD), 1)]:
        splits = [synthetic(*case, seed) for seed in options.seeds(20)]
        scores = [
            [errors_of(METHODS[m](s.X, s.Y), s).scores().score for s in splits]
            for m in ("HetGP", "hetGPy")
        ]
        rows.append([name, *(f"{np.nanmedian(s):.2f} ({np.nanmin(s):,.1f})" for s in scores)])
    return table(["Problem", "HetGP: median score (worst)", "hetGPy"], rows)


def bayes_factors(options: Options) -> str:
    rows = []
    for name, d in [("exp", 1), ("gamma", 2)]:
        data = read_table(options.data / f"bfs_{name}.csv")
        X, Y = (
            data[:, :d].log10().repeat_interleave(data.shape[1] - d, 0),
            data[:, d:].log().reshape(-1, 1),
        )
        for cls in (HetGP, HetTP):
            found = [evaluate(fit_hetgp(cls(s.X, s.Y)), s.test_X, s.test_Y) for s in folds(X, Y, 5)]
            rows.append(
                [
                    name,
                    cls.__name__,
                    *(
                        f"{np.mean([getattr(f, k) for f in found]):.3f}"
                        for k in ("score", "rmse", "coverage")
                    ),
                ]
            )
    return table(["Data", "Model", "Score", "RMSE", "Coverage"], rows)


def run(options: Options):
    studies = {"extrapolation": extrapolation, "collapse": collapse}
    if options.data is not None:
        studies["bayes_factors"] = bayes_factors
    for title, study in studies.items():
        yield title, in_workers(study, [(options,)])[0]
