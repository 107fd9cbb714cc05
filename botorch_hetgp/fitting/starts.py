"""Where the searches start, for constant and for given noise."""

import math

from torch import Tensor

from botorch_hetgp.fitting.choice import CLEARLY, worth_searching
from botorch_hetgp.fitting.hyperparameters import Raw
from botorch_hetgp.fitting.lbfgs import Optimum
from botorch_hetgp.fitting.problem import Problem
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.fitting.terms import ConstantTerm, GivenTerm, NoisePrior, NoiseTerm

# A rough search only has to show which optimum it is heading for.
_ROUGH_ITERATIONS, _ROUGH_TOLERANCE = 20, 0.5


def _fits_the_replicates(fit: Optimum, data: SiteData) -> bool:
    """Whether a fit's noise is that which many replicates show, so that it holds no signal."""
    pooled = data.pooled_variance
    if pooled is None or "noise" not in fit.raw or data.counts.median() < 2:
        return False
    return math.isfinite(fit.value) and float(fit.raw["noise"].exp()) < CLEARLY * pooled


def _rough_fits(problem: Problem, noise: NoiseTerm, names: list[str]) -> list[Optimum]:
    """Short searches from the covariance's starts: the distinct ones that deserve a full search."""

    def search(start: Raw | None) -> Optimum:
        return problem.maximize(
            noise,
            problem.variables(names, start),
            iterations=_ROUGH_ITERATIONS,
            tolerance=_ROUGH_TOLERANCE,
        )

    first = search(None)
    covariance, data = problem.signal.covariance, problem.data
    mostly_noise = "noise" in first.raw and float(first.raw["noise"]) > data.log_variance - 1
    # A user's kernel can have other optima for other reasons, such as a period.
    if not (mostly_noise or covariance.is_users) and _fits_the_replicates(first, data):
        return [first]
    others = [search(start) for start in covariance.other_starts(data, problem.specs, mostly_noise)]
    return worth_searching([first, *others], covariance.shape)


def fit_with(problem: Problem, noise: NoiseTerm, names: list[str], start: Raw | None) -> Optimum:
    """Search over `names` under this noise term, from `start` or else from rough fits."""
    starts = [fit.raw for fit in _rough_fits(problem, noise, names)] if start is None else [start]
    optima = [problem.maximize(noise, problem.variables(names, raw)) for raw in starts]
    return max(optima, key=lambda optimum: optimum.value)


def constant_term(problem: Problem) -> NoiseTerm:
    """That of one noise variance, with the default prior unless the user has had a say."""
    chosen = problem.specs.get("noise", {}).keys() & {"prior", "fixed"}
    plain = chosen or problem.signal.covariance.is_users
    return ConstantTerm(problem.data.counts, None if plain else NoisePrior.of(problem.data))


def _constant_noise(problem: Problem) -> tuple[NoiseTerm, list[str]]:
    return constant_term(problem), [*problem.signal_names, "noise"]


def fit_constant(problem: Problem, start: Raw | None = None) -> Optimum:
    """Fit one noise variance."""
    return fit_with(problem, *_constant_noise(problem), start)


def rough_constant_fits(problem: Problem) -> list[Optimum]:
    """The distinct ends of short searches with one noise variance, best first."""
    return _rough_fits(problem, *_constant_noise(problem))


def fit_given(problem: Problem, log_noise: Tensor, start: Raw | None = None) -> Optimum:
    """Fit the mean process under known noise."""
    return fit_with(problem, GivenTerm(log_noise), problem.signal_names, start)


def log_chi_square_bias(dof: Tensor) -> Tensor:
    """The mean of the log of a χ² variable over its degrees of freedom."""
    return (dof / 2).digamma() - (dof / 2).log()
