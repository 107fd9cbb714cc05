"""Noise that is a formula in a few hyperparameters."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from botorch_hetgp.fitting.components.base import State, pull_back, recording
from botorch_hetgp.fitting.hyperparameters import Raw
from botorch_hetgp.fitting.noise_models.base import Earlier, NoiseModel, Training
from botorch_hetgp.fitting.problem import Fit, Problem
from botorch_hetgp.fitting.starts import fit_with
from botorch_hetgp.fitting.terms import Backward, NoiseTerm, TermShare
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kriging.noise import Noise, floored


class ParametricNoise(NoiseModel):
    """A subclass declares its hyperparameters and defines `log_noise`. Autograd does the rest."""

    @abstractmethod
    def log_noise(self, state: State, X: Tensor) -> Tensor:
        """The log variance of a run at `... x d` settings, as `...`.

        `state` has the hyperparameters, and `span`, the `2 x d` linearized box of the sites.
        """

    def unfitted(self, problem: Problem) -> Fit:
        return Fit(problem.unsearched(problem.names))

    def fit(self, problem: Problem, earlier: Earlier | None) -> Fit:
        start = earlier.raw if earlier else None
        return Fit(fit_with(problem, _Term(self, problem), problem.names, start))

    def training(self, problem: Problem, state: State) -> Training:
        return Training(problem, _Term(self, problem))

    def noise_function(self, state: State, family: Family) -> Noise:
        return _Formula(self.log_noise, state)


@dataclass(frozen=True, eq=False)
class _Term(NoiseTerm):
    noise_model: ParametricNoise
    problem: Problem

    def __call__(self, raw: Raw, covariance: Tensor | None) -> tuple[Tensor, Backward]:
        noise_model, data = self.noise_model, self.problem.data
        with recording({each.name: raw[each.name] for each in noise_model.declared}) as leaves:
            h = noise_model.log_noise(data.frame | noise_model.values(leaves), data.sites.clone())
        return h.detach(), lambda _, gradient: TermShare(0.0, pull_back(leaves, (h, gradient)))


@dataclass(frozen=True, eq=False)
class _Formula(Noise):
    log_noise: Callable[[State, Tensor], Tensor]
    state: State

    def __call__(self, X: Tensor) -> Tensor:
        return floored(self.log_noise(self.state, X), self.state["noise_floor"].log()).exp()
