"""A process without variance."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from botorch_hetgp.kernels.base import Kernel
from botorch_hetgp.kriging.noise import FlatNoise
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.kriging.trend import Trend
from botorch_hetgp.modes import cached

# Of a constant, as a share of its size.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Deterministic(Kriging):
    """Its signal variance is zero, so it is its trend, and its basis is one site whatever the runs.

    Attributes:
        rounding: Values that differ by less than this count as equal.
    """

    rounding: float

    @classmethod
    def of(
        cls, function: Callable[[Tensor], Tensor], sites: Tensor, kernel: Kernel, rounding: float
    ) -> "Deterministic":
        """The `kernel` only tells a search the scales of the inputs."""
        values, zero, one = function(sites), sites.new_zeros(()), sites.new_ones(1, 1)
        data, noise = (sites, values, 0 * values), FlatNoise(zero + (rounding / 100) ** 2)
        return cls(kernel, zero, Trend(function), noise, *data, one, rounding=rounding)

    @classmethod
    def constant(cls, fit: Kriging) -> "Deterministic":
        """The one value that all the sites of a `fit` have."""
        value = fit.means[0]
        return cls.of(
            FlatNoise(value), fit.sites, fit.measured.kernel, _ROUNDING * (abs(float(value)) or 1.0)
        )

    @property
    def basis(self) -> Tensor:
        return self.sites[:1]

    @property
    def responses(self) -> Tensor:
        return self.means[:1]

    @cached
    def least_variance(self) -> Tensor:
        """Criteria divide by an sd, so this and the noise are only far below the rounding."""
        return self.noise(self.sites[0])

    def leave_one_out(self, rows: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        return self.means[rows], self.least_variance.expand_as(self.means)[rows]

    def observe(self, x: Tensor, y: Tensor, variance: Tensor) -> Kriging:
        return self
