"""The scales of axes and of colours."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from botorch_hetgp.plots.labels import LEVEL_WIDTH, PANEL_SHARE, room, text_style, wrapped
from botorch_hetgp.space.inputs import Choice, Integer
from botorch_hetgp.space.named import Space

_DAY = 86_400

# Positive values that span this factor get a log scale. A linear one spans at least the second
# factor, so that what is nearly constant looks it.
_DECADE, _LEAST_SPAN = 10.0, 2.0


def spans_decades(values: np.ndarray) -> bool:
    """Whether positive values need a log scale."""
    return bool(np.nanmax(values) > _DECADE * np.nanmin(values) > 0)


def spread_scale(values: np.ndarray, count: int = 14) -> dict[str, Any]:
    """The `levels`, and any `norm`, with which `contourf` should show standard deviations."""
    low, high = np.nanmin(values), np.nanmax(values)
    if spans_decades(values):
        return {"levels": np.geomspace(low * 0.999, high * 1.001, count + 1), "norm": LogNorm()}
    widening = max(1.0, _LEAST_SPAN * low / high) ** 0.5
    return {"levels": MaxNLocator(count).tick_values(low / widening, high * widening)}


def plain_log_ticks(axis: Axis) -> None:
    """Label a log axis with plain numbers, at 1, 2 and 5 if it spans few decades."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < _DECADE**2.5 * low else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def thin_ticks(axis: Axis) -> None:
    """Keep the numbers along a narrow horizontal axis apart."""
    if axis.get_scale() == "log":
        low, high = sorted(axis.get_view_interval())
        if high >= _DECADE**2 * low:
            axis.set_major_locator(LogLocator(numticks=4))
        else:
            axis.set_ticks([float(f"{x:.2g}") for x in np.geomspace(low, high, 7)[1::2]])
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    elif isinstance(locator := axis.get_major_locator(), MaxNLocator):
        locator.set_params(nbins=3)


def scale_axis(axis: Axis, space: Space | None, index: int) -> None:
    """Give an axis that shows this input its log scale, its levels or its dates."""
    each = None if space is None else space.inputs[space.names[index]]
    if isinstance(each, Choice):
        names = [wrapped(str(level), LEVEL_WIDTH, 2 * LEVEL_WIDTH) for level in each.levels]
        longest = max(len(line) for name in names for line in name.splitlines() or [""])
        crowded = axis is axis.axes.xaxis and (longest + 1) * len(names) > PANEL_SHARE * room(
            axis.axes, 0
        )
        slant: dict[str, Any] = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
        if crowded:
            names = [wrapped(str(level), 2 * LEVEL_WIDTH) for level in each.levels]
        axis.set_ticks(range(len(names)), names, **text_style(*names), **slant if crowded else {})
    elif each is not None and each.log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    elif each is not None and each.time:
        # Dates are shown to the day when they span several, and else in full.
        shown = 10 if each.time == "date" and each.high - each.low > 4 * _DAY else None
        axis.set_major_locator(MaxNLocator(3))
        axis.set_major_formatter(
            lambda seconds, _: str(pd.Series(each.write(np.round([seconds])))[0])[:shown]
        )
    elif isinstance(each, Integer):
        axis.set_major_locator(MaxNLocator("auto", integer=True))
