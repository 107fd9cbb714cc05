"""Stochastic kriging."""

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.fitting.hyperparameters import Hyperparameter
from botorch_hetgp.fitting.noise_models.given import SampleNoise
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.response.naming import Between
from botorch_hetgp.space.alignment import Bounds


class StochasticKriging(ReplicatedModel):
    """A GP that uses each site's sample variance, and a second GP for the noise elsewhere.

    Every site needs `min_runs` runs; about ten make the variances reliable. A site that
    `update_hetgp` adds takes its noise from the second GP until it has that many. The other
    arguments are those of `HetGP`.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        min_runs: int = 2,
        bounds: Bounds | None = None,
        response: str | Between = "identity",
        kernel: str = "matern52",
        ard: bool = True,
        warp: bool | Hyperparameter = True,
        mean: float | None = None,
        lengthscale: Hyperparameter = None,
        outputscale: Hyperparameter = None,
        noise_mean: float | None = None,
        noise_lengthscale: Hyperparameter = None,
        noise_outputscale: Hyperparameter = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
    ) -> None:
        noise_model = SampleNoise(
            min_runs,
            noise_mean,
            noise_lengthscale=noise_lengthscale,
            noise_outputscale=noise_outputscale,
        )
        super().__init__(
            train_X,
            train_Y,
            noise_model,
            input_transform=input_transform,
            outcome_transform=outcome_transform,
            bounds=bounds,
            response=response,
            kernel=kernel,
            ard=ard,
            warp=warp,
            mean=mean,
            lengthscale=lengthscale,
            outputscale=outputscale,
            covar_module=covar_module,
            mean_module=mean_module,
            inducing=False,
        )
