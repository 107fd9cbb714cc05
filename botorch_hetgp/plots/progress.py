"""How a study has been getting on."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from botorch_hetgp.campaign.campaign import Campaign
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

# The first interval can be so wide that it would flatten the rest. The axis reaches at most this
# many times the range of the later ones.
_ROOM = 1.5

_LEFT = "left to gain, at most (90%)"


def _draw_best(ax: Axes, stages: pd.DataFrame, name: str) -> None:
    runs, doubtful = stages["runs"], stages[~stages["feasible"]]
    ax.plot(runs, stages["best"], "o-", color=BLUE, markersize=4, label="as predicted then")
    band(ax, runs.to_numpy(), (stages["low"], stages["high"]), BLUE, "95% interval")
    ax.plot(runs, stages["hindsight"], "--", color=GREY, label="as predicted now")
    goal, regret = stages.attrs["goal"], stages["regret"].where(np.isfinite(stages["regret"]))
    if isinstance(goal, str):
        reach = stages["best"] + (regret if goal == "max" else -regret)
        ax.vlines(runs, stages["best"], reach, color=GREEN, label=_LEFT)
    else:
        reach = goal + regret**0.5
        ax.axhline(goal, color="black", linewidth=1, label="target")
        ax.vlines(runs, goal, reach, color=GREEN, label=f"root of what is {_LEFT}")
    ax.plot(runs, reach, color=GREEN, linewidth=1)
    if len(doubtful):
        label = "likely beyond a limit"
        ax.plot(doubtful["runs"], doubtful["best"], "X", color=RED, markersize=9, label=label)
    later = stages[len(stages) // 3 :]
    shown = np.r_[
        later["low"],
        later["high"],
        reach[later.index].dropna(),
        stages["best"],
        stages["hindsight"],
    ]
    low, high, spare = *ax.get_ylim(), (_ROOM - 1) / 2 * np.ptp(shown)
    ax.set_ylim(max(low, shown.min() - spare), min(high, shown.max() + spare))
    ax.set_ylabel(f"mean of {name} at the recommended setting")


def _draw_front(ax: Axes, stages: pd.DataFrame, name: str) -> None:
    runs, volume = stages["runs"].to_numpy(), stages["hypervolume"]
    ax.plot(runs, volume, "o-", color=BLUE, markersize=4, label="as predicted then")
    band(ax, runs, (stages["low"], stages["high"]), BLUE, "95% interval")
    reach = volume / (1 - stages["regret"].where(stages["regret"] < 1))
    ax.vlines(runs, volume, reach, color=GREEN, label=_LEFT)
    ax.plot(runs, reach, color=GREEN, linewidth=1)
    top = _ROOM * stages["high"][len(stages) // 3 :].max()
    ax.set(ylim=(0, min(ax.get_ylim()[1], top) or None), ylabel="hypervolume of the front")


def _draw_doubt(ax: Axes, stages: pd.DataFrame, name: str) -> None:
    runs, ends = stages["runs"].to_numpy(), (stages["low"], stages["high"])
    if "imspe" in stages:
        ax.plot(runs, stages["imspe"], "o-", color=BLUE, markersize=4, label="IMSPE, the average")
        band(ax, runs, ends, BLUE, "95% of the region")
        response = stages.attrs["response"]
        name = name if response == "identity" else f"{response} {name}"
        ax.set(yscale="log", ylabel=f"variance of the predicted mean of {name}")
        plain_log_ticks(ax.yaxis)
        if response == "identity":
            errors = ax.secondary_yaxis("right", functions=(np.sqrt, np.square))
            errors.set_ylabel("typical error")
            plain_log_ticks(errors.yaxis)
    else:
        ax.plot(
            runs,
            stages["misclassified"],
            "o-",
            color=BLUE,
            markersize=4,
            label="expected on the wrong side",
        )
        band(ax, runs, ends, BLUE, "in doubt at the 95% level")
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        about = f"{name} = {stages.attrs['threshold']:g}"
        ax.set(ylim=(0, None), ylabel=f"share of the region, for the contour {about}")


def plot_progress(
    campaign: Campaign, *, stages: int = 16, y_name: str | None = None, ax: Panels | None = None
) -> np.ndarray:
    """Two panels against the runs: the campaign's answer, and which runs were replicates.

    The answer is the mean at the recommended setting, the hypervolume of the front, the IMSPE, or
    the share of the region on the wrong side of the contour, whichever the campaign is after. It
    shows what is left to gain, and where the first design ends.

    It refits the models at each of `stages` numbers of runs, as `Campaign.replay` does.
    """
    if not isinstance(campaign, Campaign):
        raise TypeError(
            f"plot_progress takes a Campaign, but got a {type(campaign).__name__}. For a model, "
            "call plot_fit."
        )
    table, (X, _) = campaign.replay(stages), campaign.data()
    if ax is None:
        ax = new_axes(2, 1, (7, 5.4), sharex=True, height_ratios=[3, 1])
    top, bottom = axes = panels(ax, 2, 1)
    draw = _draw_best if "best" in table else _draw_front if "hypervolume" in table else _draw_doubt
    draw(top, table, y_name or table.attrs["objective"])
    if (end := table.attrs["design_end"]) is not None:
        for panel, label in zip(axes, ["", "end of the first design"]):
            panel.axvline(end + 0.5, color="black", linestyle=":", linewidth=1, label=label)
    runs = np.arange(1, len(X) + 1)
    new = np.isin(runs - 1, host(group_rows(X)[0]))
    for which, colour, label in [(new, ORANGE, "new site"), (~new, GREY, "replicate")]:
        bottom.bar(
            runs[which],
            new.cumsum()[which],
            1.0,
            color=colour,
            linewidth=0,
            label=f"{label} ({which.sum()})",
        )
    bottom.set(xlabel="runs", ylabel="sites so far", xlim=(0, len(X) * 1.02 + 0.5))
    for axis in (bottom.xaxis, bottom.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True))
    for panel in axes:
        legend(panel)
        wrap_labels(panel)
    return axes
