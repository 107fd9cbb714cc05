"""Awkward noise, and bounded responses."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

import botorch_hetgp as bh
from benchmarks import hard_cases
from benchmarks.harness import Options, in_workers, mean_and_error, table
from botorch_hetgp.fitting.noise_models.laplace import LaplaceNoise

# The logarithmic inputs of each table.
AWKWARD = {"dqn_lunar": ["learning_rate", "buffer_batch_size"], "metawards": []}
YIELDS = ["arylation", "suzuki"]


def split(name: str, seed: int, data: Path | None):
    """Bounds, training runs and test runs. A table trains on 10 d + 20 sites, with three runs."""
    if name in hard_cases.CASES:
        case = hard_cases.draw(name, seed)
        return None, (case.X, case.y), (case.test_X, case.test_y)
    runs = pd.read_csv(data / f"{name}.csv", keep_default_na=False)
    runs = runs.drop(columns="block", errors="ignore").sample(frac=1, random_state=seed)
    inputs = {
        c: bh.Real(runs[c].min(), runs[c].max(), log=c in AWKWARD[name])
        if name in AWKWARD and pd.api.types.is_numeric_dtype(runs[c])
        else bh.Choice(sorted(set(runs[c])))
        for c in runs.columns[:-1]
    }
    sites = runs.groupby(list(inputs))
    rank = np.random.default_rng(seed).permutation(sites.ngroups)[sites.ngroup()]
    n = min(10 * len(inputs) + 20, sites.ngroups // 2)
    parts = runs[(rank < n) & (sites.cumcount() < 3)], runs[rank >= n]
    return bh.Space(inputs), *((part, part.iloc[:, -1]) for part in parts)


def unchecked(*runs, **options) -> bh.HetGP:
    """A `HetGP` whose noise is never checked."""
    model = bh.HetGP(*runs, **options)
    noise_model = model.options.noise_model
    noise_model.checked = super(LaplaceNoise, noise_model).checked
    return model


def noise_figures(name: str, seed: int, data: Path | None) -> list[float]:
    bounds, train, test = split(name, seed, data)
    scores, seconds, models = [], [], []
    for kind in (bh.HomGP, unchecked, bh.HetGP):
        start = time.process_time()
        models.append(bh.fit_hetgp(kind(*train, bounds=bounds)))
        seconds.append(time.process_time() - start)
        scores.append(bh.evaluate(models[-1], *test).score)
    return [
        *np.subtract(scores[1:], scores[0]),
        "tempering" in models[2].state_dict(),
        *seconds[1:],
    ]


def awkward_noise(options: Options) -> str:
    rows, names = [], [*AWKWARD] * (options.data is not None) + [*hard_cases.CASES]
    for name in names[: options.size(len(names), 1)]:
        tasks = [(name, seed, options.data) for seed in options.seeds(60 if name in AWKWARD else 8)]
        before, after, fired, *seconds = np.transpose(in_workers(noise_figures, tasks))
        scores = (mean_and_error(each, 2) for each in (before, after))
        ratio = f"{seconds[1].sum() / seconds[0].sum():.1f}"
        rows.append(
            [name, *scores, f"{after.min():.2f}", f"{fired.sum():.0f} of {len(tasks)}", ratio]
        )
    titles = ["Not shrunk", "Default", "Its worst split", "Fits shrunk", "Time ratio"]
    return table(["Data", *titles], rows)


def bounded_figures(name: str, seed: int, data: Path) -> list[float]:
    bounds, train, test = split(name, seed, data)
    figures = []
    for response in ("identity", bh.Between(0, 100)):
        model = bh.fit_hetgp(bh.HetGP(*train, bounds=bounds, response=response))
        mean = model.predict(test[0])["mean"]
        figures += [np.sqrt(((mean - test[1]) ** 2).mean()), 1 - mean.between(0, 100).mean()]
    return figures


def bounded(options: Options) -> str:
    rows = []
    for name in YIELDS:
        tasks = [(name, seed, options.data) for seed in options.seeds(16)]
        found = np.mean(in_workers(bounded_figures, tasks, jobs=options.jobs), 0)
        rows.append([name, *map(format, found, [".2f", ".1%"] * 2)])
    return table(["Table", "Plain: RMSE", "Outside", "`Between`: RMSE", "Outside"], rows)


def run(options: Options):
    yield "awkward_noise", awkward_noise(options)
    if options.data is not None:
        yield "bounded", bounded(options)
