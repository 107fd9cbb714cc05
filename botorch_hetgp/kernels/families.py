"""One-dimensional correlations c(r) = polynomial(r) exp(-exponent(r)), and their products.

Distances are in coordinates z = `scale` · x / lengthscale, which absorb each family's constant.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.distributions import Distribution, Normal, StudentT


class Factors(NamedTuple):
    """The parts of c along each input. Each is `... x d x m x n`."""

    difference: Tensor
    exponent: Tensor
    polynomial: Tensor | None

    def each(self) -> Tensor:
        """c along each input, differentiably."""
        decay = (-self.exponent).exp()
        return decay if self.polynomial is None else self.polynomial * decay

    def product(self, log_scale: Tensor | float = 0.0) -> Tensor:
        """exp(log_scale) ∏ c over the inputs, `... x m x n`."""
        result = (log_scale - self.exponent.sum(-3)).exp_()
        if self.polynomial is None:
            return result
        # The polynomials overflow only where the exponential has vanished.
        return result.mul_(self.polynomial.prod(-3).clamp_max_(1e300))


class Family(ABC):
    """A correlation function of one input.

    Attributes:
        scale: The factor from lengthscales to the coordinates in which `factors` is written.
        slope_variance: -c''(0), the variance of the process's slope in those coordinates.
        coefficients: For c(r) = P(r) exp(-r), those of P from the constant up; else None.
    """

    scale: float
    slope_variance: float
    coefficients: tuple[float, ...] | None = None

    @abstractmethod
    def factors(self, difference: Tensor) -> Factors:
        """c at signed differences."""

    @abstractmethod
    def slope(self, factors: Factors) -> Tensor:
        """-d log c / d difference, in a tensor that the caller may overwrite."""

    def spectrum(self, template: Tensor) -> Distribution:
        """The law of the frequencies ω for which c(r) is the mean of cos ωr: (D47)."""
        raise UnsupportedError(
            f"{type(self).__name__} defines no spectrum, so it has no sample paths. Sample the "
            "posterior at fixed points instead."
        )


def _matern_spectrum(df: int, template: Tensor) -> Distribution:
    return StudentT(template.new_tensor(df), template.new_zeros(()), template.new_tensor(df**-0.5))


class Matern52(Family):
    """c(r) = (1 + r + r²/3) exp(-r)."""

    scale = math.sqrt(5)
    slope_variance = 1 / 3
    coefficients = (1.0, 1.0, 1 / 3)

    def factors(self, difference: Tensor) -> Factors:
        r = difference.abs()
        return Factors(difference, r, (r + 1).addcmul_(r, r, value=1 / 3))

    def slope(self, factors: Factors) -> Tensor:
        difference, r, polynomial = factors
        assert polynomial is not None
        result = torch.addcmul(difference, difference, r)
        return torch.addcdiv(result.new_zeros(()), result, polynomial, value=1 / 3, out=result)

    def spectrum(self, template: Tensor) -> Distribution:
        return _matern_spectrum(5, template)


class Matern32(Family):
    """c(r) = (1 + r) exp(-r)."""

    scale = math.sqrt(3)
    slope_variance = 1.0
    coefficients = (1.0, 1.0)

    def factors(self, difference: Tensor) -> Factors:
        r = difference.abs()
        return Factors(difference, r, r + 1)

    def slope(self, factors: Factors) -> Tensor:
        assert factors.polynomial is not None
        return factors.difference / factors.polynomial

    def spectrum(self, template: Tensor) -> Distribution:
        return _matern_spectrum(3, template)


class Gaussian(Family):
    """c(r) = exp(-r²)."""

    scale = math.sqrt(0.5)
    slope_variance = 2.0

    def factors(self, difference: Tensor) -> Factors:
        return Factors(difference, difference.square(), None)

    def slope(self, factors: Factors) -> Tensor:
        return 2 * factors.difference

    def spectrum(self, template: Tensor) -> Distribution:
        return Normal(template.new_zeros(()), template.new_tensor(math.sqrt(2)))


class Capped(Family):
    """A family in which differences count only up to `caps`, `... x d x 1 x 1`.

    A choice has the index of its level as its coordinate, and the distance between neighbouring
    indices as its cap. So all its levels are equally far apart, in whatever order: (D33).
    """

    def __init__(self, family: Family, caps: Tensor) -> None:
        self._family, self._caps = family, caps

    def factors(self, difference: Tensor) -> Factors:
        return self._family.factors(difference.clamp(-self._caps, self._caps))

    def slope(self, factors: Factors) -> Tensor:
        return self._family.slope(factors)


def for_choices(family: Family, stretch: Tensor, choice: Tensor | None) -> Family:
    """`family`, for coordinates that are the unit inputs times `stretch`, `... x d`."""
    if choice is None:
        return family
    return Capped(family, stretch.where(choice, math.inf)[..., None, None])


FAMILIES: dict[str, Family] = {
    "matern52": Matern52(),
    "matern32": Matern32(),
    "gaussian": Gaussian(),
}
