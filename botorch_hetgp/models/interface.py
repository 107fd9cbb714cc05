"""The BoTorch and GPyTorch interfaces, which fitted models and their fantasies share."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NoReturn, cast

import pandas as pd
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.likelihoods.noise_models import Noise
from gpytorch.models import GP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from botorch_hetgp.checks import ArrayLike, as_double, is_flag
from botorch_hetgp.models.posteriors import Normal, StudentTPosterior
from botorch_hetgp.models.response_posterior import ResponsePosterior, response_moments
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.tables.frames import index_of


class _NoiseAtInputs(Noise):
    def __init__(self, noise_variance: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._noise_variance = noise_variance

    def forward(
        self, *inputs: Tensor, shape: torch.Size | None = None, noise: Tensor | None = None
    ) -> DiagLinearOperator:
        if noise is None and not inputs:
            raise UnsupportedError(
                "The noise depends on the inputs, so the likelihood needs them. Call "
                "model.likelihood(model(X), X), or model.posterior(X, observation_noise=True). In "
                "place of BoTorch's loo_cv, which takes one noise for all, use leave_one_out. To "
                "train, use ReplicatedMLL or fit_hetgp."
            )
        return DiagLinearOperator(
            self._noise_variance(inputs[0])[..., 0] if noise is None else noise
        )


class _Likelihood(_GaussianLikelihoodBase):
    """A view of a model's noise. It is made afresh at each use, so a change to it would be lost."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("noise", "raw_noise"):
            self.initialize()
        super().__setattr__(name, value)

    def initialize(self, **kwargs: Any) -> NoReturn:
        raise UnsupportedError(
            "The noise cannot be set through the likelihood. Pass train_Yvar to HetGP, or noise "
            "to HomGP."
        )


def as_noise(name: str, noise: ArrayLike, shape: torch.Size, template: Tensor) -> Tensor:
    """Variances `... x m x 1` given by a user, as `... x m`, for points of `shape` `... x m`."""
    noise = as_double(name, noise, template.device)
    if noise.ndim < 2:
        noise = noise.reshape(-1, 1)
    if noise.shape[-1] != 1 or noise.shape[-2] not in (1, shape[-1]):
        raise ValueError(f"{name} has shape {tuple(noise.shape)}; expected (..., {shape[-1]}, 1).")
    if not ((noise >= 0) & noise.isfinite()).all():
        raise ValueError(f"{name} has negative or missing values. Pass a variance for each run.")
    return noise[..., 0].expand(*noise.shape[:-2], shape[-1])


class KrigingModel(GPyTorchModel, GP, FantasizeMixin):  # type: ignore[misc]
    """A single-output model that takes and gives everything in the user's units."""

    _num_outputs = 1

    #: The steps of an `input_transform` that make several points of each. They are no submodules,
    #: since they are no part of the state.
    expansion: tuple[InputTransform, ...] = ()

    def _expanded(self, X: ArrayLike) -> ArrayLike:
        for step in self.expansion:
            X = step.eval()(torch.atleast_2d(as_double("X", X, self.reader.template.device)))
        return X

    def refuse_expansion(self, user: str) -> None:
        """For a `user` that would ignore the `input_transform`."""
        if self.expansion:
            raise UnsupportedError(
                f"{user} would ignore the model's {type(self.expansion[0]).__name__}, which only "
                "BoTorch's own acquisition functions use. Set model.input_transform = None, and "
                "pass drift or uncontrolled where you want an average."
            )

    @abstractmethod
    def _predict(self, X: Tensor, noise: bool | Tensor) -> tuple[Normal, float | None]:
        """The GP's moments at `... x m x d` points, and any degrees of freedom."""

    @abstractmethod
    def _gp_noise(self, X: Tensor) -> Tensor:
        """The variance of one run at `... x m x d` points on the scale of the GPs, `... x m`."""

    @property
    @abstractmethod
    def _response(self) -> Response:
        """The way from the scale of the GPs to the units of Y."""

    def noise_variance(self, X: ArrayLike) -> Tensor:
        """The variance of one run at `... x m x d` points, as `... x m x 1`."""
        X = self.reader.points("X", X)
        noise = self._gp_noise(X)
        if self._response.transformed:
            f, _ = self._predict(X, False)
            noise = response_moments(self._response, f.mean, f.variance, noise).noise
        return noise.unsqueeze(-1)

    def plain_posterior(self, X: Tensor, noise: bool | Tensor = False) -> GPyTorchPosterior:
        """`posterior` at checked points, without any `input_transform`."""
        response = self._response
        normal, df = self._predict(X, False if response.transformed else noise)
        posterior = GPyTorchPosterior(normal) if df is None else StudentTPosterior(normal, df)
        if response.transformed:
            return ResponsePosterior(posterior, self._gp_noise(X), response, noise)
        return posterior

    @property
    @abstractmethod
    def reader(self) -> Reader:
        """Reads the user's settings."""

    @torch.no_grad()
    def predict(self, X: ArrayLike) -> pd.DataFrame:
        """A table of the `mean`, its `sd` and the `noise_sd` at `m x d` settings."""
        if self.batch_shape:
            raise UnsupportedError("A batch of fantasies does not fit one table. Call posterior.")
        points = self.reader.settings("X", X)
        posterior = self.plain_posterior(points.unsqueeze(-2))
        columns = posterior.mean, posterior.variance.sqrt(), self.noise_variance(points).sqrt()
        values = torch.stack([column.flatten() for column in columns], -1).cpu().numpy()
        index = index_of(X, self.reader.names, len(values))
        return pd.DataFrame(values, index, ["mean", "sd", "noise_sd"])

    @property
    def likelihood(self) -> _GaussianLikelihoodBase:
        """A Gaussian likelihood that adds `noise_variance` at the inputs it is called with."""
        return _Likelihood(_NoiseAtInputs(self._likelihood_noise))

    def _likelihood_noise(self, X: Tensor) -> Tensor:
        return self.noise_variance(X)

    def posterior(  # type: ignore[override]
        self,
        X: ArrayLike,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior:
        """The joint posterior of the mean response, or of new runs.

        Args:
            X: `... x m x d` points, or a table of them.
            output_indices: None or `[0]`, since there is one output.
            observation_noise: True adds the noise of one run at each point. A `... x m x 1`
                tensor adds those variances, in the units of Y squared.
            posterior_transform: Applied to the result.
        """
        # A ModelList passes its own index for the output.
        if output_indices is not None and len(output_indices) != 1:
            raise ValueError(f"output_indices is {output_indices}, but the model has one output.")
        if self.training:
            self.eval()
        X = self.reader.points("X", self._expanded(X))
        if not (is_flag(observation_noise) or isinstance(observation_noise, int | None)):
            observation_noise = as_noise("observation_noise", observation_noise, X.shape[:-1], X)
            X = X.expand(*torch.broadcast_shapes(X.shape[:-1], observation_noise.shape), -1)
        else:
            observation_noise = bool(observation_noise)
        posterior = self.plain_posterior(X, observation_noise)
        if posterior_transform is None:
            return posterior
        transformed = posterior_transform(posterior=posterior, X=X)
        if type(transformed) is not GPyTorchPosterior:
            return cast(GPyTorchPosterior, transformed)
        normal = Normal(
            transformed.distribution.mean, transformed.distribution.lazy_covariance_matrix
        )
        df = getattr(posterior, "df", None)
        return GPyTorchPosterior(normal) if df is None else StudentTPosterior(normal, df)

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The posterior of the mean response."""
        return self.plain_posterior(self.reader.points("X", X), False).distribution

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Any:
        """`condition_on_observations` with GPyTorch's shapes, as `ModelListGP` calls it."""
        noise = None if noise is None else noise.unsqueeze(-1)
        return self.condition_on_observations(inputs, targets.unsqueeze(-1), noise=noise)

    def subset_output(self, idcs: list[int]) -> "KrigingModel":
        """The model itself, which has one output."""
        if list(idcs) not in ([0], [-1]):
            raise ValueError(f"idcs is {idcs}, but the model has one output.")
        return self
