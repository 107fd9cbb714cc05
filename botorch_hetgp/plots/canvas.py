"""Axes, colours and legends."""

from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PathCollection
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from botorch_hetgp.space.inputs import Choice, Integer
from botorch_hetgp.space.named import Space

# From Okabe and Ito's palette for colour-blind readers.
BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#D55E00", "#555555"

_DAY = 86_400

Panels = Axes | Sequence[Axes] | np.ndarray


def host(values: Tensor) -> np.ndarray:
    """A tensor as Matplotlib wants it."""
    return values.detach().cpu().numpy()


def panels(ax: Panels | None, rows: int = 1, columns: int = 1) -> np.ndarray:
    """A flat array of the given axes, or of those of a new figure."""
    if ax is None:
        size = (6.4, 4.2) if rows * columns == 1 else (4.6 * columns, 3.7 * rows)
        ax = plt.subplots(rows, columns, figsize=size, layout="constrained")[1]
    axes = np.array(ax, dtype=object).ravel()
    if len(axes) != rows * columns:
        raise ValueError(
            f"This figure has {rows * columns} panels, but ax holds {len(axes)}. Pass that many "
            "axes, or none."
        )
    return axes


def legend(ax: Axes, columns: int = 4) -> None:
    """A legend above the axes, where it hides nothing."""
    spacing: dict[str, Any] = {"borderaxespad": 0.1, "columnspacing": 1.2, "fontsize": "small"}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, **spacing)


def band(ax: Axes, x: np.ndarray, ends: Iterable[np.ndarray], colour: str, label: str = "") -> None:
    """Shade between the lower and the upper of `ends`."""
    low, high = ends
    ax.fill_between(x, low, high, color=colour, alpha=0.3, linewidth=0, label=label)


def outlined(ax: Axes, *place: np.ndarray, **style: Any) -> PathCollection:
    """Markers with a dark edge, which show on any colour."""
    return ax.scatter(*place, edgecolors="black", linewidths=0.6, **style)


def scale_axis(axis: Axis, space: Space | None, index: int) -> None:
    """Give an axis that shows this input its log scale, its levels or its dates."""
    each = None if space is None else space.inputs[space.names[index]]
    if isinstance(each, Choice):
        axis.set_ticks(range(len(each.levels)), [str(level) for level in each.levels])
    elif each is not None and each.log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    elif each is not None and each.time:
        # Dates are shown to the day when they span several, and else in full.
        shown = 10 if each.time == "date" and each.high - each.low > 4 * _DAY else None
        write = pd.Timestamp if each.time == "date" else pd.Timedelta
        axis.set_major_locator(MaxNLocator(3))
        axis.set_major_formatter(lambda seconds, _: str(write(round(seconds), unit="s"))[:shown])
    elif isinstance(each, Integer):
        axis.set_major_locator(MaxNLocator("auto", integer=True))
