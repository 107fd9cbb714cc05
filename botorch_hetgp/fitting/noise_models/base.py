"""What a model of the noise has to provide."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_hetgp.checks import as_number
from botorch_hetgp.fitting.components.base import Component, Declared, State
from botorch_hetgp.fitting.components.covariance import kernel_of
from botorch_hetgp.fitting.hyperparameters import REAL, Hyperparameter, Raw
from botorch_hetgp.fitting.lbfgs import Variable
from botorch_hetgp.fitting.problem import Fit, Problem
from botorch_hetgp.fitting.scoring import Scoring
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.fitting.terms import SIGNAL_TO_NOISE, NoiseTerm
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kriging.inducing import InducingKriging, SiteMeans, Summary
from botorch_hetgp.kriging.noise import Noise, ProcessNoise
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.kriging.projection import Projection, choose_inducing
from botorch_hetgp.kriging.trend import Trend

# The log noise varies more slowly than the mean, so it needs fewer inducing sites.
_NOISE_INDUCING = 400

#: Noise is harder to learn than a mean, so it is expected to vary this many times more slowly.
NOISE_SMOOTHNESS = 2


def _lengthscale(data: SiteData) -> Variable:
    # Levels with nearly the same mean can differ widely in noise, so a choice is not linked.
    variable, linked = data.lengthscale_variable(), data.is_number
    centre = math.log(NOISE_SMOOTHNESS) + variable.start * ~linked
    return replace(variable, centre=centre, variance=1.0, relative_to="lengthscale", linked=linked)


def _latent(data: SiteData) -> Variable:
    start = np.full(len(data.sites), data.log_variance - math.log(SIGNAL_TO_NOISE))
    return Variable(start, (2 / data.counts).sqrt().cpu().numpy())


def _outputscale(data: SiteData) -> Variable:
    return Variable(np.zeros(1), 2 * data.step, -12.0, 6.0, variance=4.0)


class Training(NamedTuple):
    """A noise term for gradient steps, the problem that goes with it, and a constant to add."""

    problem: Problem
    term: NoiseTerm
    constant: Tensor | float = 0.0


class Earlier(NamedTuple):
    """The fit that an update starts from: its raw hyperparameters, state and noise function."""

    raw: Raw
    state: State
    noise: Noise

    def log_noise(self, sites: Tensor) -> Tensor:
        """The mean of its noise process at `n x d` sites."""
        assert isinstance(self.noise, ProcessNoise)
        return self.noise.process.mean(sites)

    @classmethod
    def of(cls, declared: dict[str, Declared], state: State, noise: Noise) -> "Earlier":
        """The fit that a state describes."""
        return cls({name: each.raw(state[name]) for name, each in declared.items()}, state, noise)


class NoiseModel(Component, ABC):
    """How a model learns the noise of its runs.

    Attributes:
        learns_noise: Whether the noise comes from the responses, so that ties raise its floor.
        scales: Whether it defines `at_scale`, so that its models can use inducing sites.
        per_site: The entries of its state that have a row for each site of the last fit.
        optional: The entries that only some of its states have.
    """

    learns_noise = True
    scales = False
    per_site: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()

    @abstractmethod
    def unfitted(self, problem: Problem) -> Fit:
        """The starting values, with every entry that `noise_function` reads."""

    def fit(self, problem: Problem, earlier: Earlier | None) -> Fit:
        """Fit signal and noise, from scratch or from an `earlier` fit. Define this or `fits`."""
        raise NotImplementedError

    @abstractmethod
    def noise_function(self, state: State, family: Family) -> Noise:
        """The noise that a fit's state describes, for a model with this kernel."""

    def checked(self, problem: Problem, state: State, earlier: Earlier | None) -> State:
        """The `state` of the chosen fit, after any check. That of an `earlier` fit may serve."""
        return state

    def at_scale(self, problem: Problem, state: State, scoring: Scoring) -> State:
        """The `state` of a fit to a subset, with the noise learned from all runs of `problem`."""
        raise NotImplementedError

    def training(self, problem: Problem, state: State) -> Training:
        """What `ReplicatedMLL` needs to train a model that has this state."""
        raise UnsupportedError(
            f"A model with {type(self).__name__} has no likelihood that gradient steps could "
            "maximise. Call fit_hetgp(model)."
        )

    def fits(self, problem: Problem, earlier: Earlier | None, fresh: bool) -> list[Fit]:
        """The candidates: one from scratch if `fresh`, and one from any `earlier`."""
        starts = [None] * fresh + [earlier] * (earlier is not None)
        return [self.fit(problem, start) for start in starts]


class ProcessTreatment(NoiseModel):
    """A noise model in which a second GP carries the log noise, with the constant `noise_mean`."""

    declared: tuple[Declared, ...] = (
        Declared("noise_lengthscale", _lengthscale, "input"),
        Declared("noise_outputscale", _outputscale, shown=False),
        Declared("latent", _latent, "site", REAL, shown=False),
    )
    per_site = ("latent", "noise_sites", "noise_nugget", "site_noise")
    optional = ("site_noise", "anchored", "baseline", "baseline_error", "tempering")

    def __init__(self, noise_mean: float | None, **hyperparameters: Hyperparameter) -> None:
        super().__init__(**hyperparameters)
        self.noise_mean = None if noise_mean is None else as_number("noise_mean", noise_mean)
        self.keywords = {"noise_mean": self.noise_mean}

    def process(self, state: State, family: Family, *, warped: bool) -> Kriging:
        """That GP, given the log variances `latent` at `noise_sites`."""
        prior = (
            kernel_of(state, family, "noise_lengthscale", warped=warped),
            state["noise_outputscale"],
        )
        data = SiteMeans(state["noise_sites"], state["latent"], state["noise_nugget"])
        if "noise_inducing_sites" not in state:
            return Kriging.build(*prior, *data, trend=Trend(self.noise_mean))
        projection = Projection(*prior, state["noise_inducing_sites"])
        return InducingKriging.of(Summary.of(projection, data, self.noise_mean))

    def projection(self, problem: Problem, state: State, *, warped: bool) -> Projection:
        """Inducing sites for that GP, among all the sites of `problem`."""
        kernel = kernel_of(state, problem.family, "noise_lengthscale", warped=warped)
        scale, data = state["noise_outputscale"], problem.data
        return choose_inducing(kernel, scale, data.sites, _NOISE_INDUCING, 2 / data.counts)
