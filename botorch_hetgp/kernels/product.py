"""A product correlation function on the user's inputs."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_hetgp.kernels.base import Features, Kernel
from botorch_hetgp.kernels.families import Family, for_choices
from botorch_hetgp.kernels.features import Waves
from botorch_hetgp.kernels.matrices import correlation, plain_correlation, plain_factors
from botorch_hetgp.kernels.warp import Warp
from botorch_hetgp.modes import cached
from botorch_hetgp.space.kinds import Kinds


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
class ProductKernel(Kernel):
    """∏ c(|z - z'|) + φ(x) · φ(x'), where z is the input once warped and scaled.

    The *ramps* φ are zero inside `span`, and so play no part in a fit. A warp that flattens an
    input towards an edge would claim that the response stays flat beyond it. Each ramp rises
    linearly from one edge, and gives back the prior variance of the slope that the warp took.

    Attributes:
        family: The correlation function c.
        lengthscale: `d` values, in the units of the linearized inputs.
        span: The linearized `2 x d` box, with positive sides, that the warp sees as the unit cube.
            For a choice it is [0, 1], the distance between any two levels.
        warp: None leaves the inputs straight, with no ramps. A choice is never warped.
        kinds: Which inputs are logarithmic, and which are choices.
    """

    family: Family
    lengthscale: Tensor
    span: Tensor
    warp: Warp | None = None
    kinds: Kinds = field(default_factory=Kinds)

    def select(self, inputs: Tensor) -> "ProductKernel":
        """The factors of some inputs."""
        warp = None if self.warp is None else Warp(self.warp.curvature[inputs])
        parts = self.lengthscale[inputs], self.span[:, inputs], warp, self.kinds.select(inputs)
        return ProductKernel(self.family, *parts)

    @cached
    def _capped(self) -> Family:
        return for_choices(self.family, self._affine[2], self.kinds.choice)

    @cached
    def _affine(self) -> tuple[Tensor, Tensor, Tensor]:
        width = self.span[1] - self.span[0]
        return self.span[0], width, self.family.scale * width / self.lengthscale

    @cached
    def _ramp_slopes(self) -> Tensor:
        """dφ/dt outward from the lower edges and then the upper, `2d`."""
        assert self.warp is not None
        taken = (1 - self.warp.slopes.square()).clamp_min(0)
        taken = self.kinds.with_levels(taken, torch.zeros_like(taken))
        return (self._affine[2] * (self.family.slope_variance * taken).sqrt()).flatten()

    def coordinates(self, X: Tensor) -> Tensor:
        """z followed by φ, for `... x d` points."""
        origin, width, stretch = self._affine
        t = (self.kinds.linearize(X) - origin) / width
        t = self.kinds.with_levels(t, t.detach())
        if self.warp is None:
            return t * stretch
        ramps = torch.cat([-t, t - 1], -1).relu() * self._ramp_slopes
        return torch.cat([self.kinds.with_levels(self.warp(t), t.detach()) * stretch, ramps], -1)

    def split(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """z and φ."""
        d = len(self.lengthscale)
        return coordinates[..., :d], coordinates[..., d:]

    def without_ramps(self, left: Tensor, right: Tensor) -> Tensor:
        """∏ c between the z of `... x m` and of `... x n` points."""
        # The hand-written gradient knows the coordinates, but not the distance between levels.
        by_levels = self.kinds.choice is not None and self.lengthscale.requires_grad
        return (plain_correlation if by_levels else correlation)(self._capped, left, right)

    def correlation(self, left: Tensor, right: Tensor) -> Tensor:
        if self.warp is None:
            return self.without_ramps(left, right)
        (z, ramps), (other_z, other_ramps) = self.split(left), self.split(right)
        return self.without_ramps(z, other_z) + ramps @ other_ramps.mT

    def factors(self, left: Tensor, right: Tensor) -> Tensor:
        """c along each input between the z of `... x m` and of `n` points, `... x d x m x n`."""
        return plain_factors(self._capped, left, right)

    def diagonal(self, coordinates: Tensor) -> Tensor:
        return 1 + self.split(coordinates)[1].square().sum(-1)

    def across(self) -> Tensor:
        """The `d` correlations between the two ends of the span, or any two levels."""
        z = self.split(self.coordinates(self.kinds.restore(self.span)))[0]
        return self.factors(z[:1], z[1:]).flatten()

    def features(self, sites: Tensor, levels: list[int], count: int) -> Features:
        """A cosine and a sine of each of many random waves, then the ramps."""
        return partial(
            self._along, Waves.draw(self.family, self.across(), levels, max(1, count // 2))
        )

    def _along(self, waves: Waves, X: Tensor) -> Tensor:
        z, ramps = self.split(self.coordinates(X))
        return torch.cat([waves(z, X), ramps], -1)

    def measure(self, bounds: Tensor) -> tuple[Measure, Tensor | None]:
        """The distribution that is uniform on the linearized `2 x d` box, and the ramps on it.

        The ramps are None if they vanish on the box. Otherwise they are given by their values at
        the lower and the upper end of each piece, `2 x sides x pieces x d`.
        """
        origin, width, stretch = self._affine
        box = (self.kinds.linearize(bounds) - origin) / width
        # A side of no width becomes a sliver, which differs from a point only to second order.
        sliver = (box[1] - box[0] < 1e-9) * 1e-6 / stretch
        box = torch.stack([box[0] - sliver, box[1] + sliver])
        density = 1 / (stretch * (box[1] - box[0])).unsqueeze(0)
        if self.warp is None:
            return Measure(box[:1] * stretch, box[1:] * stretch, 0 * density, density), None
        lower, upper, rate, weight = self.warp.pieces(box)
        used = (upper > lower).any(-1)
        parts = (lower * stretch, upper * stretch, rate / stretch, weight * density)
        ends = torch.stack([lower, upper])
        overshoot = torch.stack([-ends, ends - 1], 1).clamp_min(0) * (upper > lower)
        ramps = overshoot * (self._ramp_slopes.view(2, -1) / self.warp.slopes).unsqueeze(-2)
        measure = Measure(*(part[used] for part in parts))
        return measure, ramps[:, :, used] if ramps.max() > 1e-12 else None
