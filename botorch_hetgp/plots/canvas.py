"""Axes, colours, legends, and the slice of the inputs that a figure shows."""

from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from torch import Tensor

from botorch_hetgp.analysis.tables import input_names
from botorch_hetgp.checks import ArrayLike, as_settings
from botorch_hetgp.replicates import Replicates
from botorch_hetgp.space.box import as_bounds
from botorch_hetgp.space.grid import as_input_index

# From Okabe and Ito's palette for colour-blind readers.
BLUE, ORANGE, RED, GREY = "#0072B2", "#E69F00", "#D55E00", "#555555"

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


class Slice:
    """A line or a plane through a box, and a grid of points on it.

    Attributes:
        inputs: The one or two inputs that vary.
        ticks: The grid's values along each of them.
        X: The grid, `m x d`.
    """

    def __init__(
        self,
        bounds: ArrayLike,
        template: Tensor,
        inputs: Sequence[int] | None,
        at: ArrayLike | None,
        names: Sequence[str] | None,
    ) -> None:
        self.bounds = box = as_bounds(bounds, template)
        d = box.shape[1]
        self.names = input_names(names, d)
        varying = (box[1] > box[0]).nonzero().flatten().tolist()
        chosen = varying[:2] if inputs is None else inputs
        self.inputs = [as_input_index("inputs", k, d) for k in chosen]
        if len(chosen) not in (1, 2) or len(set(self.inputs) & set(varying)) != len(chosen):
            raise ValueError(
                f"inputs is {self.inputs}. Pass one or two distinct inputs that vary within the "
                "bounds."
            )
        self.at = box.mean(0) if at is None else as_settings("at", at, template)[0]
        self.is_line, self.is_whole = len(self.inputs) == 1, len(self.inputs) == len(varying)
        steps = torch.linspace(
            0, 1, 400 if self.is_line else 70, dtype=box.dtype, device=box.device
        )
        ticks = [torch.lerp(box[0, k], box[1, k], steps) for k in self.inputs]
        self.X = self.at.repeat(len(steps) ** len(ticks), 1)
        self.X[:, self.inputs] = torch.cartesian_prod(*ticks).view(len(self.X), -1)
        self.ticks = [host(values) for values in ticks]

    def shaped(self, values: Tensor) -> np.ndarray:
        """Values at `X`, as `plot` or `contourf` takes them."""
        return host(values).reshape([len(ticks) for ticks in self.ticks]).T

    def project(self, X: Tensor) -> np.ndarray:
        """The shown coordinates of `m x d` settings, one input per row."""
        return host(X[:, self.inputs]).T

    def label(self, ax: Axes, y_name: str | None = None, margin: float = 0.02) -> None:
        """Name and limit the axes, and say where the other inputs are held."""
        for limits, ticks in zip(("xlim", "ylim"), self.ticks):
            extra = margin * (ticks[-1] - ticks[0])
            ax.set(**{limits: (ticks[0] - extra, ticks[-1] + extra)})
        held = [
            f"{name} = {float(self.at[k]):.3g}"
            for k, name in enumerate(self.names)
            if k not in self.inputs
        ]
        lines = [", ".join(held[start : start + 4]) for start in range(0, len(held), 4)]
        ax.set_xlabel(self.names[self.inputs[0]] + ("\nat " + ",\n".join(lines) if held else ""))
        ax.set_ylabel((y_name or "") if self.is_line else self.names[self.inputs[1]])

    def colour(
        self,
        ax: Axes,
        values: Tensor,
        name: str,
        cmap: str = "viridis",
        levels: int | np.ndarray = 14,
    ) -> None:
        """Fill a plane, with a colour bar."""
        filled = ax.contourf(*self.ticks, self.shaped(values), levels=levels, cmap=cmap)
        ax.figure.colorbar(filled, ax=ax, label=name)
        self.label(ax, margin=0.0)

    def draw_sites(self, ax: Axes, replicates: Replicates, label: str | None = None) -> None:
        """Mark the sites on a plane, with an area that grows with their runs."""
        counts = host(replicates.counts)
        size = 8 + 60 * (counts - 1) / max(counts.max() - 1, 8)
        label = label or ("sites" if self.is_whole else "sites, projected")
        outlined(ax, *self.project(replicates.sites), s=size, c="white", label=label)
