"""The nearest allowed setting, by integer programming."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import Bounds, LinearConstraint, milp
from torch import Tensor

from botorch_hetgp.space.box import box_width
from botorch_hetgp.space.constraints import Constraints
from botorch_hetgp.space.forbidden import Escape, Stretch
from botorch_hetgp.space.grid import Grid

# The solver's tolerance is absolute, so rows are scaled until it lies below ROUNDING.
_ROW_SCALE = 1e4


def nearest(
    x: Tensor, grid: Grid, constraints: Constraints, escapes: Sequence[Escape] = ()
) -> Tensor | None:
    """The setting on `grid` that meets the constraints and is nearest to `x` in the 1-norm, if any.

    It also makes each of the `escapes`.
    """
    (lower, upper) = grid.bounds
    width = box_width(grid.bounds)
    even = grid.stepped & ~grid.is_listed
    unit = torch.where(even, grid.step, width)
    rows = (_ROW_SCALE * part for part in constraints.shifted(lower, unit))
    parts = (
        *rows,
        (x - lower) / unit,
        unit / width,
        grid.top.where(even, (upper - lower) / unit),
        even,
    )
    matrix, low, high, target, cost, top, whole = (part.cpu().numpy() for part in parts)
    origin, size = lower.tolist(), unit.tolist()
    listed = [Escape([Stretch(k, v, v) for v in each.tolist()]) for k, each in grid.lists.items()]
    wanted = [*escapes, *listed]
    either = [
        (rule, k, max((start - origin[k]) / size[k], 0), min((stop - origin[k]) / size[k], top[k]))
        for rule, (stretches, _) in enumerate(wanted)
        for k, start, stop in stretches
    ]
    either = [each for each in either if each[2] <= each[3]]

    # The variables are v, the distances |v - target|, and a flag for each stretch that holds v.
    d, m, eye = len(target), len(either), np.eye(len(target))
    rule, column, start, stop = np.reshape(either, (m, 4)).T
    picked, reach = np.c_[eye[column.astype(int)], np.zeros((m, d))], top[column.astype(int)]
    flags = np.arange(len(wanted))[:, None] == rule
    limits = [
        (np.c_[matrix, np.zeros((len(matrix), d + m))], low, high),
        (np.c_[np.block([[eye, eye], [-eye, eye]]), np.zeros((2 * d, m))], np.r_[target, -target]),
        (np.c_[picked, -np.diag(start)], 0),
        (np.c_[picked, np.diag(reach - stop)], -np.inf, reach),
        (np.c_[np.zeros((len(flags), 2 * d)), flags], [each.needs for each in wanted]),
    ]
    result = milp(
        np.r_[np.zeros(d), cost, np.zeros(m)],
        integrality=np.r_[whole, np.zeros(d), np.ones(m)],
        bounds=Bounds(0, np.r_[top, np.full(d, np.inf), np.ones(m)]),
        constraints=[LinearConstraint(*each) for each in limits if len(each[0])],
        options={"presolve": False},  # After it, the solver prints notes that no option hides.
    )
    if result.x is None:
        return None
    found = lower + unit * x.new_tensor(result.x[:d])
    for (_, k, *ends), flag in zip(either, result.x[2 * d :]):  # Its tolerance could leave them.
        if flag > 0.5:
            found[k] = found[k].clamp(*(origin[k] + size[k] * end for end in ends))
    return grid.snap(found if escapes else found.where(constraints.tied, x))
