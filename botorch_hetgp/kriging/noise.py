"""The noise of one run as a function of the inputs, once a model is fitted."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from botorch_hetgp.kriging.predictor import Kriging


def floored(log_noise: Tensor, log_floor: Tensor) -> Tensor:
    """log √(r² + floor²), which is log r unless r is near the floor."""
    return torch.logaddexp(2 * log_noise, 2 * log_floor) / 2


class Noise(ABC):
    """A noise function. Unless a subclass says otherwise, it is taken as known exactly."""

    @abstractmethod
    def __call__(self, X: Tensor) -> Tensor:
        """The variance of one run at `... x d` points, as `...`."""

    def log_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the log noise at `... x d` points."""
        mean = self(X).log()
        return mean, torch.zeros_like(mean)

    def log_covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """The covariance of the log noise, `... x m x k`."""
        return left.new_zeros(*left.shape[:-1], right.shape[-2])

    def lean(self, variance: Tensor) -> Tensor:
        """The slope of the log noise in its GP, where a run has this `variance`."""
        return torch.ones_like(variance)

    def times(self, factor: float) -> "Noise":
        """This shape at another level."""
        return _Multiple(self, factor)


@dataclass(frozen=True, eq=False)
class _Multiple(Noise):
    noise: Noise
    factor: float

    def __call__(self, X: Tensor) -> Tensor:
        return self.factor * self.noise(X)


@dataclass(frozen=True, eq=False)
class FlatNoise(Noise):
    """The same `variance` everywhere."""

    variance: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        return self.variance.expand(X.shape[:-1])


@dataclass(frozen=True, eq=False)
class ProcessNoise(Noise):
    """r(x) = exp(μ + σ²/2), where a GP on the log noise has mean μ and variance σ².

    Attributes:
        process: That GP.
        floor: The least variance of a run.
        plug_in: Whether to use exp(μ) instead, as the papers do.
        given: Variances that hold exactly at the sites of `process`, or None. Between those
            sites, μ is lowered by σ²/2.
    """

    process: Kriging
    floor: Tensor
    plug_in: bool = False
    given: Tensor | None = None

    def __call__(self, X: Tensor) -> Tensor:
        mean, variance = self.log_moments(X)
        return (mean if self.plug_in else torch.add(mean, variance, alpha=0.5)).exp()

    def log_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the log noise at `... x d` points."""
        points = self.process.at(X, noise=False)
        mean, variance = floored(points.mean, self.floor.log()), points.variance
        if self.given is None:
            return mean, variance
        # Between given variances, uncertainty about their log must not lift the noise above them
        # all.
        mean = mean - variance / 2
        found, which = self.process.site_index.find(X)
        # The gradient of the smooth mean stays, so that a search can leave a site.
        exact = self.given[which].log() + (mean - mean.detach())
        return torch.where(found, exact, mean), variance.masked_fill(found, 0.0)

    def log_covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """The covariance of the log noise, `... x m x k`."""
        process = self.process
        covariance = process.covariance(
            process.at(left, noise=False), process.at(right, noise=False)
        )
        if self.given is None:
            return covariance
        on_left, on_right = (process.site_index.find(X)[0] for X in (left, right))
        return covariance.masked_fill(on_left.unsqueeze(-1) | on_right.unsqueeze(-2), 0.0)


def shrunk(noise: Tensor, share: Tensor, cap: Tensor, average: Tensor) -> Tensor:
    """(1 - `share`) min(`noise`, `cap`) + `share` · `average`: (D52)."""
    return noise.minimum(cap).lerp(average, share)


@dataclass(frozen=True, eq=False, kw_only=True)
class ShrunkNoise(ProcessNoise):
    """A `ProcessNoise` that is `shrunk`."""

    share: Tensor
    cap: Tensor
    average: Tensor

    @classmethod
    def of(cls, noise: ProcessNoise, shrinkage: Tensor) -> "ShrunkNoise":
        """From the three numbers, in that order."""
        own = {field.name: getattr(noise, field.name) for field in fields(ProcessNoise)}
        return cls(**own, **dict(zip(("share", "cap", "average"), shrinkage)))

    def lean(self, variance: Tensor) -> Tensor:
        return (1 - self.share * self.average / variance).clamp_min(0)

    def log_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = super().log_moments(X)
        noise = shrunk((mean + variance / 2).exp(), self.share, self.cap, self.average)
        variance = variance * self.lean(noise).square()
        return noise.log() - variance / 2, variance

    def log_covariance(self, left: Tensor, right: Tensor) -> Tensor:
        leans = self.lean(self(left)).unsqueeze(-1) * self.lean(self(right)).unsqueeze(-2)
        return super().log_covariance(left, right) * leans
