"""The Laplace objective for a latent log noise, and the searches over it."""

import math

import torch
from torch import Tensor

from botorch_hetgp.fitting.components.covariance import NoiseProcess
from botorch_hetgp.fitting.hyperparameters import Raw
from botorch_hetgp.fitting.lbfgs import Optimum
from botorch_hetgp.fitting.noise_models.base import NOISE_SMOOTHNESS
from botorch_hetgp.fitting.noise_models.smoother import Smoother
from botorch_hetgp.fitting.problem import Problem
from botorch_hetgp.fitting.starts import log_chi_square_bias
from botorch_hetgp.fitting.terms import Backward, GivenTerm, NoisePrior, NoiseTerm, TermShare

# There is a latent for each site, and the last few hundredths of log density change no prediction.
_TOLERANCE = 0.03

# A scoring step is linear in a squared error, so one wild run would overshoot its log by far.
_LONGEST_STEP = 10

# A squared error can round to zero or below, which has no log.
_LEAST_ERROR = 1e-8


class LaplaceTerm(NoiseTerm):
    """The latent GP, integrated out by Laplace's method with the Fisher information a/2.

    With s = 2/a, the term is -½ αᵀ K_g α - ½ log |B|: (D11).
    """

    def __init__(self, counts: Tensor, prior: NoisePrior, mean: float | None) -> None:
        self._nugget, self._prior, self._mean = 2 / counts, prior, mean

    def process(self, raw: Raw) -> NoiseProcess:
        return raw["noise_lengthscale"], raw["noise_outputscale"]

    def __call__(self, raw: Raw, covariance: Tensor | None) -> tuple[Tensor, Backward]:
        assert covariance is not None
        smoother = Smoother(covariance, raw["latent"], self._nugget, self._mean)
        B = smoother.B

        def backward(log_likelihood: Tensor, by_log_noise: Tensor) -> TermShare:
            prior, by_prior = self._prior(smoother.log_noise)
            by_log_noise = by_log_noise + by_prior
            roughness = B.misfit - smoother.residual.dot(B.weights)
            by_weights = torch.addcmul(smoother.residual, self._nugget, by_log_noise, value=-1)
            by_latent, by_B = smoother.backward(by_log_noise, by_weights, B.weights)
            by_scale = (  # (D12)
                (B.misfit - len(by_latent)) / 2
                - by_weights.dot(B.weights)
                - by_B.diagonal().dot(self._nugget)
            )
            gradients = {"latent": by_latent, "noise_outputscale": by_scale.view(1)}
            return TermShare(prior.sub_(roughness + B.log_det, alpha=0.5), gradients, by_B)

        return smoother.log_noise, backward


def _squared_errors(problem: Problem, raw: Raw, log_noise: Tensor) -> Tensor:
    """Each site's expected mean of (y - f)², as a multiple of its noise variance: (D14)."""
    signal = {name: raw[name] for name in problem.signal_names}
    _, gradients = problem.objective(GivenTerm(log_noise))(signal)
    return (1 + 2 * gradients["log_noise"] / problem.data.counts).clamp_min(_LEAST_ERROR)


def _search(problem: Problem, mean: float | None, start: Raw) -> Optimum:
    term = LaplaceTerm(problem.data.counts, NoisePrior.of(problem.data), mean)
    variables = problem.variables(problem.names, start)
    return problem.maximize(term, variables, tolerance=_TOLERANCE)


def fit_latent(problem: Problem, mean: float | None, constant: Raw) -> Optimum:
    """Search from a fit with constant noise, and from the logs of its squared residuals."""
    counts = problem.data.counts
    log_noise = constant["noise"].expand(len(counts))
    errors = _squared_errors(problem, constant, log_noise)
    guesses = {"latent": log_noise + errors.log() - log_chi_square_bias(counts)}
    if (own := constant.get("lengthscale")) is not None:
        longer, data = own + math.log(NOISE_SMOOTHNESS), problem.data
        guesses["noise_lengthscale"] = data.kinds.with_levels(longer, data.width.log())
    return _search(problem, mean, constant | problem.unless_started(guesses))


def refit_latent(problem: Problem, mean: float | None, start: Raw, log_noise: Tensor) -> Optimum:
    """Search from an earlier fit, whose log noise at the sites is given.

    At an optimum, Δ is one Fisher scoring step from h, by (D14). Taking that step with the new
    data leaves the latents of undisturbed sites where they were.
    """
    step = (_squared_errors(problem, start, log_noise) - 1).clamp_max(_LONGEST_STEP)
    return _search(problem, mean, start | {"latent": log_noise + step})
