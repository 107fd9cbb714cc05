"""Small panels of each output along each input, with a band."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.plots.canvas import BLUE, RED, band, host
from botorch_hetgp.plots.labels import new_axes, wrap_labels
from botorch_hetgp.plots.scales import scale_axis, thin_ticks
from botorch_hetgp.space.region import Region

# A row has at most so many panels, each of this size in inches.
_COLUMNS, _WIDTH, _HEIGHT = 5, 2.0, 2.0


class Curves(NamedTuple):
    """Along each of d inputs, `g x d` each. NaN leaves a gap."""

    grid: Tensor
    mean: Tensor
    low: Tensor
    high: Tensor


def draw_curves(
    curves: Mapping[str, Curves], region: Region, inputs: Sequence[int], at: Tensor | None = None
) -> np.ndarray:
    """A row of panels for each output, or several rows for many inputs. A line marks `at`."""
    lines = -(-len(inputs) // _COLUMNS)
    columns = -(-len(inputs) // lines)
    size = 0.7 + _WIDTH * columns, 0.3 + _HEIGHT * lines * len(curves)
    axes = np.reshape(new_axes(lines * len(curves), columns, size), (len(curves), -1))
    is_choice = region.kinds.is_choice(region.width).tolist()
    for row, (name, own) in zip(axes, curves.items()):
        values = host(torch.stack(own[1:])[..., inputs])
        least, most = np.nanmin(values), np.nanmax(values)
        margin = (most - least or 1.0) / 20
        for place, (panel, k) in enumerate(zip(row, inputs)):
            grid, mean, *ends = (host(part[:, k]) for part in own)
            panel.plot(grid, mean, "o" if is_choice[k] else "-", color=BLUE)
            if is_choice[k]:
                panel.vlines(grid, *ends, color=BLUE)
            else:
                band(panel, grid, ends, BLUE)
            if at is not None:
                panel.axvline(float(at[k]), color=RED, linestyle=":", zorder=0)
            panel.set_ylim(least - margin, most + margin)
            panel.tick_params(labelleft=place % columns == 0)
            panel.set(xlabel=region.reader.names[k], ylabel=name * (place % columns == 0))
            scale_axis(panel.xaxis, region.reader.space, k)
            panel.margins(x=0.2 if is_choice[k] else 0.05)
            thin_ticks(panel.xaxis)
            wrap_labels(panel)
        for panel in row[len(inputs) :]:
            panel.set_visible(False)
    return axes
