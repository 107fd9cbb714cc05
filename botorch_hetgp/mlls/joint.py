"""The papers' joint likelihood, kept to reproduce published results.

After Binois and Gramacy, "hetGP", sections 3.1 and 3.3. It has no default priors, and it is
unbounded: the result is where 100 iterations end.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.spatial.distance import pdist
from torch import Tensor

from botorch_hetgp.mlls.noise_terms import ConstantNoise, GivenNoise, JointNoise, Raw
from botorch_hetgp.mlls.problem import Problem
from botorch_hetgp.mlls.search import Block, Ending, Optimum
from botorch_hetgp.mlls.strategies import fit_constant, log_chi_square_bias

_ITERATIONS = 100


def _lengthscale_block(problem: Problem) -> Block:
    """Limits at which near sites correlate by 1%, and far sites by 50%."""
    sample, family = problem.sample, problem.family
    width = sample.width.cpu().numpy()
    near, far = np.quantile(pdist(sample.sites.cpu().numpy() / width), [0.05, 0.95])

    def distance_at(level: float) -> float:
        def excess(r: float) -> float:
            return float(family.factors(sample.width.new_full((1, 1, 1), r)).product()) - level

        return brentq(excess, 0, 50) / family.scale

    lower = np.log(width * max(near, 1e-6) / distance_at(0.01))
    upper = np.log(width * far / distance_at(0.5))
    return replace(
        problem.default_block("lengthscale"), start=(lower + upper) / 2, lower=lower, upper=upper
    )


def _blocks(problem: Problem, names: list[str], start: Raw) -> dict[str, Block]:
    blocks = {}
    for name in names:
        default = (
            _lengthscale_block(problem) if name == "lengthscale" else problem.default_block(name)
        )
        if name not in ("warp", "df"):
            default = replace(default, variance=math.inf)
        blocks[name] = problem.block(name, start.get(name), default)
    return blocks


def joint_names(problem: Problem) -> list[str]:
    """The hyperparameters of the noise. Its lengthscales are linked unless the user sets them."""
    lengthscale = "noise_lengthscale" if problem.settings["noise_lengthscale"] else "noise_ratio"
    return [lengthscale, "smoothing", "latent"]


def _log_likelihood(problem: Problem, raw: Raw, log_noise: Tensor) -> float:
    return float(
        problem.objective(GivenNoise(log_noise))({n: raw[n] for n in problem.signal_names})[0]
    )


def _predict_sites(problem: Problem, raw: Raw) -> Tensor:
    """The posterior mean at the sites, after a fit with constant noise."""
    sample = problem.sample
    return problem.kriging(raw, raw["noise"].exp() + sample.floor).mean(sample.sites)


def _noise_start(problem: Problem, constant: Raw) -> Raw:
    """Algorithm 1: the logs of the mean squared residuals, smoothed by a GP of their own.

    The search then starts with almost no smoothing. That makes the latents stiff, and is all that
    keeps it from the unbounded optimum in which they are constant.
    """
    sample = problem.sample
    squares = (
        sample.within_ss / sample.counts
        + (sample.means - _predict_sites(problem, constant)).square()
    )
    logs = (squares + sample.floor).log() - log_chi_square_bias(sample.counts)
    inner = problem.on_log_variances(sample.sites, logs)
    fit = fit_constant(inner).raw
    ratio = (fit["lengthscale"] - constant["lengthscale"]).min().view(1)
    return {
        "latent": _predict_sites(inner, fit),
        "smoothing": torch.full_like(ratio, math.log(1e-6)),
        "noise_ratio": ratio,
    }


def fit_joint(problem: Problem, start: Raw | None = None) -> Optimum:
    """Fit the joint likelihood. The value returned is the log likelihood of the runs alone.

    If that does not beat constant noise, the latents are made constant.
    """
    counts, signal = problem.sample.counts, problem.signal_names
    constant = problem.maximize(
        ConstantNoise(counts, None), _blocks(problem, [*signal, "noise"], {})
    )
    flat = constant.raw["noise"].expand(len(counts))
    baseline = _log_likelihood(problem, constant.raw, flat)
    if start is None:
        guesses = _noise_start(problem, constant.raw)
        start = constant.raw | problem.unless_started(guesses)
    noise = JointNoise(counts, problem.noise_mean, baseline)
    blocks = _blocks(problem, [*signal, *joint_names(problem)], start)
    raw = problem.maximize(noise, blocks, iterations=_ITERATIONS).raw
    problem.objective(noise)(raw)
    value = _log_likelihood(problem, raw, noise.log_noise)
    chosen = problem.noise_mean is not None or "fixed" in problem.settings["latent"]
    if value > baseline or chosen:
        raw["noise_outputscale"] = noise.scale.log().view(1)
    else:
        raw |= {name: constant.raw[name] for name in signal}
        raw |= {"latent": flat, "noise_outputscale": torch.full_like(flat[:1], math.log(1e-12))}
        value = baseline
    cut_short = problem.max_iterations < _ITERATIONS
    return Optimum(raw, value, Ending.OUT_OF_ITERATIONS if cut_short else Ending.CONVERGED)
