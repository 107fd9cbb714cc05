"""The log noise at the sites as a smoothed version of latent values, with its gradient."""

from torch import Tensor

from botorch_hetgp.fitting.factorization import Factorization


class Smoother:
    """h = m + K_g α = Δ - s α, where α = B⁻¹ (Δ - m) and B = K_g + diag(s): (D9).

    Attributes:
        B: Its factorisation.
        residual: Δ - h.
        log_noise: h.
    """

    def __init__(
        self, covariance: Tensor, latent: Tensor, nugget: Tensor, mean: float | None
    ) -> None:
        covariance.diagonal().add_(nugget)
        y = latent if mean is None else latent - mean
        self.B = Factorization(covariance, y, latent.new_ones(len(y), int(mean is None)))
        self.residual = nugget * self.B.weights
        self.log_noise = latent - self.residual

    def backward(
        self, by_log_noise: Tensor, by_weights: Tensor, scaled: Tensor, log_det_weight: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The gradients in Δ and in B, by (D10).

        They are of an objective that has these gradients in h and α, and also the terms
        -½ `log_det_weight` log |B| and -½ c (Δ - m)ᵀα, where `scaled` is c α.
        """
        solved = self.B.solve(by_weights)
        direct = scaled - solved
        return by_log_noise - direct, self.B.covariance_gradient(direct, -solved, log_det_weight)
