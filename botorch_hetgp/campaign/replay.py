"""What a campaign would have answered after fewer runs."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import norm

from botorch_hetgp.acquisition.contour import exceedance_probability
from botorch_hetgp.acquisition.imspe import integrated_variance
from botorch_hetgp.campaign.adviser import Adviser
from botorch_hetgp.campaign.records import Run
from botorch_hetgp.campaign.study import Study
from botorch_hetgp.optim.goal import CONTOURS, OPTIMIZING

# Shares of the region are taken over this many settings, to within about half a per cent.
_SETTINGS = 2048

_TAIL = 0.025


def _stages(study: Study, done: list[Run], count: int) -> list[int]:
    """Numbers of runs, evenly from where the campaign first trusts a model to all of them."""
    needed = [study.objective, *study.options["limits"]]
    sites: set[tuple[float, ...]] = set()
    enough = []
    for size, run in enumerate(done, 1):
        if all(name in run.told for name in needed):
            sites.add(tuple(run.x))
        enough += [size] * (len(sites) >= max(2, study.options["initial_sites"] // 2))
    if len(sites) < 2:
        raise ValueError("The campaign has results at fewer than two settings. Tell it more first.")
    return (
        np.unique(np.linspace(len(done), min(enough, default=len(done)), count).round())
        .astype(int)
        .tolist()
    )


def _answer(adviser: Adviser, runs: list[Run]) -> dict[str, Any]:
    study = adviser.study
    if study.goal.criterion in OPTIMIZING:
        best = adviser.recommend(runs)
        low, high = norm.interval(1 - 2 * _TAIL, best.mean, best.sd)
        return {"best": best.mean, "low": low, "high": high, "feasible": best.feasible, "X": best.X}
    model, X = adviser.model(study.objective, runs), study.region.sample(_SETTINGS, 0)
    if study.goal.criterion in CONTOURS:
        wrong = 0.5 - (exceedance_probability(model, X, study.options["threshold"]) - 0.5).abs()
        return {
            "misclassified": float(wrong.mean()),
            "low": 0.0,
            "high": float((wrong > _TAIL).double().mean()),
        }
    variance = model.algebra.kriging.at(X, noise=False).variance
    low, high = variance.quantile(X.new_tensor([_TAIL, 1 - _TAIL])).tolist()
    return {"imspe": float(integrated_variance(model, study.bounds)), "low": low, "high": high}


@torch.no_grad()
def replay(study: Study, finished: list[Run], count: int) -> pd.DataFrame:
    """A row for each of up to `count` stages, as `Campaign.replay` describes it."""
    adviser, rows = Adviser(study), list[dict[str, Any]]()
    places = [k for k, run in enumerate(finished) if run.status == "done"]
    done = [finished[k] for k in places]
    # That nothing was feasible yet is in the table, and a poor early fit is no news.
    with warnings.catch_warnings(record=True):
        for size in _stages(study, done, count):
            sites = len({tuple(run.x) for run in done[:size]})
            known = finished[: places[size]] if size < len(done) else finished
            rows.append({"runs": size, "sites": sites} | _answer(adviser, known))
    table = pd.DataFrame(rows)
    if "X" in table:
        X = torch.cat(table.pop("X").tolist())
        table["hindsight"] = adviser.model(study.objective, done).predict(X)["mean"]
    table.attrs = {
        "objective": study.objective,
        "threshold": study.options["threshold"],
        "response": study.model_options(study.objective)["response"],
    }
    return table
