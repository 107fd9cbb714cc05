"""One noise variance for all settings."""

from torch import Tensor

from botorch_hetgp.fitting.components.base import State
from botorch_hetgp.fitting.noise_models.base import Earlier, NoiseModel, Training
from botorch_hetgp.fitting.problem import Fit, Problem
from botorch_hetgp.fitting.scoring import Scoring, Step
from botorch_hetgp.fitting.starts import constant_term, fit_constant
from botorch_hetgp.fitting.terms import NOISE
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kriging.noise import FlatNoise, floored


class ConstantNoise(NoiseModel):
    """The variance of a run is the one hyperparameter `noise`."""

    declared, scales = (NOISE,), True

    def unfitted(self, problem: Problem) -> Fit:
        return Fit(problem.unsearched([*problem.signal_names, "noise"]))

    def fit(self, problem: Problem, earlier: Earlier | None) -> Fit:
        return Fit(fit_constant(problem, earlier.raw if earlier else None))

    def training(self, problem: Problem, state: State) -> Training:
        return Training(problem, constant_term(problem))

    def at_scale(self, problem: Problem, state: State, scoring: Scoring) -> State:
        if problem.specs["noise"].keys() & {"fixed", "prior"}:
            return state

        def average(step: Step) -> Tensor:
            return (step.latent / step.nugget).sum() / step.nugget.reciprocal().sum()

        return state | {"noise": average(scoring.solve(average)).exp()}

    def noise_function(self, state: State, family: Family) -> FlatNoise:
        return FlatNoise(floored(state["noise"].log(), state["noise_floor"].log()).exp())
