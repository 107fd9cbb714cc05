"""What a log density and its gradient need from a covariance matrix."""

import torch
from torch import Tensor

from botorch_hetgp import devices
from botorch_hetgp.kriging.trend import Regression


class Factorization:
    """What the density of `y` needs from a covariance `K`, of which the lower triangle is read.

    Attributes:
        weights: α = K⁻¹ (y - F β), with β the estimate (D2) for the `n x p` `basis` F.
        misfit: (y - F β)ᵀ α.
        log_det: log |K|, which is not finite if K is not positive definite. If `restricted`, it
            and its gradient include log |FᵀK⁻¹F|: (D49).
    """

    def __init__(self, K: Tensor, y: Tensor, basis: Tensor, restricted: bool = False) -> None:
        factor, _ = torch.linalg.cholesky_ex(K)
        _, directions, root, residual = Regression.of(factor, y, basis)
        columns = torch.cat([directions, residual.unsqueeze(1)], 1)
        solved = torch.linalg.solve_triangular(factor.mT, columns, upper=True)
        self._absorbed, self.weights = solved[:, :-1], solved[:, -1]
        self.misfit = residual.dot(residual)
        self.log_det = factor.diagonal().log().sum().mul_(2)
        self._inverse = devices.cholesky_inverse(factor).mT
        if restricted:
            self.log_det -= root.diagonal().square().log().sum()
            self._inverse.addmm_(self._absorbed, self._absorbed.mT, alpha=-1)
            self._absorbed = solved[:, :0]

    def solve(self, v: Tensor) -> Tensor:
        """The weights that `v` would have in place of y: the derivative of α in y."""
        return self._inverse.mv(v).addmv_(self._absorbed, v @ self._absorbed, alpha=-1)

    def covariance_gradient(
        self, left: Tensor, right: Tensor | None = None, log_det_weight: float = 1.0
    ) -> Tensor:
        """½ (left αᵀ + α rightᵀ - log_det_weight K⁻¹), after which `solve` is spent.

        Every gradient in a covariance matrix has this form: see (D4) and (D10).
        """
        result = self._inverse.addr_(left, self.weights, beta=-log_det_weight / 2, alpha=0.5)
        return result if right is None else result.addr_(self.weights, right, alpha=0.5)
