"""Accept the BoTorch transforms that a model's own scaling makes redundant."""

from typing import cast

from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import ChainedInputTransform, InputTransform, Normalize
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from torch import Tensor


def bounds_from_transforms(
    input_transform: InputTransform | None, outcome_transform: OutcomeTransform | None, d: int
) -> Tensor | None:
    """The box given to a `Normalize` of all d inputs, if any. Other transforms are refused."""
    if outcome_transform is not None and type(outcome_transform) is not Standardize:
        raise UnsupportedError(
            f"outcome_transform is a {type(outcome_transform).__name__}, but only Standardize is "
            "supported, since the noise is modelled in the units of Y. Transform Y yourself."
        )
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
