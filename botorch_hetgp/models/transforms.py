"""Read the BoTorch transforms that a model can stand in for."""

from typing import cast

from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import ChainedInputTransform, InputTransform, Normalize
from botorch.models.transforms.outcome import (
    ChainedOutcomeTransform,
    Log,
    OutcomeTransform,
    Standardize,
)
from torch import Tensor


def response_from_transform(transform: OutcomeTransform | None, response: str) -> str:
    """`response`, or "log" for a `Log`. A last `Standardize` is redundant; others are refused."""
    steps = list(transform.values()) if type(transform) is ChainedOutcomeTransform else [transform]
    kinds = [type(step) for step in steps if step is not None]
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


def bounds_from_transform(input_transform: InputTransform | None, d: int) -> Tensor | None:
    """The box given to a `Normalize` of all d inputs, if any. Other transforms are refused."""
    if isinstance(input_transform, ChainedInputTransform) and len(input_transform) == 1:
        input_transform = cast(InputTransform, next(iter(input_transform.values())))
    if input_transform is None:
        return None
    if type(input_transform) is not Normalize or input_transform.reverse:
        raise UnsupportedError(
            f"input_transform is a {type(input_transform).__name__}, but only Normalize is "
            "supported, since IMSPE is integrated in the units of X. Transform X yourself."
        )
    if input_transform.learn_bounds or input_transform.bounds.shape != (2, d):
        return None
    return input_transform.bounds
