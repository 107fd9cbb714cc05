"""Figures of fits, criteria, checks and designs, in the user's units.

Each function draws on the axes it is given, or else on a new figure, and returns those axes.
`names` labels the inputs, and `y_name` the response. For a model of several inputs, `inputs` picks
the one or two to show, and the others are held at the setting `at`: by default, the box's centre.
"""

from botorch_hetgp.plots.checks import (
    plot_calibration,
    plot_design,
    plot_indices,
    plot_main_effects,
)
from botorch_hetgp.plots.criteria import plot_backtracking, plot_criterion
from botorch_hetgp.plots.surfaces import plot_contour, plot_fit, plot_noise

__all__ = [
    "plot_backtracking",
    "plot_calibration",
    "plot_contour",
    "plot_criterion",
    "plot_design",
    "plot_fit",
    "plot_indices",
    "plot_main_effects",
    "plot_noise",
]
