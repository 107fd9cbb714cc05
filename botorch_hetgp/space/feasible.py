"""Whether rules are defined and leave any setting, and if not which rule is the cause."""

from collections.abc import Callable, Mapping, Sequence
from itertools import islice, product

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.space.conditions import Conditions
from botorch_hetgp.space.constraints import Constraints
from botorch_hetgp.space.forbidden import ForbiddenRegions, is_plain
from botorch_hetgp.space.grid import Grid
from botorch_hetgp.space.inputs import Input
from botorch_hetgp.space.repair import Repair
from botorch_hetgp.space.rules import Formula, Linear, Rule
from botorch_hetgp.space.solver import nearest
from botorch_hetgp.space.uniform import sobol

# So many settings are tried, and at most so many corners.
_TRIED = 256


def rows_of(rules: Sequence[Rule], inputs: Mapping[str, Input]) -> list[list[float]]:
    """For each plain linear constraint, its d coefficients, its lower limit and its upper limit."""
    return [
        [each.coefficients.get(name, 0.0) for name in inputs]
        + [-np.inf if each.low is None else each.low, np.inf if each.high is None else each.high]
        for each in rules
        if isinstance(each, Linear) and is_plain(each, inputs)
    ]


def trial_settings(grid: Grid, columns: Sequence[int] = ()) -> Tensor:
    """Settings that fill a grid, its centre, and its corners in some `columns`."""
    unit = sobol(_TRIED, grid.bounds.shape[1], 0, grid.bounds)
    corners = unit.new_tensor([*islice(product((0, 1), repeat=len(columns)), _TRIED)])
    further = unit[: len(corners)].clone()
    further[:, columns] = corners
    return grid.from_unit(torch.cat([unit, torch.full_like(unit[:1], 0.5), further]))


def _tensors(
    grid: Grid, rules: Sequence[Rule], inputs: Mapping[str, Input]
) -> tuple[Constraints, ForbiddenRegions]:
    constraints = Constraints(grid.bounds, None, None, rows_of(rules, inputs))
    return constraints, ForbiddenRegions(rules, inputs, Conditions(inputs), grid.bounds)


def _allows_any(grid: Grid, rules: Sequence[Rule], inputs: Mapping[str, Input]) -> bool:
    constraints, forbidden = _tensors(grid, rules, inputs)
    X = trial_settings(grid, forbidden.tied.nonzero().flatten().tolist())

    def any_of(X: Tensor) -> bool:
        return bool((constraints.hold(X) & ~forbidden(X)).any())

    if any_of(X) or any_of(Repair(grid, constraints, forbidden)(X, rng=np.random.default_rng(0))):
        return True
    found = nearest(X[0], grid, constraints, forbidden.escapes(grid))
    return found is not None and any_of(found[None])


def check_defined(
    grid: Grid,
    rules: Sequence[Rule],
    inputs: Mapping[str, Input],
    describe: Callable[[Tensor], str],
) -> None:
    """Refuse a formula without a value at a setting that the rules before it allow."""
    for rule in (each for each in rules if isinstance(each, Formula)):
        others = [
            r for k, r in enumerate(rules) if k < rules.index(rule) or not isinstance(r, Formula)
        ]
        (constraints, forbidden), own = (
            _tensors(grid, others, inputs),
            _tensors(grid, [rule], inputs)[1],
        )
        X = trial_settings(grid, own.tied.nonzero().flatten().tolist())
        X = X[constraints.hold(X) & ~forbidden(X)]
        for curve in own.curves:
            if len(undefined := X[curve.excess(own.conditions.valued(X)).isnan()]):
                remedy = "Narrow a range, or rewrite it without that division, root or log"
                raise rule.expression.fault(f"is undefined at {describe(undefined[:1])}", remedy)


def check_rules(grid: Grid, rules: Sequence[Rule], inputs: Mapping[str, Input]) -> None:
    """Refuse rules that leave nothing of the grid, naming the first after which nothing is left.

    The solver proves that for sums and combinations. Of formulas, a search can only fail to find.
    """
    if not rules or _allows_any(grid, rules, inputs):
        return
    last = next(k for k in range(len(rules)) if not _allows_any(grid, rules[: k + 1], inputs))
    forbidden = _tensors(grid, rules[: last + 1], inputs)[1]
    if forbidden.curves or forbidden.tied[[*forbidden.conditions.terms]].any():
        raise ValueError(
            f"No setting was found that meets {rules[last]}"
            f"{' and the rules before it' * (last > 0)}. Relax that rule; or if some setting meets "
            "it, narrow the bounds around that."
        )
    cause = f"{rules[last]} rules out all {'that the rules before it leave' if last else 'of them'}"
    raise ValueError(f"No setting within the bounds is allowed: {cause}. Relax that rule.")
