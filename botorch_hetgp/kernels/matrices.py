"""Kernel matrices with hand-written gradients, computed in chunks that stay in cache."""

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from botorch_hetgp.devices import chunk_elements
from botorch_hetgp.kernels.families import Capped, Factors, Family
from botorch_hetgp.modes import is_transformed

# Up to this many chunks of differences, the forward pass keeps its factors for the backward pass.
_KEPT_CHUNKS = 8

# Whatever the device, it keeps no more differences than this, whose factors take 1.6 GB.
_MOST_KEPT = 2**26


def row_chunks(rows: int, row_size: int, template: Tensor) -> list[slice]:
    """Split `rows` rows of `row_size` elements into chunks of about `chunk_elements`."""
    step = max(1, chunk_elements(template) // max(1, row_size))
    return [slice(start, start + step) for start in range(0, max(1, rows), step)]


def _factors(family: Family, left: Tensor, right: Tensor) -> Factors:
    """`left` is `... x d x m` and `right` is `... x d x n`."""
    return family.factors(left.unsqueeze(-1) - right.unsqueeze(-2))


def _cross_chunks(family: Family, left: Tensor, right: Tensor) -> Iterator[tuple[slice, Factors]]:
    left, right = left.mT.contiguous(), right.mT.contiguous()
    row_size = max(left.shape[:-1].numel(), right.shape[:-1].numel()) * right.shape[-1]
    for rows in row_chunks(left.shape[-1], row_size, left):
        yield rows, _factors(family, left[..., rows], right)


def plain_factors(family: Family, left: Tensor, right: Tensor) -> Tensor:
    """c along each input between `... x m x d` and `... x n x d`, with derivatives of any order."""
    difference = left.mT.unsqueeze(-1) - right.mT.unsqueeze(-2)
    # Autograd gives |r| no slope at zero, which would lose the curvature of c there.
    return family.factors(difference.where(difference != 0, difference + 1e-100)).each()


def plain_correlation(family: Family, left: Tensor, right: Tensor) -> Tensor:
    """`correlation` by plain operations, with derivatives of any order."""
    return reduce(torch.mul, plain_factors(family, left, right).unbind(-3))


def _chunked(family: Family, left: Tensor, right: Tensor) -> Tensor:
    chunks = [factors.product() for _, factors in _cross_chunks(family, left, right)]
    return chunks[0] if len(chunks) == 1 else torch.cat(chunks, -2)


class _Correlation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, family: Family, left: Tensor, right: Tensor) -> Tensor:
        result, ctx.family = _chunked(family, left, right), family
        ctx.save_for_backward(left, right, result)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        # The first line of (D7), for each side of a matrix that is not symmetric.
        left, right, result = ctx.saved_tensors
        if torch.is_grad_enabled():  # A higher derivative is coming.
            _, pull_back = torch.func.vjp(partial(plain_correlation, ctx.family), left, right)[:2]
            by_left, by_right = pull_back(grad)
            return None, by_left, by_right
        weighted = (grad * result).unsqueeze(-3)
        by_row, by_column = [], []
        for rows, factors in _cross_chunks(ctx.family, left, right):
            terms = ctx.family.slope(factors).mul_(weighted[..., rows, :])
            if ctx.needs_input_grad[1]:
                by_row.append(terms.sum(-1))
            if ctx.needs_input_grad[2]:
                by_column.append(terms.sum(-2))
        return (
            None,
            -torch.cat(by_row, -1).mT.sum_to_size(left.shape) if by_row else None,
            sum(by_column[1:], by_column[0]).mT.sum_to_size(right.shape) if by_column else None,
        )


def correlation(family: Family, left: Tensor, right: Tensor) -> Tensor:
    """Correlations of coordinates `... x m x d` with `... x n x d`, as `... x m x n`."""
    if is_transformed(left, right):
        return plain_correlation(family, left, right)
    needs_gradient = left.requires_grad or right.requires_grad
    return (_Correlation.apply if needs_gradient else _chunked)(family, left, right)


class Gram:
    """The covariance matrices of p processes at the same n sites, for a fit.

    Only the lower triangles are sure to be filled.

    Args:
        family: The correlation function.
        coordinates: `p x d x n`.
        log_scales: The log of each process's variance, `p x 1 x 1`.

    Attributes:
        by_log_stretch: After `backward`, the gradient in the log of a factor on each coordinate,
            `p x d`.
    """

    def __init__(self, family: Family, coordinates: Tensor, log_scales: Tensor) -> None:
        self._family, self._coordinates = family, coordinates
        p, d, n = coordinates.shape
        self._chunks = row_chunks(n, p * d * n * 2 // 3, coordinates)
        self._kept: list[Factors] = []
        self.matrices = coordinates.new_empty(p, n, n)
        for rows in self._chunks:
            factors = self._chunk(rows)
            self.matrices[:, rows, : rows.stop] = factors.product(log_scales)
            if p * d * n * n <= min(_KEPT_CHUNKS * chunk_elements(coordinates), _MOST_KEPT):
                self._kept.append(factors)

    def _chunk(self, rows: slice) -> Factors:
        z = self._coordinates
        return _factors(self._family, z[..., rows], z[..., : rows.stop])

    def backward(self, by_matrices: list[Tensor]) -> Tensor:
        """Carry symmetric gradients in the p matrices to the coordinates, `p x d x n`: (D7).

        This overwrites `matrices`.
        """
        for matrix, by_matrix in zip(self.matrices, by_matrices):
            matrix.mul_(by_matrix)
        weighted = self.matrices.unsqueeze(1)
        gradient = torch.zeros_like(self._coordinates)
        # A capped difference is not that of two coordinates, so it is summed pair by pair: (D33).
        capped, by_pairs = isinstance(self._family, Capped), []
        for chunk, rows in enumerate(self._chunks):
            factors = self._kept[chunk] if self._kept else self._chunk(rows)
            terms = self._family.slope(factors).mul_(weighted[:, :, rows, : rows.stop])
            gradient[..., rows].sub_(terms.sum(-1), alpha=2)
            if rows.start > 0:
                gradient[..., : rows.start].add_(terms[..., : rows.start].sum(-2), alpha=2)
            if capped:
                by_column = terms.mul_(factors.difference).sum(-2)
                by_pairs += [by_column, by_column[..., : rows.start]]
        by_point = -torch.cat(by_pairs, -1) if capped else gradient * self._coordinates
        self.by_log_stretch = by_point.sum(-1)
        return gradient
