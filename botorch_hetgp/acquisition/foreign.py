"""Read an exact GP of GPyTorch or BoTorch as the algebra that criteria work on."""

import copy
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_hetgp.devices import Frozen
from botorch_hetgp.kernels.base import Kernel
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kernels.wrapped import WrappedKernel, approximating_kernel
from botorch_hetgp.kriging.noise import FlatNoise
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.kriging.trend import Trend
from botorch_hetgp.replicates import Replicates, find_replicates, pool
from botorch_hetgp.space.kinds import Kinds


def _refusal(reason: str) -> UnsupportedError:
    return UnsupportedError(
        f"This criterion needs an exact GP with one output, but {reason}. Use a model of "
        "botorch_hetgp or a SingleTaskGP, or a Monte Carlo criterion from BoTorch such as "
        "qNegIntegratedPosteriorVariance."
    )


class _Prior(torch.nn.Module):
    """A copy of the model's own `forward`, whatever that does, in the user's units and float64."""

    def __init__(self, model: Any, centre: float, unit: float) -> None:
        super().__init__()
        # The cache of a model that has predicted holds a graph, which cannot be copied.
        self.gp = copy.deepcopy(model, {id(model.prediction_strategy): None}).double()
        self.centre, self.unit = centre, unit

    def _at(self, X: Tensor) -> MultivariateNormal:
        return self.gp.forward(getattr(self.gp, "transform_inputs", lambda X: X)(X))


class _Covariance(_Prior):
    def forward(self, X: Tensor, other: Tensor | None) -> Tensor:
        if other is None:
            return self.unit**2 * self._at(X).lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        joint, m = self._at(torch.cat([X, other], -2)).lazy_covariance_matrix, X.shape[-2]
        return self.unit**2 * joint[..., :m, m:].to_dense()


class _Mean(_Prior):
    def forward(self, X: Tensor) -> Tensor:
        mean = self._at(X.reshape(-1, X.shape[-1])).mean if X.numel() else X.sum(-1)
        return self.centre + self.unit * mean.reshape(X.shape[:-1])


def _as_product(model: Any, X: Tensor) -> tuple[ProductKernel, float] | None:
    """The kernel and its variance, if it is one whose averages have a closed form."""
    transform, d = getattr(model, "input_transform", None), X.shape[-1]
    if type(model) is not SingleTaskGP or type(transform) not in (Normalize, type(None)):
        return None
    kernel, outputscale = model.covar_module, 1.0
    if type(kernel) is ScaleKernel and kernel.active_dims is None:
        kernel, outputscale = kernel.base_kernel, float(kernel.outputscale)
    matern = type(kernel) is MaternKernel and d == 1 and kernel.nu > 1
    if kernel.active_dims is not None or not (matern or type(kernel) is RBFKernel):
        return None
    name = ("matern52" if kernel.nu > 2 else "matern32") if matern else "gaussian"
    lengthscale = kernel.lengthscale.flatten().double().expand(d).clone()
    if transform is not None:
        if transform.reverse:
            return None
        lengthscale[getattr(transform, "indices", slice(None))] *= transform.coefficient.flatten()
    span = torch.stack([X[0], X[0] + lengthscale])
    return ProductKernel(FAMILIES[name], lengthscale, span), outputscale


def _check(model: Any) -> None:
    if not isinstance(model, ExactGP) or model.train_targets is None:
        raise _refusal(f"a {type(model).__name__} is not one exact GP on one data set")
    if (
        getattr(model, "num_outputs", 1) != 1
        or model.train_targets.ndim != 1
        or len(model.train_inputs) != 1
        or hasattr(model, "num_tasks")
        or getattr(model, "batch_shape", ())
    ):
        raise _refusal("it has several outputs or tasks, or a batch shape")
    for part, allowed in [
        ("outcome_transform", (Standardize,)),
        ("likelihood", (GaussianLikelihood, FixedNoiseGaussianLikelihood)),
    ]:
        if hasattr(model, part) and type(getattr(model, part)) not in allowed:
            raise _refusal(f"its {part} is a {type(getattr(model, part)).__name__}")
    if kind := approximating_kernel(model):
        raise _refusal(f"its kernel is approximated by a {kind}")
    transform: Any = getattr(model, "input_transform", None)
    steps = transform.values() if hasattr(transform, "values") else filter(None, [transform])
    if not all(step.transform_on_train and step.transform_on_eval for step in steps):
        raise _refusal("its input_transform treats runs and predictions differently")


@torch.no_grad()
def read_foreign(model: Any) -> tuple[Kriging, Replicates]:
    """Its posterior in the user's units, and its runs by site."""
    _check(model)
    model.eval()
    transformed = getattr(model, "_has_transformed_inputs", False)
    X = (model._original_train_inputs if transformed else model.train_inputs[0]).double()
    centre, unit = 0.0, 1.0
    if hasattr(model, "outcome_transform"):
        centre, unit = float(model.outcome_transform.means), float(model.outcome_transform.stdvs)
    y = centre + unit * model.train_targets.double()
    variance = unit**2 * model.likelihood.noise.double().expand_as(y)
    replicates = find_replicates(X, y)
    kernel: Kernel
    if product := _as_product(model, X):
        kernel, outputscale = product[0], y.new_tensor(unit**2 * product[1])
    else:
        kernel = WrappedKernel.of(
            Frozen(_Covariance(model, centre, unit)), replicates.sites, Kinds()
        )
        outputscale = kernel.variance
    if type(model) is SingleTaskGP and type(model.mean_module) in (ConstantMean, ZeroMean):
        trend = Trend(centre + unit * float(getattr(model.mean_module, "constant", 0.0)))
    else:
        trend = Trend(Frozen(_Mean(model, centre, unit)))
    precision, means, _ = pool(replicates.index, y, 1 / variance)
    data, noise = (replicates.sites, means, 1 / precision), FlatNoise(variance.mean())
    return Kriging.build(kernel, outputscale, *data, trend=trend, noise=noise), replicates
