"""Fits in which the noise at the sites is given, and a second GP carries it elsewhere."""

import torch
from torch import Tensor

from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.noise import ProcessNoise
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.mlls.hyperparameters import from_raw
from botorch_hetgp.mlls.noise_terms import Raw
from botorch_hetgp.mlls.problem import Problem
from botorch_hetgp.mlls.search import Ending, Optimum
from botorch_hetgp.mlls.strategies import fit_constant, fit_given, log_chi_square_bias
from botorch_hetgp.models.estimation import Fit

_NAMES = {"lengthscale": "noise_lengthscale", "outputscale": "noise_outputscale"}


def smooth_variances(
    problem: Problem, sites: Tensor, variances: Tensor, dof: Tensor | None, *, search: bool = True
) -> Fit:
    """Fit an unwarped GP to the logs of variances at sites; without `search`, only start it.

    If they are sample variances with `dof` degrees of freedom, their logs have a known bias and
    variance. Otherwise their scatter about the GP is estimated.
    """
    variances = variances.clamp_min(problem.sample.floor)
    # The log of a zero would swamp the GP, so it sees the least of the other variances instead.
    positive = variances[variances > 2 * problem.sample.floor]
    logs = (variances.clamp_min(positive.min()) if len(positive) else variances).log()
    ones = torch.ones_like(variances)
    if dof is not None:
        logs = logs - log_chi_square_bias(dof)
    inner = problem.on_log_variances(sites, logs)
    nugget = ones if dof is None else (dof / 2).polygamma(1)
    if not search:
        optimum = Optimum(inner.start(list(_NAMES)), 0.0)
    elif dof is None:
        optimum = fit_constant(inner)
        nugget = (optimum.raw["noise"].exp() + inner.sample.floor) * ones
    else:
        optimum = fit_given(inner, nugget.log())
    raw = {name: optimum.raw[own] for own, name in _NAMES.items()} | {"latent": logs}
    buffers = {"noise_sites": sites, "noise_nugget": nugget, "site_noise": variances}
    return Fit(optimum._replace(raw=raw), buffers)


def noise_process(
    kernel: ProductKernel, state: dict[str, Tensor], mean: float | None, *, plug_in: bool = False
) -> ProcessNoise:
    """The noise function that a model's state describes."""
    process = Kriging.build(
        kernel,
        state["noise_outputscale"],
        state["noise_sites"],
        state["latent"],
        state["noise_nugget"],
        known_mean=mean,
    )
    return ProcessNoise(process, state["noise_floor"], plug_in, state.get("site_noise"))


def fit_under(problem: Problem, smoothed: Fit, start: Raw | None, *, search: bool = True) -> Fit:
    """Fit the mean process under the noise that `smoothed` gives at the sites."""
    if not search:
        optimum = Optimum(problem.start(problem.signal_names), 0.0)
    else:
        sample = problem.sample
        state = {name: from_raw(name, raw) for name, raw in smoothed.optimum.raw.items()}
        state |= smoothed.buffers | {"noise_floor": sample.means.new_tensor(sample.floor)}
        kernel = ProductKernel(problem.family, state["noise_lengthscale"], sample.span)
        noise = noise_process(kernel, state, problem.noise_mean)
        optimum = fit_given(problem, noise(sample.sites).log(), start)
    raw = optimum.raw | smoothed.optimum.raw
    ending = smoothed.optimum.ending if optimum.ending is Ending.CONVERGED else optimum.ending
    return Fit(Optimum(raw, optimum.value, ending), smoothed.buffers)
