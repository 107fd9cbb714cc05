"""A default campaign and its peers, behind one interface: `ask`, `tell` and `answer`.

Settings are the rows of `real_problems`. Each peer starts with one batch that needs no model.
"""

import itertools
import logging
import tempfile
from pathlib import Path

import numpy as np
import torch
from botorch.acquisition import PosteriorMean, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.nn.functional import one_hot
from torch.quasirandom import SobolEngine

import botorch_hetgp as bh

BATCH = 8


def _names(levels: list[int]) -> list[str]:
    return [f"x{k}" for k in range(len(levels))]


class Ours:
    """A `Campaign` with every option but these at its default."""

    def __init__(self, levels: list[int], seed: int, **options) -> None:
        self.names, self.folder = _names(levels), tempfile.TemporaryDirectory()
        inputs = [bh.Choice(range(count)) if count else bh.Real(0, 1) for count in levels]
        path, space = Path(self.folder.name) / "study.db", bh.Space(dict(zip(self.names, inputs)))
        self.campaign = bh.Campaign(path, space, "optimize", seed=seed, **options)

    def ask(self, q: int = BATCH) -> np.ndarray:
        self.sheet = self.campaign.ask(q)
        return self.sheet[self.names].to_numpy(float)

    def tell(self, y: list[float]) -> None:
        self.campaign.tell(self.sheet.assign(y=y))

    def answer(self) -> np.ndarray:
        self.best = self.campaign.recommend()
        return self.best.X[0].numpy()


class Stock:
    """`SingleTaskGP` with `qLogNoisyExpectedImprovement`. Choices are one-hot columns.

    It starts with the centre and Sobol' points, and answers with the best fitted mean.
    """

    SEARCH = (("num_restarts", 3), ("raw_samples", 128), ("retry_on_optimization_warning", False))

    # Among choices, each pick is the best of so many random settings and the best runs' neighbours.
    DRAWN, CENTRES = 256, 8

    def __init__(self, levels: list[int], seed: int, candidates: np.ndarray | None = None) -> None:
        self.levels, self.seed = levels, seed
        self.listed = None if candidates is None else torch.tensor(candidates)
        self.X, self.Y = (torch.empty(0, size, dtype=torch.float64) for size in (len(levels), 1))
        self.bounds = self.X.new_tensor([[0], [1]]).expand(2, len(levels))
        if any(levels):
            self.grid = self.X.new_tensor(list(itertools.product(*map(range, levels))))

    def _encode(self, X: torch.Tensor) -> torch.Tensor:
        if not any(self.levels):
            return X
        return torch.cat([one_hot(c.long(), n) for c, n in zip(X.T, self.levels)], -1).double()

    def _decode(self, Z: torch.Tensor) -> torch.Tensor:
        return torch.stack([part.argmax(-1) for part in Z.split(self.levels, -1)], -1).double()

    def _first(self, q: int) -> torch.Tensor:
        X = SobolEngine(len(self.levels), True, self.seed).draw(q, dtype=torch.float64)
        X[-1] = 0.5
        if self.listed is not None:
            return self.listed[torch.cdist(X, self.listed).argmin(-1)]
        return (X * X.new_tensor(self.levels)).floor() if any(self.levels) else X

    def _chosen(self, q: int) -> torch.Tensor:
        sites = self.X.unique(dim=0)
        sampler = SobolQMCNormalSampler(torch.Size([64]))
        acqf = qLogNoisyExpectedImprovement(self.model, self._encode(sites), sampler)
        if self.listed is not None:
            return optimize_acqf_discrete(acqf, q, self.listed, unique=False)[0]
        if not any(self.levels):
            return optimize_acqf(acqf, self.bounds, q, sequential=True, **dict(self.SEARCH))[0]
        means = self.model.posterior(self._encode(sites)).mean[:, 0]
        near = torch.cdist(self.grid, sites[means.argsort()[-self.CENTRES :]], p=0).amin(-1) <= 1
        near[torch.randperm(len(near))[: self.DRAWN]] = True
        pool = self._encode(self.grid[near])
        return self._decode(optimize_acqf_discrete(acqf, q, pool, unique=False)[0])

    def ask(self, q: int = BATCH) -> np.ndarray:
        self.new = self._chosen(q) if len(self.X) else self._first(q)
        return self.new.numpy()

    def tell(self, y: list[float]) -> None:
        self.X = torch.cat([self.X, self.new])
        self.Y = torch.cat([self.Y, self.Y.new_tensor(y).unsqueeze(-1)])
        self.model = SingleTaskGP(self._encode(self.X), self.Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(self.model.likelihood, self.model))

    def answer(self) -> np.ndarray:
        mean = PosteriorMean(self.model)
        if (pool := self.grid if any(self.levels) else self.listed) is not None:
            with torch.no_grad():
                return pool[mean(self._encode(pool).unsqueeze(1)).argmax()].numpy()
        options = {"sample_around_best": True}
        return optimize_acqf(mean, self.bounds, 1, 8, 512, options=options)[0][0].numpy()


class Ax:
    """Ax's default client, whose first design is one batch. It answers with its best trial."""

    def __init__(self, levels: list[int], seed: int) -> None:
        from ax import ChoiceParameterConfig, Client, RangeParameterConfig

        logging.disable(logging.WARNING)
        self.names, self.client = _names(levels), Client(random_seed=seed)
        parameters = [
            ChoiceParameterConfig(name, [str(k) for k in range(count)], "str", is_ordered=False)
            if count
            else RangeParameterConfig(name, (0.0, 1.0), "float")
            for name, count in zip(self.names, levels)
        ]
        self.client.configure_experiment(parameters)
        self.client.configure_optimization("y")
        self.client.configure_generation_strategy(
            initialization_budget=BATCH, initialization_random_seed=seed
        )

    def _row(self, setting: dict) -> list[float]:
        return [float(setting[name]) for name in self.names]

    def ask(self) -> np.ndarray:
        self.trials = {}
        while len(self.trials) < BATCH:  # Ax ends a request where its strategy changes.
            self.trials |= self.client.get_next_trials(BATCH - len(self.trials))
        return np.array([self._row(setting) for setting in self.trials.values()])

    def tell(self, y: list[float]) -> None:
        for index, value in zip(self.trials, y):
            self.client.complete_trial(index, {"y": value})

    def answer(self) -> np.ndarray:
        return np.array(self._row(self.client.get_best_parameterization()[0]))


class Optuna:
    """Optuna's `GPSampler`, whose first design is one batch. It answers with its best trial."""

    def __init__(self, levels: list[int], seed: int) -> None:
        import optuna
        from optuna.distributions import CategoricalDistribution, FloatDistribution

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        sampler = optuna.samplers.GPSampler(seed=seed, n_startup_trials=BATCH)
        self.study = optuna.create_study(direction="maximize", sampler=sampler)
        self.inputs = {
            name: CategoricalDistribution(range(count)) if count else FloatDistribution(0, 1)
            for name, count in zip(_names(levels), levels)
        }

    def ask(self) -> np.ndarray:
        self.trials = [self.study.ask(self.inputs) for _ in range(BATCH)]
        return np.array([[t.params[name] for name in self.inputs] for t in self.trials], float)

    def tell(self, y: list[float]) -> None:
        for trial, value in zip(self.trials, y):
            self.study.tell(trial, value)

    def answer(self) -> np.ndarray:
        return np.array([self.study.best_params[name] for name in self.inputs], float)


METHODS = {"ours": Ours, "stock": Stock, "ax": Ax, "optuna": Optuna}
