"""Averages of a kernel's factors, input by input: over an interval, or over a list of values."""

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from botorch_hetgp.kernels.base import Kernel
from botorch_hetgp.kernels.integrals import kernel_integrals
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.space.grid import Grid
from botorch_hetgp.space.prior import is_weighted
from botorch_hetgp.space.region import Region

# An input with more values than this is averaged as an interval, which differs by under 0.5%.
_MOST_VALUES = 256


class Described(NamedTuple):
    """Averages that involve one point a."""

    single: Tensor  # of c(·, a), ... x m x d
    square: Tensor  # of c(·, a)², ... x m x d
    along: Tensor | None  # of φ c(·, a) for the ramp on each side, ... x m x 2 x d
    features: Tensor  # ... x m x f, for `pairs`


class Marginals(ABC):
    """Attributes:
    ramp_moments: The averages of φ and of φ² on each side, `2 x 2 x d`. None if they vanish.
    pair_size: About how many numbers `pairs` passes through for one pair of points.
    """

    ramp_moments: Tensor | None
    pair_size: int

    @abstractmethod
    def describe(self, z: Tensor) -> Described:
        """At `... x m x d` coordinates."""

    @abstractmethod
    def pairs(self, left: Tensor, right: Tensor) -> Tensor:
        """The averages of c(·, a) c(·, b) from two sets of features, `... x d x m x n`."""


class _OverIntervals(Marginals):
    def __init__(self, kernel: ProductKernel, bounds: Tensor, exact: bool) -> None:
        measure, ends = kernel.measure(bounds)
        self._integrals = kernel_integrals(kernel.family, measure, exact=exact)
        self.ramp_moments, self.pair_size = None, (4 if exact else 1) * measure.rate.numel()
        if ends is not None:
            # Ramps are linear, and live where the measure is flat. On each piece one is
            # start + slope (z - lower), and both are `sides x pieces x d`.
            (start, stop), length = ends, measure.upper - measure.lower
            mass = measure.density * length
            square = mass * (start.square() + start * stop + stop.square()) / 3
            self.ramp_moments = torch.stack([mass * (start + stop) / 2, square]).sum(-2)
            self._start, self._slope = start, (stop - start) / length.clamp_min(1e-300)

    def describe(self, z: Tensor) -> Described:
        one, along = self._integrals.describe(z, self.ramp_moments is not None), None
        if one.linear is not None:
            plain, linear = one.plain.unsqueeze(-3), one.linear.unsqueeze(-3)
            along = (self._start * plain + self._slope * linear).sum(-2)
        return Described(one.plain.sum(-2), one.square.sum(-2), along, one.features)

    def pairs(self, left: Tensor, right: Tensor) -> Tensor:
        return self._integrals.pairs(left, right)


class _OverValues(Marginals):
    """Weighted sums over `k x d` values: (D34). Inputs with fewer values have weights of zero."""

    def __init__(self, kernel: ProductKernel, values: Tensor, weights: Tensor) -> None:
        self._kernel, self._roots = kernel, weights.sqrt().mT
        self._z, ramps = kernel.split(kernel.coordinates(values))
        self.ramp_moments, self.pair_size = None, values.shape[1]
        if ramps.any():
            ramps = ramps.view(len(values), 2, -1)
            self._weighted_ramps = weights.unsqueeze(1) * ramps
            self.ramp_moments = (self._weighted_ramps * torch.stack([ramps**0, ramps])).sum(1)

    def describe(self, z: Tensor) -> Described:
        factors = self._kernel.factors(z, self._z).transpose(-3, -2)  # ... x m x d x k
        features, along = factors * self._roots, None
        if self.ramp_moments is not None:
            along = torch.einsum("...dk,ksd->...sd", factors, self._weighted_ramps)
        single = (features * self._roots).sum(-1)
        return Described(single, features.square().sum(-1), along, features.flatten(-2))

    def pairs(self, left: Tensor, right: Tensor) -> Tensor:
        left, right = (f.unflatten(-1, self._roots.shape).transpose(-3, -2) for f in (left, right))
        return left @ right.mT


class _Joined(Marginals):
    """Two sets of marginals, for the inputs that `second` marks and for the others."""

    def __init__(
        self, parts: tuple[Marginals, Marginals], second: Tensor, template: Tensor
    ) -> None:
        self._parts, self._inputs = parts, [m.nonzero().flatten() for m in (~second, second)]
        self._order = torch.cat(self._inputs).argsort()
        self._sizes = [
            part.describe(template[:1, inputs]).features.shape[-1]
            for part, inputs in zip(parts, self._inputs)
        ]
        self.pair_size = sum(part.pair_size for part in parts)
        self.ramp_moments = self._merged([part.ramp_moments for part in parts])

    def _merged(self, halves: list[Tensor | None]) -> Tensor | None:
        """Join along the last dimension, where None stands for zeros."""
        given = [half for half in halves if half is not None]
        if not given:
            return None
        filled = [
            given[0].new_zeros(*given[0].shape[:-1], len(inputs)) if half is None else half
            for half, inputs in zip(halves, self._inputs)
        ]
        return torch.cat(filled, -1)[..., self._order]

    def describe(self, z: Tensor) -> Described:
        halves = [part.describe(z[..., inputs]) for part, inputs in zip(self._parts, self._inputs)]
        single, square, along, features = map(list, zip(*halves))
        joined = [torch.cat(each, -1)[..., self._order] for each in (single, square)]
        return Described(joined[0], joined[1], self._merged(along), torch.cat(features, -1))

    def pairs(self, left: Tensor, right: Tensor) -> Tensor:
        halves = zip(self._parts, left.split(self._sizes, -1), right.split(self._sizes, -1))
        return torch.cat([part.pairs(a, b) for part, a, b in halves], -3).index_select(
            -3, self._order
        )


def _summed(grid: Grid) -> Tensor:
    return grid.stepped & (grid.top < _MOST_VALUES) | grid.kinds.is_choice(grid.top)


def have_closed_form(kernel: Kernel, region: Region) -> TypeGuard[ProductKernel]:
    """Whether it is a product, the inputs are independent and even, and each is on its scale."""
    if not isinstance(kernel, ProductKernel):
        return False
    same = kernel.kinds.is_log(region.bounds) == region.kinds.is_log(region.bounds)
    return not (region.is_cut or is_weighted(region)) and bool((same | _summed(region.grid)).all())


def marginals(kernel: ProductKernel, region: Region, *, exact: bool = True) -> Marginals:
    """Over a region for which they `have_closed_form`. Unless `exact`, intervals become nodes."""
    grid, summed = region.grid, _summed(region.grid)
    if not summed.any():
        return _OverIntervals(kernel, region.bounds, exact)
    counts = torch.arange(int(grid.top[summed].max()) + 1, device=summed.device).unsqueeze(-1)
    values = grid.values(grid.top.minimum(counts))
    weights = grid.shares(values) * (counts <= grid.top)
    sums = _OverValues(kernel.select(summed), values[:, summed], weights[:, summed])
    if summed.all():
        return sums
    intervals = _OverIntervals(kernel.select(~summed), region.bounds[:, ~summed], exact)
    return _Joined((intervals, sums), summed, region.bounds)
