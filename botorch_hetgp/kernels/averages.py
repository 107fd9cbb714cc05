"""Averages of a whole kernel, k(·, a) and k(·, a) k(·, b), from those of its factors."""

import torch
from torch import Tensor

from botorch_hetgp.kernels.marginals import marginals
from botorch_hetgp.kernels.matrices import row_chunks
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.space.region import Region


def _product(factors: Tensor, dim: int) -> Tensor:
    """`factors.prod(dim)`, whose own backward pass waits on the host to look for zeros."""
    result, *rest = factors.unbind(dim)
    for factor in rest:
        result = result * factor
    return result


class KernelAverages:
    """The averages of `kernel` over a region whose inputs are independent.

    Attributes:
        diagonal: The average of k(u, u).
    """

    def __init__(self, kernel: ProductKernel, region: Region, *, exact: bool = True) -> None:
        self._kernel, self._marginals = kernel, marginals(kernel, region, exact=exact)
        self.diagonal = region.bounds.new_ones(())
        if self._marginals.ramp_moments is not None:
            mean, square = self._marginals.ramp_moments.flatten(1)
            inputs = torch.arange(len(mean), device=mean.device) % len(region.width)
            independent = inputs.unsqueeze(-1) != inputs
            # The averages of φ, 2d, and of φ φᵀ, 2d x 2d.
            self._mean, self._second_moment = mean, mean.outer(mean) * independent + square.diag()
            self.diagonal = 1 + square.sum()

    def describe(self, coordinates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For `... x m` points a: the averages of k(·, a) and of its square, each `... x m`, and
        the `... x m x f` features that `pairs` takes."""
        z, own = self._kernel.split(coordinates)
        one = self._marginals.describe(z)
        single, square = _product(one.single, -1), _product(one.square, -1)
        if one.along is None:
            return single, square, one.features
        others = single.unsqueeze(-1) / one.single.clamp_min(1e-150)
        # The ramps' share of a pair's average is mixed(a) · φ(b) + φ(a) · mixed(b): (D25).
        mixed = (one.along * others.unsqueeze(-2)).flatten(-2) + own @ self._second_moment / 2
        features = torch.cat([one.features, own, mixed], -1)
        return single + own @ self._mean, square + 2 * (own * mixed).sum(-1), features

    def pairs(self, left: Tensor, right: Tensor) -> Tensor:
        """The averages of k(·, a) k(·, b) from two sets of features, `... x m x n`."""
        from_ramps = None
        if self._marginals.ramp_moments is not None:
            size = len(self._mean)
            left, own, mixed = left.split([left.shape[-1] - 2 * size, size, size], -1)
            right, other_own, other_mixed = right.split([left.shape[-1], size, size], -1)
            from_ramps = mixed @ other_own.mT + own @ other_mixed.mT
        batch = max(left.shape[:-2].numel(), right.shape[:-2].numel())
        row_size = batch * self._marginals.pair_size * right.shape[-2]
        chunks = [
            _product(self._marginals.pairs(left[..., rows, :], right), -3)
            for rows in row_chunks(left.shape[-2], row_size, left)
        ]
        return torch.cat(chunks, -2) if from_ramps is None else torch.cat(chunks, -2) + from_ramps
