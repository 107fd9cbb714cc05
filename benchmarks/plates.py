"""Four batches of 96 on the real problems, beside Thompson sampling on a `SingleTaskGP`."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch.generation import MaxPosteriorSampling
from torch.quasirandom import SobolEngine

from benchmarks.harness import Options, in_workers, stored, table
from benchmarks.real import BEST, against, available
from benchmarks.real_methods import Ours, Stock
from benchmarks.real_problems import load

PLATE, PLATES = 96, 4


class Thompson(Stock):
    """Each run is the best of one posterior draw, among random settings and some near the best."""

    POOL, NEAR = 1024, 0.05

    def _chosen(self, q: int) -> torch.Tensor:
        best = self.X[
            self.model.posterior(self._encode(self.X)).mean[:, 0].argsort()[-self.CENTRES :]
        ]
        if any(self.levels):
            near = torch.cdist(self.grid, best, p=0).amin(-1) <= 1
            near[torch.randperm(len(near))[: 2 * self.POOL]] = True
            pool = self.grid[near]
        else:
            pool = SobolEngine(len(self.levels), True).draw(self.POOL, dtype=torch.float64)
            near = best.repeat(self.POOL // self.CENTRES, 1) + self.NEAR * torch.randn_like(pool)
            pool = torch.cat([pool, near.clamp(0, 1)]).unique(dim=0)
        with torch.no_grad():
            picks = MaxPosteriorSampling(self.model, replacement=True)(self._encode(pool), q)
        return self._decode(picks) if any(self.levels) else picks


def study(method, name: str, seed: int, data: Path | None, plates: int) -> tuple[float, float]:
    """The true mean of the answer, and the distinct settings of a plate after the first."""
    torch.manual_seed(seed)
    problem, sites = load(name, data), []
    chooser = method(problem.levels, seed)
    for done in range(0, plates * PLATE, PLATE):
        X = chooser.ask(PLATE)
        chooser.tell([problem.run(x, 1000 * seed + done + k) for k, x in enumerate(X)])
        sites.append(len(np.unique(X, axis=0)))
    return problem.truth(chooser.answer()), np.mean(sites[1:])


def figures(method, name: str, options: Options) -> list[float]:
    """The mean regret, and the sites in a plate."""
    plates, seeds = options.size(PLATES, 2), options.seeds(4)
    tasks = [(method, name, options.first_seed + k, options.data, plates) for k in seeds]
    truths, sites = np.transpose(in_workers(study, tasks, jobs=options.jobs))
    return [float(f"{(BEST[name] - truths).clip(0).mean():.3g}"), sites.mean()]


def run(options: Options):
    rows, ratios = [], []
    for name in available(options):
        ours, sites = figures(Ours, name, options)
        theirs = stored(f"plates {name}", partial(figures, Thompson, name, options), options)[0]
        ratios.append(against(pd.Series([ours]), pd.Series([theirs]))[0])
        rows.append([name, f"{ours:g}", f"{theirs:g}", f"{ratios[-1]:.2f}", f"{sites:.0f}"])
    if rows:
        rows.append(["Geometric mean", "", "", f"{np.exp(np.log(ratios).mean()):.2f}", ""])
        header = ["Problem", "Our regret", "Thompson's", "Ratio", "Our sites in a plate"]
        yield "plates", table(header, rows)
