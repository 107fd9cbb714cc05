"""Real simulators and tables of results as optimisation problems, all to be maximised.

An input with 0 levels lies in [0, 1], and any other is the index of a level. The simulators are
those of the SimOpt library. `docs/benchmarks.md` says where the tables come from.
"""

import os
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

# The seeds of the runs that judge an answer start here, beyond those of any study.
_JUDGING_SEED = 10**7


class Simulator:
    """A problem of SimOpt in a box. Its truth is the mean of `checks` runs."""

    def __init__(self, name: str, box: list[tuple], checks: int = 200, whole: bool = False) -> None:
        os.environ.setdefault("MRG32K3A_BACKEND", "rust")
        from simopt.directory import problem_directory

        self.problem, self.checks, self.whole = problem_directory[name](), checks, whole
        self.low, self.high = np.array(box, float).T
        self.levels = [0] * len(box)

    def setting(self, u: np.ndarray) -> np.ndarray:
        x = self.low + (self.high - self.low) * np.clip(u, 0, 1)
        return x.round().astype(int) if self.whole else x

    def run(self, u: np.ndarray, seed: int) -> float:
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        solution = Solution(tuple(self.setting(u).tolist()), self.problem)
        streams = range(self.problem.model.n_rngs)
        solution.attach_rngs([MRG32k3a(s_ss_sss_index=[0, k, seed]) for k in streams], copy=False)
        self.problem.simulate(solution, 1)
        return self.problem.minmax[0] * float(solution.objectives[0][0])

    def truth(self, u: np.ndarray) -> float:
        return float(np.mean([self.run(u, _JUDGING_SEED + k) for k in range(self.checks)]))


class Shares(Simulator):
    """A simulator whose inputs are scaled to add up to one."""

    def setting(self, u: np.ndarray) -> np.ndarray:
        parts = np.clip(u, 0, 1) + 0.01
        return parts / parts.sum()


class Library:
    """Recorded settings, as `points` in the unit cube. A run is one of its setting's results."""

    def __init__(self, path: Path, log: list[str]) -> None:
        frame = pd.read_csv(path).drop(columns="block", errors="ignore")
        X = np.stack([np.log(frame[c]) if c in log else frame[c] for c in frame.columns[:-1]], 1)
        X, y = ((X - X.min(0)) / np.ptp(X, axis=0)).round(6), frame.iloc[:, -1].to_numpy(float)
        self.points, site = np.unique(X, axis=0, return_inverse=True)
        self.results = [y[site.ravel() == k] for k in range(len(self.points))]
        self.levels, self.best = [0] * X.shape[1], max(map(np.mean, self.results))

    def _at(self, u: np.ndarray) -> np.ndarray:
        return self.results[np.abs(self.points - u).sum(1).argmin()]

    def run(self, u: np.ndarray, seed: int) -> float:
        return float(np.random.default_rng(seed).choice(self._at(u)))

    def truth(self, u: np.ndarray) -> float:
        return float(self._at(u).mean())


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

# No constant of the package was chosen on the rest. Keep it so, and use them only to confirm.
LIBRARIES = {
    "enduro": ("ppo_enduro.csv", ["learning_rate"]),
    "barrel": ("crossed_barrel.csv", []),
    "hplc": ("hplc.csv", []),
}
FURTHER_SIMULATORS = {
    "rmitd": partial(Simulator, "RMITD-1", [(20, 300), (0, 150), (0, 100)], 1000, whole=True),
    "network": partial(Shares, "NETWORK-1", [(0, 1)] * 10, 40),
}
UNTUNED = [*LIBRARIES, *FURTHER_SIMULATORS]


@cache
def load(name: str, data: Path | None) -> Simulator | Table | Library:
    if name in SIMULATORS:
        return Simulator(*SIMULATORS[name])
    if name in FURTHER_SIMULATORS:
        return FURTHER_SIMULATORS[name]()
    file, option = (TABLES | LIBRARIES)[name]
    return (Table if name in TABLES else Library)(data / file, option)
