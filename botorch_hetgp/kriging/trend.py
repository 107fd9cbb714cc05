"""The prior mean of a GP, and generalised least squares for it from a Cholesky factor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


def solve_lower(factor: Tensor, vectors: Tensor, *, transpose: bool = False) -> Tensor:
    """L⁻¹ v, or L⁻ᵀ v, for each v along the last dimension of `vectors`."""
    columns = vectors.reshape(vectors.shape[:-1].numel(), len(factor)).mT
    matrix = factor.mT if transpose else factor
    return torch.linalg.solve_triangular(matrix, columns, upper=transpose).mT.reshape(vectors.shape)


def solve(factor: Tensor, vectors: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ v, for each v along the last dimension of `vectors`."""
    return solve_lower(factor, solve_lower(factor, vectors), transpose=True)


@dataclass(frozen=True, eq=False)
class Trend:
    """m(x) = offset(x) + basis(x) · β, where β is estimated.

    Attributes:
        known: The offset, as a number or as a function from `... x d` to `...`. With None there
            is no offset, and the basis starts with a constant.
        columns: With that constant, any further functions of the basis, to `... x k`.
    """

    known: float | Callable[[Tensor], Tensor] | None = None
    columns: Callable[[Tensor], Tensor] | None = None

    @property
    def is_constant(self) -> bool:
        """Whether m is the same everywhere."""
        return self.columns is None and not callable(self.known)

    def offset(self, X: Tensor) -> Tensor | float:
        """At `... x d` points."""
        return self.known(X) if callable(self.known) else self.known or 0.0

    def basis(self, X: Tensor) -> Tensor:
        """At `... x d` points, as `... x p`."""
        ones = X.new_ones(*X.shape[:-1], int(self.known is None))
        return ones if self.columns is None else torch.cat([ones, self.columns(X)], -1)


class Regression(NamedTuple):
    """β for responses y with the covariance K = L Lᵀ and the `n x p` basis F, where L⁻¹ F = Q R.

    Attributes:
        coefficients: β, `p`.
        directions: Q, `n x p`.
        root: R⁻¹, whose product with its transpose is the covariance of β.
        residual: L⁻¹ (y - F β), `n`.
    """

    coefficients: Tensor
    directions: Tensor
    root: Tensor
    residual: Tensor

    @classmethod
    def of(cls, factor: Tensor, y: Tensor, basis: Tensor) -> "Regression":
        """(D2). Any first column of `basis` is the constant 1."""
        p = basis.shape[1]
        # Centring first keeps the digits of a response whose origin is far from zero.
        centre = y.mean() if p else 0.0
        columns = torch.cat([basis, (y - centre).unsqueeze(1)], 1)
        solved = torch.linalg.solve_triangular(factor, columns, upper=False)
        Q, whitened = solved[:, :p], solved[:, p]
        if p > 1:
            Q, R = torch.linalg.qr(Q)
            root = torch.linalg.solve_triangular(R, torch.ones_like(R[0]).diag(), upper=True)
        else:  # The usual case, without the cost of those two calls.
            root = (Q.mT @ Q).rsqrt()
            Q = Q * root.flatten()
        along = whitened @ Q
        coefficients = root @ along
        coefficients[:1] += centre
        return cls(coefficients, Q, root, torch.addmv(whitened, Q, along, alpha=-1))
