"""What one objective makes of a setting: its mean, less any price of its noise, or its miss."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model, read_noise, use_of
from botorch_hetgp.acquisition.limits import input_places
from botorch_hetgp.alerts import warn
from botorch_hetgp.checks import as_number, as_sign
from botorch_hetgp.kriging.averaged import averaged
from botorch_hetgp.kriging.deterministic import Deterministic
from botorch_hetgp.kriging.noise import FlatNoise
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.response.scales import TINY
from botorch_hetgp.space.reader import Reader

# One run has the Fisher information 1/2 about its log noise.
_LOG_NOISE_VARIANCE = 2.0

# Slopes are differences over one standard deviation, so a mean that is taken as known keeps this
# share of its variance.
_SLIVER = 1e-6

#: So many terms describe one objective at a setting.
TERMS = 6


def as_risk(risk: float) -> float:
    """The price of one standard deviation."""
    if (price := as_number("risk", risk)) < 0:
        raise ValueError(
            f"risk is {price:g}. Pass zero or more: it counts against a setting, also when "
            "minimising."
        )
    return price


def _at_worst(points: Points, errors: float) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, variance and noise of a GP that is taken to lie so many standard `errors` lower.

    Next to no variance is left, since with a `response` any would raise the mean again.
    """
    mean = torch.add(points.mean, points.variance.sqrt(), alpha=-errors)
    return mean, _SLIVER * points.variance, points.noise


class ObjectiveSpec(NamedTuple):
    """An objective as the user gives it. A `target` takes the place of `maximize` and `risk`."""

    model: Model
    maximize: bool = True
    risk: float = 0.0
    target: float | None = None

    @property
    def aim(self) -> str | float:
        """`"max"`, `"min"` or the target."""
        return ("max" if self.maximize else "min") if self.target is None else self.target


class Objective:
    """m = ±mean - risk · sd: (D35). With a target t, m = -E (Y - t)²: (D59).

    Args:
        spec: The objective.
        reader: Of the settings at which it is asked for, whose inputs may be in another order.
        root: Whether it is one of several. A miss then counts by its root, in the units of Y.

    Attributes:
        processes: The GP of the objective, and that of its log noise if that counts.
        sign: 1 to maximise, and -1 to minimise or for a target.
    """

    def __init__(self, spec: ObjectiveSpec, reader: Reader, *, root: bool = False) -> None:
        self.sign, self.risk, self._root = as_sign(spec.maximize), as_risk(spec.risk), root
        self.target = None if spec.target is None else as_number("target", spec.target)
        if self.target is not None:
            self.sign, self.risk = -1.0, 0.0
        places = input_places("an objective", adapt_model(spec.model).reader, reader)
        self._places = (
            None if places == sorted(places) else reader.template.new_tensor(places).long()
        )
        self._wariness = 0.0
        self._read(spec.model)
        is_even = self._noise is None and use_of(spec.model) is None
        if self.risk and is_even and not self.response.transformed:
            warn(
                f"risk is {self.risk:g}, but this {type(spec.model).__name__} has no model of "
                "varying noise, so no setting is steadier than another. Use a HetGP."
            )

    @property
    def is_mean(self) -> bool:
        """Whether the noise plays no part."""
        return not self.risk and self.target is None

    def _read(self, model: Model) -> None:
        self.kriging, runs, self.response, _ = adapt_model(model)
        # Among several objectives, one that has never varied has no scale to be unsure on.
        if self._root and not runs.within_ss.any() and runs.means.min() == runs.means.max():
            self.kriging = Deterministic.constant(self.kriging)
        self.processes, self._noise = [self.kriging], None if self.is_mean else read_noise(model)
        if self._noise is not None:
            of_log = FlatNoise(self.kriging.means.new_tensor(_LOG_NOISE_VARIANCE))
            process, use = replace(self._noise.process, noise=of_log), use_of(model)
            self.processes.append(process if use is None else averaged(process, self.response, use))

    def of(self, model: Model, wariness: float = 0.0) -> "Objective":
        """This objective for another model, whose means count as `wariness` standard errors worse.

        A miss needs no such thing, since it includes the variance of the mean.
        """
        other = copy.copy(self)
        other._read(model)
        other._wariness = wariness * (self.target is None)
        return other

    def under(self, member: Kriging) -> "Objective":
        """This objective for a posterior with other hyperparameters. A constant stays as it is."""
        other = copy.copy(self)
        if not isinstance(self.kriging, Deterministic):
            other.kriging, other.processes = member, [member, *self.processes[1:]]
        return other

    def own(self, X: Tensor) -> Tensor:
        """`... x d` settings in the order of this model's inputs."""
        return X if self._places is None else X[..., self._places]

    def locate(self, X: Tensor) -> list[Points]:
        """The posterior of each process at `... x m x d` settings."""
        needs_noise = self.response.transformed or not self.is_mean
        return [
            process.at(self.own(X), noise=needs_noise and process is self.kriging)
            for process in self.processes
        ]

    def terms(self, located: Sequence[Points]) -> list[Tensor]:
        """All that is needed to value those settings again after the processes have moved."""
        response, points = self.response, located[0]
        posterior = points.mean, points.variance, points.noise
        if self._wariness:
            posterior = _at_worst(points, self.sign * self._wariness)
        level, slope = response.mean_on_gp_scale(*posterior)
        if self.is_mean:
            return [level, slope, *[torch.zeros_like(level)] * (TERMS - 2)]
        sd, growth = response.moments(*posterior).noise.sqrt(), response.noise_growth(*posterior)
        own = self.kriging.own_noise(points)
        lean = own / points.noise * self._noise.lean(own) if self._noise else torch.ones_like(sd)
        return [level, slope, sd, growth, located[-1].variance, lean]

    def __call__(
        self, terms: Sequence[Tensor], shifts: Sequence[Tensor], left: Sequence[Tensor]
    ) -> Tensor:
        """Once each process has moved by its `shifts`, and has these variances `left`."""
        (level, slope, sd, growth, log_variance, lean), response = terms, self.response
        z = torch.addcmul(level, slope, shifts[0]) if response.transformed else level + shifts[0]
        mean = response.from_gp(z)
        if self.is_mean:
            return mean if self.sign > 0 else -mean
        log_sd = sd.log()
        if self._noise is not None:
            log_sd = log_sd + lean * torch.add(shifts[1], left[1] - log_variance, alpha=0.5) / 2
        if response.transformed:
            log_sd = torch.addcmul(log_sd, growth, shifts[0], value=0.5)
        if self.target is None:
            return (mean if self.sign > 0 else -mean).sub(log_sd.exp(), alpha=self.risk)
        loss = (mean - self.target).square() + (2 * log_sd).exp() + self._in_y(terms, left[0])
        return -(loss.sqrt() if self._root else loss)

    def _in_y(self, terms: Sequence[Tensor], variance: Tensor) -> Tensor:
        """A variance of the GP, as one of the mean response."""
        return (terms[1] * self.response.slope(terms[0])).square() * variance

    def moments(self, located: Sequence[Points]) -> tuple[Tensor, Tensor]:
        """Its value as things stand, and its sd from one sd each way of each process."""
        terms, left = self.terms(located), [points.variance for points in located]
        still, variance = [torch.zeros_like(each) for each in left], torch.full_like(left[0], TINY)
        for k, sd in enumerate(each.sqrt() for each in left):
            up, down = (self(terms, [*still[:k], s, *still], left) for s in (sd, -sd))
            variance = variance + ((up - down) / 2).square()
        value = self(terms, still, left)
        if self.target is not None:  # A square varies also where it has no slope.
            variance = (
                variance + 2 * (self._in_y(terms, left[0]) / (2 * value if self._root else 1)) ** 2
            )
        return value, variance.sqrt()
