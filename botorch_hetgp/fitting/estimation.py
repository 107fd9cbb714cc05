"""From a model's options and runs to its state: propose candidates, choose one, and check it."""

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

from botorch.exceptions import ModelFittingError, OptimizationWarning
from tqdm import tqdm

from botorch_hetgp.alerts import QUIET_SECONDS, warn
from botorch_hetgp.checks import check_count
from botorch_hetgp.fitting.approximation import MAX_LATER_RUNS
from botorch_hetgp.fitting.choice import SiteErrors, best_fit
from botorch_hetgp.fitting.components.base import State
from botorch_hetgp.fitting.deviation import deviating_fit
from botorch_hetgp.fitting.large import spread_fit, subset
from botorch_hetgp.fitting.lbfgs import Ending, Optimum
from botorch_hetgp.fitting.noise_models.base import Earlier
from botorch_hetgp.fitting.options import Options
from botorch_hetgp.fitting.problem import Fit, Problem
from botorch_hetgp.fitting.variances import check_variances
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.runs import Runs

# A warm fit is checked against a fresh one whenever the runs have grown by this factor. Restarts
# matter most early, when they are cheap.
_RESTART_GROWTH = 1.25

# An approximate fit only conditions on new runs until they reach this share of its own.
_SETTLED_SHARE = 0.02

# Beyond this many sites, a fit from scratch starts with about half as many. A search on all sites
# then ends at this gain in log density for each, which is about what it adds to a score.
_DIRECT_SITES, _FIRST_SITES, _ENOUGH_PER_SITE = 700, 350, 0.01


class Fitted(NamedTuple):
    """The state after a fit, and the posterior if the fit has already made it."""

    state: State
    algebra: Algebra | None


class _Candidate(NamedTuple):
    fit: Fit
    state: State
    problem: Problem


def _state(options: Options, problem: Problem, fit: Fit, kernel: str, **counters: int) -> State:
    if options.kernel == "auto":
        counters["kernel_index"] = list(FAMILIES).index(kernel)
    return problem.state(fit) | {n: problem.runs.y.new_tensor(v) for n, v in counters.items()}


def unfitted_state(options: Options, runs: Runs) -> State:
    """The state of a model that has not been fitted."""
    kernel = next(iter(FAMILIES)) if options.kernel == "auto" else options.kernel
    sample = subset(options, runs) if options.approximates(runs) else runs
    problem, response = options.problem(sample, kernel), options.scale(runs)
    fit = options.noise_model.unfitted(problem)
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
        warn(
            f"The fit of {name} did not converge, so its predictions may be poor. {reason}",
            OptimizationWarning,
        )
    for parameter in problem.at_edge_of_prior(optimum.raw):
        warn(
            f"The fit of {name} ended with {parameter} at the edge of its prior's support, so the "
            "data would take it further. Widen the prior, or fix the value if you mean it."
        )


def _bar(description: str, progress: bool, **style: Any) -> tqdm:
    return tqdm(
        desc=description,
        delay=QUIET_SECONDS,
        leave=False,
        disable=None if progress else True,
        **style,
    )


def _searched_state(
    name: str,
    options: Options,
    runs: Runs,
    earlier: Earlier | None,
    fresh: bool,
    limit: int,
    progress: bool,
    enough: float | None = None,
    *,
    final: bool = False,
) -> State:
    """The best of the exact fits: from scratch if `fresh`, and from any `earlier` one.

    Only a `final` fit, which is not to a subset, may give its blocks a smooth deviation.
    """
    present = options.kernel if earlier is None else options.kernel_name(earlier.state)
    candidates = []
    with _bar(f"Fitting {name}", progress, unit=" evaluations") as bar:
        for kernel in FAMILIES if options.kernel == "auto" and fresh else [present]:
            problem = options.problem(runs, kernel)
            problem = replace(
                problem, max_iterations=limit, enough=enough, on_evaluation=bar.update
            )
            for fit in options.noise_model.fits(
                problem, earlier if kernel == present else None, fresh
            ):
                state = _state(
                    options, problem, fit, kernel, runs_at_fit=len(runs.y), runs_at_restart=0
                )
                candidates.append((fit.optimum.value, _Candidate(fit, state, problem)))

    def errors_of(candidate: _Candidate) -> SiteErrors:
        return candidate.fit.errors or SiteErrors.of(
            options.algebra(runs, candidate.state).kriging, problem.data.counts
        )

    fit, state, problem = best_fit(candidates, errors_of)
    sound = final and math.isfinite(fit.optimum.value)
    if sound and (smooth := deviating_fit(options.noise_model, problem, fit, state)):
        fit, problem = smooth
        state |= problem.state(fit)
    _check(name, fit.optimum, problem)
    state = options.noise_model.checked(problem, state, earlier)
    if problem.data.spread_to_floor:
        added = replace(problem.data, floor=float(state["noise_floor"])).added_ss
        noise = options.noise_model.noise_function(state, FAMILIES[options.kernel_name(state)])
        state["floor_misfit"] = (added / noise(problem.data.sites)).sum()
    return state


def _first_fit(
    name: str, options: Options, runs: Runs, limit: int, progress: bool
) -> tuple[Earlier | None, float | None]:
    """For many sites, a fit to some of them to start from, and the gain that then suffices."""
    n, usual = len(runs.replicates.sites), options.noise_model.scales and not options.modules
    if n <= _DIRECT_SITES or options.inducing is False or not usual:
        return None, None
    some = subset(options, runs, _FIRST_SITES)
    state = _searched_state(name, options, some, None, True, limit, progress)
    if "baseline_error" in state:  # That of fewer sites would only show that it has changed.
        state["baseline_error"] = state["baseline_error"] * math.nan
    noise = options.noise_model.noise_function(state, FAMILIES[options.kernel_name(state)])
    return Earlier.of(options.declared, state, noise), _ENOUGH_PER_SITE * n


def _spread_state(name: str, options: Options, runs: Runs, state: State, progress: bool) -> Fitted:
    """`spread_fit`, with a bar that fills once in each pass."""
    with _bar(
        f"Fitting {name}, pass 1", progress, unit=" sites", total=len(runs.replicates.sites)
    ) as bar:
        passes = itertools.count(2)

        def advance(sites: int) -> None:
            if bar.n >= bar.total and not bar.disable:
                bar.n = bar.last_print_n = 0
                bar.set_description(f"Fitting {name}, pass {next(passes)}", refresh=False)
            bar.update(sites)

        return Fitted(*spread_fit(options, runs, state, advance))


def is_settled(state: State, size: int) -> bool:
    """Whether an approximate fit has so many runs that a refit to `size` would change nothing."""
    fitted = int(state["runs_at_fit"])
    return "inducing_sites" in state and 0 < size - fitted <= min(
        MAX_LATER_RUNS, _SETTLED_SHARE * fitted
    )


def fit_state(
    name: str,
    options: Options,
    runs: Runs,
    earlier: Earlier | None,
    max_iterations: int,
    progress: bool,
) -> Fitted:
    """Fit the model called `name`, from scratch or from an `earlier` fit."""
    check_variances(options, runs)
    limit, size = check_count("max_iterations", max_iterations, 1), len(runs.y)
    restart = 0 if earlier is None else int(earlier.state["runs_at_restart"])
    fresh = size >= _RESTART_GROWTH * restart
    counts = {"runs_at_fit": size, "runs_at_restart": size if fresh else restart}
    counters = {key: runs.y.new_tensor(count) for key, count in counts.items()}
    if not options.approximates(runs):
        enough, algebra = None, None
        if earlier is None:
            earlier, enough = _first_fit(name, options, runs, limit, progress)
        fresh &= enough is None
        state = _searched_state(
            name, options, runs, earlier, fresh, limit, progress, enough, final=True
        )
        state |= counters
    else:
        # A subset of a few more runs would say no more of the hyperparameters than the last did.
        if earlier is None or fresh:
            state = _searched_state(
                name, options, subset(options, runs), None, True, limit, progress
            )
        else:
            state = earlier.state
        state, algebra = _spread_state(name, options, runs, state | counters, progress)
    # Given variances are to hold as they are, so the law of the errors must not rescale them.
    response = options.scale(runs)
    if response.transformed:
        law = (
            (algebra or options.algebra(runs, state)).error_law
            if runs.variance is None
            else response.law
        )
        state["error_quantiles"] = law.quantiles
    return Fitted(state, algebra and replace(algebra, response=options.scale(runs, state)))
