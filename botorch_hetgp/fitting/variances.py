"""Checks of the variances that a user gives for the runs."""

import torch
from scipy.stats import chi2

from botorch_hetgp.alerts import warn
from botorch_hetgp.checks import name_indices
from botorch_hetgp.fitting.options import Options
from botorch_hetgp.fitting.site_data import LEAST_NOISE
from botorch_hetgp.replicates import pool
from botorch_hetgp.runs import Runs

# Replicates contradict their variances if they differ from them by this factor, and chance would
# do that this seldom. Variances that were themselves estimated from a few runs stay within it.
_FACTOR, _CHANCE = 8.0, 1e-6


def check_variances(options: Options, runs: Runs) -> None:
    """Refuse variances that a fit cannot use, and warn of those that it should not trust."""
    if runs.variance is None:
        return
    if (missing := runs.variance.isnan()).any():
        raise ValueError(
            f"A variance is given for some runs, but not for {name_indices(missing)}. "
            "To fit, give one for every run or for none."
        )
    if options.response == "log" and (wide := runs.variance > runs.y.square()).any():
        warn(
            f"The given standard deviation exceeds the response in {name_indices(wide)}, so it "
            "says little about the noise of log Y. Leave out the variances, or response='log'."
        )
    index = (runs.groups(torch.ones_like(runs.y)) or runs.replicates).index
    dof, least = len(runs.y) - int(index.max()) - 1, LEAST_NOISE * runs.y.var()
    if not dof or not least > 0:
        return
    misfit = float(pool(index, runs.y, 1 / runs.variance.clamp_min(least))[2].sum())
    wider = misfit > max(_FACTOR * dof, chi2.isf(_CHANCE, dof))
    # Identical replicates with no variance agree with it.
    narrower = misfit < min(dof / _FACTOR, chi2.ppf(_CHANCE, dof)) and runs.variance.min() > least
    if wider or narrower:
        warn(
            f"The replicates vary {misfit / dof:.3g} times as much as Yvar says, so the fit may be "
            "poor. Pass the variance of one run, and not a standard deviation or the variance of a "
            "mean; or leave Yvar out, so that the noise is learned."
        )
