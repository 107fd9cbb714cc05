"""From a model's runs to a fit, and from the fit to the model's state."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from torch import Tensor
from tqdm import tqdm

from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.mlls.floors import rounding_variance
from botorch_hetgp.mlls.hyperparameters import Setting, from_raw
from botorch_hetgp.mlls.objective import Sample
from botorch_hetgp.mlls.problem import Problem
from botorch_hetgp.mlls.search import Ending, Optimum
from botorch_hetgp.models.runs import Runs
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.box import box_width

# The least variance of a run, as a share of the variance of Y.
NOISE_FLOOR = 1e-8

# A warm fit is checked against a fresh one whenever the runs have grown by this factor.
RESTART_GROWTH = 1.25

_PER_INPUT_OR_SITE = ("lengthscale", "noise_lengthscale", "warp", "latent")


@dataclass(frozen=True, eq=False)
class Fit:
    """Raw hyperparameters, and any other tensors that the noise function needs."""

    optimum: Optimum
    buffers: dict[str, Tensor] = field(default_factory=dict)


def make_problem(
    runs: Runs,
    bounds: Tensor,
    settings: dict[str, Setting],
    options: Mapping[str, Any],
    kernel: str,
    response: Response,
) -> Problem:
    """Judge the scales of X and Y from the runs."""
    observed, runs = runs.y, runs.on_gp_scale(response)
    replicates = runs.replicates
    low, high = replicates.sites.aminmax(dim=0)
    box = torch.stack([torch.minimum(bounds[0], low), torch.maximum(bounds[1], high)])
    width = box_width(box)
    # The warp bends only where there are data. It reaches a side of the box that the data nearly
    # reach, which keeps the integrals over the box in one piece.
    reach = torch.stack([low, high])
    span = torch.where((reach - box).abs() <= 0.05 * width, box, reach)
    span[1] = torch.where(span[1] > span[0], span[1], span[0] + width)

    size = float(runs.y.abs().max())
    spread = float((runs.y / (size or 1)).std()) * size
    if spread <= 1e-14 * size:
        given = 0.0 if runs.variance is None else float(runs.variance.nan_to_num().mean())
        spread = math.sqrt(given) or size or 1.0
    if not 1e-60 < spread < 1e60:
        raise ValueError(
            f"Y varies on a scale of {spread:.0e}, whose powers leave float64. Rescale Y."
        )
    floor = NOISE_FLOOR * spread**2
    stated = runs.variance is not None or "fixed" in settings.get("noise", {})
    estimated = not stated and options.get("objective") != "joint"
    if estimated:
        floor = max(floor, rounding_variance(observed, replicates.index, response))
    sample = Sample(
        replicates.sites,
        replicates.counts.to(runs.y),
        replicates.means,
        replicates.within_ss,
        span,
        width,
        spread**2,
        floor,
        estimated and "df" in settings,
    )
    family = FAMILIES[kernel]
    return Problem(
        sample, family, settings, options["mean"], options.get("noise_mean"), options["ard"]
    )


def as_state(problem: Problem, fit: Fit, *, runs: int, runs_at_restart: int) -> dict[str, Tensor]:
    """A model's state after `fit`, in the user's units."""
    like = problem.sample.means
    values = {name: from_raw(name, raw) for name, raw in fit.optimum.raw.items()}
    return {
        **{name: v if name in _PER_INPUT_OR_SITE else v[0] for name, v in values.items()},
        "span": problem.sample.span,
        "noise_floor": like.new_tensor(problem.sample.floor),
        "runs_at_fit": like.new_tensor(runs),
        "runs_at_restart": like.new_tensor(runs_at_restart),
        **fit.buffers,
    }


def progress_bar(name: str, shown: bool) -> tqdm:
    """Counts the evaluations of a fit that takes over three seconds."""
    return tqdm(
        desc=f"Fitting {name}",
        unit=" evaluations",
        delay=3,
        leave=False,
        disable=None if shown else True,
    )


def check_optimum(name: str, optimum: Optimum, problem: Problem) -> None:
    """Refuse a fit that never began, and warn of one that did not end at an optimum."""
    if not math.isfinite(optimum.value):
        raise ModelFittingError(
            f"The objective of {name} is not finite at its start. Check the hyperparameters, "
            "starts and priors that you gave against the units of X and Y."
        )
    if optimum.ending is not Ending.CONVERGED:
        reason = optimum.ending.value.format(limit=problem.max_iterations)
        warnings.warn(
            f"The fit of {name} did not converge, so its predictions may be poor. {reason}",
            OptimizationWarning,
            stacklevel=4,
        )
    for parameter in problem.at_edge_of_prior(optimum.raw):
        warnings.warn(
            f"The fit of {name} ended with {parameter} at the edge of its prior's support, so the "
            "data would take it further. Widen the prior, or fix the value if you mean it.",
            stacklevel=4,
        )
