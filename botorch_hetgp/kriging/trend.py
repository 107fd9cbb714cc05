"""Generalised least squares for a constant mean, from a Cholesky factor."""

from typing import NamedTuple

import torch
from torch import Tensor


def solve_lower(factor: Tensor, vectors: Tensor, *, transpose: bool = False) -> Tensor:
    """L⁻¹ v, or L⁻ᵀ v, for each v along the last dimension of `vectors`."""
    columns = vectors.reshape(-1, len(factor)).mT
    matrix = factor.mT if transpose else factor
    return torch.linalg.solve_triangular(matrix, columns, upper=transpose).mT.reshape(vectors.shape)


def solve(factor: Tensor, vectors: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ v, for each v along the last dimension of `vectors`."""
    return solve_lower(factor, solve_lower(factor, vectors), transpose=True)


class Trend(NamedTuple):
    """The constant β, L⁻¹ 1 and L⁻¹ (y - β)."""

    constant: Tensor
    ones: Tensor
    residual: Tensor


def fit_trend(factor: Tensor, y: Tensor, known: float | None) -> Trend:
    """β = 1ᵀK⁻¹y / 1ᵀK⁻¹1 for K = L Lᵀ, unless it is `known`: (D2)."""
    # Centring first keeps the digits of a response whose origin is far from zero.
    centre = y.mean() if known is None else y.new_full((), known)
    columns = torch.stack([torch.ones_like(y), y - centre], 1)
    ones, residual = torch.linalg.solve_triangular(factor, columns, upper=False).unbind(1)
    if known is not None:
        return Trend(centre, ones, residual)
    shift = ones.dot(residual) / ones.dot(ones)
    return Trend(centre + shift, ones, torch.addcmul(residual, shift, ones, value=-1))
