"""Four batches of 96 on the real problems, beside Thompson sampling on a `SingleTaskGP`."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch.generation import MaxPosteriorSampling
from torch.quasirandom import SobolEngine

from benchmarks.harness import Options, in_workers, table
from benchmarks.real import BEST, against
from benchmarks.real_methods import Ours, Stock
from benchmarks.real_problems import SIMULATORS, TABLES, load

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


def run(options: Options):
    names = [*SIMULATORS] * bool(find_spec("simopt")) + [*TABLES] * bool(options.data)
    rows, ratios = [], []
    for name in names[: options.size(len(names), 1)]:
        seeds = [options.first_seed + k for k in options.seeds(4)]
        tasks = [
            (method, name, seed, options.data, options.size(PLATES, 2))
            for method in (Ours, Thompson)
            for seed in seeds
        ]
        found = np.reshape(in_workers(study, tasks, jobs=options.jobs), (2, -1, 2))
        regrets = [pd.Series(each) for each in max(BEST[name], found[..., 0].max()) - found[..., 0]]
        ratio, _, excess = against(*regrets)
        ratios.append(ratio)
        means = (f"{float(f'{each.mean():.3g}'):g}" for each in regrets)
        rows.append(
            [name, *means, f"{ratio:.2f}", f"{excess:+.1f}", f"{found[0, :, 1].mean():.0f}"]
        )
    if rows:
        rows.append(["Geometric mean", "", "", f"{np.exp(np.log(ratios).mean()):.2f}", "", ""])
        header = [
            "Problem",
            "Our regret",
            "Thompson's",
            "Ratio",
            "Excess in s.e.",
            "Our sites in a plate",
        ]
        yield "plates", table(header, rows)
