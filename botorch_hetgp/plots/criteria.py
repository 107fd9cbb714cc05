"""A criterion with its proposal, and the backtracking curve of a batch."""

from collections.abc import Sequence

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from botorch_hetgp.optim.proposal import Proposal
from botorch_hetgp.optim.search import as_criterion
from botorch_hetgp.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    host,
    legend,
    outlined,
    panels,
    thinned,
)
from botorch_hetgp.plots.relevance import relevance
from botorch_hetgp.plots.slices import At, Inputs, Slice
from botorch_hetgp.space.alignment import Bounds

_GAINS = {
    "IMSPE": "fall in IMSPE",
    "qIMSPE": "fall in IMSPE",
    "LogKG": "knowledge gradient per run",
    "PlugInLogEI": "expected improvement",
    "ContourIMSPE": "share of the contour's variance removed",
}


@torch.no_grad()
def plot_criterion(
    acqf: AcquisitionFunction,
    bounds: Bounds,
    proposal: Proposal | None = None,
    *,
    inputs: Inputs = None,
    at: At = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """What one run would gain at each setting, with the sites and the proposed runs.

    A criterion that returns logs is shown as their exponential. A slice passes by default
    through the first proposed run.
    """
    criterion = as_criterion(acqf)
    sites = criterion.replicates.sites[thinned(len(criterion.replicates.sites))]
    view = Slice(
        bounds,
        criterion.reader,
        inputs,
        proposal.X[0] if at is None and proposal else at,
        names,
        relevance(criterion.kriging, noise=0.5),
    )
    (only,) = panels(ax)

    def gain(X: Tensor) -> Tensor:
        values = torch.cat([criterion(chunk.unsqueeze(-2)) for chunk in X.split(512)])
        return values.exp() if criterion._log else values

    name = _GAINS.get(type(criterion).__name__, type(criterion).__name__)
    if view.is_line:
        only.plot(view.ticks[0], view.shaped(gain(view.X)), color=BLUE, label="gain of one run")
        if view.is_whole:
            only.plot(
                *view.project(sites),
                np.zeros(len(sites)),
                "|",
                color=GREY,
                transform=only.get_xaxis_transform(),
                markersize=12,
                label="sites",
            )
        view.label(only, name)
    else:
        view.colour(only, gain(view.X), name)
        view.draw_sites(only, criterion.replicates)
    if proposal is not None:
        for rows, marker, colour, label in [
            (~proposal.is_replicate, "^", ORANGE, "new site"),
            (proposal.is_replicate, "D", RED, "replicate"),
        ]:
            if rows.any():
                shown = view.at.repeat(int(rows.sum()), 1)
                shown[:, view.inputs] = proposal.X[rows][:, view.inputs]
                place = [*view.project(shown), *([host(gain(shown))] if view.is_line else [])]
                style = {"marker": marker, "s": 60 if marker == "^" else 22, "color": colour}
                outlined(only, *place, label=label, zorder=3, clip_on=False, **style)
    legend(only)
    return only


def plot_backtracking(proposal: Proposal, *, ax: Axes | None = None) -> Axes:
    """The IMSPE after a batch against the number of merges, with the number that was kept."""
    if proposal.curve is None:
        raise ValueError(
            "The proposal has no curve. Pass one from optimize_batch with qIMSPE and "
            "backtrack=True."
        )
    (only,) = panels(ax)
    curve = host(proposal.curve)
    only.plot(curve, "o-", color=BLUE, markersize=4, label="after each merge")
    only.plot(proposal.merges, curve[proposal.merges], "D", color=RED, markersize=8, label="chosen")
    only.set(xlabel="merges", ylabel="IMSPE after the batch")
    only.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(only)
    return only
