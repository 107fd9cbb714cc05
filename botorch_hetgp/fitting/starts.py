"""Where the searches start, for constant and for given noise."""

import math

from torch import Tensor

from botorch_hetgp.fitting.hyperparameters import Raw
from botorch_hetgp.fitting.lbfgs import Optimum
from botorch_hetgp.fitting.problem import Problem
from botorch_hetgp.fitting.terms import ConstantTerm, GivenTerm, NoiseTerm

# Up to this many sites, a second start costs little and the objective often has two optima.
_FEW_SITES = 300

# A rough search only has to show which optimum it is heading for.
_ROUGH_ITERATIONS, _ROUGH_TOLERANCE = 15, 1.0

# The second start is this many times shorter: enough to follow what the first smooths away.
_SHORTER = 5

# Two rough fits both deserve a full search if a lengthscale differs by this factor, and their log
# densities by less than this, which varying noise can make up.
_APART, _WITHIN_REACH = 2, 10

# A fit's predictions settle well before its objective does.
_PREDICTION_TOLERANCE = 0.1


def _rough_fits(problem: Problem, noise: NoiseTerm, names: list[str]) -> list[Raw]:
    """Short searches from two lengthscales: the distinct ones that deserve a full search.

    From a long lengthscale, a search can take a quickly varying signal for noise.
    """

    def search(start: Raw | None) -> Optimum:
        return problem.maximize(
            noise,
            problem.blocks(names, start),
            iterations=_ROUGH_ITERATIONS,
            tolerance=_ROUGH_TOLERANCE,
        )

    first = search(None)
    mostly_noise = "noise" in first.raw and float(first.raw["noise"]) > problem.log_variance - 1
    chosen = problem.specs["lengthscale"].keys() & {"fixed", "start"}
    if chosen or not (len(problem.data.sites) <= _FEW_SITES or mostly_noise):
        return [first.raw]
    short = problem.start(["lengthscale"])["lengthscale"] - math.log(_SHORTER)
    best, other = sorted([first, search({"lengthscale": short})], key=lambda fit: -fit.value)
    apart = (best.raw["lengthscale"] - other.raw["lengthscale"]).abs().max() > math.log(_APART)
    return (
        [best.raw, other.raw] if apart and best.value - other.value < _WITHIN_REACH else [best.raw]
    )


def _fit_signal(problem: Problem, noise: NoiseTerm, names: list[str], start: Raw | None) -> Optimum:
    starts = _rough_fits(problem, noise, names) if start is None else [start]
    optima = [problem.maximize(noise, problem.blocks(names, raw)) for raw in starts]
    return max(optima, key=lambda optimum: optimum.value)


def _constant_noise(problem: Problem) -> tuple[NoiseTerm, list[str]]:
    log_variance = None if "prior" in problem.specs.get("noise", {}) else problem.log_variance
    return ConstantTerm(problem.data.counts, log_variance), [*problem.signal_names, "noise"]


def fit_constant(problem: Problem, start: Raw | None = None) -> Optimum:
    """Fit one noise variance."""
    return _fit_signal(problem, *_constant_noise(problem), start)


def rough_constant_fits(problem: Problem) -> list[Raw]:
    """The distinct ends of short searches with one noise variance, best first."""
    return _rough_fits(problem, *_constant_noise(problem))


def refine_constant(problem: Problem, rough: Raw) -> Optimum:
    """Go on from a rough fit until its predictions have settled."""
    noise, names = _constant_noise(problem)
    return problem.maximize(noise, problem.blocks(names, rough), tolerance=_PREDICTION_TOLERANCE)


def fit_given(problem: Problem, log_noise: Tensor, start: Raw | None = None) -> Optimum:
    """Fit the mean process under known noise."""
    return _fit_signal(problem, GivenTerm(log_noise), problem.signal_names, start)


def log_chi_square_bias(dof: Tensor) -> Tensor:
    """The mean of the log of a χ² variable over its degrees of freedom."""
    return (dof / 2).digamma() - (dof / 2).log()
