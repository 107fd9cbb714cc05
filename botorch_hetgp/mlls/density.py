"""The log density of a vector with a constant mean, Gaussian or Student-t."""

import math

import torch
from torch import Tensor

from botorch_hetgp.kriging.trend import fit_trend

# LAPACK's inverse is as fast as products of blocks only up to about this size.
_BLOCK = 128


def _inverse(factor: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹, by products of blocks that skip the zeros of the triangle."""
    n = len(factor)
    if n <= 2 * _BLOCK:
        return torch.cholesky_inverse(factor).mT
    # Row by row of blocks, L⁻¹ overwrites the factor; then each row adds its share of L⁻ᵀ L⁻¹.
    result = torch.zeros(n, n, dtype=factor.dtype, device=factor.device)
    starts = range(0, n, _BLOCK)
    for i in starts:
        rows = slice(i, i + _BLOCK)
        pivot = factor[rows, rows]
        identity = torch.eye(len(pivot), dtype=factor.dtype, device=factor.device)
        pivot.copy_(torch.linalg.solve_triangular(pivot, identity, upper=False))
        if i > 0:
            parts = [factor[rows, j:i] @ factor[j:i, j : j + _BLOCK] for j in range(0, i, _BLOCK)]
            factor[rows, :i] = -pivot @ torch.cat(parts, 1)
    for i in starts:
        rows = slice(i, i + _BLOCK)
        result[rows, : rows.stop] = factor[i:, rows].mT @ factor[i:, : rows.stop]
        result[:i, rows] = result[rows, :i].mT
    return result


class Factorization:
    """What the density of `y` needs from a covariance `K`, of which the lower triangle is read.

    Attributes:
        weights: α = K⁻¹ (y - β), with β the `known` mean or else its estimate.
        misfit: (y - β)ᵀ α.
        log_det: log |K|, which is not finite if K is not positive definite.
    """

    def __init__(self, K: Tensor, y: Tensor, known: float | None) -> None:
        factor, _ = torch.linalg.cholesky_ex(K)
        _, ones, residual = fit_trend(factor, y, known)
        solved = torch.linalg.solve_triangular(
            factor.mT, torch.stack([ones, residual], 1), upper=True
        )
        self._solved_ones, self.weights = solved.unbind(1)
        self._estimated = known is None
        self.misfit = residual.dot(residual)
        self.log_det = factor.diagonal().log().sum().mul_(2)
        self._inverse = _inverse(factor)

    def solve(self, v: Tensor) -> Tensor:
        """The weights that `v` would have in place of y - β: the derivative of α in y."""
        solved = self._inverse.mv(v)
        if not self._estimated:
            return solved
        return solved.addcmul_(self._solved_ones, solved.sum() / self._solved_ones.sum(), value=-1)

    def sensitivity(
        self, pull: Tensor, push: Tensor | None = None, determinant: float = 1.0
    ) -> Tensor:
        """½ (pull αᵀ + α pushᵀ - determinant K⁻¹), after which `solve` is spent.

        With pull = α, this is the gradient of the Gaussian log density in K.
        """
        result = self._inverse.addr_(pull, self.weights, beta=-determinant / 2, alpha=0.5)
        return result if push is None else result.addr_(self.weights, push, alpha=0.5)


def log_density(misfit: Tensor, log_det: Tensor, size: int, df: Tensor | None) -> Tensor:
    """The log density of `size` values with covariance K, from yᵀK⁻¹y and log |K|.

    It is Gaussian when `df` is None, and else Student-t with `df` > 2 degrees of freedom.
    """
    if df is None:
        return (misfit + log_det).add_(size * math.log(2 * math.pi)).mul_(-0.5)
    shape = (df + size) / 2
    normalizer = shape.lgamma() - (df / 2).lgamma() - size / 2 * (math.pi * (df - 2)).log()
    return normalizer - log_det / 2 - shape * (misfit / (df - 2)).log1p()


def student_gradients(misfit: Tensor, size: int, df: Tensor) -> tuple[Tensor, Tensor]:
    """Of the Student-t `log_density`: the derivative in -misfit/2, and that in log(df - 2)."""
    excess = df - 2
    weight = (df + size) / (excess + misfit)
    digammas = ((df + size) / 2).digamma() - (df / 2).digamma()
    return weight, (excess * (digammas - (misfit / excess).log1p()) - size + weight * misfit) / 2
