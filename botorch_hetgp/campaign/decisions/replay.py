"""What a campaign would have answered after fewer runs."""

import warnings
from dataclasses import asdict

import numpy as np
import pandas as pd
import torch

from botorch_hetgp.acquisition.adapter import adapt_model
from botorch_hetgp.alerts import with_progress
from botorch_hetgp.campaign.decisions.fits import CampaignFits
from botorch_hetgp.campaign.decisions.stopping import design_end
from botorch_hetgp.campaign.store.records import Run, count_sites, having
from botorch_hetgp.campaign.study.study import Study


def _stages(study: Study, done: list[Run], count: int) -> list[int]:
    """Numbers of runs, evenly from where the campaign first trusts a model to all of them."""
    sites: set[tuple[float, ...]] = set()
    enough = []
    for size, run in enumerate(done, 1):
        if all(name in run.told for name in study.sought):
            sites.add(tuple(run.x))
        if len(sites) >= study.least_sites:
            enough.append(size)
    if len(sites) < 2:
        raise ValueError("The campaign has results at fewer than two settings. Tell it more first.")
    sizes = np.linspace(len(done), min(enough, default=len(done)), count)
    return np.unique(sizes.round()).astype(int).tolist()


@torch.no_grad()
def replay(present: CampaignFits, count: int, *, among_sites: bool = False) -> pd.DataFrame:
    """A row for each of up to `count` stages, as `Campaign.replay` describes it.

    The last is from the `present` fits, so that it is the campaign's own answer. It is quicker
    to seek the earlier ones only `among_sites`.
    """
    study, done, finished = present.study, present.done, having(present.runs, "done", "failed")
    places = [k for k, run in enumerate(finished) if run.status == "done"]
    fits, rows, answers = None, [], []
    # That nothing was feasible yet is in the table, and a poor early fit is no news.
    with warnings.catch_warnings(record=True):
        stages, goal = _stages(study, done, count), study.goal.for_replay(present, study.searched)
        for size in with_progress(stages, "Replay"):
            fits = (
                CampaignFits(study, finished[: places[size]], fits) if size < len(done) else present
            )
            region, tried = study.searched, study.settings(done[:size])
            if among_sites and size < len(done) and region.contains(tried).any():
                region = region.restricted_to(tried)
            answers.append(goal.answer(fits, region))
            rows.append({"runs": size, "sites": count_sites(done[:size])} | answers[-1].stage)
    table = pd.DataFrame(rows)
    if settings := [each.recommendation.X for each in answers if each.recommendation]:
        adapter = adapt_model(goal.model_in_use(present, study.objective))
        table["hindsight"] = adapter.figures(torch.cat(settings))["mean"].cpu().numpy()
    table.attrs = {
        "objective": study.objective,
        "threshold": study.options.threshold,
        "response": study.response(study.objective).scale,
        "goal": study.options.aims[study.objective],
        "design_end": design_end(present),
        "curve": asdict(goal.curve(present, table)),
    }
    return table
