"""Figures of fits, criteria, checks and designs, in the user's units.

Each function draws on the axes it is given, or else on a new figure, and returns those axes.
`y_name` labels the response, and `names` replaces the inputs' own names. For a model of several
inputs, `inputs` picks the one or two to show, by name or by number: by default, the two that
matter most. The others are held at `at`, which is a setting or maps some names to values: by
default, the centre and each first level.
"""

from botorch_hetgp.plots.calibration import plot_observations, plot_posterior
from botorch_hetgp.plots.checks import (
    plot_calibration,
    plot_design,
    plot_indices,
    plot_main_effects,
)
from botorch_hetgp.plots.criteria import plot_backtracking, plot_criterion
from botorch_hetgp.plots.front import plot_front
from botorch_hetgp.plots.progress import plot_progress
from botorch_hetgp.plots.surfaces import plot_contour, plot_fit, plot_noise

__all__ = [
    "plot_backtracking",
    "plot_calibration",
    "plot_contour",
    "plot_criterion",
    "plot_design",
    "plot_fit",
    "plot_front",
    "plot_indices",
    "plot_main_effects",
    "plot_noise",
    "plot_observations",
    "plot_posterior",
    "plot_progress",
]
