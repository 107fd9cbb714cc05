"""Read a model as the algebra that criteria work on."""

from typing import Any, NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Normalize, Standardize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from botorch_hetgp.fitting.approximation import MAX_EXACT_SITES
from botorch_hetgp.kernels.families import FAMILIES, Family
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.inducing import InducingKriging
from botorch_hetgp.kriging.noise import FlatNoise, ProcessNoise
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.replicates import Replicates, find_replicates, pool
from botorch_hetgp.response.law import ErrorLaw
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.reader import Reader


class Reading(NamedTuple):
    """A model's posterior on the scale of its GPs, its runs, and the ways to the user's units."""

    kriging: Kriging
    replicates: Replicates
    response: Response
    reader: Reader


def read_model(model: Model) -> Reading:
    """Read a model of the family, or of a stock `SingleTaskGP`."""
    if isinstance(model, ReplicatedModel):
        return Reading(
            model.algebra.kriging, model.replicates, model.algebra.response, model.reader
        )
    if type(model) is not SingleTaskGP:
        raise _refusal(f"a {type(model).__name__} is not one GP on one data set")
    with torch.no_grad():
        return _read_single_task(model)


def read_log_noise(model: Model) -> Kriging | None:
    """The GP of the log noise, if the model has one."""
    noise = model.algebra.noise if isinstance(model, ReplicatedModel) else None
    return noise.process if isinstance(noise, ProcessNoise) else None


def exact_version(kriging: Kriging, user: str) -> Kriging:
    """The exact posterior, for a `user` that weighs every site against the rest."""
    if not isinstance(kriging, InducingKriging):
        return kriging
    if len(kriging.sites) > MAX_EXACT_SITES:
        raise UnsupportedError(
            f"{user} weighs every site against every other, which is limited to "
            f"{MAX_EXACT_SITES:,} sites, but the model has {len(kriging.sites):,}. Choose runs by "
            "IMSPE with a whole number as the horizon, or fit a subset."
        )
    data = kriging.sites, kriging.means, kriging.site_variance
    return Kriging.build(
        kriging.kernel,
        kriging.outputscale,
        *data,
        known_mean=kriging.known_mean,
        noise=kriging.noise,
    )


def _refusal(reason: str) -> UnsupportedError:
    return UnsupportedError(
        f"This criterion has no closed form for the model: {reason}. Use a model of botorch_hetgp "
        "or a SingleTaskGP with its default kernel, or a Monte Carlo criterion from BoTorch such "
        "as qNegIntegratedPosteriorVariance."
    )


def _read_kernel(model: SingleTaskGP, d: int) -> tuple[Family, Tensor, float]:
    kernel, outputscale = model.covar_module, 1.0
    if type(kernel) is ScaleKernel:
        kernel, outputscale = kernel.base_kernel, float(kernel.outputscale)
    if kernel.active_dims is not None:
        raise _refusal("its kernel has active_dims")
    if type(kernel) is RBFKernel:
        name = "gaussian"
    elif type(kernel) is MaternKernel and d == 1 and kernel.nu > 1:
        name = "matern52" if kernel.nu > 2 else "matern32"
    else:
        raise _refusal(
            f"the integrals of its {type(kernel).__name__} do not factor over the inputs"
        )
    return FAMILIES[name], kernel.lengthscale.flatten().double().expand(d), outputscale


def _read_single_task(model: Any) -> Reading:
    if model.num_outputs != 1 or model.batch_shape:
        raise _refusal("it has several outputs or a batch shape")
    for part, allowed in [
        ("input_transform", (Normalize,)),
        ("outcome_transform", (Standardize,)),
        ("mean_module", (ConstantMean, ZeroMean)),
        ("likelihood", (GaussianLikelihood, FixedNoiseGaussianLikelihood)),
    ]:
        if hasattr(model, part) and type(getattr(model, part)) not in allowed:
            raise _refusal(f"its {part} is a {type(getattr(model, part)).__name__}")
    model.eval()
    X = model._original_train_inputs if model._has_transformed_inputs else model.train_inputs[0]
    d = X.shape[-1]
    family, lengthscale, outputscale = _read_kernel(model, d)
    if hasattr(model, "input_transform"):
        transform = model.input_transform
        if transform.reverse or not (transform.transform_on_train and transform.transform_on_eval):
            raise _refusal("its Normalize is reversed, or not applied to all points")
        lengthscale = lengthscale.clone()
        lengthscale[getattr(transform, "indices", slice(None))] *= transform.coefficient.flatten()
    centre, unit = 0.0, 1.0
    if hasattr(model, "outcome_transform"):
        centre, unit = float(model.outcome_transform.means), float(model.outcome_transform.stdvs)

    X, y = X.double(), centre + unit * model.train_targets.double()
    variance = unit**2 * model.likelihood.noise.double().expand_as(y)
    replicates = find_replicates(X, y)
    precision, means, _ = pool(replicates.index, y, 1 / variance)
    kriging = Kriging.build(
        ProductKernel(family, lengthscale, torch.stack([X[0], X[0] + lengthscale])),
        y.new_tensor(unit**2 * outputscale),
        replicates.sites,
        means,
        1 / precision,
        known_mean=centre + unit * float(getattr(model.mean_module, "constant", 0.0)),
        noise=FlatNoise(variance.mean()),
    )
    return Reading(kriging, replicates, Response(ErrorLaw.normal(y)), Reader(replicates.sites))
