"""The likelihood of all N runs at the cost of n sites, with its gradient: (D1) to (D7).

A fit overwrites its matrices with their gradients, while a posterior keeps its factor and lets runs
at one site differ in variance. So `Algebra` builds this likelihood too. They share the kernel, the
trend and the density, and `test_the_objective_and_the_posterior_have_one_likelihood` holds the rest
together.
"""

import math

from torch import Tensor

from botorch_hetgp.fitting.components.mean import Detrended
from botorch_hetgp.fitting.components.signal import Signal
from botorch_hetgp.fitting.factorization import Factorization
from botorch_hetgp.fitting.hyperparameters import Raw
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.fitting.terms import NoiseTerm
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kriging.noise import floored
from botorch_hetgp.kriging.predictor import JITTER


class Objective:
    """The log likelihood plus the noise term, as a function of raw hyperparameters."""

    def __init__(self, data: SiteData, family: Family, signal: Signal, noise: NoiseTerm) -> None:
        self._data, self._tails, self._noise = data, signal.tails, noise
        self._shared = signal.shared
        self._matrices = signal.covariance.matrices(data, family)
        self._detrended = signal.mean.detrended(data)
        self._restricted = signal.covariance.restricted
        self._size = int(data.counts.sum())
        self._within_ss = data.within_ss + data.added_ss
        self._repeats = data.counts - 1
        self._log_counts = data.counts.log().sum()
        self._log_floor = data.means.new_tensor(math.log(data.floor))

    def __call__(self, raw: Raw) -> tuple[Tensor, Raw]:
        """The value, and its gradient in each raw hyperparameter."""
        matrices, detrended = self._matrices(raw, self._noise.process(raw)), self._detrended(raw)
        log_noise, backward = self._noise(raw, matrices.noise)
        value, gradients, by_log_noise, by_K, by_scale = self._likelihood(
            raw, matrices.signal, detrended, log_noise
        )
        share = backward(value, by_log_noise)
        own, by_lengthscale = matrices.backward(by_K, share.by_covariance, by_scale)
        gradients |= share.gradients | own
        if by_lengthscale is not None:
            self._noise.add_lengthscale_gradient(gradients, by_lengthscale)
        return (
            value + share.value + (matrices.log_prior + detrended.log_prior)
        ).detach(), gradients

    def _likelihood(
        self, raw: Raw, K: Tensor, detrended: Detrended, log_noise: Tensor
    ) -> tuple[Tensor, Raw, Tensor, Tensor, Tensor]:
        """The log likelihood, and its gradients: in mean and tails, `log_noise`, K and log ν."""
        h = floored(log_noise, self._log_floor)
        noise = h.exp()
        site_variance, within = noise / self._data.counts, self._within_ss / noise
        K.diagonal().mul_(1 + JITTER).add_(site_variance)
        factorization = Factorization(K, detrended.means, detrended.basis, self._restricted)
        between, weights = factorization.misfit, factorization.weights
        log_det = self._repeats.dot(h).add_(factorization.log_det).add_(self._log_counts)
        lost = self._restricted * detrended.basis.shape[1]
        value, weight, gradients = self._tails.density(
            raw, between + within.sum(), log_det, self._size - lost
        )
        if self._tails.rescales:
            between, weights, within = weight * between, weight * weights, weight * within
        by_K = factorization.covariance_gradient(weights)
        by_log_variance = by_K.diagonal() * site_variance
        # Scaling all of K has the gradient (misfit - n)/2; ν scales all but the noise: (D6).
        by_scale = ((between - (len(h) - lost)) / 2 - by_log_variance.sum()).view(1)
        by_h = by_log_variance.add_(within - self._repeats, alpha=0.5)
        by_log_noise = by_h.mul_((log_noise - h).mul_(2).exp_())
        return value, gradients | detrended.backward(weights), by_log_noise, by_K, by_scale
