"""A user's prior: as plain values for a saved model, and as a density for a fit."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

# Priors that a saved model can name, with their parameters. GPyTorch's priors subclass these.
_FAMILIES = {
    "Normal": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "HalfNormal": ("scale",),
    "HalfCauchy": ("scale",),
    "Gamma": ("concentration", "rate"),
    "Exponential": ("rate",),
    "Uniform": ("low", "high"),
}

# A transform is recognised by its values at these points, to this tolerance.
_PROBES, _TOLERANCE = (2.0, 1e-3, 0.3, 1.0, 7.0, 1e3), 1e-9


def _raised(x: Tensor, power: float) -> Tensor:
    """The power zero stands for the log."""
    return x**power if power else x.log()


def _power_of(name: str, prior: Distribution, template: Tensor) -> float:
    """Of the `transform` that a GPyTorch prior applies before its density."""
    x = template.new_tensor(_PROBES, dtype=torch.float64)
    found = getattr(prior, "transform", torch.clone)(x)
    for power in (0.0, round(float(found[0].log2()), 12) if found[0] > 0 else 1.0):
        if found.shape == x.shape and torch.allclose(found, _raised(x, power), _TOLERANCE, 0):
            return power
    raise ValueError(
        f"The prior of {name} has a transform that a saved model could not hold. Use a power, such "
        "as torch.sqrt, or torch.log."
    )


def describe_prior(name: str, prior: Distribution, size: int) -> dict[str, Any]:
    """The `prior` of a hyperparameter with `size` values, as a spec holds it."""
    for family, parameters in _FAMILIES.items():
        if isinstance(prior, getattr(torch.distributions, family)):
            if prior.batch_shape.numel() not in (1, size):
                raise ValueError(
                    f"The prior of {name} has shape {tuple(prior.batch_shape)}, but {name} has "
                    f"{size} values. Pass one prior for all, or one for each."
                )
            values = {p: getattr(prior, p).flatten().tolist() for p in parameters}
            power = _power_of(name, prior, getattr(prior, parameters[0]))
            return {"family": family} | values | ({} if power == 1 else {"power": power})
    raise ValueError(
        f"The prior of {name} is a {type(prior).__name__}, which a saved model could not hold. "
        f"Use one of {', '.join(_FAMILIES)}."
    )


class _OfPower(Distribution):
    """The density of `base` at a power of a positive value. As in GPyTorch, it has no Jacobian."""

    def __init__(self, base: Distribution, power: float, template: Tensor) -> None:
        super().__init__(base.batch_shape, validate_args=False)
        self._base, self._power, self._template = base, power, template

    @property
    def support(self) -> constraints.Constraint:
        low, high = (
            torch.as_tensor(
                getattr(self._base.support, end, default),
                dtype=torch.float64,
                device=self._template.device,
            )
            for end, default in [("lower_bound", -torch.inf), ("upper_bound", torch.inf)]
        )
        ends = [
            end.relu() ** (1 / self._power) if self._power else end.exp() for end in (low, high)
        ]
        return constraints.interval(torch.minimum(*ends), torch.maximum(*ends))

    def log_prob(self, value: Tensor) -> Tensor:
        return self._base.log_prob(_raised(value, self._power))


def build_prior(description: dict[str, Any], template: Tensor) -> Distribution:
    """The distribution that a spec's `prior` describes."""
    family = description["family"]
    parameters = {p: template.new_tensor(description[p]) for p in _FAMILIES[family]}
    base = getattr(torch.distributions, family)(**parameters, validate_args=False)
    return _OfPower(base, description["power"], template) if "power" in description else base
