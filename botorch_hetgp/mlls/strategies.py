"""Where the searches start, for constant, given and latent noise."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_hetgp.mlls.noise_terms import ConstantNoise, GivenNoise, LaplaceNoise, Raw
from botorch_hetgp.mlls.objective import floored
from botorch_hetgp.mlls.problem import TOLERANCE, Problem
from botorch_hetgp.mlls.search import Optimum

LATENT_NAMES = ("noise_lengthscale", "noise_outputscale", "latent")


def fit_constant(problem: Problem, start: Raw | None = None, *, rough: bool = False) -> Optimum:
    """Fit one noise level. A `rough` fit only serves to start another."""
    blocks = problem.blocks([*problem.signal_names, "noise"], start)
    noise = ConstantNoise(problem.sample.counts)
    if rough:
        return problem.maximize(noise, blocks, iterations=15, tolerance=1.0)
    return problem.maximize(noise, blocks)


def fit_given(problem: Problem, log_noise: Tensor, start: Raw | None = None) -> Optimum:
    """Fit the mean process under known noise."""
    return problem.maximize(GivenNoise(log_noise), problem.blocks(problem.signal_names, start))


def _squared_errors(problem: Problem, raw: Raw, log_noise: Tensor) -> Tensor:
    """Each site's expected mean of (y - f)², as a multiple of its noise variance.

    The gradient of the likelihood in h is a/2 times this, less one.
    """
    signal = problem.start(problem.signal_names, raw)
    _, gradients = problem.objective(GivenNoise(log_noise))(signal)
    return (1 + 2 * gradients["log_noise"] / problem.sample.counts).clamp_min(1e-8)


def residual_latents(problem: Problem, constant: Raw) -> Tensor:
    """The log of each site's mean squared residual under constant noise, less its bias."""
    counts = problem.sample.counts
    log_noise = constant["noise"].expand(len(counts))
    bias = (counts / 2).digamma() - (counts / 2).log()
    return log_noise + _squared_errors(problem, constant, log_noise).log() - bias


def fit_latent(problem: Problem) -> Optimum:
    """Fit the Laplace objective from scratch."""
    constant = fit_constant(problem, rough=True).raw
    start = dict(constant)
    for name, value in [
        ("noise_lengthscale", constant["lengthscale"] + math.log(2)),
        ("latent", residual_latents(problem, constant)),
    ]:
        if "start" not in problem.settings.get(name, {}):
            start[name] = value
    noise = LaplaceNoise(problem.sample.counts, problem.noise_mean)
    return problem.maximize(noise, problem.blocks([*problem.signal_names, *LATENT_NAMES], start))


def refit_latent(problem: Problem, start: Raw, log_noise: Tensor) -> Optimum:
    """Fit the Laplace objective from an earlier fit, whose log noise at the sites is given.

    At an optimum, Δ is one Fisher scoring step from h. Taking that step with the new data leaves
    the latents of undisturbed sites where they were.
    """
    step = _squared_errors(problem, start, log_noise) - 1
    start = start | {"latent": log_noise + step.clamp_max(10)}
    noise = LaplaceNoise(problem.sample.counts, problem.noise_mean)
    blocks = problem.blocks([*problem.signal_names, *LATENT_NAMES], start)
    return problem.maximize(noise, blocks, tolerance=10 * TOLERANCE)
