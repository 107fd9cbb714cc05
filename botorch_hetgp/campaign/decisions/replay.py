"""What a campaign would have answered after fewer runs."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_hetgp.campaign.decisions.answers import front
from botorch_hetgp.campaign.decisions.fits import Fits
from botorch_hetgp.campaign.decisions.stopping import design_end, standing
from botorch_hetgp.campaign.store.records import Run, having
from botorch_hetgp.campaign.study.study import Study


def _stages(study: Study, done: list[Run], count: int) -> list[int]:
    """Numbers of runs, evenly from where the campaign first trusts a model to all of them."""
    needed = [
        name for name in study.outputs if name in (*study.objectives, *study.options["limits"])
    ]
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


@torch.no_grad()
def replay(present: Fits, runs: list[Run], count: int) -> pd.DataFrame:
    """A row for each of up to `count` stages, as `Campaign.replay` describes it.

    The last is from the `present` fits, so that it is the campaign's own answer.
    """
    study, finished = present.study, having(runs, "done", "failed")
    fits, rows = Fits(study), list[dict[str, Any]]()
    places = [k for k, run in enumerate(finished) if run.status == "done"]
    done = [finished[k] for k in places]
    # That nothing was feasible yet is in the table, and a poor early fit is no news.
    with warnings.catch_warnings(record=True):
        stages, reference = _stages(study, done, count), None
        if study.is_optimizing and study.has_front:  # All hypervolumes need one reference.
            reference = list(front(present, runs).attrs["reference"].values())
        for size in stages:
            sites = len({tuple(run.x) for run in done[:size]})
            known = (fits, finished[: places[size]]) if size < len(done) else (present, runs)
            rows.append({"runs": size, "sites": sites} | standing(*known, reference).figures)
    table = pd.DataFrame(rows)
    if "X" in table:
        X = torch.cat(table.pop("X").tolist())
        table["hindsight"] = present.model(study.objective, runs).predict(X)["mean"]
    table.attrs = {
        "objective": study.objective,
        "threshold": study.options["threshold"],
        "response": study.response(study.objective).scale,
        "goal": study.objectives[study.objective],
        "design_end": design_end(study, done),
    }
    return table
