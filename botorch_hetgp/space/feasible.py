"""Whether rules leave any setting, and if not which rule is the cause."""

from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from botorch_hetgp.space.constraints import Constraints
from botorch_hetgp.space.forbidden import ForbiddenRegions
from botorch_hetgp.space.grid import Grid
from botorch_hetgp.space.inputs import Input
from botorch_hetgp.space.rules import Forbid, Linear, Rule
from botorch_hetgp.space.solver import nearest
from botorch_hetgp.space.uniform import sobol

# So many settings are tried before the solver is asked.
_TRIED = 64


def rows_of(rules: Sequence[Rule], names: Sequence[str]) -> list[list[float]]:
    """For each linear constraint, its d coefficients, its lower limit and its upper limit."""
    return [
        [each.coefficients.get(name, 0.0) for name in names]
        + [-np.inf if each.low is None else each.low, np.inf if each.high is None else each.high]
        for each in rules
        if isinstance(each, Linear)
    ]


def forbidden_by(
    rules: Sequence[Rule], inputs: Mapping[str, Input], box: Tensor
) -> ForbiddenRegions:
    """The regions that the `Forbid` rules among these bar."""
    return ForbiddenRegions([each for each in rules if isinstance(each, Forbid)], inputs, box)


def _allows_any(grid: Grid, rules: Sequence[Rule], inputs: Mapping[str, Input]) -> bool:
    constraints = Constraints(grid.bounds, None, None, rows_of(rules, list(inputs)))
    forbidden = forbidden_by(rules, inputs, grid.bounds)
    X = grid.from_unit(sobol(_TRIED, len(inputs), 0, grid.bounds))
    if (constraints.hold(X) & ~forbidden(X)).any():
        return True
    return nearest(X[0], grid, constraints, forbidden.escapes()) is not None


def check_rules(grid: Grid, rules: Sequence[Rule], inputs: Mapping[str, Input]) -> None:
    """Refuse rules that leave nothing of the grid, naming the first after which nothing is left."""
    if rules and not _allows_any(grid, rules, inputs):
        last = next(k for k in range(len(rules)) if not _allows_any(grid, rules[: k + 1], inputs))
        cause = (
            f"{rules[last]} rules out all {'that the rules before it leave' if last else 'of them'}"
        )
        raise ValueError(f"No setting within the bounds is allowed: {cause}. Relax that rule.")
