"""Real simulators and tables of results as optimisation problems, all to be maximised.

An input with 0 levels lies in [0, 1], and any other is the index of a level. The simulators are
those of the SimOpt library. `docs/benchmarks.md` says where the tables come from.
"""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

# The seeds of the runs that judge an answer start here, beyond those of any study.
_JUDGING_SEED = 10**7


class Simulator:
    """A problem of SimOpt in a box. Its truth is the mean of `checks` runs."""

    def __init__(self, name: str, box: list[tuple[float, float]], checks: int = 200) -> None:
        os.environ.setdefault("MRG32K3A_BACKEND", "rust")
        from simopt.directory import problem_directory

        self.problem, self.checks = problem_directory[name](), checks
        self.low, self.high = np.array(box, float).T
        self.levels = [0] * len(box)

    def run(self, u: np.ndarray, seed: int) -> float:
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        x = self.low + (self.high - self.low) * np.clip(u, 0, 1)
        solution = Solution(tuple(x.tolist()), self.problem)
        streams = range(self.problem.model.n_rngs)
        solution.attach_rngs([MRG32k3a(s_ss_sss_index=[0, k, seed]) for k in streams], copy=False)
        self.problem.simulate(solution, 1)
        return self.problem.minmax[0] * float(solution.objectives[0][0])

    def truth(self, u: np.ndarray) -> float:
        return float(np.mean([self.run(u, _JUDGING_SEED + k) for k in range(self.checks)]))


class Table:
    """A grid of choices. A run is one of the setting's results, plus `noise` times the means' sd.

    A setting that the table lacks gives its worst mean.
    """

    def __init__(self, path: Path, noise: float) -> None:
        frame = pd.read_csv(path, keep_default_na=False)
        codes = np.stack([frame[c].astype("category").cat.codes for c in frame.columns[:-1]], 1)
        self.levels, self.results = (codes.max(0) + 1).tolist(), {}
        for key, y in zip(map(tuple, codes), frame.iloc[:, -1].to_numpy(float)):
            self.results.setdefault(key, []).append(y)
        means = np.array([np.mean(results) for results in self.results.values()])
        self.worst, self.sd = means.min(), noise * means.std()

    def _at(self, u: np.ndarray) -> list[float]:
        return self.results.get(tuple(round(v) for v in u), [self.worst])

    def run(self, u: np.ndarray, seed: int) -> float:
        rng = np.random.default_rng([seed, *map(int, u)])
        return float(rng.choice(self._at(u)) + self.sd * rng.normal())

    def truth(self, u: np.ndarray) -> float:
        return float(np.mean(self._at(u)))


SIMULATORS = {
    "news": ("CNTNEWS-1", [(0, 1)], 2000),
    "mm1": ("MM1-1", [(1.2, 6)]),
    "paramesti": ("PARAMESTI-1", [(0.1, 10)] * 2, 600),
    "sscont": ("SSCONT-1", [(0, 1500), (10, 1500)]),
    "ironore": ("IRONORECONT-1", [(50, 150)] * 3, 100),
    "ambulance": ("AMBULANCE-1", [(0, 20)] * 4, 60),
    "dynamnews": ("DYNAMNEWS-1", [(0, 5)] * 10),
    "san": ("SAN-1", [(0.2, 5)] * 13, 500),
}
TABLES = {
    "arylation": ("arylation.csv", 0.2),
    "suzuki": ("suzuki.csv", 0.2),
    "nas": ("nas.csv.gz", 0.0),
}


@cache
def load(name: str, data: Path | None) -> Simulator | Table:
    if name in SIMULATORS:
        return Simulator(*SIMULATORS[name])
    file, noise = TABLES[name]
    return Table(data / file, noise)
