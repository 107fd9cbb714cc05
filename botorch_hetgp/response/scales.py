"""The scales on which a model may see Y.

The GPs model z, and a run is y = g(z). At one point, z = f + √r ε: f is normal with mean m and
variance v, r is the noise variance of z, and ε follows an `ErrorLaw`. The mean response is
M(f) = E g(f + √r ε), so it depends on the noise unless g is the identity.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from botorch_hetgp.checks import name_indices
from botorch_hetgp.response.law import ErrorLaw

# Keeps roots, logs and their gradients finite where a response is exactly zero.
TINY = 1e-150


class Moments(NamedTuple):
    """The `mean` and `variance` of the mean response, and the `noise` variance of one run."""

    mean: Tensor
    variance: Tensor
    noise: Tensor


@dataclass(frozen=True, eq=False)
class Response:
    """g is the identity, which is the only scale whose moments do not depend on `law`."""

    law: ErrorLaw
    scale: ClassVar[str] = "identity"
    transformed: ClassVar[bool] = False
    _remedy: ClassVar[str] = ""

    @property
    def name(self) -> str:
        """The option `response`, as a file holds it."""
        return self.scale

    @property
    def ends(self) -> tuple[float, float]:
        """The mean response lies strictly between these."""
        return -math.inf, math.inf

    def outside(self, y: Tensor) -> Tensor:
        """Which responses g cannot give."""
        return (y < self.ends[0]) | (y > self.ends[1])

    def check(self, name: str, Y: Tensor) -> None:
        """Refuse `... x N x 1` responses that g cannot give, naming their rows."""
        outside = self.outside(Y).reshape(-1, Y.shape[-2]).any(0) if Y.numel() else Y
        if self.transformed and outside.any():
            remedy = self._remedy.format(*self.ends, rows=name_indices(outside))
            raise ValueError(f"{name} is {remedy}")

    def check_reach(self, what: str, low: float | None, high: float | None) -> None:
        """Refuse a range of the mean response that lies wholly beyond its `ends`."""
        for side, end, beyond in [
            ("above", self.ends[0], high is not None and high <= self.ends[0]),
            ("below", self.ends[1], low is not None and low >= self.ends[1]),
        ]:
            if beyond:
                raise ValueError(
                    f"{what}, but with response={self.name!r} the mean response is {side} "
                    f"{f'{end:g}' if end else 'zero'} everywhere. Pass a value {side} that, in the "
                    "units of Y."
                )

    def to_gp(self, y: Tensor) -> Tensor:
        """z."""
        return y

    def from_gp(self, z: Tensor) -> Tensor:
        """g(z)."""
        return z

    def slope(self, z: Tensor) -> Tensor:
        """g'(z)."""
        return torch.ones_like(z)

    def gp_variance(self, y: Tensor, variance: Tensor) -> Tensor:
        """The variance of z, for a response `y` with this `variance`."""
        return variance

    def mean_given(self, f: Tensor, r: Tensor) -> Tensor:
        """M(f)."""
        return f

    def noise_given(self, f: Tensor, r: Tensor) -> Tensor:
        """The variance of a run, given f."""
        return r

    def crossing(self, threshold: Tensor, r: Tensor) -> Tensor:
        """The f at which M(f) equals `threshold`."""
        return threshold

    def moments(self, m: Tensor, v: Tensor, r: Tensor) -> Moments:
        """In the units of Y."""
        return Moments(m, v, r)

    def mean_on_gp_scale(self, m: Tensor, v: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        """The z that g takes to the mean of `moments`, and its derivative in m."""
        return m, torch.ones_like(m)

    def noise_growth(self, m: Tensor, v: Tensor, r: Tensor) -> Tensor:
        """The slope in f of the log of the noise of Y, over one standard deviation each way."""
        sd = v.sqrt()
        up, down = (self.moments(m + shift, v, r).noise.log() for shift in (sd, -sd))
        return (up - down) / (2 * sd)

    def quantiles(self, m: Tensor, variance: Tensor, scores: Tensor) -> Tensor:
        """g(m + √(v + r) ε) at `k` normal scores of ε, `... x k`, where `variance` is v + r.

        The residuals behind ε hold the error of f too, so here ε stands for both errors.
        """
        return self.from_gp(m.unsqueeze(-1) + variance.sqrt().unsqueeze(-1) * self.law(scores))


class _Curved(Response):
    """A scale on which M is a sum over the nodes of the law."""

    transformed = True

    @property
    def ends(self) -> tuple[float, float]:
        return 0.0, math.inf

    def _errors(self, r: Tensor) -> Tensor:
        """√r ε at the law's nodes, `... x nodes`."""
        return r.sqrt().unsqueeze(-1) * self.law.quantiles

    def _runs(self, f: Tensor, r: Tensor) -> Tensor:
        """g(f + √r ε) at the law's nodes, `... x nodes`."""
        return self.from_gp(f.unsqueeze(-1) + self._errors(r))

    def mean_given(self, f: Tensor, r: Tensor) -> Tensor:
        return self._runs(f, r) @ self.law.weights

    def noise_given(self, f: Tensor, r: Tensor) -> Tensor:
        runs, weights = self._runs(f, r), self.law.weights
        return (runs - (runs @ weights).unsqueeze(-1)).square() @ weights


class LogResponse(_Curved):
    """g(z) = exp z. Then M(f) = exp(f) E exp(√r ε), which is lognormal: (D30)."""

    scale = "log"
    _remedy = (
        "zero or negative in {rows}, but response='log' needs positive values. Pass "
        "response='sqrt' if there are zeros, or leave it out if there are negative values."
    )

    def outside(self, y: Tensor) -> Tensor:
        return y <= 0

    def to_gp(self, y: Tensor) -> Tensor:
        return y.log()

    def from_gp(self, z: Tensor) -> Tensor:
        return z.exp()

    def slope(self, z: Tensor) -> Tensor:
        return z.exp()

    def gp_variance(self, y: Tensor, variance: Tensor) -> Tensor:
        return (variance / y.square()).log1p()

    def mean_given(self, f: Tensor, r: Tensor) -> Tensor:
        return f.exp() * super().mean_given(torch.zeros_like(r), r)

    def crossing(self, threshold: Tensor, r: Tensor) -> Tensor:
        return (threshold / self.mean_given(torch.zeros_like(r), r)).log()

    def moments(self, m: Tensor, v: Tensor, r: Tensor) -> Moments:
        mean = self.mean_given(m + v / 2, r)
        return Moments(mean, mean.square() * v.expm1(), self.noise_given(m + v, r))

    def mean_on_gp_scale(self, m: Tensor, v: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        return m + v / 2 + self.mean_given(torch.zeros_like(r), r).log(), torch.ones_like(m)


class _Clamped(_Curved):
    """A scale whose g is flat beyond its ends, so that a run can lie exactly on one."""

    # On this scale M is almost linear, and curves away from each end. So Newton's method needs this
    # many steps only for a threshold that is far nearer to an end than the noise is large.
    _NEWTON_STEPS = 12

    @abstractmethod
    def _inside(self, z: Tensor) -> Tensor:
        """z, clamped to where g is not flat."""

    @abstractmethod
    def _level(self, z: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The z of the mean of g over `... x k` values, and its slope if they all move alike."""

    def noise_given(self, f: Tensor, r: Tensor) -> Tensor:
        # An f beyond an end is the GP overshooting, and no evidence that the noise vanishes there.
        return super().noise_given(self._inside(f), r)

    def crossing(self, threshold: Tensor, r: Tensor) -> Tensor:
        wanted, errors = self.to_gp(threshold), self._errors(r)
        f = wanted + 0 * r
        for _ in range(self._NEWTON_STEPS):
            # Only the last step needs a gradient: at the root, it is that of the root.
            f = f.detach()
            reached, slope = self._level(f.unsqueeze(-1) + errors, self.law.weights)
            f = f - (reached - wanted) / slope.detach()
        return f

    def _over_f(self, m: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Values of f, `... x nodes`, and their weights. M is smooth, so half the law's will do."""
        nodes, weights = ErrorLaw.normal(m).quantiles[::2], self.law.weights[::2]
        return m.unsqueeze(-1) + v.sqrt().unsqueeze(-1) * nodes, weights / weights.sum()

    def moments(self, m: Tensor, v: Tensor, r: Tensor) -> Moments:
        (f, weights), r = self._over_f(m, v), r.unsqueeze(-1)
        given = self.mean_given(f, r)
        mean = (given @ weights).clamp(*self.ends)
        variance = (given - mean.unsqueeze(-1)).square() @ weights
        return Moments(mean, variance + TINY, self.noise_given(f, r) @ weights)

    def mean_on_gp_scale(self, m: Tensor, v: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        f, weights = self._over_f(m, v)
        z = f.unsqueeze(-1) + self._errors(r.unsqueeze(-1))
        return self._level(z.flatten(-2), weights.outer(self.law.weights).flatten())


def _root(x: Tensor) -> Tensor:
    """The root of what is not negative, with a finite gradient at zero."""
    return torch.where(x > 0, x.clamp_min(TINY).sqrt(), 0.0)


class SqrtResponse(_Clamped):
    """g(z) = max(z, 0)², so that a run is exactly zero with some probability."""

    scale = "sqrt"
    _remedy = (
        "negative in {rows}, but response='sqrt' needs values of zero or more. Correct those "
        "runs, or leave response out."
    )

    def _inside(self, z: Tensor) -> Tensor:
        return z.relu()

    def to_gp(self, y: Tensor) -> Tensor:
        return _root(y)

    def from_gp(self, z: Tensor) -> Tensor:
        return z.relu().square()

    def slope(self, z: Tensor) -> Tensor:
        return 2 * z.relu()

    def gp_variance(self, y: Tensor, variance: Tensor) -> Tensor:
        # The variance of y is about 4 y r, and about r² where y is zero.
        return variance / (4 * y + variance.clamp_min(TINY).sqrt())

    def _level(self, z: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        z = z.relu()
        root = (z.square() @ weights + TINY).sqrt()
        return root, z @ weights / root + TINY


@dataclass(frozen=True, eq=False)
class ArcsineResponse(_Clamped):
    """g(z) = low + (high - low) sin² z, with z clamped to [0, π/2]. Both ends act as a root's."""

    low: float
    high: float
    given_name: str

    scale = "arcsine"
    _remedy = (
        "outside the range {0:g} to {1:g} in {rows}, but the response is declared to lie Between "
        "those. Correct those runs, or widen the range."
    )

    @property
    def name(self) -> str:
        return self.given_name

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    def _inside(self, z: Tensor) -> Tensor:
        return z.clamp(0, math.pi / 2)

    def to_gp(self, y: Tensor) -> Tensor:
        return torch.atan2(_root(y - self.low), _root(self.high - y))

    def from_gp(self, z: Tensor) -> Tensor:
        share = self._inside(z).sin().square()
        return (self.low + (self.high - self.low) * share).clamp(*self.ends)

    def slope(self, z: Tensor) -> Tensor:
        return (self.high - self.low) * (2 * z).sin() * ((z > 0) & (z < math.pi / 2))

    def gp_variance(self, y: Tensor, variance: Tensor) -> Tensor:
        width = self.high - self.low
        at_an_end = width * variance.clamp_min(TINY).sqrt()
        return variance / (4 * (y - self.low) * (self.high - y) + at_an_end)

    def mean_given(self, f: Tensor, r: Tensor) -> Tensor:
        return super().mean_given(f, r).clamp(*self.ends)

    def _level(self, z: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        z = self._inside(z)
        sin, cos = z.sin(), (math.pi / 2 - z).sin()
        up, down = ((each.square() @ weights + TINY).sqrt() for each in (sin, cos))
        return torch.atan2(up, down), (sin * cos) @ weights / (up * down) + TINY
