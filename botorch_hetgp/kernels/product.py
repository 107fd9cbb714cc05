"""A product correlation function on the user's inputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kernels.matrices import correlation
from botorch_hetgp.kernels.warp import Warp


class Measure(NamedTuple):
    """The uniform distribution on a box, seen in a kernel's coordinates.

    Along each input it is a sum of pieces, `density` · exp(`rate` (z - `lower`)) dz between
    `lower` and `upper`. Each field is `pieces x d`.
    """

    lower: Tensor
    upper: Tensor
    rate: Tensor
    density: Tensor


@dataclass(frozen=True, eq=False)
class ProductKernel:
    """∏ c(|z - z'|) over the inputs, where z is the input once warped and scaled.

    Attributes:
        family: The correlation function c.
        lengthscale: `d` values, in the units of the inputs.
        span: The `2 x d` box, with positive sides, that the warp sees as the unit cube.
        warp: None leaves the inputs straight.
    """

    family: Family
    lengthscale: Tensor
    span: Tensor
    warp: Warp | None = None

    @cached_property
    def _affine(self) -> tuple[Tensor, Tensor, Tensor]:
        width = self.span[1] - self.span[0]
        return self.span[0], width, self.family.scale * width / self.lengthscale

    def coordinates(self, X: Tensor) -> Tensor:
        """z for `... x d` points."""
        origin, width, stretch = self._affine
        t = (X - origin) / width
        return (t if self.warp is None else self.warp(t)) * stretch

    def correlation(self, left: Tensor, right: Tensor) -> Tensor:
        """Correlations of coordinates `... x m x d` with `... x n x d`, as `... x m x n`."""
        return correlation(self.family, left, right)

    def measure(self, bounds: Tensor) -> Measure:
        """The uniform distribution on the `2 x d` box."""
        origin, width, stretch = self._affine
        box = (bounds - origin) / width
        # A side of no width becomes a sliver, which differs from a point only to second order.
        sliver = (box[1] - box[0] < 1e-9) * 1e-6 / stretch
        box = torch.stack([box[0] - sliver, box[1] + sliver])
        if self.warp is None:
            lower, upper = box[:1], box[1:]
            rate, density = torch.zeros_like(lower), torch.ones_like(lower)
        else:
            lower, upper, rate, density = self.warp.pieces(box)
        used = (upper > lower).any(-1)
        density = density / (stretch * (box[1] - box[0]))
        return Measure(
            *(part[used] for part in (lower * stretch, upper * stretch, rate / stretch, density))
        )
