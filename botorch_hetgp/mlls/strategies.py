"""Where the searches start, for constant, given and latent noise."""

import math
from collections.abc import Iterable

from torch import Tensor

from botorch_hetgp.mlls.noise_terms import ConstantNoise, GivenNoise, LaplaceNoise, NoiseTerm, Raw
from botorch_hetgp.mlls.problem import TOLERANCE, Problem
from botorch_hetgp.mlls.search import Optimum

LATENT_NAMES = ("noise_lengthscale", "noise_outputscale", "latent")

# Up to this many sites, a second start costs little and the objective often has two optima.
_FEW_SITES = 300


def _best(optima: Iterable[Optimum]) -> Optimum:
    return max(optima, key=lambda optimum: optimum.value)


def _rough_fits(problem: Problem, noise: NoiseTerm, names: list[str]) -> list[Raw]:
    """Short searches from two lengthscales: the distinct ones that deserve a full search.

    From a long lengthscale, a search can take a quickly varying signal for noise.
    """

    def search(start: Raw | None) -> Optimum:
        return problem.maximize(noise, problem.blocks(names, start), iterations=15, tolerance=1.0)

    first = search(None)
    mostly_noise = "noise" in first.raw and float(first.raw["noise"]) > problem.level - 1
    chosen = problem.settings["lengthscale"].keys() & {"fixed", "start"}
    if chosen or not (len(problem.sample.sites) <= _FEW_SITES or mostly_noise):
        return [first.raw]
    short = problem.start(["lengthscale"])["lengthscale"] - math.log(5)
    best, other = sorted([first, search({"lengthscale": short})], key=lambda fit: -fit.value)
    apart = (best.raw["lengthscale"] - other.raw["lengthscale"]).abs().max() > math.log(2)
    return [best.raw, other.raw] if apart and best.value - other.value < 10 else [best.raw]


def _fit_signal(problem: Problem, noise: NoiseTerm, names: list[str], start: Raw | None) -> Optimum:
    starts = _rough_fits(problem, noise, names) if start is None else [start]
    return _best(problem.maximize(noise, problem.blocks(names, raw)) for raw in starts)


def _constant_noise(problem: Problem) -> tuple[NoiseTerm, list[str]]:
    level = None if "prior" in problem.settings.get("noise", {}) else problem.level
    return ConstantNoise(problem.sample.counts, level), [*problem.signal_names, "noise"]


def fit_constant(problem: Problem, start: Raw | None = None) -> Optimum:
    """Fit one noise level."""
    return _fit_signal(problem, *_constant_noise(problem), start)


def rough_constant_fits(problem: Problem) -> list[Raw]:
    """The distinct ends of short searches with one noise level, best first."""
    return _rough_fits(problem, *_constant_noise(problem))


def refine_constant(problem: Problem, rough: Raw) -> Optimum:
    """Go on from a rough fit until its predictions have settled, which is well before it has."""
    noise, names = _constant_noise(problem)
    return problem.maximize(noise, problem.blocks(names, rough), tolerance=0.1)


def fit_given(problem: Problem, log_noise: Tensor, start: Raw | None = None) -> Optimum:
    """Fit the mean process under known noise."""
    return _fit_signal(problem, GivenNoise(log_noise), problem.signal_names, start)


def _squared_errors(problem: Problem, raw: Raw, log_noise: Tensor) -> Tensor:
    """Each site's expected mean of (y - f)², as a multiple of its noise variance.

    The gradient of the likelihood in h is a/2 times this, less one.
    """
    signal = {name: raw[name] for name in problem.signal_names}
    _, gradients = problem.objective(GivenNoise(log_noise))(signal)
    return (1 + 2 * gradients["log_noise"] / problem.sample.counts).clamp_min(1e-8)


def log_chi_square_bias(dof: Tensor) -> Tensor:
    """The mean of the log of a χ² variable over its degrees of freedom."""
    return (dof / 2).digamma() - (dof / 2).log()


def _residual_latents(problem: Problem, constant: Raw) -> Tensor:
    """The log of each site's mean squared residual under constant noise, less its bias."""
    counts = problem.sample.counts
    log_noise = constant["noise"].expand(len(counts))
    return (
        log_noise
        + _squared_errors(problem, constant, log_noise).log()
        - log_chi_square_bias(counts)
    )


def _search_latent(problem: Problem, start: Raw, tolerance: float = TOLERANCE) -> Optimum:
    noise = LaplaceNoise(problem.sample.counts, problem.level, problem.noise_mean)
    blocks = problem.blocks([*problem.signal_names, *LATENT_NAMES], start)
    return problem.maximize(noise, blocks, tolerance=tolerance)


def fit_latent(problem: Problem, constant: Raw) -> Optimum:
    """Fit the Laplace objective, starting from a fit with constant noise."""
    guesses = {
        "noise_lengthscale": constant["lengthscale"] + math.log(2),
        "latent": _residual_latents(problem, constant),
    }
    return _search_latent(problem, constant | problem.unless_started(guesses))


def refit_latent(problem: Problem, start: Raw, log_noise: Tensor) -> Optimum:
    """Fit the Laplace objective from an earlier fit, whose log noise at the sites is given.

    At an optimum, Δ is one Fisher scoring step from h. Taking that step with the new data leaves
    the latents of undisturbed sites where they were. The tolerance can be loose, since the next
    update goes on from this one.
    """
    step = _squared_errors(problem, start, log_noise) - 1
    return _search_latent(
        problem, start | {"latent": log_noise + step.clamp_max(10)}, 10 * TOLERANCE
    )
