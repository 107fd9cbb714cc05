"""The GP with one noise level."""

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform

from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.kriging.noise import FlatNoise, floored
from botorch_hetgp.mlls.hyperparameters import Hyperparameter
from botorch_hetgp.mlls.noise_terms import Raw
from botorch_hetgp.mlls.problem import Problem
from botorch_hetgp.mlls.search import Optimum
from botorch_hetgp.mlls.strategies import fit_constant
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.estimation import Fit


class HomGP(ReplicatedModel):
    """A GP with the same noise variance everywhere, at the cost of its n distinct sites.

    `noise` is the variance of one run. The other arguments are those of `HetGP`.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        *,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        bounds: ArrayLike | None = None,
        response: str = "identity",
        kernel: str = "matern52",
        ard: bool = True,
        warp: bool | Hyperparameter = True,
        mean: float | None = None,
        lengthscale: Hyperparameter = None,
        outputscale: Hyperparameter = None,
        noise: Hyperparameter = None,
    ) -> None:
        super().__init__(
            (train_X, train_Y, None),
            (input_transform, outcome_transform),
            {
                "bounds": bounds,
                "response": response,
                "kernel": kernel,
                "ard": ard,
                "warp": warp,
                "mean": mean,
            },
            {"lengthscale": lengthscale, "outputscale": outputscale, "noise": noise},
        )

    def _unfitted(self, problem: Problem) -> Fit:
        return Fit(Optimum(problem.start([*problem.signal_names, "noise"]), 0.0))

    def _fit(self, problem: Problem, start: Raw | None) -> Fit:
        return Fit(fit_constant(problem, start))

    def _noise_function(self) -> FlatNoise:
        return FlatNoise(floored(self.noise.log(), self.noise_floor.log()).exp())
