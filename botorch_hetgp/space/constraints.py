"""Linear constraints, from a `Space` or in BoTorch's form, as dense rows."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.checks import as_double
from botorch_hetgp.space.box import box_width
from botorch_hetgp.space.grid import ROUNDING, as_input_index

# (indices, coefficients, rhs), for Σ coefficients · x[indices] >= rhs or == rhs.
Constraint = tuple[Tensor, Tensor, float]


def _dense(name: str, constraint: Constraint, template: Tensor, *, equal: bool) -> Tensor:
    indices, coefficients, rhs = constraint
    positions, values = as_double(name, indices), as_double(name, coefficients, template.device)
    if positions.ndim != 1 or positions.shape != values.shape:
        raise ValueError(
            f"{name} has indices of shape {tuple(positions.shape)} and coefficients of shape "
            f"{tuple(values.shape)}. Pass two vectors of equal length: constraints that tie "
            "several runs together are not supported."
        )
    row = template.new_zeros(template.shape[-1] + 2)
    for position, value in zip(positions.long().tolist(), values):
        row[as_input_index(name, position, template.shape[-1])] += value
    row[-2], row[-1] = rhs, rhs if equal else torch.inf
    return row


class Constraints:
    """`low` ≤ `matrix` x ≤ `high` for the settings of a `2 x d` box.

    `rows` are further constraints, as `rows_of` gives them.

    Attributes:
        tied: Which inputs have a part in a constraint, `d`.
    """

    def __init__(
        self,
        bounds: Tensor,
        inequalities: Sequence[Constraint] | None,
        equalities: Sequence[Constraint] | None,
        rows: Sequence[Sequence[float]] = (),
    ) -> None:
        given = [
            _dense("inequality_constraints", c, bounds, equal=False) for c in inequalities or ()
        ]
        given += [_dense("equality_constraints", c, bounds, equal=True) for c in equalities or ()]
        given += [bounds.new_tensor(row) for row in rows]
        table = torch.stack(given) if given else bounds.new_zeros(0, bounds.shape[1] + 2)
        # Each row is scaled so that its slack is a share of the box.
        size = (table[:, :-2] * box_width(bounds)).norm(dim=-1, keepdim=True)
        table = table / size.masked_fill(size == 0, 1.0)
        self.matrix, self.low, self.high = table[:, :-2], table[:, -2], table[:, -1]
        self.tied = self.matrix.any(0)

    def __len__(self) -> int:
        return len(self.matrix)

    def among(self, inputs: Tensor) -> "Constraints":
        """Those that concern only the `inputs` of a mask."""
        other, rows = copy.copy(self), ~self.matrix[:, ~inputs].any(-1)
        other.matrix, other.low, other.high = self.matrix[rows], self.low[rows], self.high[rows]
        other.tied = other.matrix.any(0)
        return other

    def hold(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` settings meets them all."""
        sums = X @ self.matrix.mT
        return ((sums - self.low >= -ROUNDING) & (sums - self.high <= ROUNDING)).all(-1)

    def locked(self, index: int) -> Tensor | None:
        """The inputs that constraints link to this one, if an equality is among those."""
        involved = self.matrix != 0
        rows = involved[:, index]
        for _ in range(len(self)):
            rows = (involved & involved[rows].any(0)).any(-1)
        return involved[rows].any(0) if (self.low == self.high)[rows].any() else None

    def shifted(self, lower: Tensor, unit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows and their limits for v, where x = lower + unit · v."""
        origin = self.matrix @ lower
        return self.matrix * unit, self.low - origin, self.high - origin

    def for_botorch(
        self, lower: Tensor, unit: Tensor, free: Tensor
    ) -> dict[str, list[Constraint] | None]:
        """BoTorch's keywords for the `free` entries of v, where x = lower + unit · v."""
        matrix, lows, highs = self.shifted(lower, unit)
        indices = torch.arange(len(free), device=free.device)
        inequalities, equalities = [], []
        for row, low, high in zip(matrix[:, free], lows.tolist(), highs.tolist()):
            if row.any() and low == high:
                equalities.append((indices, row, low))
            elif row.any():
                sides = [(indices, row, low), (indices, -row, -high)]
                inequalities += [side for side in sides if side[2] > -np.inf]
        return {
            "inequality_constraints": inequalities or None,
            "equality_constraints": equalities or None,
        }
