"""The scales on which a model may see Y.

The GPs model z, and a run is y = g(z). At one point, z = f + √r ε: f is normal with mean m and
variance v, r is the noise variance of z, and ε follows an `ErrorLaw`. The mean response is
M(f) = E g(f + √r ε), so it depends on the noise unless g is the identity.
"""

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
    name: ClassVar[str] = "identity"
    transformed: ClassVar[bool] = False

    def check(self, name: str, Y: Tensor) -> None:
        """Refuse `... x N x 1` responses that g cannot give, naming their rows."""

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


class _Positive(Response):
    """A scale for responses that cannot be negative."""

    transformed = True
    _remedy: ClassVar[str]

    @abstractmethod
    def _outside(self, y: Tensor) -> Tensor:
        """Which responses g cannot give."""

    def check(self, name: str, Y: Tensor) -> None:
        outside = self._outside(Y).reshape(-1, Y.shape[-2]).any(0) if Y.numel() else Y
        if outside.any():
            raise ValueError(f"{name} is {self._remedy.format(rows=name_indices(outside))}")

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


class LogResponse(_Positive):
    """g(z) = exp z. Then M(f) = exp(f) E exp(√r ε), which is lognormal: (D30)."""

    name = "log"
    _remedy = (
        "zero or negative in {rows}, but response='log' needs positive values. Pass "
        "response='sqrt' if there are zeros, or leave it out if there are negative values."
    )

    def _outside(self, y: Tensor) -> Tensor:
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


class SqrtResponse(_Positive):
    """g(z) = max(z, 0)², so that a run is exactly zero with some probability."""

    name = "sqrt"
    _remedy = (
        "negative in {rows}, but response='sqrt' needs values of zero or more. Correct those "
        "runs, or leave response out."
    )

    # √M is convex and almost linear, so Newton's method needs this many steps only for a
    # threshold far below the noise.
    _NEWTON_STEPS = 12

    def _outside(self, y: Tensor) -> Tensor:
        return y < 0

    def to_gp(self, y: Tensor) -> Tensor:
        return torch.where(y > 0, y.clamp_min(TINY).sqrt(), 0.0)

    def from_gp(self, z: Tensor) -> Tensor:
        return z.relu().square()

    def slope(self, z: Tensor) -> Tensor:
        return 2 * z.relu()

    def gp_variance(self, y: Tensor, variance: Tensor) -> Tensor:
        # The variance of y is about 4 y r, and about r² where y is zero.
        return variance / (4 * y + variance.clamp_min(TINY).sqrt())

    def noise_given(self, f: Tensor, r: Tensor) -> Tensor:
        # A negative f is the GP overshooting the zeros, and no evidence that their noise vanishes.
        return super().noise_given(f.relu(), r)

    def crossing(self, threshold: Tensor, r: Tensor) -> Tensor:
        root, errors = threshold.clamp_min(TINY).sqrt(), self._errors(r)
        f = root + r.sqrt()
        for _ in range(self._NEWTON_STEPS):
            # Only the last step needs a gradient: at the root, it is that of the root.
            f = f.detach()
            z = (f.unsqueeze(-1) + errors).relu()
            reached = (z.square() @ self.law.weights).clamp_min(TINY).sqrt()
            f = f - (reached - root) * (reached / (z @ self.law.weights).clamp_min(TINY)).detach()
        return f

    def _over_f(self, m: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Values of f, `... x nodes`, and their weights. M is smooth, so half the law's will do."""
        nodes, weights = ErrorLaw.normal(m).quantiles[::2], self.law.weights[::2]
        return m.unsqueeze(-1) + v.sqrt().unsqueeze(-1) * nodes, weights / weights.sum()

    def moments(self, m: Tensor, v: Tensor, r: Tensor) -> Moments:
        (f, weights), r = self._over_f(m, v), r.unsqueeze(-1)
        given = self.mean_given(f, r)
        mean = given @ weights
        variance = (given - mean.unsqueeze(-1)).square() @ weights
        return Moments(mean, variance + TINY, self.noise_given(f, r) @ weights)

    def mean_on_gp_scale(self, m: Tensor, v: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        f, weights = self._over_f(m, v)
        z = (f.unsqueeze(-1) + self._errors(r.unsqueeze(-1))).relu()
        root = (z.square() @ self.law.weights @ weights + TINY).sqrt()
        return root, z @ self.law.weights @ weights / root + TINY


RESPONSES: dict[str, type[Response]] = {
    scale.name: scale for scale in (Response, LogResponse, SqrtResponse)
}
