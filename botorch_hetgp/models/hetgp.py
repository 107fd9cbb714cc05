"""The heteroskedastic GP."""

from collections.abc import Mapping
from typing import Any

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean

from botorch_hetgp.checks import ArrayLike, as_choice
from botorch_hetgp.fitting.hyperparameters import Hyperparameter
from botorch_hetgp.fitting.noise_models.given import GivenNoise
from botorch_hetgp.fitting.noise_models.joint import JointNoise
from botorch_hetgp.fitting.noise_models.laplace import LaplaceNoise
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.response.naming import Between
from botorch_hetgp.space.alignment import Bounds


class HetGP(ReplicatedModel):
    """A GP whose log noise variance is a second GP.

    It takes every run as a row, finds the replicates, and costs O(n³) in up to 2,000 distinct
    sites, and O(n) beyond.
    After Binois and Gramacy, "hetGP: Heteroskedastic Gaussian process modeling and sequential
    design in R".

    A hyperparameter is estimated when it is None, fixed when it is a number or a tensor, and
    started or given a prior through `Estimate`. All are in the units of X and Y, but a
    logarithmic input counts in its natural log, and any two levels of a choice are 1 apart.

    Example:
        >>> model = fit_hetgp(HetGP(X, Y, bounds=bounds))
        >>> model.posterior(x).mean, model.noise_variance(x)

    Args:
        train_X: `N x d` settings, one row per run. A DataFrame lends its column names, by which
            later tables are read.
        train_Y: `N x 1` responses.
        train_Yvar: `N x 1` known variances of the runs. They hold at the sites, and the noise
            process is fitted to them to predict the noise elsewhere.
        input_transform: None or `Normalize`, which supplies `bounds`, and the units of any
            `covar_module` or `mean_module`. Before it may come an `InputPerturbation` or
            `AppendFeatures`, which `posterior` then applies. Those may also be assigned.
        outcome_transform: None or `Standardize`, since the model scales Y itself either way; or
            `Log`, which means `response="log"`.
        bounds: The region of interest, as a `Space` or a `2 x d` box. By default, the range of
            `train_X`.
        response: `"log"` or `"sqrt"` models that function of Y, which suits skewed positive
            responses and counts. `Between(low, high)` suits yields and capped scores. Answers stay
            in the units of Y, but the hyperparameters are then those of the transformed Y.
        kernel: `"matern52"`, `"matern32"` or `"gaussian"`, as a product over the inputs. `"auto"`
            fits all three and keeps the one that the data support best.
        ard: False gives all inputs one lengthscale, relative to their ranges.
        warp: Whether to bend each input so that the response may saturate along it; or the
            `d` curvatures.
        mean: The constant mean. When it is estimated, variances include its uncertainty.
        lengthscale: `d` lengthscales of the mean response.
        outputscale: The prior variance of the mean response.
        noise_mean: The constant mean of the log noise variance.
        noise_lengthscale: `d` lengthscales of the log noise variance.
        noise_outputscale: The prior variance of the log noise variance.
        objective: `"laplace"` integrates the log noise out. `"joint"` is the papers' joint
            likelihood; with `warp=False` it follows R's hetGP.
        smoothing: For `"joint"`, the nugget g of the noise process.
        latent: For `"joint"`, the `n` latent log variances Δ.
        inducing: None is exact up to 2,000 sites. Beyond that it goes through inducing sites, and
            adds the nearest neighbours if the response is rough; True does so at any size. A number
            is the most inducing sites to use, with no neighbours. False insists on exact algebra,
            which takes up to 10,000 sites.
        covar_module: Any GPyTorch kernel, in place of `kernel`, `ard`, `warp`, `lengthscale` and
            `outputscale`. It keeps its own priors and constraints, and is fitted in place. It
            works in the units of X and Y, unless you pass `Normalize` or `Standardize`.
        mean_module: Any GPyTorch mean, in place of `mean`, on the same terms.
        blocks: A label for each run, such as its day, plate or seed. The runs of a block share a
            random offset, and a smooth deviation if the data support one. Predictions are for the
            average block, and the variance of a run includes that of a new block.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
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
        noise_mean: float | None = None,
        noise_lengthscale: Hyperparameter = None,
        noise_outputscale: Hyperparameter = None,
        objective: str = "laplace",
        smoothing: Hyperparameter = None,
        latent: Hyperparameter = None,
        inducing: int | bool | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        blocks: Any = None,
    ) -> None:
        objective = as_choice("objective", objective, ["laplace", "joint"])
        noise = {"noise_outputscale": noise_outputscale, "smoothing": smoothing, "latent": latent}
        used = ["smoothing", "latent"] if objective == "joint" else ["noise_outputscale"]
        unused = [name for name in noise if name not in used and noise[name] is not None]
        if objective == "joint" and train_Yvar is not None:
            unused.append("train_Yvar")
        if unused:
            raise ValueError(
                f"objective={objective!r} has no use for {unused[0]}. Leave it out, or change "
                "the objective."
            )
        kind = (
            JointNoise
            if objective == "joint"
            else LaplaceNoise
            if train_Yvar is None
            else GivenNoise
        )
        noise_model = kind(
            noise_mean, noise_lengthscale=noise_lengthscale, **{n: noise[n] for n in used}
        )
        noise_model.keywords["objective"] = objective
        super().__init__(
            train_X,
            train_Y,
            noise_model,
            train_Yvar,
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

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        # Models with given and with estimated noise can take each other's state.
        own = self.options.noise_model
        if isinstance(own, GivenNoise | LaplaceNoise) and prefix + "latent" in state_dict:
            kind = GivenNoise if prefix + "site_noise" in state_dict else LaplaceNoise
            self._fitted_by = kind(own.noise_mean)
        super()._load_from_state_dict(state_dict, prefix, *args)
