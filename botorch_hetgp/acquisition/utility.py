"""What a setting is worth as the final choice, given a risk and limits on other outputs."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from botorch.models.model import Model
from botorch.utils.safe_math import log1mexp
from torch import Tensor

from botorch_hetgp.acquisition.limits import Limits, read_limits
from botorch_hetgp.acquisition.reading import read_model, read_noise
from botorch_hetgp.acquisition.shortlist import Belief
from botorch_hetgp.checks import as_number, as_sign
from botorch_hetgp.kriging.noise import FlatNoise
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.models.posteriors import in_chunks
from botorch_hetgp.response.scales import TINY
from botorch_hetgp.space.region import Region

# One run has the Fisher information 1/2 about its log noise.
_LOG_NOISE_VARIANCE = 2.0

# A limit must hold with this many standard errors to spare, in case its model is overconfident.
# The utility itself keeps two or three, so a whole one only added regret in trials.
_SPARE = 0.5

# The baseline is a median over this many settings, which pins it down to a few percentiles.
_BASELINE_POINTS = 512

# A merit below the baseline counts as this share of `spread` above it, so that among such
# settings the more surely feasible one still wins.
_LEAST_EXCESS = 1e-3

# Slopes are differences over one standard deviation, so a mean that is taken as known keeps this
# share of its variance.
_SLIVER = 1e-6

# Two utilities that differ by less than this share are equal to rounding.
_TIE = 1e-14

# This many terms describe the objective.
_OWN_TERMS = 6


def as_risk(risk: float) -> float:
    """The price of one standard deviation."""
    if (price := as_number("risk", risk)) < 0:
        raise ValueError(
            f"risk is {price:g}. Pass zero or more: it counts against a setting, also when "
            "minimising."
        )
    return price


def at_worst(points: Points, errors: float) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, variance and noise of a GP that is taken to lie so many standard `errors` lower.

    Next to no variance is left, since with a `response` any would raise the mean again.
    """
    mean = torch.add(points.mean, points.variance.sqrt(), alpha=-errors)
    return mean, _SLIVER * points.variance, points.noise


class Utility:
    """The merit m = ±mean - risk · sd, and under limits (m - baseline)₊ P: (D35).

    It depends on several GPs: the objective's, that of its log noise if that counts, and one for
    each limit. Its *terms* at some settings are all it needs to be valued again after they move.

    Attributes:
        processes: Those GPs, in that order.
        sign: 1 to maximise, and -1 to minimise.
        risk: The price of one standard deviation of a run.
        limits: The limits.
        is_mean: Whether it only ranks settings by their mean.
        spread: How much the merit varies over the region, in the units of Y. Set by `within`.
    """

    def __init__(self, model: Model, maximize: bool, risk: float, limits: Limits | None) -> None:
        self.sign, self.risk = as_sign(maximize), as_risk(risk)
        self.limits = read_limits(limits, read_model(model).reader)
        self.is_mean = not self.risk and not self.limits
        self._baseline, self.spread, self._wariness = 0.0, 1.0, 0.0
        self._read(model)
        if self.risk and self._own == 1 and not self._response.transformed:
            warnings.warn(
                f"risk is {self.risk:g}, but this {type(model).__name__} has no model of varying "
                "noise, so no setting is steadier than another. Use a HetGP.",
                stacklevel=3,
            )

    def _read(self, model: Model) -> None:
        self._kriging, _, self._response, _ = read_model(model)
        self.processes = [self._kriging]
        self._noise = read_noise(model) if self.risk else None
        if self._noise is not None:
            of_log = FlatNoise(self._kriging.means.new_tensor(_LOG_NOISE_VARIANCE))
            self.processes.append(replace(self._noise.process, noise=of_log))
        self._own = len(self.processes)
        self.processes += [limit.kriging for limit in self.limits]

    def of(self, model: Model, wariness: float = 0.0) -> "Utility":
        """The same aim for another model, whose means count as `wariness` standard errors worse."""
        utility = copy.copy(self)
        utility._read(model)
        utility._wariness = wariness
        return utility

    @torch.no_grad()
    def within(self, region: Region | None) -> "Utility":
        """The utility for a choice in `region`, or else among the sites."""
        X = self._kriging.listed_sites if region is None else region.sample(_BASELINE_POINTS, 0)
        _, merits, _, log_chances = in_chunks(self.belief, X, len(self._kriging.basis))
        low, median, high = merits.quantile(merits.new_tensor([0.25, 0.5, 0.75])).tolist()
        likely = log_chances >= log_chances.max() - math.log(2)
        utility = copy.copy(self)
        utility.spread = (high - low) / 2 + _LEAST_EXCESS * float(merits.max() - merits.min())
        utility.spread = utility.spread or math.sqrt(self._kriging.outputscale)
        # All that is feasible can be worse than the median, and must still beat what is not.
        utility._baseline = min(median, float(merits[likely].max()) - utility.spread)
        return utility

    def locate(self, X: Tensor) -> list[Points]:
        """The posterior of each process at `... x m x d` settings."""
        own = [process.at(X) for process in self.processes[: self._own]]
        return own + [limit.at(X) for limit in self.limits]

    def terms(self, located: Sequence[Points]) -> Tensor:
        """`... x m x t`. The last are the margins of the limits."""
        response, points = self._response, located[0]
        posterior = points.mean, points.variance, points.noise
        if self._wariness:
            posterior = at_worst(points, self.sign * self._wariness)
        level, slope = response.mean_on_gp_scale(*posterior)
        sd, growth = response.moments(*posterior).noise.sqrt(), response.noise_growth(*posterior)
        doubt = located[self._own - 1].variance
        own = self._kriging.own_noise(points)
        lean = own / points.noise * self._noise.lean(own) if self._noise else torch.ones_like(sd)
        limited = zip(self.limits, located[self._own :])
        margins = [margin for limit, points in limited for margin in limit.margins(points)]
        return torch.stack([level, slope, sd, growth, doubt, lean, *margins], -1)

    def _merit(self, terms: Tensor, shifts: Sequence[Tensor], left: Sequence[Tensor]) -> Tensor:
        level, slope, sd, growth, doubt, lean = terms.unbind(-1)[:_OWN_TERMS]
        mean = self._response.from_gp(torch.addcmul(level, slope, shifts[0]))
        merit = mean if self.sign > 0 else -mean
        if not self.risk:
            return merit
        log_sd = sd.log()
        if self._own == 2:
            log_sd = log_sd + lean * torch.add(shifts[1], left[1] - doubt, alpha=0.5) / 2
        if self._response.transformed:
            log_sd = torch.addcmul(log_sd, growth, shifts[0], value=0.5)
        return merit.sub(log_sd.exp(), alpha=self.risk)

    def log_safety(
        self,
        terms: Tensor,
        shifts: Sequence[Tensor],
        left: Sequence[Tensor],
        log_cdf: Callable[[Tensor], Tensor] = torch.special.log_ndtr,
    ) -> Tensor:
        """log P: that every limit holds with `_SPARE` to spare. As for `score`."""
        margins, total = iter(terms.unbind(-1)[_OWN_TERMS:]), torch.zeros_like(terms[..., 0])
        for limit, shift, variance in zip(self.limits, shifts[self._own :], left[self._own :]):
            precision = variance.rsqrt()
            for sign in limit.signs:
                z = next(margins) * precision - _SPARE
                total = total + log_cdf(torch.addcmul(z, shift, precision, value=-sign))
        return total

    def score(
        self,
        terms: Tensor,
        shifts: Sequence[Tensor],
        left: Sequence[Tensor],
        log_cdf: Callable[[Tensor], Tensor] = torch.special.log_ndtr,
    ) -> Tensor:
        """The utility in units of `spread`; under limits its log, since P can underflow.

        Args:
            terms: Of `...` settings.
            shifts: By how much the mean of each process has moved there. They broadcast.
            left: The variance that each process has left there.
            log_cdf: log Φ, or a quicker stand-in.
        """
        excess = (self._merit(terms, shifts, left) - self._baseline) / self.spread
        if not self.limits:
            return excess
        return excess.clamp_min(_LEAST_EXCESS).log() + self.log_safety(terms, shifts, left, log_cdf)

    def log_gain(self, better: Tensor, worse: Tensor) -> Tensor:
        """The log of the difference of two utilities in the units of Y, from their scores."""
        gap = (better - worse).clamp_min(_TIE)
        return (better + log1mexp(-gap) if self.limits else gap.log()) + math.log(self.spread)

    def present(self, located: Sequence[Points]) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The arguments of `score` for the posteriors as they are."""
        still = [torch.zeros_like(points.mean) for points in located]
        return self.terms(located), still, [points.variance for points in located]

    def drawn(self, X: Tensor, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Joint draws of the true merit at `m x d` settings, and of whether all limits hold there.

        Both are `count x m`.
        """
        located = self.locate(X)
        terms, known, _ = self.present(located)
        shifts = [each.deviations(at, count, rng) for each, at in zip(self.processes, located)]
        exact = [TINY + each for each in known]
        feasible = self.log_safety(terms, shifts, exact) > math.log(0.5)
        return self._merit(terms, shifts, known), feasible.expand_as(shifts[0])

    def belief(self, X: Tensor) -> Belief:
        """At `m x d` settings. The merit's sd is from one sd each way of each of its processes."""
        located = self.locate(X)
        terms, still, left = self.present(located)
        variance = torch.full_like(left[0], TINY)
        for k, sd in enumerate(each.sqrt() for each in left[: self._own]):
            up, down = (self._merit(terms, [*still[:k], s, *still], left) for s in (sd, -sd))
            variance = variance + ((up - down) / 2).square()
        limited = zip(self.limits, located[self._own :])
        log_chance = sum((limit.log_probability(points) for limit, points in limited), still[0])
        merit = self._merit(terms, still, left)
        return Belief(self.score(terms, still, left), merit, variance.sqrt(), log_chance)
