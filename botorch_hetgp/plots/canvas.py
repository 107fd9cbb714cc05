"""Axes, colours and legends."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from torch import Tensor

from botorch_hetgp.plots.labels import new_axes, room

# From Okabe and Ito's palette for colour-blind readers.
BLUE, GREEN, ORANGE, RED, GREY = "#0072B2", "#009E73", "#E69F00", "#D55E00", "#555555"

# More marks than this would hide a figure and be slow to draw, so an even sample stands for them.
MOST_MARKS = 2000

Panels = Axes | Sequence[Axes] | np.ndarray


def host(values: Tensor) -> np.ndarray:
    """A tensor as Matplotlib wants it."""
    return values.detach().cpu().numpy()


def panels(ax: Panels | None, rows: int = 1, columns: int = 1) -> np.ndarray:
    """A flat array of the given axes, or of those of a new figure."""
    if ax is None:
        size = (6.4, 4.2) if rows * columns == 1 else (4.6 * columns, 3.7 * rows)
        ax = new_axes(rows, columns, size)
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
    labels = ax.get_legend_handles_labels()[1]
    # An entry's handle and its spacing take about as much room as this many characters.
    while columns > 1 and sum(sorted(len(each) + 6 for each in labels)[-columns:]) > 1.25 * room(
        ax, 0
    ):
        columns -= 1
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, **spacing)


def thinned(count: int) -> slice:
    """Selects at most `MOST_MARKS` of `count` marks."""
    return slice(None, None, max(1, -(-count // MOST_MARKS)))


def band(ax: Axes, x: np.ndarray, ends: Iterable[np.ndarray], colour: str, label: str = "") -> None:
    """Shade between the lower and the upper of `ends`."""
    low, high = ends
    ax.fill_between(x, low, high, color=colour, alpha=0.3, linewidth=0, label=label)


def outlined(ax: Axes, *place: np.ndarray, **style: Any) -> PathCollection:
    """Markers with a dark edge, which show on any colour."""
    return ax.scatter(
        *place,
        edgecolors="black",
        linewidths=np.minimum(0.6, np.sqrt(style.get("s", 36)) / 5),
        **style,
    )
