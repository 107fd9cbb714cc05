"""BoTorch's linear constraints, as dense rows."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import Bounds, LinearConstraint, milp
from torch import Tensor

from botorch_hetgp.checks import as_double
from botorch_hetgp.space.box import box_width
from botorch_hetgp.space.grid import ROUNDING, Grid, as_input_index

# The integer solver's tolerance is absolute, so rows are scaled until it lies below ROUNDING.
_ROW_SCALE = 1e4

# (indices, coefficients, rhs), for Σ coefficients · x[indices] >= rhs or == rhs.
Constraint = tuple[Tensor, Tensor, float]


def _dense(name: str, constraint: Constraint, template: Tensor) -> Tensor:
    indices, coefficients, rhs = constraint
    positions, values = as_double(name, indices), as_double(name, coefficients, template.device)
    if positions.ndim != 1 or positions.shape != values.shape:
        raise ValueError(
            f"{name} has indices of shape {tuple(positions.shape)} and coefficients of shape "
            f"{tuple(values.shape)}. Pass two vectors of equal length: constraints that tie "
            "several runs together are not supported."
        )
    row = template.new_zeros(template.shape[-1] + 1)
    for position, value in zip(positions.long().tolist(), values):
        row[as_input_index(name, position, template.shape[-1])] += value
    row[-1] = rhs
    return row


class Constraints:
    """Linear constraints on the settings of a `2 x d` box."""

    def __init__(
        self,
        bounds: Tensor,
        inequalities: Sequence[Constraint] | None,
        equalities: Sequence[Constraint] | None,
    ) -> None:
        rows = [_dense("inequality_constraints", c, bounds) for c in inequalities or ()]
        first_equality = len(rows)
        rows += [_dense("equality_constraints", c, bounds) for c in equalities or ()]
        table = torch.stack(rows) if rows else bounds.new_zeros(0, bounds.shape[1] + 1)
        self._bounds = bounds
        # Each row is scaled so that its slack is a share of the box.
        size = (table[:, :-1] * box_width(bounds)).norm(dim=-1, keepdim=True)
        table = table / size.masked_fill(size == 0, 1.0)
        self._matrix, self._rhs = table[:, :-1], table[:, -1]
        self._equal = torch.arange(len(rows), device=bounds.device) >= first_equality

    def __len__(self) -> int:
        return len(self._rhs)

    def hold(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` settings meets them all."""
        slack = X @ self._matrix.mT - self._rhs
        return (torch.where(self._equal, -slack.abs(), slack) >= -ROUNDING).all(-1)

    def _shifted(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The rows and right-hand sides for v, where x = lower + unit · v."""
        return self._matrix * unit, self._rhs - self._matrix @ self._bounds[0]

    def for_botorch(self, unit: Tensor, free: Tensor) -> dict[str, list[Constraint] | None]:
        """BoTorch's keywords for the `free` entries of v, where x = lower + unit · v."""
        matrix, rhs = self._shifted(unit)
        indices = torch.arange(len(free), device=free.device)
        rows = [
            ((indices, row, float(b)), e)
            for row, b, e in zip(matrix[:, free], rhs, self._equal)
            if row.any()
        ]
        return {
            "inequality_constraints": [row for row, equal in rows if not equal] or None,
            "equality_constraints": [row for row, equal in rows if equal] or None,
        }

    def nearest(self, x: Tensor, grid: Grid) -> Tensor | None:
        """The setting on `grid` that meets them and is nearest to `x` in the 1-norm, if any."""
        lower, upper = self._bounds
        width = box_width(self._bounds)
        unit = torch.where(grid.stepped, grid.step, width)
        top = torch.where(grid.stepped, grid.top, (upper - lower) / unit)
        rows = *self._shifted(unit), self._equal
        parts = *rows, (x - lower) / unit, unit / width, top, grid.stepped
        matrix, rhs, equal, target, cost, top_, stepped = (part.cpu().numpy() for part in parts)
        # The variables are v and the distances |v - target|.
        matrix, rhs = _ROW_SCALE * matrix, _ROW_SCALE * rhs
        d, eye = len(target), np.eye(len(target))
        result = milp(
            np.r_[np.zeros(d), cost],
            integrality=np.r_[stepped, np.zeros(d)],
            bounds=Bounds(0, np.r_[top_, np.full(d, np.inf)]),
            constraints=[
                LinearConstraint(np.c_[matrix, 0 * matrix], rhs, np.where(equal, rhs, np.inf)),
                LinearConstraint(np.block([[eye, eye], [-eye, eye]]), np.r_[target, -target]),
            ],
        )
        return None if result.x is None else grid.snap(lower + unit * x.new_tensor(result.x[:d]))
