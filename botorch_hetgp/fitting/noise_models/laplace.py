"""The default noise model: a latent log noise, fitted so that it does not take signal for noise.

Where a response is flat but for one peak, the Laplace objective is highest when it calls the peak
noise: a signal variance large enough for the peak costs too much in the flat part. More starts do
not help, since that is the true optimum. So a guard asks the fit to predict its sites about as well
as a fit with constant noise, the *baseline*. If it does not, a further candidate has its signal
*anchored* at the baseline's.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_hetgp.fitting.choice import SiteErrors, is_unchanged
from botorch_hetgp.fitting.components.base import State
from botorch_hetgp.fitting.components.tails import Tails
from botorch_hetgp.fitting.floors import latent_floor
from botorch_hetgp.fitting.hyperparameters import Raw
from botorch_hetgp.fitting.lbfgs import Optimum
from botorch_hetgp.fitting.noise_models.base import (
    Earlier,
    NoiseModel,
    ProcessTreatment,
    Training,
)
from botorch_hetgp.fitting.noise_models.constant import ConstantNoise
from botorch_hetgp.fitting.noise_models.latent import LaplaceTerm, fit_latent, refit_latent
from botorch_hetgp.fitting.noise_models.shrinkage import (
    NEGLIGIBLE,
    TO_CAP,
    TO_CHECK,
    cap_and_average,
    held_out_share,
    influence,
    least_share,
)
from botorch_hetgp.fitting.problem import Fit, Problem
from botorch_hetgp.fitting.scoring import Scoring, Step
from botorch_hetgp.fitting.starts import rough_constant_fits
from botorch_hetgp.fitting.terms import NoisePrior
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kriging.blocked import BlockedKriging
from botorch_hetgp.kriging.inducing import InducingKriging, SiteMeans, Summary
from botorch_hetgp.kriging.noise import ProcessNoise, ShrunkNoise

# The baseline's signal variance is an average over the flat part and the peak. Under the larger
# noise at the peak, it would flatten that peak.
_ANCHOR_GAIN = 2.0


class _Baseline(NamedTuple):
    """A fit with constant noise, and its mean squared error when it was `made` and `now`."""

    raw: Raw
    made: float
    now: float


def _errors(noise_model: NoiseModel, problem: Problem, fit: Fit) -> SiteErrors:
    state, data = problem.state(fit), problem.data
    noise = noise_model.noise_function(state, problem.family)(data.sites)
    return SiteErrors.of(problem.kriging(state, noise), data.counts)


def _baseline_error(problem: Problem, raw: Raw) -> float:
    return _errors(ConstantNoise(), problem, Fit(Optimum(raw, 0.0))).mean_square


def _stored_baseline(problem: Problem, state: State) -> Raw:
    sizes = {name: state[name].numel() for name in problem.signal_names} | {"noise": 1}
    return dict(zip(sizes, state["baseline"].split(list(sizes.values()))))


def _kept_baseline(problem: Problem, earlier: Earlier | None) -> _Baseline | None:
    """That of an earlier fit, unless new runs have clearly changed any error that it records."""
    if earlier is None or "baseline" not in earlier.state:
        return None
    raw = _stored_baseline(problem, earlier.state)
    made, now = float(earlier.state["baseline_error"]), _baseline_error(problem, raw)
    made = now if math.isnan(made) else made
    return _Baseline(raw, made, now) if is_unchanged(made, now) else None


def _kept_share(state: State, earlier: Earlier | None) -> Tensor | None:
    """That of an earlier check. While new runs leave the baseline as it was, they leave it too."""
    if earlier is None or "tempering" not in earlier.state:
        return None
    assert isinstance(earlier.noise, ProcessNoise)
    is_same = torch.equal(earlier.state["baseline"], state["baseline"])
    was_checked = influence(earlier.noise.process) >= TO_CHECK
    return earlier.state["tempering"][0] if is_same and was_checked else None


class LaplaceNoise(ProcessTreatment):
    """The log noise is a GP that is integrated out by Laplace's method."""

    scales = True

    def _as_fit(self, problem: Problem, optimum: Optimum) -> Fit:
        data = problem.data
        return Fit(optimum, {"noise_sites": data.sites, "noise_nugget": 2 / data.counts})

    def unfitted(self, problem: Problem) -> Fit:
        return self._as_fit(problem, problem.unsearched(problem.names))

    def noise_function(self, state: State, family: Family) -> ProcessNoise:
        noise = ProcessNoise(self.process(state, family, warped=True), state["noise_floor"])
        return ShrunkNoise.of(noise, state["tempering"]) if "tempering" in state else noise

    def checked(self, problem: Problem, state: State, earlier: Earlier | None) -> State:
        noise = self.noise_function(state, problem.family)
        sign, share = influence(noise.process), least_share(noise.process, problem.data)
        at_sites = noise(problem.data.sites)
        if sign < TO_CAP and share * at_sites.mean() < NEGLIGIBLE * at_sites.min():
            return state
        problem = replace(problem, data=replace(problem.data, floor=float(state["noise_floor"])))
        baseline = _stored_baseline(problem, state)
        if isinstance(kriging := problem.kriging(state, at_sites), BlockedKriging):
            problem = problem.unblocked(kriging.shifts)

        def refit(rest: Problem) -> tuple[State, ProcessNoise]:
            found = rest.state(self._as_fit(rest, fit_latent(rest, self.noise_mean, baseline)))
            return found, self.noise_function(found, rest.family)

        if sign >= TO_CHECK:
            kept = _kept_share(state, earlier)
            share = share.maximum(held_out_share(problem, refit) if kept is None else kept)
        cap, average = cap_and_average(noise, problem, state)
        cap = cap if sign >= TO_CAP else torch.full_like(cap, math.inf)
        return state | {"tempering": torch.stack([share, cap, average])}

    def training(self, problem: Problem, state: State) -> Training:
        data = problem.data
        same = torch.equal(state["noise_sites"], data.sites)
        if not (same and torch.equal(state["noise_nugget"], 2 / data.counts)):
            raise ValueError(
                "The model's latent noise belongs to other runs than it has now. Call "
                "fit_hetgp(model) before you train it, or build a new model."
            )
        return Training(problem, LaplaceTerm(data.counts, NoisePrior.of(data), self.noise_mean))

    def at_scale(self, problem: Problem, state: State, scoring: Scoring) -> State:
        sites, projection = problem.data.sites, self.projection(problem, state, warped=True)

        def smooth(step: Step) -> Tensor:
            summary = Summary.of(
                projection, SiteMeans(sites, *step), self.noise_mean, scoring.progress
            )
            return InducingKriging.of(summary).smooth_at_sites()

        latent, nugget = scoring.solve(smooth)
        own = {"noise_sites": sites, "latent": latent, "noise_nugget": nugget}
        return state | own | {"noise_inducing_sites": projection.sites}

    def fits(self, problem: Problem, earlier: Earlier | None, fresh: bool) -> list[Fit]:
        """The free fits, and an anchored one if any of those loses signal to the baseline."""
        baseline, rough = None if fresh else _kept_baseline(problem, earlier), []
        if baseline is None:
            rough = rough_constant_fits(problem)
            constant = rough[0]
            if not math.isfinite(constant.value):
                return [Fit(constant)]
            error = _baseline_error(problem, constant.raw)
            baseline = _Baseline(constant.raw, error, error)
        # All candidates must share one floor, or their objectives could not be compared.
        data = problem.data
        floor = latent_floor(data, float(baseline.raw["noise"].exp()))
        problem = replace(problem, data=replace(data, floor=floor))

        optima = [fit_latent(problem, self.noise_mean, fit.raw) for fit in rough] if fresh else []
        if earlier is not None:
            log_noise = earlier.log_noise(data.sites)
            optima.append(refit_latent(problem, self.noise_mean, earlier.raw, log_noise))

        def candidate(optimum: Optimum, anchored: bool) -> Fit:
            record = {"noise_floor": floor, "anchored": anchored, "baseline_error": baseline.made}
            fit = self._as_fit(problem, optimum)
            fit.buffers.update({name: data.means.new_tensor(v) for name, v in record.items()})
            fit.buffers["baseline"] = torch.cat(
                [baseline.raw[n] for n in (*problem.signal_names, "noise")]
            )
            finite = math.isfinite(optimum.value)
            return replace(fit, errors=_errors(self, problem, fit) if finite else None)

        fits = [candidate(optimum, False) for optimum in optima]
        if any(fit.errors and fit.errors.lose_signal(baseline.now) for fit in fits):
            fits.append(candidate(self._fit_anchored(problem, baseline.raw), True))
        return fits

    def _fit_anchored(self, problem: Problem, baseline: Raw) -> Optimum:
        """Fit the noise alone, with the signal held at the baseline's."""
        gaussian = replace(problem, signal=problem.signal._replace(tails=Tails()))
        held = {name: baseline[name] for name in gaussian.signal_names}
        if not problem.specs.get("outputscale", {"fixed": 1}).keys() & {"fixed", "prior"}:
            held["outputscale"] = held["outputscale"] + math.log(_ANCHOR_GAIN)
        # A Student-t process would slip the anchor by rescaling the signal and the noise together.
        optimum = fit_latent(replace(gaussian, held=held), self.noise_mean, baseline)
        if problem.signal.tails.rescales:
            return fit_latent(replace(problem, held=optimum.raw), self.noise_mean, baseline)
        return optimum
