"""How a user fixes or starts a hyperparameter, or gives it a prior."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma

from botorch_hetgp.checks import ArrayLike, as_double
from botorch_hetgp.fitting.priors import build_prior, describe_prior

# These hyperparameters may be any real number; the others exceed a limit, and are fitted as the
# log of the excess.
_REAL = ("warp", "latent")
_LIMITS = {"df": 2.0}

PER_INPUT = ("lengthscale", "noise_lengthscale", "warp")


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

# Hyperparameters by name, each a vector on the scale of `to_raw`.
Raw = dict[str, Tensor]


def to_raw(name: str, value: Tensor) -> Tensor:
    """The scale on which a hyperparameter is fitted."""
    return value if name in _REAL else (value - _LIMITS.get(name, 0.0)).log()


def from_raw(name: str, raw: Tensor) -> Tensor:
    """The inverse of `to_raw`."""
    return raw if name in _REAL else raw.exp() + _LIMITS.get(name, 0.0)


def _as_values(name: str, value: float | ArrayLike, size: int) -> list[float]:
    values = as_double(name, value).detach().flatten()
    if len(values) not in (1, size):
        expected = "one" if size == 1 else f"one or {size}"
        raise ValueError(f"{name} has {len(values)} values. Pass {expected}.")
    if not to_raw(name, values).isfinite().all():
        limit = "" if name in _REAL else f" above {_LIMITS.get(name, 0.0):g}"
        raise ValueError(f"{name} is {values.tolist()}. Pass finite values{limit}.")
    return values.expand(size).tolist()


def raw_support(name: str, prior: Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest raw value that `prior` allows, which may be infinite."""
    low, high = (
        torch.as_tensor(getattr(prior.support, end, default), dtype=torch.float64, device="cpu")
        for end, default in [("lower_bound", -torch.inf), ("upper_bound", torch.inf)]
    )
    if name not in _REAL:
        low, high = (end.clamp_min(_LIMITS.get(name, 0.0)) for end in (low, high))
    return to_raw(name, low).numpy().ravel(), to_raw(name, high).numpy().ravel()


def _check_support(name: str, prior: Distribution) -> None:
    low, high = raw_support(name, prior)
    if not (low < high).all():
        raise ValueError(
            f"The prior of {name} allows no value that {name} can take. Pass one that reaches "
            f"above {_LIMITS.get(name, 0.0):g}."
        )
    if name in _REAL and isinstance(prior, Gamma) and (prior.concentration < 1).any():
        raise ValueError(
            f"The prior of {name} has an infinite density at zero, so the fit would end there "
            f"whatever the data. Pass a concentration of at least 1, or fix {name} at 0."
        )


def _as_spec(name: str, given: Hyperparameter | Spec, size: int) -> Spec:
    if given is None:
        return {}
    if isinstance(given, dict) and given.keys() <= {"fixed", "start", "prior"}:
        return given
    if not isinstance(given, Estimate):
        return {"fixed": _as_values(name, given, size)}
    spec: Spec = {}
    if given.start is not None:
        spec["start"] = _as_values(name, given.start, size)
    if given.prior is not None:
        spec["prior"] = describe_prior(name, given.prior, size)
        if name in _REAL and "power" in spec["prior"]:
            raise ValueError(
                f"{name} takes either sign, so its prior can have no transform. Leave that out."
            )
        _check_support(
            name, build_prior(spec["prior"], torch.empty(0, dtype=torch.float64, device="cpu"))
        )
    return spec


def as_specs(given: dict[str, Hyperparameter], n: int, d: int) -> dict[str, Spec]:
    """Check what the user gave for each hyperparameter of a model with n sites and d inputs."""
    sizes = dict.fromkeys(PER_INPUT, d) | {"latent": n}
    return {name: _as_spec(name, value, sizes.get(name, 1)) for name, value in given.items()}
