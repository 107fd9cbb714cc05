"""What any setting would give, in every output."""

from typing import Any

import pandas as pd
import torch
from torch import Tensor

from botorch_hetgp.acquisition.adapter import in_use
from botorch_hetgp.acquisition.decision_model import DecisionModel
from botorch_hetgp.analysis.intervals import intervals, is_far
from botorch_hetgp.campaign.decisions.fits import CampaignFits
from botorch_hetgp.models.posteriors import INTERVAL
from botorch_hetgp.remedies import either
from botorch_hetgp.space.use import RealUse
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.frames import as_table, index_of, side_by_side


def each_output(fits: CampaignFits, use: RealUse | None) -> dict[str, DecisionModel]:
    """The model of each output that is known, or has a fit of its own and enough results."""
    study = fits.study
    names = [*(name for name in study.separate if fits.sites_with(name) > 1), *study.known]

    def believed(name: str) -> DecisionModel:
        return fits.once(
            (name, use), lambda: DecisionModel.believing(in_use(fits.model(name), use))
        )

    return {name: believed(name) for name in names}


def _of_joint_outputs(fits: CampaignFits, X: Tensor) -> dict[str, dict[str, Tensor]]:
    """Their intervals are normal on the scale of the GPs."""
    if not (names := fits.study.goal.together):
        return {}
    model = fits.joint(names)
    algebra, scores = model.algebra, torch.special.ndtri(X.new_tensor(INTERVAL)).view(2, 1, 1)
    (mean, variance, noise), responses = algebra.on_gp_scale(algebra.factors(X)), algebra.responses
    ends = responses.mean_given(mean + scores * variance.sqrt(), noise.expand(2, -1, -1))
    runs = responses.from_gp(mean + scores * (variance + noise).sqrt())
    columns = torch.cat([X.new_tensor(model.predict(X)["mean"].to_numpy())[None], ends, runs])
    kinds = "mean", "low", "high", "run_low", "run_high"
    return {name: dict(zip(kinds, each)) for name, each in zip(names, columns.unbind(-1))}


@torch.no_grad()
def predictions(fits: CampaignFits, given: Any) -> pd.DataFrame:
    """The table that `Campaign.predict` describes."""
    study, options = fits.study, fits.study.options
    if fits.fewest_sites() < 2:
        raise ValueError("The campaign has results at fewer than two settings. Tell it more first.")
    table, names = as_table("X", given, study.space.names), study.space.names
    left_out = [
        k
        for k in study.reader.indices("uncontrolled", options.uncontrolled)
        if table is not None and not cells.matches(names[k], [*table])
    ]
    use = RealUse.of(study.region, left_out, dict(map(tuple, options.drift)))
    reader = study.reader if use is None else use.reader_of_answers(study.reader)
    X = reader.settings(either("X", "The request"), given)
    if not len(X):
        raise ValueError("The request has no settings. Give a row for each one to predict.")
    found = {name: intervals(each, X) for name, each in each_output(fits, use).items()}
    found |= _of_joint_outputs(fits, X)
    columns = {f"{name}_{kind}": v for name, own in found.items() for kind, v in own.items()}
    allowed = study.searched if use is None else use.answers(study.searched)
    columns["allowed"] = allowed.contains(X)
    box = study.unlisted
    sites = reader.placed(study.settings(fits.done)).unique(dim=0)
    columns["far"] = is_far(X, sites, box if use is None else box.projected(reader))
    result = side_by_side(reader.frame(X), {n: v.cpu().numpy() for n, v in columns.items()})
    return result if (index := index_of(given, names, len(X))) is None else result.set_axis(index)
