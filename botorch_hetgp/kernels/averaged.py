"""Kernels of a GP's average over real use: (D71).

Their `correlation` takes their own coordinates on either side, or the plain kernel's for a run.
"""

from abc import abstractmethod

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_hetgp.kernels.base import Features, Kernel
from botorch_hetgp.kernels.matrices import row_chunks
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.modes import cached
from botorch_hetgp.space.use import RealUse


class AveragedKernel(Kernel):
    """The average of a `plain` kernel. Its coordinates are wider than that one's."""

    def __init__(self, plain: Kernel, use: RealUse) -> None:
        self.plain, self.use = plain, use
        self.lengthscale, self.kinds = plain.lengthscale, plain.kinds
        self._width = plain.coordinates(use.stand_in).shape[-1]

    @abstractmethod
    def _across(self, left: Tensor, right: Tensor) -> Tensor:
        """`correlation`, where `left` is of averages."""

    def is_of_runs(self, coordinates: Tensor) -> bool:
        """Whether these are the plain kernel's."""
        return coordinates.shape[-1] == self._width

    def correlation(self, left: Tensor, right: Tensor) -> Tensor:
        if not self.is_of_runs(left):
            batch = max(left.shape[:-2].numel(), right.shape[:-2].numel())
            chunks = row_chunks(left.shape[-2], batch * right.shape[-2] * left.shape[-1], left)
            return torch.cat([self._across(left[..., rows, :], right) for rows in chunks], -2)
        if self.is_of_runs(right):
            return self.plain.correlation(left, right)
        return self.correlation(right, left).mT

    def diagonal(self, coordinates: Tensor) -> Tensor:
        return self._across(coordinates.unsqueeze(-2), coordinates.unsqueeze(-2))[..., 0, 0]

    def features(self, sites: Tensor, levels: list[int], count: int) -> Features:
        raise UnsupportedError("An average over real use has no sample paths.")


class OverNodes(AveragedKernel):
    """For any kernel. Coordinates are the plain ones of all J nodes, and then their weights."""

    def coordinates(self, X: Tensor) -> Tensor:
        nodes = self.plain.coordinates(self.use.moved(X, self.use.joint))
        return self.packed(nodes, self.use.joint.weights.expand(nodes.shape[:-1]))

    @staticmethod
    def packed(nodes: Tensor, weights: Tensor) -> Tensor:
        """The coordinates of sums over `... x J x ·` nodes, with any `... x J` weights."""
        return torch.cat([nodes, weights.unsqueeze(-1)], -1).flatten(-2)

    def _across(self, left: Tensor, right: Tensor) -> Tensor:
        left = left.unflatten(-1, (-1, self._width + 1))
        if self.is_of_runs(right):
            each = self.plain.correlation(left[..., :-1].flatten(-3, -2), right)
        else:
            each = self.correlation(left[..., :-1].flatten(-3, -2), right)
        return (each.unflatten(-2, left.shape[-3:-1]) * left[..., -1:]).sum(-2)


class InputByInput(AveragedKernel):
    """For a product kernel and independent inputs, whose factors are averaged one by one.

    Coordinates are the plain ones with averaged ramps, a zero, and the nodes of each drift.
    """

    plain: ProductKernel

    def __init__(self, plain: ProductKernel, use: RealUse) -> None:
        super().__init__(plain, use)
        self._held = (~use.varies).nonzero().flatten()
        self._rest = plain.select(self._held) if len(self._held) else None
        self._factors = {k: plain.select(self._held.new_tensor([k])) for k in use.along}
        self._drifting = [k for k in use.along if use.drift[k]]

    def _at_nodes(self, k: int, X: Tensor) -> Tensor:
        """The coordinates of input k alone, with its two ramps, at its nodes: `... x K x ·`."""
        return self._factors[k].coordinates(self.use.moved(X, self.use.along[k])[..., k : k + 1])

    @cached
    def _uncontrolled(self) -> dict[int, Tensor]:
        inputs = self._factors.keys() - self._drifting
        return {k: self._at_nodes(k, self.use.stand_in) for k in inputs}

    def coordinates(self, X: Tensor) -> Tensor:
        own, d = self.plain.coordinates(X).clone(), X.shape[-1]
        nodes = self._uncontrolled | {k: self._at_nodes(k, X) for k in self._drifting}
        for k, each in nodes.items():
            own[..., d + k :: d] = self.use.along[k].weights @ each[..., 1:]
        return torch.cat([own, 0 * own[..., :1], *(nodes[k][..., 0] for k in self._drifting)], -1)

    def _nodes(self, k: int, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """Of input k, `... x m x K`, and their weights. If it is uncontrolled, m is 1."""
        weights = self.use.along[k].weights
        if self.is_of_runs(coordinates):
            return coordinates[..., k : k + 1], weights.new_ones(1)
        if k in self._uncontrolled:
            return self._uncontrolled[k][:, :1].mT, weights
        start = self._width + 1 + self._drifting.index(k) * len(weights)
        return coordinates[..., start : start + len(weights)], weights

    def _across(self, left: Tensor, right: Tensor) -> Tensor:
        (z, ramps), (other, others) = (
            self.plain.split(c[..., : self._width]) for c in (left, right)
        )
        product: Tensor | float = 1.0
        if self._rest is not None:
            product = self._rest.without_ramps(z[..., self._held], other[..., self._held])
        for k, factor in self._factors.items():
            (a, of_a), (b, of_b) = self._nodes(k, left), self._nodes(k, right)
            each = factor.without_ramps(a.flatten(-2).unsqueeze(-1), b.flatten(-2).unsqueeze(-1))
            each = each.unflatten(-1, b.shape[-2:]) @ of_b
            product = product * (of_a @ each.unflatten(-2, a.shape[-2:]))
        return product + ramps @ others.mT
