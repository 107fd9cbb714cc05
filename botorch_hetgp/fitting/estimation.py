"""From a model's options and runs to its state: start, fit, choose and check."""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

from botorch.exceptions import ModelFittingError, OptimizationWarning
from tqdm import tqdm

from botorch_hetgp.checks import check_count, name_indices
from botorch_hetgp.fitting.choice import SiteErrors, best_fit
from botorch_hetgp.fitting.lbfgs import Ending, Optimum
from botorch_hetgp.fitting.options import Options
from botorch_hetgp.fitting.problem import Fit, Problem, State
from botorch_hetgp.fitting.treatments.base import Earlier
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.runs import Runs

# A warm fit is checked against a fresh one whenever the runs have grown by this factor. Restarts
# matter most early, when they are cheap.
_RESTART_GROWTH = 1.25

# A fit shows its progress only after this many seconds, so that quick ones print nothing.
_QUIET_SECONDS = 3

# Warnings point at the caller of fit_hetgp or update_hetgp.
_CALLER = 5


class _Candidate(NamedTuple):
    optimum: Optimum
    state: State


def _state(options: Options, problem: Problem, fit: Fit, kernel: str, **counters: int) -> State:
    if options.kernel == "auto":
        counters["kernel_index"] = list(FAMILIES).index(kernel)
    return problem.state(fit) | {n: problem.runs.y.new_tensor(v) for n, v in counters.items()}


def unfitted_state(options: Options, runs: Runs) -> State:
    """The state of a model that has not been fitted."""
    kernel = next(iter(FAMILIES)) if options.kernel == "auto" else options.kernel
    problem, response = options.problem(runs, kernel), options.scale(runs)
    fit = options.treatment.unfitted(problem)
    state = _state(options, problem, fit, kernel, runs_at_fit=0, runs_at_restart=0)
    return state | ({"error_quantiles": response.law.quantiles} if response.transformed else {})


def _check(name: str, optimum: Optimum, problem: Problem) -> None:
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
            stacklevel=_CALLER,
        )
    for parameter in problem.at_edge_of_prior(optimum.raw):
        warnings.warn(
            f"The fit of {name} ended with {parameter} at the edge of its prior's support, so the "
            "data would take it further. Widen the prior, or fix the value if you mean it.",
            stacklevel=_CALLER,
        )


def fitted_state(
    name: str,
    options: Options,
    runs: Runs,
    earlier: Earlier | None,
    max_iterations: int,
    progress: bool,
) -> State:
    """The state after a fit of the model called `name`, from scratch or from an `earlier` fit."""
    if runs.variance is not None and (missing := runs.variance.isnan()).any():
        raise ValueError(
            f"A variance is given for some runs, but not for {name_indices(missing)}. "
            "To fit, give one for every run or for none."
        )
    if (
        options.response == "log"
        and runs.variance is not None
        and (wide := runs.variance > runs.y.square()).any()
    ):
        warnings.warn(
            f"The given standard deviation exceeds the response in {name_indices(wide)}, so it "
            "says little about the noise of log Y. Leave out the variances, or response='log'.",
            stacklevel=_CALLER - 1,
        )
    limit, size = check_count("max_iterations", max_iterations, 1), len(runs.y)
    restart = 0 if earlier is None else int(earlier.state["runs_at_restart"])
    fresh = size >= _RESTART_GROWTH * restart
    counters = {"runs_at_fit": size, "runs_at_restart": size if fresh else restart}
    present = options.kernel if earlier is None else options.kernel_name(earlier.state)
    style = {"unit": " evaluations", "leave": False, "disable": None if progress else True}
    candidates = []
    with tqdm(desc=f"Fitting {name}", delay=_QUIET_SECONDS, **style) as bar:
        for kernel in FAMILIES if options.kernel == "auto" and fresh else [present]:
            problem = options.problem(runs, kernel)
            problem = replace(problem, max_iterations=limit, on_evaluation=bar.update)
            for fit in options.treatment.fits(
                problem, earlier if kernel == present else None, fresh
            ):
                state = _state(options, problem, fit, kernel, **counters)
                candidates.append((fit.optimum.value, _Candidate(fit.optimum, state)))

    def errors_of(candidate: _Candidate) -> SiteErrors:
        return SiteErrors.of(options.algebra(runs, candidate.state).kriging, problem.data.counts)

    optimum, state = best_fit(candidates, errors_of)
    _check(name, optimum, problem)
    if problem.data.spread_to_floor:
        added = replace(problem.data, floor=float(state["noise_floor"])).added_ss
        noise = options.treatment.noise_function(state, FAMILIES[options.kernel_name(state)])
        state["floor_misfit"] = (added / noise(problem.data.sites)).sum()
    # Given variances are to hold as they are, so the law of the errors must not rescale them.
    response = options.scale(runs)
    if response.transformed:
        law = options.algebra(runs, state).error_law if runs.variance is None else response.law
        state["error_quantiles"] = law.quantiles
    return state
