"""How each model gets the log noise h at the sites, and what it pays for it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_hetgp.mlls.density import Factorization, log_density

Raw = dict[str, Tensor]


class Pullback(NamedTuple):
    """A term's share of the objective, and the whole objective's gradients through the term.

    `sensitivity` is the gradient in the covariance matrix of the noise process.
    """

    penalty: Tensor | float
    gradients: Raw
    sensitivity: Tensor | None = None


# From the log likelihood and its gradient in h.
Backward = Callable[[Tensor, Tensor], Pullback]


def _level_prior(log_noise: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """A log prior on the mean of h, and its gradient in each entry.

    It is that of a noise variance drawn from a gamma law with shape 2 and mean exp(`level`).
    Without replicates the likelihood is flat as the noise goes to zero, and this prior tips the
    fit away from taking all noise for signal.
    """
    excess = log_noise.mean() - level
    ratio = excess.exp()
    return 2 * (excess - ratio), (1 - ratio) * (2 / len(log_noise))


class NoiseTerm(ABC):
    """The noise's part of an objective."""

    @abstractmethod
    def __call__(self, raw: Raw, covariance: Tensor | None) -> tuple[Tensor, Backward]:
        """h (`n`), given the covariance matrix of the noise process if there is one."""


class GivenNoise(NoiseTerm):
    """h is known. Its gradient is still reported, as `log_noise`."""

    def __init__(self, log_noise: Tensor) -> None:
        self._log_noise = log_noise

    def __call__(self, raw: Raw, covariance: Tensor | None) -> tuple[Tensor, Backward]:
        return self._log_noise, lambda _, gradient: Pullback(0.0, {"log_noise": gradient})


class ConstantNoise(NoiseTerm):
    """h is the one parameter `noise`. Without a `level` it has no prior."""

    def __init__(self, counts: Tensor, level: float | None) -> None:
        self._n, self._level = len(counts), level

    def __call__(self, raw: Raw, covariance: Tensor | None) -> tuple[Tensor, Backward]:
        def backward(log_likelihood: Tensor, gradient: Tensor) -> Pullback:
            by_noise = gradient.sum(0, keepdim=True)
            if self._level is None:
                return Pullback(0.0, {"noise": by_noise})
            prior, by_prior = _level_prior(raw["noise"], self._level)
            return Pullback(prior, {"noise": by_noise + by_prior})

        return raw["noise"].expand(self._n), backward


class _Smoother:
    """h = m + K_g α = Δ - s α, where α = B⁻¹ (Δ - m) and B = K_g + diag(s)."""

    def __init__(
        self, covariance: Tensor, latent: Tensor, nugget: Tensor, mean: float | None
    ) -> None:
        covariance.diagonal().add_(nugget)
        self.B = Factorization(covariance, latent, mean)
        self.residual = nugget * self.B.weights
        self.log_noise = latent - self.residual

    def backward(
        self, by_log_noise: Tensor, by_weights: Tensor, pull: Tensor, determinant: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The gradients in Δ and B of an objective that has these in h and α, and also the terms
        -½ `determinant` log |B| and a function of (Δ - m)ᵀα whose gradient in Δ is -`pull`."""
        solved = self.B.solve(by_weights)
        direct = pull - solved
        return by_log_noise - direct, self.B.sensitivity(direct, -solved, determinant)


class LaplaceNoise(NoiseTerm):
    """The latent GP, integrated out by Laplace's method with the Fisher information a/2.

    With s = 2/a, the term is -½ αᵀ K_g α - ½ log |B|.
    """

    def __init__(self, counts: Tensor, level: float, mean: float | None) -> None:
        self.nugget, self._level, self._mean = 2 / counts, level, mean

    def __call__(self, raw: Raw, covariance: Tensor | None) -> tuple[Tensor, Backward]:
        assert covariance is not None
        smoother = _Smoother(covariance, raw["latent"], self.nugget, self._mean)
        B = smoother.B

        def backward(log_likelihood: Tensor, gradient: Tensor) -> Pullback:
            prior, by_prior = _level_prior(smoother.log_noise, self._level)
            gradient = gradient + by_prior
            roughness = B.misfit - smoother.residual.dot(B.weights)
            by_weights = torch.addcmul(smoother.residual, self.nugget, gradient, value=-1)
            by_latent, sensitivity = smoother.backward(gradient, by_weights, B.weights)
            by_scale = (
                (B.misfit - len(gradient)) / 2
                - by_weights.dot(B.weights)
                - sensitivity.diagonal().dot(self.nugget)
            )
            gradients = {"latent": by_latent, "noise_outputscale": by_scale.view(1)}
            return Pullback(prior.sub_(roughness + B.log_det, alpha=0.5), gradients, sensitivity)

        return smoother.log_noise, backward


class JointNoise(NoiseTerm):
    """The papers' term: the log density of Δ under B = C_g + g/a, with its scale profiled out.

    While the likelihood is below `baseline`, that of constant noise, the term may not reward.

    Attributes:
        log_noise: h at the last evaluation.
        scale: The profiled scale at the last evaluation.
    """

    log_noise: Tensor
    scale: Tensor

    def __init__(self, counts: Tensor, mean: float | None, baseline: float) -> None:
        self._counts, self._mean, self._baseline = counts, mean, baseline

    def __call__(self, raw: Raw, covariance: Tensor | None) -> tuple[Tensor, Backward]:
        assert covariance is not None
        nugget, n = raw["smoothing"].exp() / self._counts, len(self._counts)
        smoother = _Smoother(covariance, raw["latent"], nugget, self._mean)
        B = smoother.B

        def backward(log_likelihood: Tensor, gradient: Tensor) -> Pullback:
            scale = (B.misfit / n).clamp_min(1e-12)
            self.log_noise, self.scale = smoother.log_noise, scale
            penalty = log_density(B.misfit / scale, B.log_det + n * scale.log(), n, None)
            counted = (log_likelihood >= self._baseline) | (penalty < 0)
            pull = counted * B.weights / scale
            by_latent, sensitivity = smoother.backward(
                gradient, -nugget * gradient, pull, float(counted)
            )
            by_nugget = sensitivity.diagonal() - gradient * B.weights
            gradients = {"latent": by_latent, "smoothing": by_nugget.dot(nugget).view(1)}
            return Pullback(counted * penalty, gradients, sensitivity)

        return smoother.log_noise, backward
