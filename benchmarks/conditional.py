"""Conditional inputs, a mixture of at most three parts, and an optimum on a curved boundary."""

import logging
from functools import cache, partial
from itertools import combinations

import numpy as np
import pandas as pd
import torch
from botorch.acquisition import PosteriorMean, qLogNoisyExpectedImprovement
from botorch.exceptions.errors import CandidateGenerationError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import optimize

import botorch_hetgp as bh
from benchmarks import use_problems as given
from benchmarks.harness import Options, in_workers, isolated, mean_and_error, stored, table
from benchmarks.real_methods import BATCH
from benchmarks.real_use import RUNS, campaign_study

PARTS = [f"part_{k}" for k in range(12)]


def _input(ends, log: bool, when):
    if isinstance(ends, list):
        return bh.Choice(ends, when=when)
    return (bh.Integer if isinstance(ends[1], int) else bh.Real)(*ends, log=log, when=when)


def classifier_by_us(runs: int, seed: int, conditional: bool = True) -> list[float]:
    inputs = given.CLASSIFIER.items()
    space = bh.Space(
        {n: _input(e, log, when if conditional else None) for n, (e, log, when) in inputs}
    )
    seeds = iter(range(1000 * seed, 1000 * seed + runs))

    def simulate(X: pd.DataFrame) -> list[float]:
        return [given.classifier(x, next(seeds)) for x in X.to_dict("records")]

    best, _, ask = campaign_study(space, simulate, runs, seed)
    return [given.classifier_truth(best.setting), ask]


def classifier_by_tpe(runs: int, seed: int) -> list[float]:
    import optuna

    def suggested(trial) -> dict:
        setting = {}
        for name, (ends, log, when) in given.CLASSIFIER.items():
            if all(setting.get(parent) in levels for parent, levels in (when or {}).items()):
                if isinstance(ends, list):
                    setting[name] = trial.suggest_categorical(name, ends)
                else:
                    suggest = trial.suggest_int if isinstance(ends[1], int) else trial.suggest_float
                    setting[name] = suggest(name, *ends, log=log)
        return setting

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=seed))
    for done in range(0, runs, BATCH):
        trials = [study.ask() for _ in range(BATCH)]
        for k, (trial, setting) in enumerate([(each, suggested(each)) for each in trials]):
            study.tell(trial, given.classifier(setting, 1000 * seed + done + k))
    return [given.classifier_truth(study.best_params), np.nan]


def classifier_by_ax(runs: int, seed: int) -> list[float]:
    from ax import ChoiceParameterConfig, Client, RangeParameterConfig

    def parameter(name: str, ends, log: bool):
        if not isinstance(ends, list):
            kind = "int" if isinstance(ends[1], int) else "float"
            return RangeParameterConfig(name, ends, kind, scaling="log" if log else None)
        whens = {child: when or {} for child, (*_, when) in given.CLASSIFIER.items()}
        needs = {v: [c for c, when in whens.items() if v in when.get(name, ())] for v in ends}
        return ChoiceParameterConfig(
            name, ends, "str", False, needs if any(needs.values()) else None
        )

    logging.disable(logging.WARNING)
    client = Client(random_seed=seed)
    client.configure_experiment([parameter(n, *each[:2]) for n, each in given.CLASSIFIER.items()])
    client.configure_optimization("y")
    client.configure_generation_strategy(initialization_budget=BATCH)
    for _ in range(runs // BATCH):
        for index, setting in client.get_next_trials(BATCH).items():
            client.complete_trial(index, {"y": given.classifier(setting, 1000 * seed + index)})
    return [given.classifier_truth(client.get_best_parameterization()[0]), np.nan]


@cache
def _best_blend(case: int) -> float:
    """Over a grid of sixtieths on every face of three parts."""
    shares = np.array([(a, b, 60 - a - b) for a in range(61) for b in range(61 - a)]) / 60
    faces = (shares @ np.eye(12)[list(parts)] for parts in combinations(range(12), 3))
    return max(given.blend(X, case).max() for X in faces)


def blend_by_us(runs: int, seed: int, limited: bool = True) -> list[float]:
    rules = [bh.Linear(dict.fromkeys(PARTS, 1), low=1, high=1), *[bh.AtMost(3, PARTS)] * limited]
    space, rng = bh.Space(dict.fromkeys(PARTS, bh.Real(0, 1)), rules), np.random.default_rng(seed)
    best, _, ask = campaign_study(
        space, lambda X: rng.normal(given.blend(X.to_numpy(), seed), 0.3), runs, seed
    )
    return [given.blend(best.X.numpy(), seed).item() - _best_blend(seed), ask]


def blend_at_random(runs: int, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    X = rng.permuted(np.c_[rng.dirichlet(np.ones(3), runs), np.zeros((runs, 9))], axis=1)
    means = given.blend(X, seed)
    return [means[rng.normal(means, 0.3).argmax()] - _best_blend(seed), np.nan]


def _reactor_run(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.normal(given.reactor(*X.T), 0.5 + X[:, 0] / 30)


@cache
def _best_yield() -> float:
    def on_edge(x) -> float:
        return -given.reactor(x[0], min(60, 150 / np.exp(x[0] / 40) / np.sqrt(x[1])), x[1])

    return -optimize.differential_evolution(on_edge, [(20, 120), (0.1, 5)], tol=1e-9, rng=0).fun


def reactor_by_us(runs: int, seed: int, ruled: bool = True) -> list[float]:
    inputs, rng = {n: bh.Real(*e) for n, e in given.REACTOR.items()}, np.random.default_rng(seed)
    space = bh.Space(inputs, [bh.Formula(given.REACTOR_RULE)] * ruled)
    best, _, ask = campaign_study(space, lambda X: _reactor_run(X.to_numpy(), rng), runs, seed)
    return [given.reactor(**best.setting) - _best_yield(), ask]


def reactor_by_botorch(runs: int, seed: int) -> list[float]:
    torch.manual_seed(seed)
    rng, (low, high) = (
        np.random.default_rng(seed),
        torch.tensor([*given.REACTOR.values()]).double().T,
    )
    box = torch.stack([0 * low, 0 * low + 1])

    def slack(u: torch.Tensor) -> torch.Tensor:
        heat, time, catalyst = low.lerp(high, u).unbind(-1)
        return np.log(150) - time.log() - heat / 40 - catalyst.log() / 2

    def allowed(count: int) -> torch.Tensor:
        U = torch.rand(8 * count + 64, 3, dtype=torch.float64)
        return U[slack(U) > 0][:count]

    def best_of(acqf, restarts: int) -> torch.Tensor:
        samples = allowed(128).unsqueeze(1)
        starts = samples[acqf(samples).detach().topk(restarts).indices]
        rules = {"nonlinear_inequality_constraints": [(slack, True)], "options": {"batch_limit": 1}}
        try:
            return optimize_acqf(acqf, box, 1, restarts, batch_initial_conditions=starts, **rules)[
                0
            ]
        except CandidateGenerationError:  # Its solver sometimes ends just beyond the rule.
            return starts[0]

    X, Y, new = box[:0], box[:0, :1], allowed(BATCH)
    while True:
        y = _reactor_run(low.lerp(high, new).numpy(), rng)
        X, Y = torch.cat([X, new]), torch.cat([Y, Y.new_tensor(y).unsqueeze(-1)])
        model, new = SingleTaskGP(X, Y), X[:0]
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if len(X) >= runs:
            x = low.lerp(high, best_of(PosteriorMean(model), 8)[0]).tolist()
            return [given.reactor(*x) - _best_yield(), np.nan]
        acqf = qLogNoisyExpectedImprovement(model, X, SobolQMCNormalSampler(torch.Size([64])))
        for _ in range(BATCH):
            new = torch.cat([new, best_of(acqf, 2)])
            acqf.set_X_pending(new)


# The most that any method's answer has reached.
_BEST_ACCURACY = 0.943


# For each problem, its methods with their numbers of seeds.
METHODS = {
    "classifier": [
        ("Ours", classifier_by_us, 12),
        ("Optuna's `TPESampler`", classifier_by_tpe, 12),
        ("Ax's default", classifier_by_ax, 2),
    ],
    "blend": [("Ours", blend_by_us, 12), ("Random allowed mixtures", blend_at_random, 12)],
    "reactor": [("Ours", reactor_by_us, 10), ("BoTorch", reactor_by_botorch, 4)],
}
_SLOW = (classifier_by_tpe, classifier_by_ax, reactor_by_botorch)


def cells(name: str, method, count: int, options: Options) -> list:
    runs, digits = options.size(RUNS, 2 * BATCH), 4 if name == "classifier" else 2
    tasks = [(runs, options.first_seed + k) for k in options.seeds(count)]
    values, asks = np.transpose(in_workers(method, tasks, jobs=options.jobs))
    found = [len(tasks), mean_and_error(_BEST_ACCURACY * (name == "classifier") - values, digits)]
    if np.isnan(asks).any():
        return [*found, "", ""]
    return [*found, f"{asks.mean():.2f}", f"{isolated(method, *tasks[0], False)[1]:.2f}"]


def run(options: Options):
    rows = []
    for name, methods in METHODS.items():
        for label, method, count in methods:
            measure = partial(cells, name, method, count, options)
            is_slow = method in _SLOW
            found = stored(method.__name__, measure, options) if is_slow else measure()
            rows.append([name if label == "Ours" else "", label, *found])
    titles = ["Problem", "Method", "Seeds", "Regret", "s per `ask`", "Without the rule"]
    yield "conditional", table(titles, rows)
