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

from botorch_hetgp.fitting.components.base import Declared, State
from botorch_hetgp.fitting.components.covariance import NoiseProcess
from botorch_hetgp.fitting.hyperparameters import Raw
from botorch_hetgp.fitting.lbfgs import Ending, Optimum, Variable
from botorch_hetgp.fitting.noise_models.base import NOISE_SMOOTHNESS, Earlier, ProcessTreatment
from botorch_hetgp.fitting.noise_models.smoother import Smoother
from botorch_hetgp.fitting.problem import Fit, Problem
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.fitting.starts import fit_constant, log_chi_square_bias
from botorch_hetgp.fitting.terms import Backward, ConstantTerm, GivenTerm, NoiseTerm, TermShare
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kriging.density import log_density
from botorch_hetgp.kriging.noise import ProcessNoise

# These follow the paper: its iterations, and its limits on a lengthscale, at which near sites (the
# 5% quantile of the distances) correlate by 1% and far ones (95%) by 50%.
_ITERATIONS = 100
_QUANTILES, _NEAR_CORRELATION, _FAR_CORRELATION = (0.05, 0.95), 0.01, 0.5

# The search starts with almost no smoothing. That makes the latents stiff, and is all that keeps it
# from the unbounded optimum in which they are constant.
_FIRST_SMOOTHING = 1e-6

# Stands in for zero where a log is taken: the scale of constant latents, or a distance.
_LEAST_SCALE, _LEAST_DISTANCE = 1e-12, 1e-6


def _ratio(data: SiteData) -> Variable:
    return Variable(np.log([NOISE_SMOOTHNESS]), data.step, 0.0, math.log(100))


def _smoothing(data: SiteData) -> Variable:
    return Variable(np.zeros(1), data.step, math.log(1e-8), 0.0)


# A search has the first in place of `noise_lengthscale`, which is so many times `lengthscale`.
_RATIO, _SMOOTHING = Declared("noise_ratio", _ratio), Declared("smoothing", _smoothing, shown=False)


class JointTerm(NoiseTerm):
    """The log density of Δ under B = C_g + g/a, with its scale profiled out: (D13).

    While the likelihood is below `baseline`, that of constant noise, the term may not reward.

    Attributes:
        log_noise: h at the last evaluation.
        scale: The profiled scale at the last evaluation.
    """

    log_noise: Tensor
    scale: Tensor

    def __init__(self, counts: Tensor, mean: float | None, baseline: float) -> None:
        self._counts, self._mean, self._baseline = counts, mean, baseline

    def process(self, raw: Raw) -> NoiseProcess:
        self._linked = _RATIO.name in raw
        own = raw["lengthscale"] + raw[_RATIO.name] if self._linked else raw["noise_lengthscale"]
        return own, torch.zeros_like(raw["outputscale"])

    def add_lengthscale_gradient(self, gradients: Raw, by_lengthscale: Tensor) -> None:
        if not self._linked:
            return super().add_lengthscale_gradient(gradients, by_lengthscale)
        gradients[_RATIO.name] = by_lengthscale.sum(0, keepdim=True)
        gradients["lengthscale"] = gradients["lengthscale"] + by_lengthscale

    def __call__(self, raw: Raw, covariance: Tensor | None) -> tuple[Tensor, Backward]:
        assert covariance is not None
        nugget, n = raw["smoothing"].exp() / self._counts, len(self._counts)
        smoother = Smoother(covariance, raw["latent"], nugget, self._mean)
        B = smoother.B

        def backward(log_likelihood: Tensor, gradient: Tensor) -> TermShare:
            scale = (B.misfit / n).clamp_min(_LEAST_SCALE)
            self.log_noise, self.scale = smoother.log_noise, scale
            penalty = log_density(B.misfit / scale, B.log_det + n * scale.log(), n, None)
            counted = (log_likelihood >= self._baseline) | (penalty < 0)
            by_latent, by_B = smoother.backward(
                gradient, -nugget * gradient, counted * B.weights / scale, float(counted)
            )
            by_nugget = by_B.diagonal() - gradient * B.weights
            gradients = {"latent": by_latent, "smoothing": by_nugget.dot(nugget).view(1)}
            return TermShare(counted * penalty, gradients, by_B)

        return smoother.log_noise, backward


def _lengthscale_variable(problem: Problem) -> Variable:
    data, family = problem.data, problem.family
    width = data.width.cpu().numpy()
    near, far = np.quantile(
        pdist(data.kinds.linearize(data.sites).cpu().numpy() / width), _QUANTILES
    )

    def distance_at(correlation: float) -> float:
        def excess(r: float) -> float:
            return float(family.factors(data.width.new_full((1, 1, 1), r)).product()) - correlation

        return brentq(excess, 0, 50) / family.scale

    lower = np.log(width * max(near, _LEAST_DISTANCE) / distance_at(_NEAR_CORRELATION))
    upper = np.log(width * far / distance_at(_FAR_CORRELATION))
    return replace(
        problem.default_variable("lengthscale"), start=(lower + upper) / 2, lower=lower, upper=upper
    )


def _variables(problem: Problem, names: list[str], start: Raw) -> dict[str, Variable]:
    variables = {}
    for name in names:
        default = (
            _lengthscale_variable(problem)
            if name == "lengthscale"
            else problem.default_variable(name)
        )
        if name not in ("warp", "df"):
            default = replace(default, variance=math.inf)
        variables[name] = problem.variable(name, start.get(name), default)
    return variables


def with_ratio(problem: Problem) -> Problem:
    """`problem` with the hyperparameters that only a joint search has."""
    return replace(problem, of_noise=[*JointNoise.declared, _RATIO])


def joint_names(problem: Problem) -> list[str]:
    """The hyperparameters of the noise. Its lengthscales are linked unless the user sets them."""
    lengthscale = "noise_lengthscale" if problem.specs["noise_lengthscale"] else "noise_ratio"
    return [lengthscale, "smoothing", "latent"]


def _log_likelihood(problem: Problem, raw: Raw, log_noise: Tensor) -> float:
    return float(
        problem.objective(GivenTerm(log_noise))({n: raw[n] for n in problem.signal_names})[0]
    )


def _predict_sites(problem: Problem, raw: Raw) -> Tensor:
    """The posterior mean at the sites, after a fit with constant noise."""
    data = problem.data
    state = problem.state(Fit(Optimum(raw, 0.0)))
    return problem.kriging(state, state["noise"] + data.floor).mean(data.sites)


def _noise_start(problem: Problem, mean: float | None, constant: Raw) -> Raw:
    """Algorithm 1: the logs of the mean squared residuals, smoothed by a GP of their own."""
    data = problem.data
    squares = (
        data.within_ss / data.counts + (data.means - _predict_sites(problem, constant)).square()
    )
    logs = (squares + data.floor).log() - log_chi_square_bias(data.counts)
    inner = problem.on_log_variances(data.sites, logs, mean)
    fit = fit_constant(inner).raw
    ratio = (fit["lengthscale"] - constant["lengthscale"]).min().view(1)
    return {
        "latent": _predict_sites(inner, fit),
        "smoothing": torch.full_like(ratio, math.log(_FIRST_SMOOTHING)),
        "noise_ratio": ratio,
    }


def _fit_joint(problem: Problem, mean: float | None, start: Raw | None) -> Optimum:
    """Fit the joint likelihood. The value returned is the log likelihood of the runs alone.

    If that does not beat constant noise, the latents are made constant.
    """
    counts, signal = problem.data.counts, problem.signal_names
    constant = problem.maximize(
        ConstantTerm(counts, None), _variables(problem, [*signal, "noise"], {})
    )
    flat = constant.raw["noise"].expand(len(counts))
    baseline = _log_likelihood(problem, constant.raw, flat)
    if start is None:
        guesses = _noise_start(problem, mean, constant.raw)
        start = constant.raw | problem.unless_started(guesses)
    noise = JointTerm(counts, mean, baseline)
    variables = _variables(problem, [*signal, *joint_names(problem)], start)
    raw = problem.maximize(noise, variables, iterations=_ITERATIONS).raw
    problem.objective(noise)(raw)
    value = _log_likelihood(problem, raw, noise.log_noise)
    chosen = mean is not None or "fixed" in problem.specs["latent"]
    if value > baseline or chosen:
        raw["noise_outputscale"] = noise.scale.log().view(1)
    else:
        raw |= {name: constant.raw[name] for name in signal}
        raw |= {
            "latent": flat,
            "noise_outputscale": torch.full_like(flat[:1], math.log(_LEAST_SCALE)),
        }
        value = baseline
    cut_short = problem.max_iterations < _ITERATIONS
    return Optimum(raw, value, Ending.OUT_OF_ITERATIONS if cut_short else Ending.CONVERGED)


class JointNoise(ProcessTreatment):
    """The log noise is smoothed from latents that are fitted with the hyperparameters."""

    declared = (*ProcessTreatment.declared, _SMOOTHING)
    learns_noise = False  # Its floor stays low, so that published results are reproduced.
    trains = False

    def _as_fit(self, problem: Problem, optimum: Optimum) -> Fit:
        raw, data = dict(optimum.raw), problem.data
        if "noise_ratio" in raw:
            raw["noise_lengthscale"] = raw["lengthscale"] + raw.pop("noise_ratio")
        nugget = (raw["smoothing"] + raw["noise_outputscale"]).exp() / data.counts
        return Fit(optimum._replace(raw=raw), {"noise_sites": data.sites, "noise_nugget": nugget})

    def unfitted(self, problem: Problem) -> Fit:
        names = [*problem.signal_names, *joint_names(problem), "noise_outputscale"]
        return self._as_fit(problem, with_ratio(problem).unsearched(names))

    def fit(self, problem: Problem, earlier: Earlier | None) -> Fit:
        spec, sites, start = problem.specs["latent"], problem.data.sites, None
        lists = [v for v in (spec | spec.get("prior", {})).values() if isinstance(v, list)]
        if any(len(values) not in (1, len(sites)) for values in lists):
            raise ValueError(
                "latent was given for the first sites only, so this model cannot be refitted on "
                "other sites. Pass refit=False, or build a new model."
            )
        if earlier is not None:
            raw = earlier.raw
            ratio = (raw["noise_lengthscale"] - raw["lengthscale"]).mean(0, keepdim=True)
            start = raw | {"latent": earlier.log_noise(sites), "noise_ratio": ratio}
        return self._as_fit(problem, _fit_joint(with_ratio(problem), self.noise_mean, start))

    def noise_function(self, state: State, family: Family) -> ProcessNoise:
        process = self.process(state, family, warped=True)
        return ProcessNoise(process, state["noise_floor"], plug_in=True)
