"""The mean, the noise and a contour of a fitted model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from botorch_hetgp.acquisition.adapter import in_use, read_use
from botorch_hetgp.acquisition.contour import exceedance_probability
from botorch_hetgp.analysis.diagnostics import INTERVAL
from botorch_hetgp.analysis.quantiles import quantile
from botorch_hetgp.fitting.entry import check_member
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
    outlined,
    panels,
    thinned,
)
from botorch_hetgp.plots.labels import room
from botorch_hetgp.plots.relevance import relevance
from botorch_hetgp.plots.scales import plain_log_ticks, spans_decades
from botorch_hetgp.plots.slices import At, Inputs, Slice
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.use import Drift, Uncontrolled


def _slice(
    model: ReplicatedModel,
    bounds: Bounds | None,
    inputs: Inputs,
    at: At,
    names: Sequence[str] | None,
    **weights: float,
) -> Slice:
    check_member(model, "A plot")
    own = model.bounds if model.space is None else model.space
    ranking = relevance(model.algebra.kriging, **weights)
    return Slice(own if bounds is None else bounds, model.reader, inputs, at, names, ranking)


def _draw_band(ax: Axes, model: ReplicatedModel, view: Slice, *, runs: bool) -> None:
    posterior, p = model.plain_posterior(view.X), view.X.new_tensor(INTERVAL)
    ends = quantile(model, view.X, p).mT if runs else posterior.quantile(p)
    colour, label = (ORANGE, "95% of runs") if runs else (BLUE, "95% for the mean")
    band(ax, view.ticks[0], map(view.shaped, ends), colour, label)
    if not runs:
        ax.plot(view.ticks[0], view.shaped(posterior.mean), color=BLUE, label="mean")


def _draw_runs(ax: Axes, model: ReplicatedModel, view: Slice) -> None:
    """The runs, and beneath them a bar for the count at each site."""
    shown = thinned(len(model.runs.y))
    (x,) = view.project(model.runs.X[shown])
    label = "runs" + f", 1 in {shown.step}" * (shown.step > 1)
    ax.plot(x, host(model.runs.y[shown]), ".", color="black", markersize=3, label=label)
    low, high = ax.get_ylim()
    ax.set_ylim(low - 0.16 * (high - low), high)
    counts = host(model.replicates.counts)
    most = int(counts.max())
    strip = ax.inset_axes((0, 0, 1, 0.12), sharex=ax)
    shown = thinned(len(counts))
    strip.vlines(
        view.project(model.replicates.sites[shown])[0], 0, counts[shown], color=GREY, linewidth=1
    )
    strip.set(ylim=(0, most), yticks=[0, most], facecolor="none")
    strip.tick_params(bottom=False, labelbottom=False, labelsize="small")
    strip.yaxis.tick_right()
    strip.spines[:].set_visible(False)
    strip.yaxis.set_label_position("right")
    strip.set_ylabel("runs", fontsize="small")


@torch.no_grad()
def plot_fit(
    model: ReplicatedModel,
    bounds: Bounds | None = None,
    *,
    inputs: Inputs = None,
    at: At = None,
    names: Sequence[str] | None = None,
    y_name: str = "y",
    ax: Panels | None = None,
) -> Axes | np.ndarray:
    """A fit along one input, or over two.

    Along one: the mean, its band, the band of single runs and, unless it is a slice, the runs and
    their counts. Over two, in four panels: the mean, its uncertainty, the noise and the design.
    """
    view = _slice(model, bounds, inputs, at, names, noise=0.5)
    if view.is_line:
        (only,) = panels(ax)
        _draw_band(only, model, view, runs=True)
        _draw_band(only, model, view, runs=False)
        if view.is_whole:
            _draw_runs(only, model, view)
        view.label(only, y_name)
        legend(only)
        return only
    axes = panels(ax, 2, 2)
    posterior, replicates = model.plain_posterior(view.X), model.replicates
    view.colour(axes[0], posterior.mean, f"mean of {y_name}", caption=False)
    for panel, variance, name, cmap in [
        (axes[1], posterior.variance, "sd of the mean", "cividis"),
        (axes[2], model.noise_variance(view.X), "sd of one run", "magma"),
    ]:
        view.colour(panel, variance.sqrt(), name, spread=True, caption=False, cmap=cmap)
    shown = thinned(len(replicates.sites))
    counts, places = host(replicates.counts[shown]), view.project(replicates.sites[shown])
    size = max(4, min(24, 4000 / len(counts)))
    limits = {"vmin": 1, "vmax": max(2, counts.max())}
    dots = outlined(axes[3], *places, c=counts, s=size, cmap="cividis_r", **limits)
    name = "runs at each site" + ("" if view.is_whole else ", projected")
    name += f", 1 in {shown.step}" * (shown.step > 1)
    axes[3].figure.colorbar(dots, ax=axes[3], label=name, ticks=MaxNLocator(integer=True))
    # The caption stands once: under a figure of our own, and else under the last panel.
    view.label(axes[3], caption=ax is not None)
    if ax is None and (caption := view.caption(2 * room(axes[3], 0))):
        axes[3].figure.supxlabel(caption, fontsize="medium")
    return axes


@torch.no_grad()
def plot_noise(
    model: ReplicatedModel,
    bounds: Bounds | None = None,
    *,
    inputs: Inputs = None,
    at: At = None,
    names: Sequence[str] | None = None,
    y_name: str = "y",
    ax: Axes | None = None,
) -> Axes:
    """The standard deviation of one run; along one input, with its band and the sample values."""
    # Where the noise is constant, the mean breaks the tie.
    view = _slice(model, bounds, inputs, at, names, mean=1e-9, noise=1.0)
    (only,) = panels(ax)
    sd, name = model.noise_variance(view.X).sqrt(), f"noise sd of {y_name}"
    replicates = model.replicates
    if view.is_line:
        log_noise = model.noise_posterior(view.X)
        half = 1.96 * log_noise.variance.sqrt()
        ends = [view.shaped(((log_noise.mean + side) / 2).exp()) for side in (-half, half)]
        band(only, view.ticks[0], ends, ORANGE, "95% interval")
        only.plot(view.ticks[0], view.shaped(sd), color=RED, label="sd of one run")
        repeated = replicates.counts > 1
        if view.is_whole and repeated.any():
            sample = (replicates.within_ss / (replicates.counts - 1))[repeated].sqrt()
            (x,) = view.project(replicates.sites[repeated])
            only.plot(x, host(sample), "x", color="black", markersize=4, label="sample sd")
        if spans_decades(view.shaped(sd)):
            only.set_yscale("log", nonpositive="mask")
            plain_log_ticks(only.yaxis)
        else:
            only.set_ylim(0, 1.05 * only.get_ylim()[1])
        view.label(only, name)
    else:
        view.colour(only, sd, name, spread=True, cmap="magma")
        view.draw_sites(only, replicates)
    legend(only)
    return only


@torch.no_grad()
def plot_contour(
    model: ReplicatedModel,
    threshold: float,
    bounds: Bounds | None = None,
    *,
    inputs: Inputs = None,
    at: At = None,
    names: Sequence[str] | None = None,
    y_name: str = "y",
    ax: Axes | None = None,
    uncontrolled: Uncontrolled = None,
    drift: Drift = None,
) -> Axes:
    """Where the mean crosses `threshold`, and where the side is in doubt at the 95% level.

    With `uncontrolled` or `drift`, as for `recommend`, that mean is the average over real use.
    """
    check_member(model, "A plot")
    shown: Any = in_use(model, use := read_use(model, bounds, uncontrolled, drift))
    if use is not None and inputs is None:
        inputs = (~use.is_uncontrolled).nonzero().flatten().tolist()[:2]
    view = _slice(model, bounds, inputs, at, names)
    (only,) = panels(ax)
    probability = exceedance_probability(shown, view.X, threshold)
    chance = view.shaped(probability)
    if view.is_line:
        _draw_band(only, shown, view, runs=False)
        only.axhline(threshold, color=RED, linestyle="--", label="threshold")
        doubt = list(np.abs(chance - 0.5) < 0.475)
        only.fill_between(
            view.ticks[0],
            0,
            1,
            where=doubt,
            transform=only.get_xaxis_transform(),
            color=GREY,
            alpha=0.2,
            linewidth=0,
            label="in doubt",
        )
        if view.is_whole:
            _draw_runs(only, model, view)
        view.label(only, y_name)
    else:
        name = f"P(mean of {y_name} > {threshold:g})"
        view.colour(only, probability, name, levels=np.linspace(0, 1, 11), cmap="cividis")
        for levels, style, label in [([0.5], "-", "contour"), (INTERVAL, "--", "95% band")]:
            crossed = [level for level in levels if np.nanmin(chance) < level < np.nanmax(chance)]
            if crossed:
                view.outline(only, chance, crossed, colors=RED, linestyles=style, linewidths=2)
                only.plot([], [], style, color=RED, label=label)
        view.draw_sites(only, model.replicates)
    legend(only, 5)
    return only
