"""The first arms of a search space whose constraints Ax's own Sobol' points would break.

Ax draws an ordered choice by its index, and applies a constraint to that index.
"""

from typing import Any

from ax.core.arm import Arm
from ax.core.parameter import ChoiceParameter, DerivedParameter, FixedParameter, ParameterType
from ax.core.search_space import SearchSpace

from botorch_hetgp.space.inputs import Choice, Input, Integer, Ordered, Real
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.rules import Linear


def _constrained(search_space: SearchSpace) -> set[str]:
    return {name for each in search_space.parameter_constraints for name in each.constraint_dict}


def constrains_a_choice(search_space: SearchSpace) -> bool:
    """Whether Ax's own points are of no use."""
    parameters = search_space.parameters
    return any(isinstance(parameters[name], ChoiceParameter) for name in _constrained(search_space))


def _as_input(parameter: Any, constrained: bool) -> Input:
    if isinstance(parameter, ChoiceParameter):
        return (Ordered if constrained else Choice)(parameter.values)
    if parameter.parameter_type is ParameterType.INT:
        return Integer(parameter.lower, parameter.upper, log=parameter.log_scale)
    return Real(parameter.lower, parameter.upper, log=parameter.log_scale)


def design_arm(search_space: SearchSpace, number: int, fixed: dict[str, Any], seed: int) -> Arm:
    """The arm with this number in a sequence that fills the space, with `fixed` values."""
    tied, all_of_them = _constrained(search_space), search_space.parameters
    free = {
        n: p for n, p in all_of_them.items() if not isinstance(p, FixedParameter | DerivedParameter)
    }
    rules = [
        Linear(each.constraint_dict, each.bound if each.is_equality else None, each.bound)
        for each in search_space.parameter_constraints
    ]
    space = Space({name: _as_input(each, name in tied) for name, each in free.items()}, rules)
    region = Region(space, fixed_features={n: v for n, v in fixed.items() if n in free})
    X = region.spread(number + 1, seed)[number : number + 1]
    values = {n: free[n].cast(v) for n, v in space.to_frame(X).to_dict("records")[0].items()}
    for name, each in all_of_them.items():
        if isinstance(each, FixedParameter | DerivedParameter):
            values[name] = each.value if isinstance(each, FixedParameter) else each.compute(values)
    return search_space.cast_arm(Arm(values)) if search_space.is_hierarchical else Arm(values)
