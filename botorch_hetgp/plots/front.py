"""The trade-off between objectives."""

import itertools

import numpy as np
import pandas as pd

from botorch_hetgp.plots.canvas import BLUE, GREY, Panels, legend, outlined, panels
from botorch_hetgp.plots.labels import wrap_labels

_GOALS = {"max": "higher is better", "min": "lower is better"}

# The area of a marker, for a probability of 0 and of 1.
_AREAS = (8, 60)


def plot_front(front: pd.DataFrame, *, ax: Panels | None = None) -> np.ndarray:
    """A panel for each pair of objectives, with the 95% interval of each setting's means.

    `front` is a table from `pareto_front` or `Campaign.front`. A larger marker is more likely to be
    on the front, and a filled one has been run.
    """
    if not isinstance(front, pd.DataFrame) or "objectives" not in front.attrs:
        raise TypeError("plot_front takes the table of pareto_front() or of Campaign.front().")
    goals = front.attrs["objectives"]
    pairs = list(itertools.combinations(goals, 2))
    axes = panels(ax, -(-len(pairs) // 3), min(len(pairs), 3))
    chances, runs = (
        front[[c for c in front if c.rstrip("_") == n][-1]] for n in ("probability", "runs")
    )
    areas, tried = np.interp(chances, (0, 1), _AREAS), (runs > 0).to_numpy()
    for panel, pair in zip(axes, pairs):
        x, y = (front[f"{name}_mean"].to_numpy() for name in pair)
        across, up = (1.96 * front[f"{name}_sd"].to_numpy() for name in pair)
        panel.errorbar(
            x, y, up, across, "none", color=BLUE, alpha=0.35, linewidth=1, label="95% interval"
        )
        for which, colour, label in [
            (~tried, "white", "not run yet"),
            (tried, BLUE, "has been run"),
        ]:
            if which.any():
                outlined(
                    panel, x[which], y[which], s=areas[which], color=colour, zorder=3, label=label
                )
        for name, line, axis in zip(
            pair, (panel.axvline, panel.axhline), (panel.xaxis, panel.yaxis)
        ):
            goal = goals[name]
            axis.set_label_text(f"mean of {name} ({_GOALS.get(goal) or f'target {goal:g}'})")
            if goal not in _GOALS:
                line(goal, color=GREY, linestyle=":", linewidth=1)
        wrap_labels(panel)
    legend(axes[0])
    return axes
