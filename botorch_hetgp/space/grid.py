"""Integer and stepped inputs."""

import math
from collections.abc import Mapping
from numbers import Integral

import torch
from torch import Tensor

# Settings closer than this share of the box differ only by rounding.
ROUNDING = 1e-9


def as_input_index(name: str, index: object, d: int) -> int:
    """A key of the mapping `name`, as an index from 0 to d - 1."""
    if not isinstance(index, Integral) or not -d <= int(index) < d:
        raise ValueError(f"{name} names input {index!r}, but the inputs are numbered 0 to {d - 1}.")
    return int(index) % d


class Grid:
    """The values lower + k · step that stepped inputs may take in a `2 x d` box.

    Attributes:
        stepped: Which inputs have a step, `d`.
        step: Their steps, with 1 for the others, `d`.
        top: The greatest k of each, `d`.
    """

    def __init__(self, bounds: Tensor, steps: Mapping[int, float] | None) -> None:
        if not isinstance(steps, Mapping | None):
            raise TypeError(
                f"steps is {steps!r}. Map each stepped input to its step, as in {{0: 1}}."
            )
        self._bounds = bounds
        step = torch.zeros_like(bounds[0])
        for index, size in (steps or {}).items():
            if not 0 < size < math.inf:
                raise ValueError(f"The step of input {index} is {size}. Pass a positive number.")
            step[as_input_index("steps", index, len(step))] = size
        self.stepped = step > 0
        self.step = step.masked_fill(~self.stepped, 1.0)
        self.top = ((bounds[1] - bounds[0]) / self.step + ROUNDING).floor()

    def values(self, multiples: Tensor) -> Tensor:
        """The settings at `... x d` values of k."""
        raw, size = self._bounds[0] + multiples * self.step, self._bounds.abs().amax(0)
        # Three steps of 0.1 should give the 0.3 that a user would type.
        scale = 10 ** (11 - size.clamp(1e-11, 1e11).log10().ceil())
        decimal = (raw * scale).round() / scale
        return torch.where((decimal - raw).abs() <= 1e-15 * size, decimal, raw).clamp(*self._bounds)

    def snap(self, X: Tensor) -> Tensor:
        """The nearest settings in the box and on the grid."""
        X = X.clamp(*self._bounds)
        multiples = torch.minimum(((X - self._bounds[0]) / self.step).round(), self.top)
        return torch.where(self.stepped, self.values(multiples), X)

    def from_unit(self, U: Tensor) -> Tensor:
        """Settings from points of the unit cube, giving each value of an input an equal share."""
        multiples = torch.minimum((U * (self.top + 1)).floor(), self.top)
        return torch.where(
            self.stepped, self.values(multiples), self._bounds[0].lerp(self._bounds[1], U)
        )

    @property
    def size(self) -> float:
        """The number of settings, which is infinite if an input is continuous."""
        if (~self.stepped & (self._bounds[1] > self._bounds[0])).any():
            return math.inf
        return float((self.top + 1).prod())

    def enumerate(self) -> Tensor:
        """Every setting of a finite grid."""
        axes = [
            torch.arange(top + 1, dtype=torch.float64, device=self.top.device)
            for top in self.top.tolist()
        ]
        return self.values(torch.cartesian_prod(*axes).view(-1, len(axes)))

    def neighbours(self, X: Tensor) -> Tensor:
        """`... x d` settings and those one step away along one input, `... x k x d`."""
        moves = self.step.diag()[self.stepped]
        return self.snap(X.unsqueeze(-2) + torch.cat([0 * self.step.unsqueeze(0), moves, -moves]))
