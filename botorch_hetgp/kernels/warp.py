"""The input warp u = log(1 + (e^c - 1) t) / c, for t in [0, 1] and a curvature c per input.

Outside [0, 1] the warp is linear. Its slope there is at least 1: the data show that the response
flattens towards an edge, but not that it stays flat beyond it.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


def _off_zero(curvature: Tensor) -> Tensor:
    # The formula is 0/0 at c = 0, and within 1e-8 of its limit at this c.
    return curvature.masked_fill(curvature.abs() < 1e-7, 1e-7)


def _bend(t: Tensor, curvature: Tensor, growth: Tensor) -> Tensor:
    return (growth * t).log1p() / curvature


def warp_and_derivative(t: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """u and du/dc, for t in [0, 1]."""
    curvature = _off_zero(curvature)
    growth = curvature.expm1()
    u = _bend(t, curvature, growth)
    stretched = growth * t
    return u, (stretched + t).div_(stretched.add_(1)).sub_(u).div_(curvature)


@dataclass(frozen=True, eq=False)
class Warp:
    """The warp on the whole line, for `d` curvatures."""

    curvature: Tensor

    @cached_property
    def _constants(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """c, e^c - 1, and the slopes below 0 and above 1."""
        curvature = _off_zero(self.curvature)
        growth = curvature.expm1()
        below = growth / curvature
        return curvature, growth, below.clamp_min(1), (below / (growth + 1)).clamp_min(1)

    def __call__(self, t: Tensor) -> Tensor:
        """Warp `... x d` points."""
        curvature, growth, below, above = self._constants
        inside = t.clamp(0, 1)
        return torch.addcmul(
            _bend(inside, curvature, growth), torch.where(t < 0, below, above), t - inside
        )

    def pieces(self, box: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Cut a `2 x d` box at 0 and 1, so that dt = density · exp(rate (u - lower)) du in each.

        Returns:
            `lower`, `upper`, `rate` and `density`, each `3 x d`. A piece may be empty.
        """
        curvature, growth, below, above = self._constants
        lower, upper = box
        zeros = torch.zeros_like(lower)
        cuts = torch.stack(
            [lower, zeros.clamp(lower, upper), (zeros + 1).clamp(lower, upper), upper]
        )
        u = self(cuts)
        inner = curvature / growth * (curvature * u[1].clamp(0, 1)).exp()
        return (
            u[:-1],
            u[1:],
            torch.stack([zeros, curvature, zeros]),
            torch.stack([1 / below, inner, 1 / above]),
        )
