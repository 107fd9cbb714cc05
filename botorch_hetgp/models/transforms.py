"""Read the BoTorch transforms that a model can stand in for."""

from itertools import takewhile
from typing import Any, cast

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    InputPerturbation,
    InputTransform,
    Normalize,
)
from botorch.models.transforms.outcome import (
    ChainedOutcomeTransform,
    Log,
    OutcomeTransform,
    Standardize,
)
from torch import Tensor

from botorch_hetgp.fitting.components.user_module import Units
from botorch_hetgp.space.box import box_width, enclosing_box
from botorch_hetgp.space.kinds import Kinds


def _steps(transform: Any) -> list[Any]:
    chained = isinstance(transform, ChainedInputTransform | ChainedOutcomeTransform)
    return [*transform.values()] if chained else [] if transform is None else [transform]


def response_from_transform(transform: OutcomeTransform | None, response: str) -> str:
    """`response`, or "log" for a `Log`. A last `Standardize` is redundant; others are refused."""
    kinds = [type(step) for step in _steps(transform)]
    if kinds in ([], [Standardize]):
        return response
    if kinds not in ([Log], [Log, Standardize]):
        raise UnsupportedError(
            f"outcome_transform is {' then '.join(kind.__name__ for kind in kinds)}, but only Log "
            "and Standardize are supported, in that order. Pass response='sqrt', or transform Y "
            "yourself."
        )
    if response not in ("identity", "log"):
        raise ValueError(f"outcome_transform is Log, but response is {response!r}. Pass only one.")
    return "log"


def module_units(
    input_transform: InputTransform | None,
    outcome_transform: OutcomeTransform | None,
    sites: Tensor,
    kinds: Kinds,
    Y: Tensor,
) -> Units:
    """Those in which a user's modules work: the data's own, unless a transform says otherwise."""
    box = torch.stack([torch.zeros_like(sites[0]), torch.ones_like(sites[0])])
    for step in _steps(input_transform)[len(expansion_of(input_transform)) :]:
        columns = getattr(step, "indices", slice(None))
        known = enclosing_box(kinds.linearize(sites))
        if not step.learn_bounds:
            known[:, columns] = step.bounds.reshape(2, -1).to(box)
            known = kinds.linearize(known)
        box[:, columns] = known[:, columns]
    if not box.isfinite().all():
        raise ValueError("Normalize has a bound of 0 or less on a logarithmic input. Raise it.")
    units = Units(box[0].tolist(), box_width(box).tolist())
    if any(type(step) is Standardize for step in _steps(outcome_transform)):
        return units._replace(centre=float(Y.mean()), unit=float(Y.std()) or 1.0)
    return units


def expansion_of(input_transform: InputTransform | None) -> tuple[InputTransform, ...]:
    """Its steps that make several points of each. After them only a `Normalize` may come."""
    steps = _steps(input_transform)
    first = tuple(
        takewhile(lambda step: isinstance(step, InputPerturbation | AppendFeatures), steps)
    )
    rest = steps[len(first) :]
    if len(rest) > 1 or any(type(step) is not Normalize or step.reverse for step in rest):
        raise UnsupportedError(
            f"input_transform is {' then '.join(type(step).__name__ for step in steps)}, but only "
            "Normalize is supported, after any InputPerturbation or AppendFeatures, since IMSPE is "
            "integrated in the units of X. Transform X yourself."
        )
    if any(step.transform_on_train for step in first):
        raise UnsupportedError(
            "input_transform would multiply the runs themselves. Pass transform_on_train=False."
        )
    return first


def is_normalizing(input_transform: InputTransform | None) -> bool:
    """Whether it has a `Normalize`."""
    return any(type(step) is Normalize for step in _steps(input_transform))


def bounds_from_transform(input_transform: InputTransform | None, d: int) -> Tensor | None:
    """The box given to a `Normalize` of all d inputs, if any."""
    for step in _steps(input_transform)[len(expansion_of(input_transform)) :]:
        if not step.learn_bounds and step.bounds.shape == (2, d):
            return cast(Tensor, step.bounds)
    return None
