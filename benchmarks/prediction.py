"""Accuracy, time and memory of this package, hetGPy and SingleTaskGP, on the same data."""

from contextlib import redirect_stdout
from functools import partial

import hetgpy
import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.harness import Options, isolated, peak_megabytes, stored, table, timed
from benchmarks.problems import SYNTHETIC, Split, from_files, motorcycle_folds, synthetic
from botorch_hetgp import HetGP, fit_hetgp
from botorch_hetgp.analysis.diagnostics import Errors, prediction_errors

# SingleTaskGP factorises all N rows, so it is left out above this many.
MAX_ROWS = 2000


def fit_ours(X, Y, **options):
    return fit_hetgp(HetGP(X, Y, **options), progress=False)


def fit_hetgpy(X, Y):
    model = hetgpy.hetGP()
    with redirect_stdout(None):
        model.mle(X.cpu().numpy(), Y[:, 0].cpu().numpy(), covtype="Matern5_2")
    return model


def fit_single_task(X, Y):
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1]))
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


METHODS = {
    "HetGP": fit_ours,
    "hetGPy": fit_hetgpy,
    "SingleTaskGP": fit_single_task,
    "HetGP, joint": partial(fit_ours, objective="joint", warp=False),
}


def errors_of(model, split: Split) -> Errors:
    if isinstance(model, torch.nn.Module):
        return prediction_errors(model, split.test_X, split.test_Y)
    found = model.predict(split.test_X.cpu().numpy())
    mean, variance = (
        split.X.new_tensor(found["mean"]),
        split.X.new_tensor(found["sd2"] + found["nugs"]),
    )
    return Errors.symmetric(split.test_Y[:, 0] - mean, variance)


def splits_of(name: str, options: Options) -> list[Split]:
    if name in SYNTHETIC:
        splits = [synthetic(*SYNTHETIC[name], seed) for seed in options.seeds(10)]
    elif name == "Motorcycle":
        splits = motorcycle_folds()[: options.size(10, 1)]
    else:
        splits = [from_files(options.data, name.lower())]
    return [Split(*(part.to(options.device) for part in split)) for split in splits]


def measure(name: str, method: str, options: Options) -> list[float] | None:
    """The mean score, RMSE, coverage and seconds, and the growth of peak memory in MB."""
    splits, fit = splits_of(name, options), METHODS[method]
    if method == "SingleTaskGP" and len(splits[0].X) > MAX_ROWS:
        return None
    fit(*(part.to(options.device) for part in synthetic(*SYNTHETIC["Forrester, 21 × 5"], 0)[:2]))
    baseline, rows = peak_megabytes(), []
    for split in splits:
        model, seconds = timed(fit, split.X, split.Y)
        scores = errors_of(model, split).scores()
        rows.append([scores.score, scores.rmse, scores.coverage, seconds])
    return [*np.mean(rows, 0), peak_megabytes() - baseline]


def run(options: Options):
    names = ["Motorcycle"] if options.quick else [*SYNTHETIC, "Motorcycle"]
    names = names if options.data is None else ["ATO", "SIR", *names]
    rows, ratios = [], {}
    for name in names:
        seconds = {}
        for method in list(METHODS)[: 3 if options.brief else None]:
            measured = partial(isolated, measure, name, method, options)
            is_slow = (name, method) == ("ATO", "hetGPy")
            found = stored("prediction ATO hetGPy", measured, options) if is_slow else measured()
            if found is not None:
                seconds[method] = found[3]
                figures = map(format, found, [".3f", ".3g", ".3f", ".3g", ".0f"])
                rows.append([name if method == "HetGP" else "", method, *figures])
        ratios[name] = seconds["hetGPy"] / seconds["HetGP"]
    yield "prediction", table(["Problem", "Model", "Score", "RMSE", "Coverage", "s", "MB"], rows)
    small = [
        ratio for name, ratio in ratios.items() if name not in ("ATO", "Forrester, 12 × 1 to 3")
    ]
    summary = {"20 to 200 sites, geometric mean": np.exp(np.log(small).mean())}
    summary |= {name: ratio for name, ratio in ratios.items() if name == "ATO"}
    rows = [[name, f"{ratio:.1f}"] for name, ratio in summary.items()]
    yield "speed", table(["Problems", "hetGPy's fit time over ours"], rows)
