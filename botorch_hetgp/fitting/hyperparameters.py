"""How a user fixes or starts a hyperparameter, or gives it a prior."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma

from botorch_hetgp.checks import ArrayLike, as_double
from botorch_hetgp.fitting.priors import build_prior, describe_prior


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Estimate a hyperparameter from this start or under this prior, both in the user's units.

    Example:
        >>> HetGP(X, Y, lengthscale=Estimate(start=5.0, prior=GammaPrior(3.0, 0.5)))

    Attributes:
        start: Where the search begins. None keeps the default.
        prior: A Normal, LogNormal, HalfNormal, HalfCauchy, Gamma, Exponential or Uniform
            distribution, from torch or GPyTorch. Its log density at the value replaces the
            default prior's. A GPyTorch prior's `transform` may be a power or the log.
    """

    start: float | ArrayLike | None = None
    prior: Distribution | None = None


Hyperparameter = float | ArrayLike | Estimate | None

# What the user specified for a hyperparameter, in plain values, as a model keeps and saves it. The
# keys are `fixed`, or any of `start` and `prior`.
Spec = dict[str, Any]

# Hyperparameters by name, each a vector on the scale of the search.
Raw = dict[str, Tensor]


class Transform:
    """Between a value and its *raw* form, on the scale of the search. This one changes nothing.

    Attributes:
        least: Every value exceeds this.
    """

    least = -math.inf

    def to_raw(self, value: Tensor) -> Tensor:
        """The raw form."""
        return value

    def from_raw(self, raw: Tensor) -> Tensor:
        """The value."""
        return raw

    def support(self, prior: Distribution) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest raw value that `prior` allows, which may be infinite."""
        low, high = (
            torch.as_tensor(getattr(prior.support, end, default), dtype=torch.float64, device="cpu")
            for end, default in [("lower_bound", -torch.inf), ("upper_bound", torch.inf)]
        )
        low, high = (self.to_raw(end.clamp_min(self.least)) for end in (low, high))
        return low.numpy().ravel(), high.numpy().ravel()


class Above(Transform):
    """The raw form is the log of the excess over `least`."""

    def __init__(self, least: float) -> None:
        self.least = least

    def to_raw(self, value: Tensor) -> Tensor:
        return (value - self.least).log()

    def from_raw(self, raw: Tensor) -> Tensor:
        return raw.exp() + self.least


REAL, POSITIVE = Transform(), Above(0.0)


def _as_values(name: str, value: float | ArrayLike, size: int, transform: Transform) -> list[float]:
    values = as_double(name, value).detach().flatten()
    if len(values) not in (1, size):
        expected = "one" if size == 1 else f"one or {size}"
        raise ValueError(f"{name} has {len(values)} values. Pass {expected}.")
    if not transform.to_raw(values).isfinite().all():
        limit = f" above {transform.least:g}" if math.isfinite(transform.least) else ""
        raise ValueError(f"{name} is {values.tolist()}. Pass finite values{limit}.")
    return values.expand(size).tolist()


def _check_prior(name: str, description: dict[str, Any], transform: Transform) -> None:
    signed = transform.least < 0
    if signed and "power" in description:
        raise ValueError(
            f"{name} takes either sign, so its prior can have no transform. Leave that out."
        )
    prior = build_prior(description, torch.empty(0, dtype=torch.float64, device="cpu"))
    low, high = transform.support(prior)
    if not (low < high).all():
        raise ValueError(
            f"The prior of {name} allows no value that {name} can take. Pass one that reaches "
            f"above {transform.least:g}."
        )
    if signed and isinstance(prior, Gamma) and (prior.concentration < 1).any():
        raise ValueError(
            f"The prior of {name} has an infinite density at zero, so the fit would end there "
            f"whatever the data. Pass a concentration of at least 1, or fix {name} at 0."
        )


def as_spec(name: str, given: Hyperparameter | Spec, size: int, transform: Transform) -> Spec:
    """Check what the user gave for a hyperparameter with `size` values."""
    if given is None:
        return {}
    if isinstance(given, dict) and given.keys() <= {"fixed", "start", "prior"}:
        return given
    if not isinstance(given, Estimate):
        return {"fixed": _as_values(name, given, size, transform)}
    spec: Spec = {}
    if given.start is not None:
        spec["start"] = _as_values(name, given.start, size, transform)
    if given.prior is not None:
        spec["prior"] = describe_prior(name, given.prior, size)
        _check_prior(name, spec["prior"], transform)
    return spec
