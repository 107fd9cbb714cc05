"""Recognise a replicate after Ax's transforms."""

import math
from typing import Any

from ax.core.arm import Arm
from ax.core.experiment import Experiment
from ax.core.parameter import DerivedParameter, RangeParameter

from botorch_hetgp.space.grid import ROUNDING


def snap(arm: Arm, experiment: Experiment) -> Arm:
    """The existing arm that differs from `arm` only by the rounding of Ax's transforms, if any."""

    def same(name: str, value: Any, other: Any) -> bool:
        parameter = experiment.search_space.parameters.get(name)
        if isinstance(parameter, DerivedParameter):
            return True
        if not isinstance(parameter, RangeParameter) or other is None:
            return value == other
        width = 0 if parameter.log_scale else parameter.upper - parameter.lower
        return math.isclose(
            value, other, rel_tol=ROUNDING * parameter.log_scale, abs_tol=ROUNDING * width
        )

    for known in experiment.arms_by_signature.values():
        if all(
            same(name, value, known.parameters.get(name)) for name, value in arm.parameters.items()
        ):
            return known
    return arm
