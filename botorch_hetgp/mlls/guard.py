"""A fit of the latent noise that does not take signal for noise.

Where a response is flat but for one peak, the Laplace objective is highest when it calls the peak
noise: a signal variance large enough for the peak costs too much in the flat part. More starts do
not help, since that is the true optimum. So the fit has to predict its sites about as well as a
fit with constant noise, the *baseline*. If it does not, the noise is fitted again with the signal
*anchored* at the baseline's.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from botorch_hetgp.kriging.noise import ProcessNoise, floored
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.mlls.floors import latent_floor
from botorch_hetgp.mlls.noise_terms import Raw
from botorch_hetgp.mlls.problem import Problem
from botorch_hetgp.mlls.search import Optimum
from botorch_hetgp.mlls.strategies import (
    fit_latent,
    refine_constant,
    refit_latent,
    rough_constant_fits,
)

# Fits that agree on what is signal seldom differ in squared error by this factor.
_CLEARLY = 1.15

# Where a few runs carry most of the noise, a rival can still gain that much by chance. But real
# noise takes either sign, and a lost peak does not. So the errors must also sum to this many
# standard errors, unless the rival is far better.
_ONE_SIDED, _FAR = 1.5, 2.0

# The baseline's signal variance is an average over the flat part and the peak. Under the larger
# noise at the peak, it would flatten that peak.
_ANCHOR_GAIN = 2.0


class Baseline(NamedTuple):
    """A fit with constant noise, and the mean square of its `SiteErrors` when it was made."""

    raw: Raw
    error: float


class Guarded(NamedTuple):
    """A guarded fit, with the problem whose floor it has."""

    optimum: Optimum
    problem: Problem
    baseline: Baseline
    anchored: bool


class SiteErrors(NamedTuple):
    """The leave-one-out `errors` of the `n` site means, and the `counts` of runs behind them."""

    errors: Tensor
    counts: Tensor

    @classmethod
    def of(cls, kriging: Kriging, counts: Tensor) -> "SiteErrors":
        """Those of a posterior."""
        return cls(kriging.means - kriging.leave_one_out()[0], counts)

    @property
    def mean_square(self) -> float:
        """The mean of the squared error times the count."""
        return float((self.counts * self.errors.square()).mean())

    def lose_signal(self, rival_mean_square: float) -> bool:
        """Whether these errors hold signal that a rival fit has found."""
        weighted = self.counts * self.errors
        one_sided = bool(weighted.sum().abs() > _ONE_SIDED * weighted.norm())
        return self.mean_square > (_CLEARLY if one_sided else _FAR) * rival_mean_square


def best_predictor(values: Sequence[float], errors: Sequence[SiteErrors]) -> int:
    """Which fit has the highest objective, of those that lose no signal to another."""
    least = min(own.mean_square for own in errors)
    return max(range(len(values)), key=lambda k: (not errors[k].lose_signal(least), values[k]))


def _errors(problem: Problem, raw: Raw) -> SiteErrors:
    """Those of a fit with constant or with latent noise."""
    sample = problem.sample
    floor = sample.means.new_tensor(sample.floor)
    if "latent" in raw:
        process = Kriging.build(
            problem.kernel(raw["noise_lengthscale"], raw.get("warp")),
            raw["noise_outputscale"][0].exp(),
            sample.sites,
            raw["latent"],
            2 / sample.counts,
            known_mean=problem.noise_mean,
        )
        noise = ProcessNoise(process, floor)(sample.sites)
    else:
        noise = floored(raw["noise"], floor.log()).exp()
    return SiteErrors.of(problem.kriging(raw, noise), sample.counts)


def _fit_anchored(problem: Problem, baseline: Raw) -> Optimum:
    """Fit the noise alone, with the signal held at the baseline's."""
    held = {name: baseline[name] for name in problem.signal_names if name != "df"}
    if not problem.settings["outputscale"].keys() & {"fixed", "prior"}:
        held["outputscale"] = held["outputscale"] + math.log(_ANCHOR_GAIN)
    # A Student-t process would slip the anchor by rescaling the signal and the noise together.
    settings = {name: setting for name, setting in problem.settings.items() if name != "df"}
    optimum = fit_latent(replace(problem, settings=settings, held=held), baseline)
    if "df" in problem.settings:
        return fit_latent(replace(problem, held=optimum.raw), baseline)
    return optimum


def fit_guarded(
    problem: Problem,
    *,
    fresh: bool,
    warm: tuple[Raw, Tensor] | None = None,
    baseline: Baseline | None = None,
) -> Guarded:
    """Fit the Laplace objective under the guard.

    Args:
        problem: The data and the settings.
        fresh: Whether to fit from scratch.
        warm: An earlier fit to go on from, and its log noise at the sites.
        baseline: That of the earlier fit. It serves until new runs clearly change its error.
    """
    usual = math.inf if baseline is None or fresh else _errors(problem, baseline.raw).mean_square
    rough = []
    if baseline is None or not baseline.error / _CLEARLY <= usual <= baseline.error * _CLEARLY:
        rough = rough_constant_fits(problem)
        constant = refine_constant(problem, rough[0])
        if not math.isfinite(constant.value):
            return Guarded(constant, problem, Baseline(constant.raw, math.inf), False)
        usual = _errors(problem, constant.raw).mean_square
        baseline = Baseline(constant.raw, usual)
    floor = latent_floor(problem.sample, float(baseline.raw["noise"].exp()))
    problem = replace(problem, sample=replace(problem.sample, floor=floor))

    fits = [fit_latent(problem, start) for start in rough] if fresh else []
    if warm is not None:
        fits.append(refit_latent(problem, *warm))
    finite = [fit for fit in fits if math.isfinite(fit.value)]
    if not finite:
        return Guarded(fits[0], problem, baseline, False)
    errors = [_errors(problem, fit.raw) for fit in finite]
    best = best_predictor([fit.value for fit in finite], errors)
    if errors[best].lose_signal(usual):
        anchored = _fit_anchored(problem, baseline.raw)
        if errors[best].lose_signal(_errors(problem, anchored.raw).mean_square):
            return Guarded(anchored, problem, baseline, True)
    return Guarded(finite[best], problem, baseline, False)
