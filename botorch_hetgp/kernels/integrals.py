"""Closed-form averages over a box of c(·, a) and of c(·, a) c(·, b), input by input.

After Binois, Huang, Gramacy and Ludkovski, "Replication or exploration?", appendix B, extended
to any interval and an exponential weight.
"""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple

import torch
from scipy.special import roots_sh_legendre
from torch import Tensor

from botorch_hetgp.kernels.families import Family, Gaussian
from botorch_hetgp.kernels.moments import moments
from botorch_hetgp.kernels.product import Measure

# A rule has this many nodes, and this many more for each unit of z, up to a limit. Its error is
# then about a millionth of a posterior variance.
_LEAST_NODES, _NODES_PER_UNIT, _MOST_NODES = 32, 4, 256


class OnePoint(NamedTuple):
    """Integrals that involve one point, each `... x m x pieces x d`, and its features."""

    plain: Tensor  # of c
    square: Tensor  # of c²
    linear: Tensor | None  # of (z - lower) c
    features: Tensor  # ... x m x f, for `pairs`


class Integrals(ABC):
    """The averages under one measure. Work that concerns one point alone is done once for it."""

    def __init__(self, measure: Measure) -> None:
        self.measure = measure

    @abstractmethod
    def describe(self, coordinates: Tensor, linear: bool = False) -> OnePoint:
        """The integrals at `... x m x d` coordinates. The `linear` one is made on request."""

    @abstractmethod
    def pairs(self, left: Tensor, right: Tensor) -> Tensor:
        """The averages of c(·, a) c(·, b) from two sets of features, `... x d x m x n`."""


class _ClosedIntegrals(Integrals):
    def __init__(self, measure: Measure) -> None:
        super().__init__(measure)
        self._pairwise = Measure(*(part[..., None, None] for part in measure))

    @abstractmethod
    def _pairs(self, left: Tensor, right: Tensor) -> Tensor:
        """From `features x ... x pieces x d x m x 1` and `... x 1 x n`, the integral by piece."""

    def pairs(self, left: Tensor, right: Tensor) -> Tensor:
        rank = max(left.ndim, right.ndim)

        def spread(features: Tensor) -> Tensor:
            features = features[(None,) * (rank - features.ndim)].mT
            return (
                features.unflatten(-2, (-1, *self.measure.rate.shape)).movedim(-4, 0).contiguous()
            )

        return self._pairs(spread(left).unsqueeze(-1), spread(right).unsqueeze(-2)).sum(-4)


class _MaternIntegrals(_ClosedIntegrals):
    """For c(r) = P(r) exp(-r), the two points cut a piece into three parts: (D23).

    In each part the integrand is a polynomial times an exponential of the distance s from the
    part's end. The outer parts need only the moments of the nearer point, called its tails.
    """

    def __init__(self, measure: Measure, coefficients: tuple[float, ...]) -> None:
        super().__init__(measure)
        self._order = order = len(coefficients)
        # P(r + s) = Σ_j s^j Σ_i taylor[i][j] r^i
        padded = coefficients + (0.0,) * order
        self._taylor = measure.rate.new_tensor(
            [[math.comb(i + j, j) * padded[i + j] for j in range(order)] for i in range(order)]
        )
        self._reach = float((measure.rate * (measure.upper - measure.lower)).abs().max())
        sided = torch.stack([-measure.rate, measure.rate])
        self._tail_rates = torch.stack([sided - 1, sided - 2])  # of c and of c², on each side

    def _expand(self, r: Tensor) -> Tensor:
        """The coefficients of s^j in c(r + s) exp(s), stacked in front."""
        *lower, result = self._taylor.view(self._order, self._order, *[1] * r.ndim).unbind()
        for coefficient in reversed(lower):
            result = torch.addcmul(coefficient, result, r)
        return result * (-r).exp()

    def _absorb(self, expansion: Tensor, integrals: Tensor) -> Tensor:
        """The moments of s^j against one expanded factor, from the plain moments."""
        order = self._order
        return torch.stack([(expansion * integrals[j : j + order]).sum(0) for j in range(order)])

    def describe(self, coordinates: Tensor, linear: bool = False) -> OnePoint:
        lower, upper, rate, density = self.measure
        z = coordinates.unsqueeze(-2)  # ... x m x 1 x d
        clipped = z.clamp(lower, upper)
        weight = density * (rate * (clipped - lower)).exp()
        offset = z - clipped
        # Below, dimension -3 is the side: towards the lower end, then towards the upper.
        near = self._expand(torch.stack([offset, -offset], -3).clamp_min(0))
        own = near * weight.unsqueeze(-3)
        lengths = torch.stack([clipped - lower, upper - clipped], -3).unsqueeze(-4)
        of_c, of_square = moments(lengths, self._tail_rates, 2 * self._order - 1).unbind(-4)
        tails = self._absorb(own, of_square)
        features = torch.cat(
            [
                torch.stack([z.expand_as(clipped), clipped]),
                own.select(-3, 1),
                tails.movedim(-3, 0).flatten(0, 1),
            ]
        )
        plain, first = (own * of_c[: self._order]).sum((0, -3)), None
        if linear:
            downward, upward = (own * of_c[1 : self._order + 1]).sum(0).unbind(-3)
            first = (clipped - lower) * plain + upward - downward
        square = (near * tails).sum((0, -3))
        return OnePoint(plain, square, first, features.movedim(0, -3).flatten(-3))

    def _pairs(self, left: Tensor, right: Tensor) -> Tensor:
        order = self._order
        ascending = left[0] <= right[0]
        split = 2 + 2 * order
        low = torch.where(ascending, left[:split], right[:split])
        place, rising, below = low.split([2, order, order])
        a, start = place.unbind()
        b, stop = torch.where(ascending, right[:2], left[:2]).unbind()
        above = torch.where(ascending, right[split:], left[split:])
        plain = moments(stop - start, self._pairwise.rate, 2 * order - 1, self._reach)
        between = self._absorb(rising, plain)
        # Between the points the distance to b shrinks with s, which flips the odd powers.
        between[1::2].neg_()
        from_start = self._expand((b - start).clamp_min(0)) * (below + between)
        return torch.addcmul(from_start, self._expand((stop - a).clamp_min(0)), above).sum(0)


def _bell_height(measure: Measure, centre: Tensor, sharpness: float, z: Tensor) -> Tensor:
    return (measure.rate * (z - measure.lower) - sharpness * (z - centre).square()).exp()


def _bell_integral(measure: Measure, centre: Tensor, sharpness: float) -> Tensor:
    """The integral of exp(-sharpness (z - centre)²) over each piece, by (D24).

    The tails are written with erfcx, since the two factors of the usual form overflow and
    underflow at large rates.
    """
    lower, upper, rate, density = measure
    peak = centre + rate / (2 * sharpness)

    height = partial(_bell_height, measure, centre, sharpness)

    def tail(z: Tensor) -> Tensor:
        sign = torch.where(z >= peak, 1, -1).to(peak.dtype)
        return sign * torch.special.erfcx(sign * math.sqrt(sharpness) * (z - peak)) * height(z)

    whole = 2 * ((lower < peak) & (peak <= upper)) * height(peak.clamp(lower, upper))
    return density * math.sqrt(math.pi / sharpness) / 2 * (whole + tail(lower) - tail(upper))


class _GaussianIntegrals(_ClosedIntegrals):
    def describe(self, coordinates: Tensor, linear: bool = False) -> OnePoint:
        z = coordinates.unsqueeze(-2)
        single, square = (_bell_integral(self.measure, z, sharpness) for sharpness in (1, 2))
        first = None
        if linear:
            lower, upper, rate, density = self.measure
            height = partial(_bell_height, self.measure, z, 1)
            first = (z + rate / 2 - lower) * single + density * (height(lower) - height(upper)) / 2
        return OnePoint(single, square, first, z.expand_as(single).flatten(-2))

    def _pairs(self, left: Tensor, right: Tensor) -> Tensor:
        a, b = left[0], right[0]
        return (-0.5 * (a - b).square()).exp() * _bell_integral(self._pairwise, (a + b) / 2, 2)


class _NodeIntegrals(Integrals):
    """Gauss-Legendre's rule along each input, by which a pair is an inner product: (D46).

    It takes a tenth of the operations of a closed form, and its gradient likewise.
    """

    def __init__(self, measure: Measure, family: Family) -> None:
        super().__init__(measure)
        lower, upper, rate, density = (part.unsqueeze(-1) for part in measure)
        count = min(_MOST_NODES, _LEAST_NODES + int(_NODES_PER_UNIT * (upper - lower).max()))
        line, weights = map(lower.new_tensor, roots_sh_legendre(count))
        self._family, self._offsets = family, (upper - lower) * line  # pieces x d x nodes
        self._nodes = lower + self._offsets
        self._roots = (density * (upper - lower) * weights * (rate * self._offsets).exp()).sqrt()

    def describe(self, coordinates: Tensor, linear: bool = False) -> OnePoint:
        features = (
            self._family.factors(coordinates[..., None, :, None] - self._nodes).each() * self._roots
        )
        weighted = features * self._roots
        first = (weighted * self._offsets).sum(-1) if linear else None
        square = (features * features).sum(-1)
        return OnePoint(weighted.sum(-1), square, first, features.transpose(-3, -2).flatten(-3))

    def pairs(self, left: Tensor, right: Tensor) -> Tensor:
        d = self._nodes.shape[1]
        left, right = (f.unflatten(-1, (d, -1)).transpose(-3, -2) for f in (left, right))
        return left @ right.mT


def kernel_integrals(family: Family, measure: Measure, *, exact: bool = True) -> Integrals:
    """The integrals of a family under a measure, in closed form if `exact`."""
    if not exact:
        return _NodeIntegrals(measure, family)
    if isinstance(family, Gaussian):
        return _GaussianIntegrals(measure)
    assert family.coefficients is not None
    return _MaternIntegrals(measure, family.coefficients)
