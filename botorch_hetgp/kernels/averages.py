"""Averages over a box of a whole kernel, k(·, a) and k(·, a) k(·, b), from those of its factors."""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_hetgp.kernels.integrals import kernel_integrals
from botorch_hetgp.kernels.matrices import row_blocks
from botorch_hetgp.kernels.product import ProductKernel


def _product(factors: Tensor, dim: int) -> Tensor:
    """`factors.prod(dim)`, whose own backward pass waits on the host to look for zeros."""
    result, *rest = factors.unbind(dim)
    for factor in rest:
        result = result * factor
    return result


class _Ramps(NamedTuple):
    """On each piece a ramp is `start` + `slope` (z - lower). Both are `sides x pieces x d`."""

    start: Tensor
    slope: Tensor
    mean: Tensor  # of φ, 2d
    second_moment: Tensor  # of φ φᵀ, 2d x 2d


class KernelAverages:
    """The averages of `kernel` over the `2 x d` box.

    Attributes:
        diagonal: The average of k(u, u).
    """

    def __init__(self, kernel: ProductKernel, bounds: Tensor) -> None:
        self._kernel = kernel
        measure, ends = kernel.measure(bounds)
        self._integrals = kernel_integrals(kernel.family, measure)
        self._ramps, self.diagonal = None, bounds.new_ones(())
        if ends is not None:
            # Ramps are linear, and live where the measure is flat.
            (start, stop), length = ends, measure.upper - measure.lower
            mass = measure.density * length
            mean = (mass * (start + stop) / 2).sum(-2).flatten()
            square = (mass * (start.square() + start * stop + stop.square()) / 3).sum(-2).flatten()
            inputs = torch.arange(len(mean), device=mean.device) % bounds.shape[1]
            independent = inputs.unsqueeze(-1) != inputs
            second_moment = mean.outer(mean) * independent + square.diag()
            slope = (stop - start) / length.clamp_min(1e-300)
            self._ramps = _Ramps(start, slope, mean, second_moment)
            self.diagonal = 1 + square.sum()

    def describe(self, coordinates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For `... x m` points a: the averages of k(·, a) and of its square, each `... x m`, and
        the `... x m x f` features that `pairs` takes."""
        z, own = self._kernel.split(coordinates)
        one = self._integrals.describe(z, self._ramps is not None)
        by_input = one.plain.sum(-2)
        single, square = _product(by_input, -1), _product(one.square.sum(-2), -1)
        if self._ramps is None or one.linear is None:
            return single, square, one.features
        start, slope, mean, second_moment = self._ramps
        along = (start * one.plain.unsqueeze(-3) + slope * one.linear.unsqueeze(-3)).sum(-2)
        others = single.unsqueeze(-1) / by_input.clamp_min(1e-150)
        # The ramps' share of a pair's average is mixed(a) · φ(b) + φ(a) · mixed(b): (D25).
        mixed = (along * others.unsqueeze(-2)).flatten(-2) + own @ second_moment / 2
        features = torch.cat([one.features, own, mixed], -1)
        return single + own @ mean, square + 2 * (own * mixed).sum(-1), features

    def pairs(self, left: Tensor, right: Tensor) -> Tensor:
        """The averages of k(·, a) k(·, b) from two sets of features, `... x m x n`."""
        from_ramps = None
        if self._ramps is not None:
            size = len(self._ramps.mean)
            left, own, mixed = left.split([left.shape[-1] - 2 * size, size, size], -1)
            right, other_own, other_mixed = right.split([left.shape[-1], size, size], -1)
            from_ramps = mixed @ other_own.mT + own @ other_mixed.mT
        batch = max(left.shape[:-2].numel(), right.shape[:-2].numel())
        row_size = 4 * batch * self._integrals.measure.rate.numel() * right.shape[-2]
        blocks = [
            _product(self._integrals.pairs(left[..., rows, :], right), -3)
            for rows in row_blocks(left.shape[-2], row_size, left)
        ]
        return torch.cat(blocks, -2) if from_ramps is None else torch.cat(blocks, -2) + from_ramps
