"""Calibration, sensitivity, and the distances in a design."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import stats

from botorch_hetgp.analysis.diagnostics import leave_one_out
from botorch_hetgp.analysis.sensitivity import Sensitivity
from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.designs.beta import default_shape
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    Panels,
    band,
    host,
    legend,
    panels,
    thinned,
)
from botorch_hetgp.plots.labels import new_axes, text_style, wrap_labels, wrapped
from botorch_hetgp.plots.scales import plain_log_ticks, scale_axis, spans_decades, thin_ticks
from botorch_hetgp.plots.slices import Inputs, Slice
from botorch_hetgp.replicates import find_replicates
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.inputs import Choice

# The name of an input beside its bars is wrapped at this many characters.
_NAME_WIDTH = 26

# More panels side by side would not fit a page.
_MOST_COLUMNS = 4


def plot_calibration(
    model: ReplicatedModel, *, y_name: str = "y", ax: Panels | None = None
) -> np.ndarray:
    """Two panels: site means against their leave-one-out predictions, and residual quantiles.

    Like `leave_one_out`, it cannot show a noise that has followed each site too closely.
    """
    result = leave_one_out(model)
    left, right = axes = panels(ax, 1, 2)
    replicates = model.replicates
    means = model.algebra.kriging.means
    noise = model.algebra.kriging.site_variance
    if model.algebra.response.transformed:
        means = replicates.means
        noise = model.noise_variance(replicates.sites)[:, 0] / replicates.counts
    half = 1.96 * host((result.variance + noise).sqrt())
    # The sites with the largest errors are the ones to see, so a sample starts from those.
    shown = np.argsort(-np.abs(host(means - result.mean)) / half)[thinned(len(half))]
    shown.sort()
    left.errorbar(
        host(result.mean)[shown],
        host(means)[shown],
        half[shown],
        fmt="o",
        color=BLUE,
        markersize=3,
        elinewidth=0.5,
        label="sites, with 95% intervals",
    )
    left.axline((float(result.mean[0]),) * 2, slope=1, color=GREY, linestyle="--", linewidth=1)
    left.set(
        xlabel=f"{y_name} predicted from the other sites", ylabel=f"mean of {y_name} at the site"
    )
    residuals = np.sort(host(result.residuals))
    normal = stats.norm.ppf((np.arange(len(residuals)) + 0.5) / len(residuals))
    label = f"runs: {result.scores.coverage:.0%} within their 95% intervals"
    right.plot(normal, residuals, ".", color=BLUE, label=label)
    right.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1)
    right.set(xlabel="normal quantile", ylabel="standardised residual")
    for panel in axes:
        legend(panel)
        wrap_labels(panel)
    return axes


def _paired_axes(d: int) -> np.ndarray:
    """`2 x d` new axes. The first row shares one vertical scale, and the second another."""
    pairs = math.ceil(d / _MOST_COLUMNS)
    columns = math.ceil(d / pairs)
    grid = new_axes(2 * pairs, columns, (1 + 2.6 * columns, 4.8 * pairs), squeeze=False)
    axes = np.stack([grid[0::2].ravel(), grid[1::2].ravel()])
    for spare in axes[:, d:].flat:
        spare.remove()
    for k, (upper, lower) in enumerate(axes[:, :d].T):
        upper.sharex(lower)
        upper.tick_params(labelbottom=False)
        for panel, first in zip((upper, lower), axes[:, 0] if k else ()):
            panel.sharey(first)
            panel.tick_params(which="both", labelleft=k % columns == 0)
    return axes[:, :d]


def plot_main_effects(
    result: Sensitivity, *, y_name: str = "y", ax: Panels | None = None
) -> np.ndarray:
    """The main effect of each input on the mean, and below it that on the noise.

    Many inputs go on in further pairs of rows. The axes are returned as `2 x d` all the same.
    """
    d = len(result.mean.names)
    axes = _paired_axes(d) if ax is None else panels(ax, 2, d).reshape(2, d)
    for row, effects, colour, name in [
        (axes[0], result.mean, BLUE, f"mean of {y_name}"),
        (axes[1], result.noise, RED, "noise variance"),
    ]:
        for panel in row if ax is None else row[:1]:
            first = ax is not None or panel.get_subplotspec().is_first_col()
            panel.set_ylabel(name * first)
        for k, panel in enumerate(row):
            grid = host(effects.grid[:, k])
            panel.axhline(effects.average, color=GREY, linestyle=":", linewidth=1)
            space, interval = effects.space, effects.main_effects_interval
            levels = space is not None and isinstance(space.inputs[space.names[k]], Choice)
            panel.plot(grid, host(effects.main_effects[:, k]), "o" if levels else "-", color=colour)
            if interval is not None and levels:
                panel.vlines(grid, *host(interval[..., k]), color=colour)
            elif interval is not None:
                band(panel, grid, host(interval[..., k]), colour)
            scale_axis(panel.xaxis, space, k)
            panel.margins(x=0.2 if levels else 0.05)
            thin_ticks(panel.xaxis)
    if spans_decades(host(result.noise.main_effects)):
        for panel in axes[1]:
            panel.set_yscale("log")
            plain_log_ticks(panel.yaxis)
    else:
        # From zero, a noise that is nearly constant looks it.
        top = 1.05 * max(panel.get_ylim()[1] for panel in axes[1])
        for panel in axes[1]:
            panel.set_ylim(0, top)
    for panel, name in zip(axes[1], result.mean.names):
        panel.set_xlabel(name)
    for panel in axes.flat:
        wrap_labels(panel)
    return axes


def plot_indices(result: Sensitivity, *, y_name: str = "y", ax: Panels | None = None) -> np.ndarray:
    """First-order and total indices, in one panel for the mean and one for the noise."""
    names = [wrapped(name, _NAME_WIDTH) for name in result.mean.names]
    if ax is None:
        height = max(3.7, 1.2 + len(names) * (0.18 + 0.15 * max(n.count("\n") + 1 for n in names)))
        ax = new_axes(1, 2, (10, height), sharey=True)
    axes, rows = panels(ax, 1, 2), np.arange(len(names))
    for panel, effects, name in [
        (axes[0], result.mean, f"the mean of {y_name}"),
        (axes[1], result.noise, "the noise variance"),
    ]:
        for shift, values, interval, colour, label in [
            (-0.2, effects.first_order, effects.first_order_interval, BLUE, "first order"),
            (0.2, effects.total, effects.total_interval, ORANGE, "total"),
        ]:
            panel.barh(rows + shift, host(values), 0.38, color=colour, label=label)
            if interval is not None:
                panel.hlines(rows + shift, *host(interval), color="black")
        panel.set_yticks(rows, names, **text_style(*names))
        panel.set(
            xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xlabel=f"share of the variation in {name}"
        )
        legend(panel)
        wrap_labels(panel)
    return axes


def plot_design(
    X: ArrayLike,
    bounds: Bounds,
    *,
    inputs: Inputs = None,
    names: Sequence[str] | None = None,
    shape: tuple[float, float] | None = None,
    ax: Panels | None = None,
) -> np.ndarray:
    """Two panels: the sites of `N x d` runs, and their distances beside the Beta `shape`."""
    view = Slice(bounds, None, inputs, None, names)
    box, X = view.region.bounds, view.region.reader.settings("X", X)
    replicates = find_replicates(X, torch.zeros_like(X[:, 0]))
    left, right = axes = panels(ax, 1, 2)
    if view.is_line:
        left.stem(*view.project(replicates.sites), host(replicates.counts), basefmt=" ")
        left.set_ylabel("runs")
    else:
        view.draw_sites(left, replicates, "sites, larger with more runs")
        legend(left)
    view.scale(left, margin=0.05)
    wrap_labels(left)
    # The Beta shape is the aim for the numeric inputs alone.
    kinds = view.region.kinds
    sites = kinds.with_levels(replicates.sites[thinned(len(replicates.sites))], box[0])
    d = max(1, int(((box[1] > box[0]) & ~kinds.is_choice(box)).sum()))
    distances = host(view.region.distances(sites, sites))[np.triu_indices(len(sites), 1)] / d**0.5
    bins, scaled = np.linspace(0, 1, 26), len(distances) > 0
    right.hist(distances, bins, density=scaled, color=BLUE, alpha=0.6, label="pairs of sites")
    a, b = shape or default_shape(d)
    ticks = np.linspace(0, 1, 200)
    right.plot(ticks, stats.beta.pdf(ticks, a, b), color=RED, label=f"Beta({a:.3g}, {b:.3g})")
    right.set(xlabel="distance, as a share of the diagonal", ylabel="density")
    legend(right)
    return axes
