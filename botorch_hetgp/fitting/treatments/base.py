"""What a way of treating noise has to provide."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from botorch_hetgp.checks import as_number
from botorch_hetgp.fitting.hyperparameters import Hyperparameter, Raw
from botorch_hetgp.fitting.problem import Fit, Problem, State, kernel_of
from botorch_hetgp.fitting.scoring import Scoring
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kriging.inducing import InducingKriging, SiteMeans, Summary
from botorch_hetgp.kriging.noise import Noise, ProcessNoise
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.kriging.projection import Projection, choose_inducing

# The log noise varies more slowly than the mean, so it needs fewer inducing sites.
_NOISE_INDUCING = 400


class Earlier(NamedTuple):
    """The fit that an update starts from: its raw hyperparameters, state and noise function."""

    raw: Raw
    state: State
    noise: Noise

    def log_noise(self, sites: Tensor) -> Tensor:
        """The mean of its noise process at `n x d` sites."""
        assert isinstance(self.noise, ProcessNoise)
        return self.noise.process.mean(sites)


class NoiseTreatment(ABC):
    """How a model learns the noise of its runs. It holds options only, and never changes.

    Args:
        **hyperparameters: The treatment's own, each as the user gave it.

    Attributes:
        keywords: Any other arguments of the model's constructor, which a saved model keeps.
        learns_noise: Whether the noise comes from the responses, so that ties raise its floor.
        scales: Whether it defines `at_scale`, so that its models can use inducing sites.
    """

    learns_noise = True
    scales = False

    def __init__(self, **hyperparameters: Hyperparameter) -> None:
        self.hyperparameters = hyperparameters
        self.keywords: dict[str, Any] = {}

    @abstractmethod
    def unfitted(self, problem: Problem) -> Fit:
        """The starting values, with every entry that `noise_function` reads."""

    @abstractmethod
    def fit(self, problem: Problem, earlier: Earlier | None) -> Fit:
        """Fit the signal and the noise, from scratch or from an `earlier` fit."""

    @abstractmethod
    def noise_function(self, state: State, family: Family) -> Noise:
        """The noise that a fit's state describes, for a model with this kernel."""

    def at_scale(self, problem: Problem, state: State, scoring: Scoring) -> State:
        """The `state` of a fit to a subset, with the noise learned from all runs of `problem`."""
        raise NotImplementedError

    def fits(self, problem: Problem, earlier: Earlier | None, fresh: bool) -> list[Fit]:
        """The fits to choose among: one from scratch if `fresh`, and one from any `earlier`."""
        starts = [None] * fresh + [earlier] * (earlier is not None)
        return [self.fit(problem, start) for start in starts]


class ProcessTreatment(NoiseTreatment):
    """A treatment in which a second GP carries the log noise, with the constant `noise_mean`."""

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
            return Kriging.build(*prior, *data, known_mean=self.noise_mean)
        projection = Projection(*prior, state["noise_inducing_sites"])
        return InducingKriging.of(Summary.of(projection, data, self.noise_mean))

    def projection(self, problem: Problem, state: State, *, warped: bool) -> Projection:
        """Inducing sites for that GP, among all the sites of `problem`."""
        kernel = kernel_of(state, problem.family, "noise_lengthscale", warped=warped)
        scale, data = state["noise_outputscale"], problem.data
        return choose_inducing(kernel, scale, data.sites, _NOISE_INDUCING, 2 / data.counts)
