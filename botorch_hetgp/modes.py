"""Work under any of torch's modes of differentiation."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

P = ParamSpec("P")
T = TypeVar("T")


def outside_inference(function: Callable[P, T]) -> Callable[P, T]:
    """Swap inference mode for `no_grad` in `function`, so that its results can serve gradients.

    A search needs gradients whatever the caller's mode, and so may a later use of a cache.
    """

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad():
            return function(*args, **kwargs)

    return wrapped


def cached(method: Callable[[Any], T]) -> "cached_property[T]":
    """A cached property whose tensors can serve gradients, whichever mode first asked for them."""
    return cached_property(outside_inference(method))


def is_transformed(*tensors: Tensor) -> bool:
    """Whether `torch.func` or forward mode is at work. Both need plain operations."""
    # Torch has no public test for the first. `autograd.Function.apply` uses this one.
    if torch._C._are_functorch_transforms_active():
        return True
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)
