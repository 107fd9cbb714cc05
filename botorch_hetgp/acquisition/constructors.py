"""Tell BoTorch's registry how to build each criterion, as Ax's modular generator asks."""

import inspect
from collections.abc import Sequence
from typing import Any

from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError

from botorch_hetgp.acquisition.base import Criterion
from botorch_hetgp.acquisition.contour import ContourMCU, ContourMEE, ContourSUR, ContourTMSE
from botorch_hetgp.acquisition.contour_region import ContourICU, ContourIMSPE
from botorch_hetgp.acquisition.improvement import PlugInLogEI
from botorch_hetgp.acquisition.imspe import IMSPE, qIMSPE
from botorch_hetgp.acquisition.jackknife import KDSK
from botorch_hetgp.acquisition.knowledge import LogKG

_CRITERIA = (
    *(IMSPE, qIMSPE, KDSK, LogKG, PlugInLogEI),
    *(ContourICU, ContourIMSPE, ContourMCU, ContourMEE, ContourSUR, ContourTMSE),
)

# Ax offers these to every criterion. Ours read the runs from the model.
_OFFERED = ("training_data", "X_baseline", "constraints_tuple", "objective_thresholds", "ref_point")


def _direction(name: str, weighting: Any) -> bool | None:
    """Whether a posterior transform or an objective asks for the largest output."""
    if weighting is None:
        return None
    linear = isinstance(weighting, ScalarizedPosteriorTransform | LinearMCObjective)
    if not linear or weighting.weights.numel() != 1:
        raise UnsupportedError(
            f"{name} works on the model's one output, so it cannot use a "
            f"{type(weighting).__name__} of this kind. Use one of BoTorch's Monte Carlo criteria."
        )
    return bool(weighting.weights > 0)


def _constructor(kind: type[Criterion]) -> Any:
    takes = inspect.signature(kind).parameters

    def construct(
        model: Any,
        bounds: Sequence[tuple[float, float]] | None = None,
        posterior_transform: Any = None,
        objective: Any = None,
        constraints: Any = None,
        **options: Any,
    ) -> dict[str, Any]:
        """The arguments of the criterion. As everywhere in the registry, `bounds` are pairs."""
        if constraints:
            raise UnsupportedError(
                f"{kind.__name__} would ignore outcome constraints that are given as functions. "
                "Use botorch_hetgp.ax.generation_strategy('optimize'), or pass limits to LogKG."
            )
        inputs = {"model": model} | {k: v for k, v in options.items() if k not in _OFFERED}
        if bounds is not None and "bounds" in takes and "reference_X" not in inputs:
            inputs["bounds"] = [[float(end) for end in side] for side in zip(*bounds)]
        maximize = _direction(kind.__name__, posterior_transform or objective)
        if maximize is not None and "maximize" in takes:
            inputs["maximize"] = maximize == inputs.get("maximize", True)
        return inputs

    return construct


def register() -> None:
    """Add the criteria to the registry."""
    for kind in _CRITERIA:
        ACQF_INPUT_CONSTRUCTOR_REGISTRY[kind] = _constructor(kind)
