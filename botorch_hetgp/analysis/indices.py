"""Sobol' indices and main effects, in closed form for a kriging mean and else by QMC."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from botorch_hetgp.kernels.integrals import kernel_integrals
from botorch_hetgp.kernels.matrices import row_blocks
from botorch_hetgp.kriging.predictor import Kriging

# The closed form may lose this share to rounding, well below the three digits that are printed.
_ROUNDING_SHARE = 1e-6

# A main effect averages this many samples, and points are predicted this many at a time.
LEAST_SAMPLES, _CHUNK = 256, 1024


class Indices(NamedTuple):
    """Of k functions: indices `k x d`, main effects `k x g x d`, and moments over the box, `k`."""

    first_order: Tensor
    total: Tensor
    main_effects: Tensor
    average: Tensor
    variance: Tensor


def _others(factors: Tensor) -> Tensor:
    """For each input along dimension 0, the product of the factors of all other inputs."""
    ones = torch.ones_like(factors[:1])
    before = torch.cat([ones, factors[:-1]]).cumprod(0)
    after = torch.cat([ones, factors[1:].flip(0)]).cumprod(0).flip(0)
    return before * after


def closed_form_indices(kriging: Kriging, bounds: Tensor, grid: Tensor) -> Indices | None:
    """Of the posterior mean β + Σ wᵢ ∏ c(x, siteᵢ), whose terms factor over the inputs: (D28).

    None if rounding would spoil them, or if a site lies on a ramp of the kernel.
    """
    kernel, weights = kriging.kernel, kriging.outputscale * kriging.weights
    z, ramps = kernel.split(kriging.coordinates)
    integrals = kernel_integrals(kernel.family, kernel.measure(bounds)[0])
    described = integrals.describe(z)
    single = described.plain.sum(-2).mT  # d x n
    marginal = weights * _others(single)
    first, total, variance = torch.zeros_like(grid[0]), torch.zeros_like(grid[0]), z.new_zeros(())
    for rows in row_blocks(len(z), z.numel(), z):
        pairs = integrals.pairs(described.features[rows], described.features)  # d x rows x n
        independent = single[:, rows, None] * single[:, None]
        covariance = pairs - independent
        first += torch.einsum("ki,kij,kj->k", marginal[:, rows], covariance, marginal)
        total += (covariance * _others(pairs)) @ weights @ weights[rows]
        variance += (pairs.prod(0) - independent.prod(0)) @ weights @ weights[rows]
    if (
        ramps.any()
        or torch.finfo(z.dtype).eps * weights.square().sum() >= _ROUNDING_SHARE * variance
    ):
        return None
    along = kernel.split(kernel.coordinates(grid))[0].mT[:, None, :, None] - z.mT[:, None, None]
    effects = (kernel.family.factors(along).product() * marginal.unsqueeze(1)).sum(-1).mT
    constant = kriging.trend.constant
    average = constant + marginal[0] @ single[0]
    parts = (first / variance, total / variance, constant + effects, average, variance)
    return Indices(*(part.unsqueeze(0) for part in parts))


def sampled_indices(
    functions: Callable[[Tensor], Tensor], bounds: Tensor, grid: Tensor, samples: int, seed: int
) -> Indices:
    """By Saltelli's scheme, for functions from `m x d` points to `m x k` values."""
    d = bounds.shape[1]
    unit = stats.qmc.Sobol(2 * d, rng=seed).random_base2((samples - 1).bit_length())
    A, B = (torch.lerp(bounds[0], bounds[1], half) for half in bounds.new_tensor(unit).split(d, -1))
    inputs = torch.eye(d, dtype=torch.bool, device=bounds.device)

    def values(X: Tensor) -> Tensor:
        return torch.cat([functions(chunk) for chunk in X.flatten(0, -2).split(_CHUNK)]).mT

    on_A, on_B = values(A), values(B)
    mixed = torch.stack([values(torch.where(column, B, A)) for column in inputs])
    variance, average = torch.var_mean(torch.cat([on_A, on_B], -1), -1)
    given = {"f_A": on_A, "f_B": on_B, "f_AB": mixed}
    if d == 1:
        # SciPy fails on a single index, and a lone input has all the variance.
        first = total = torch.ones_like(average).unsqueeze(-1)
    else:
        centred = {name: (f - average[:, None]).cpu().numpy() for name, f in given.items()}
        result = stats.sobol_indices(func=centred, n=len(A))
        first, total = (
            bounds.new_tensor(part).view(-1, d) for part in (result.first_order, result.total_order)
        )
    base = A[:LEAST_SAMPLES]
    # Measuring from the same points with the input left free takes out most of the QMC error.
    offset = average - on_A[:, : len(base)].mean(-1)
    effects = [
        values(torch.where(column, grid.unsqueeze(1), base)).view(-1, len(grid), len(base)).mean(-1)
        for column in inputs
    ]
    return Indices(
        first, total, torch.stack(effects, -1) + offset.view(-1, 1, 1), average, variance
    )
