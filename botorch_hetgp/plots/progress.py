"""How a study has been getting on."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from torch import Tensor

from botorch_hetgp.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Panels,
    band,
    host,
    legend,
    panels,
)
from botorch_hetgp.plots.labels import new_axes, wrap_labels
from botorch_hetgp.plots.scales import plain_log_ticks
from botorch_hetgp.replicates import group_rows

# The first interval can be so wide that it would flatten the rest. The axis passes the later ones
# by at most this share of their range.
_SPARE = 0.25


def _draw_curve(ax: Axes, stages: pd.DataFrame, name: str) -> None:
    """Draw the stages of a replay, as the `Curve` among their `attrs` says."""
    curve, runs = stages.attrs["curve"], stages["runs"].to_numpy()
    values, scale, target = stages[curve["column"]], curve["scale"], curve["target"]
    shown = stages.filter(["low", "high"])  # What the axis must hold of the later stages.
    ax.plot(runs, values, "o-", color=BLUE, markersize=4, label=curve["label"])
    if "low" in stages:
        band(ax, runs, (stages["low"], stages["high"]), BLUE, curve["band"])
    if "hindsight" in stages:
        ax.plot(runs, stages["hindsight"], "--", color=GREY, label="as predicted now")
    if (bound := curve["bound"]) is not None:
        label, shown = "left to gain, at most (90%)", shown.assign(bound=bound)
        if target is not None:
            ax.axhline(target, color="black", linewidth=1, label="target")
            label = f"root of what is {label}"
        ax.vlines(runs, values if target is None else target, bound, color=GREEN, label=label)
        ax.plot(runs, bound, color=GREEN, linewidth=1)
        lines = stages.filter([curve["column"], "hindsight"])
        held = np.r_[shown[len(runs) // 3 :].to_numpy().ravel(), lines.to_numpy().ravel()]
        least, most = np.nanmin(held), np.nanmax(held)
        low, high, spare = *ax.get_ylim(), _SPARE * (most - least)
        ax.set_ylim(max(low, least - spare), min(high, most + spare))
    if "feasible" in stages and (beyond := ~stages["feasible"]).any():
        label = "likely beyond a limit"
        ax.plot(runs[beyond], values[beyond], "X", color=RED, markersize=9, label=label)
    ax.set_ylabel(curve["axis"].replace("{}", name))
    if scale in ("from zero", "share"):
        ax.set_ylim(bottom=0)
    if scale == "share":
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    if scale in ("log", "variance"):
        ax.set_yscale("log")
        plain_log_ticks(ax.yaxis)
    if scale == "variance":
        errors = ax.secondary_yaxis("right", functions=(np.sqrt, np.square))
        errors.set_ylabel("typical error")
        plain_log_ticks(errors.yaxis)


def plot_progress(
    campaign: Any, *, stages: int = 16, y_name: str | None = None, ax: Panels | None = None
) -> np.ndarray:
    """Two panels against the runs: a `Campaign`'s answer, and which runs were replicates.

    The answer is the mean at the recommended setting, the hypervolume of the front, the IMSPE, or
    the share of the region on the wrong side of the contour, whichever the campaign is after. It
    shows what is left to gain, and where the first design ends.

    It refits the models at each of `stages` numbers of runs, as `Campaign.replay` does.
    """
    if not hasattr(campaign, "replay"):
        raise TypeError(
            f"plot_progress takes a Campaign, but got a {type(campaign).__name__}. For a model, "
            "call plot_fit."
        )
    return draw_progress(campaign.replay(stages), campaign.data()[0], y_name, ax)


def draw_progress(
    table: pd.DataFrame, X: Tensor, y_name: str | None = None, ax: Panels | None = None
) -> np.ndarray:
    """`plot_progress`, from the table of a replay and the `N x d` settings in order of arrival."""
    if ax is None:
        ax = new_axes(2, 1, (7, 5.4), sharex=True, height_ratios=[3, 1])
    top, bottom = axes = panels(ax, 2, 1)
    _draw_curve(top, table, y_name or table.attrs["objective"])
    if (end := table.attrs["design_end"]) is not None:
        for panel, label in zip(axes, ["", "end of the first design"]):
            panel.axvline(end + 0.5, color="black", linestyle=":", linewidth=1, label=label)
    runs = np.arange(1, len(X) + 1)
    new = np.isin(runs - 1, host(group_rows(X)[0]))
    for which, colour, label in [(new, ORANGE, "new site"), (~new, GREY, "replicate")]:
        label = f"{label} ({which.sum()})"
        bottom.bar(runs[which], new.cumsum()[which], 1.0, color=colour, linewidth=0, label=label)
    bottom.set(xlabel="runs", ylabel="sites so far", xlim=(0, len(X) * 1.02 + 0.5))
    for axis in (bottom.xaxis, bottom.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True))
    for panel in axes:
        legend(panel)
        wrap_labels(panel)
    return axes
