"""The input warp u = log(1 + (e^c - 1) t) / c, for t in [0, 1] and a curvature c per input.

Outside [0, 1] it goes on in a straight line.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_hetgp.modes import cached


def _constants(curvature: Tensor) -> tuple[Tensor, Tensor]:
    """c and e^c - 1. The formula is 0/0 at c = 0, and within 1e-8 of its limit at the c used."""
    curvature = torch.where(
        curvature.abs() < 1e-7, curvature - curvature.detach() + 1e-7, curvature
    )
    return curvature, curvature.expm1()


def _bend(t: Tensor, curvature: Tensor, growth: Tensor) -> Tensor:
    return (growth * t).log1p() / curvature


def warp_and_derivative(t: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """u and du/dc, for t in [0, 1]: (D7)."""
    curvature, growth = _constants(curvature)
    u = _bend(t, curvature, growth)
    stretched = growth * t
    return u, (stretched + t).div_(stretched.add_(1)).sub_(u).div_(curvature)


@dataclass(frozen=True, eq=False)
class Warp:
    """The warp on the whole line, for `d` curvatures."""

    curvature: Tensor

    @cached
    def _constants(self) -> tuple[Tensor, Tensor]:
        return _constants(self.curvature)

    @cached
    def slopes(self) -> Tensor:
        """du/dt at 0 and at 1, `2 x d`."""
        curvature, growth = self._constants
        return torch.stack([growth, growth / (growth + 1)]) / curvature

    def __call__(self, t: Tensor) -> Tensor:
        """Warp `... x d` points."""
        inside = t.clamp(0, 1)
        slope = torch.where(t < 0, self.slopes[0], self.slopes[1])
        return torch.addcmul(_bend(inside, *self._constants), slope, t - inside)

    def pieces(self, box: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Cut a `2 x d` box at 0 and 1, so that dt = density · exp(rate (u - lower)) du: (D21).

        Returns:
            `lower`, `upper`, `rate` and `density`, each `3 x d`. A piece may be empty.
        """
        curvature, _ = self._constants
        (lower, upper), (below, above) = box, self.slopes
        zeros = torch.zeros_like(lower)
        u = self(torch.stack([lower, zeros.clamp(*box), (zeros + 1).clamp(*box), upper]))
        inner = (curvature * u[1].clamp(0, 1)).exp() / below
        rate = torch.stack([zeros, curvature, zeros])
        return u[:-1], u[1:], rate, torch.stack([1 / below, inner, 1 / above])
