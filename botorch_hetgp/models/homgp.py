"""The GP with one noise variance."""

from typing import Any

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.fitting.hyperparameters import Hyperparameter
from botorch_hetgp.fitting.noise_models.constant import ConstantNoise
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.response.naming import Between
from botorch_hetgp.space.alignment import Bounds


class HomGP(ReplicatedModel):
    """A GP with the same noise variance everywhere, at the cost of its n distinct sites.

    `noise` is the variance of one run. The other arguments are those of `HetGP`.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        bounds: Bounds | None = None,
        response: str | Between = "identity",
        kernel: str = "matern52",
        ard: bool = True,
        warp: bool | Hyperparameter = True,
        mean: float | None = None,
        lengthscale: Hyperparameter = None,
        outputscale: Hyperparameter = None,
        noise: Hyperparameter = None,
        inducing: int | bool | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        blocks: Any = None,
    ) -> None:
        super().__init__(
            train_X,
            train_Y,
            ConstantNoise(noise=noise),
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
            inducing=inducing,
            blocks=blocks,
        )
