"""The posterior of a calibration, and its runs against the observations."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from botorch_hetgp.calibration.posterior import Calibration
from botorch_hetgp.plots.canvas import BLUE, GREY, RED, Panels, band, host, legend, panels, thinned
from botorch_hetgp.plots.labels import new_axes, text_style, wrap_labels
from botorch_hetgp.space.inputs import Choice, Integer
from botorch_hetgp.tables.lists import columns_named, list_name

# More inputs, outputs or lines of runs than these could not be told apart.
_MOST_INPUTS, _MOST_PANELS, _MOST_RUNS = 6, 12, 100


def _check(found: Any, function: str) -> None:
    if not isinstance(found, Calibration):
        raise TypeError(f"{function} takes what calibrate() or Campaign.calibration() returns.")


def _label(ax: Axes, which: str, name: str, each: Any) -> None:
    axis = getattr(ax, f"{which}axis")
    axis.set_label_text(name)
    if isinstance(each, Choice):
        labels = [str(level) for level in each.levels]
        axis.set_ticks(range(len(labels)), labels, **text_style(*labels))
        ax.set(**{f"{which}lim": (-0.5, len(labels) - 0.5)})
    else:
        axis.set_major_locator(MaxNLocator(4, integer=isinstance(each, Integer), min_n_ticks=1))


def plot_posterior(
    found: Calibration, *, inputs: Any = None, ax: Panels | None = None
) -> np.ndarray:
    """A histogram of the draws of each input, and below those the draws of each pair.

    `inputs` picks some by name or by number. By default they are the six that the observations have
    narrowed most. `ax` must hold a square of axes.
    """
    _check(found, "plot_posterior")
    region, X = found.likelihood.region, found.X
    reader, spread = region.reader, region.kinds.linearize(X).std(0) / region.width
    free = [k for k in spread.argsort().tolist() if region.bounds[0, k] < region.bounds[1, k]]
    shown = sorted(free[:_MOST_INPUTS]) if inputs is None else reader.indices("inputs", inputs)
    size, draws = len(shown), host(X)
    own = ax is None
    axes = panels(
        new_axes(size, size, (2 + 1.9 * size, 1.4 + 1.8 * size), sharex="col") if own else ax,
        size,
        size,
    )
    declared = [reader.space and reader.space.inputs[name] for name in reader.names]
    # Draws at a few values would hide each other.
    steps = host(region.grid.step * region.grid.stepped)
    spaced = draws + steps * np.random.default_rng(0).uniform(-0.3, 0.3, draws.shape)
    for panel, (row, column) in zip(axes, itertools.product(shown, repeat=2)):
        if column > row:
            panel.set_axis_off()
            continue
        if column == row:
            values, counts = np.unique(draws[:, row], return_counts=True)
            if steps[row]:
                panel.bar(values, counts, 0.8 * steps[row], color=BLUE)
            else:
                panel.hist(draws[:, row], 30, color=BLUE)
            panel.set_yticks([])
        else:
            points = spaced[thinned(len(draws)), [column, row]].T
            panel.scatter(*points, s=5, color=BLUE, alpha=0.2, linewidths=0)
            _label(panel, "y", reader.names[row] * (column == shown[0]), declared[row])
        _label(panel, "x", reader.names[column] * (row == shown[-1]), declared[column])
        wrap_labels(panel)
    if not found.fits:
        axes[0].set_title("No setting fits", color=RED)
    return axes.reshape(size, size)


def _groups(names: tuple[str, ...]) -> dict[str, list[int]]:
    """The places of the outputs of each panel: a list, or one that stands alone."""
    groups = {name: columns_named(name, names) for name in dict.fromkeys(map(list_name, names))}
    return groups if len(groups) <= _MOST_PANELS else {"output": [*range(len(names))]}


def plot_observations(found: Calibration, *, ax: Panels | None = None) -> np.ndarray:
    """The observations, the runs, and the 90% interval of a run at the calibrated inputs.

    Each list has a panel, and so has each other output. More than twelve share one.
    """
    _check(found, "plot_observations")
    model, table = found.likelihood.model, found.predict()
    groups, Y = _groups(model.names), host(model.runs.Y)
    rows = -(-len(groups) // 3)
    axes = panels(ax, rows, min(len(groups), 3))
    runs = Y[:: -(-len(Y) // _MOST_RUNS)]
    sds = host(found.likelihood.observations.allowed.sqrt())
    for panel, (name, places) in zip(axes, groups.items()):
        own, x = table.iloc[places], np.arange(1.0, len(places) + 1)
        # A lone output is drawn across the panel.
        across, columns = (x, places) if len(places) > 1 else (np.array([0.6, 1.4]), places * 2)
        panel.plot(across, runs[:, columns].T, color=GREY, alpha=0.25, linewidth=0.5, zorder=0)
        panel.plot([], [], color=GREY, linewidth=0.5, label="runs")
        ends = table.iloc[columns][["run_low", "run_high"]].to_numpy().T
        band(panel, across, ends, BLUE, "calibrated: 90% of runs")
        panel.plot(across, table["mean"].iloc[columns], color=BLUE)
        style: dict[str, Any] = {"linewidth": 1, "color": "black"}
        style["markersize"] = min(4, 30 / len(places) ** 0.5)  # Many would hide the band.
        panel.errorbar(x, own["observed"], 1.645 * sds[places], fmt="o", label="observed", **style)
        if (off := own.index.isin(list(found.disagreeing))).any():
            panel.plot(
                x[off], own["observed"][off], "X", color=RED, markersize=9, label="disagrees"
            )
        if all(
            response.scale == "log"
            for response, of in model.algebra.responses.groups
            if set(of) & set(places)
        ):
            panel.set_yscale("log")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.set(ylabel=name, xlabel="entry" * (len(places) > 1))
        if len(places) == 1:
            panel.set_xticks([])
        wrap_labels(panel)
        legend(panel)
    for panel in axes[len(groups) :]:
        panel.set_axis_off()
    return axes
