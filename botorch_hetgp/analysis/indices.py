"""Sobol' indices and main effects, in closed form for a kriging mean and else by QMC."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from botorch_hetgp.devices import chunk_rows
from botorch_hetgp.kernels.marginals import have_closed_form, marginals
from botorch_hetgp.kernels.matrices import row_chunks
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.space.prior import is_weighted, log_prior_weights, prior_draws, prior_settings
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.uniform import sobol

# The closed form may lose this share to rounding, well below the three digits that are printed.
_ROUNDING_SHARE = 1e-6

#: A main effect usually averages this many samples.
LEAST_SAMPLES = 256

# About how many numbers the prediction at one point passes through.
_WORK_PER_POINT = 1024

# A main effect under constraints has this many knots, which adds about 0.002 to its index.
_KNOTS = 17

# An input with up to this many values has a knot at each.
_FEW_VALUES = 64

# An input that is drawn anew into a forbidden combination is drawn again, up to this many times.
_ATTEMPTS = 24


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


def closed_form_indices(kriging: Kriging, region: Region, grid: Tensor) -> Indices | None:
    """Of the posterior mean β + Σ wᵢ ∏ c(x, siteᵢ), whose terms factor over the inputs: (D28).

    None if there is no closed form, if rounding would spoil it, or if a site lies on a ramp.
    """
    kernel = kriging.kernel
    if not (
        kriging.is_basis_sum and kriging.trend.is_constant and have_closed_form(kernel, region)
    ):
        return None
    weights = kriging.outputscale * kriging.weights
    z, ramps = kernel.split(kriging.coordinates)
    integrals = marginals(kernel, region)
    described = integrals.describe(z)
    single = described.single.mT  # d x n
    marginal = weights * _others(single)
    first, total, variance = torch.zeros_like(grid[0]), torch.zeros_like(grid[0]), z.new_zeros(())
    for rows in row_chunks(len(z), z.numel(), z):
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
    along = kernel.factors(kernel.split(kernel.coordinates(grid))[0], z)
    effects = (along * marginal.unsqueeze(1)).sum(-1).mT
    constant = kriging.level
    average = constant + marginal[0] @ single[0]
    parts = (first / variance, total / variance, constant + effects, average, variance)
    return Indices(*(part.unsqueeze(0) for part in parts))


def _conditional_mean(x: Tensor, values: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of `k x m` values given `m` values of one input: there, and `at` others.

    It is the least-squares fit that is linear between quantiles of the input.
    """
    shares = torch.linspace(0, 1, _KNOTS, dtype=x.dtype, device=x.device)
    few = len(x.unique()) <= _FEW_VALUES
    knots = (x if few else x.quantile(shares, interpolation="nearest")).unique().cpu().numpy()
    basis, other = (
        x.new_tensor(np.stack([np.interp(t.cpu(), knots, row) for row in np.eye(len(knots))]))
        for t in (x, at)
    )
    heights = torch.linalg.solve(basis @ basis.mT, basis @ values.mT).mT
    return heights @ basis, heights @ other


def _sample_pair(region: Region, samples: int, seed: int) -> tuple[Tensor, Tensor]:
    """Two independent sets of settings that follow the distributions of the inputs."""
    d = len(region.width)
    unit = sobol(samples, 2 * d, seed, region.bounds)
    A, B = (prior_settings(region, half) for half in unit.split(d, -1))
    if not region.is_cut:
        return A, B
    rng, tied = np.random.default_rng(seed), region.tied
    drawn = [prior_draws(region, len(A), rng) for _ in range(2)]
    return drawn[0].where(tied, A), drawn[1].where(tied, B)


def _redrawn(A: Tensor, B: Tensor, index: int, region: Region, seed: int) -> Tensor:
    """A with one input drawn anew given the others. An equality makes its inputs move together."""
    rng = np.random.default_rng([seed, index])
    if not (len(region.forbidden) and region.tied[index]):
        return _moved(A, B, index, region, rng)
    X, waiting = A, torch.ones_like(A[:, :1]).bool()
    for _ in range(_ATTEMPTS):
        even = prior_settings(region, A.new_tensor(rng.random(A.shape)))
        fresh = B[rng.permutation(len(B))] if region.constraints.tied[index] else even
        moved = _moved(A, fresh, index, region, rng)
        taken = waiting & ~region.forbidden(moved).unsqueeze(-1)
        X, waiting = moved.where(taken, X), waiting & ~taken
    return X


def _moved(A: Tensor, B: Tensor, index: int, region: Region, rng: np.random.Generator) -> Tensor:
    if region.constraints.tied[index]:
        if (locked := region.constraints.locked(index)) is not None:
            return torch.where(locked, B, A)
        for _ in range(_ATTEMPTS if is_weighted(region) else 1):  # Metropolis's steps.
            moved = region.sampler.redrawn(A, index, A.new_tensor(rng.random(len(A))))
            if is_weighted(region):
                odds = log_prior_weights(region, moved) - log_prior_weights(region, A)
                moved = moved.where((A.new_tensor(rng.random(len(A))).log() < odds)[:, None], A)
            A = moved
        return A
    return torch.where(torch.arange(A.shape[1], device=A.device) == index, B, A)


def sampled_indices(
    functions: Callable[[Tensor], Tensor],
    region: Region,
    grid: Tensor,
    samples: int,
    seed: int,
    averaged: int = LEAST_SAMPLES,
) -> Indices:
    """By Saltelli's scheme, for functions from `m x d` points to `m x k` values.

    A main effect is the mean over so many of the samples as are `averaged`.

    An input that has a constraint is not independent of the others. Its main effect is the mean
    given its value, and its first-order index is the share of the variance in that.
    """
    bounds, d = region.bounds, len(region.width)
    A, B = _sample_pair(region, samples, seed)
    inputs = torch.eye(d, dtype=torch.bool, device=bounds.device)

    def values(X: Tensor) -> Tensor:
        chunks = region.conditions(X).flatten(0, -2).split(chunk_rows(_WORK_PER_POINT, X))
        return torch.cat([functions(chunk) for chunk in chunks]).mT

    on_A, on_B = values(A), values(B)
    mixed = torch.stack([values(_redrawn(A, B, index, region, seed)) for index in range(d)])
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
    base = A[:averaged]
    # Measuring from the same points with the input left free takes out most of the QMC error.
    offset = average - on_A[:, : len(base)].mean(-1)
    both, on_both = region.kinds.linearize(torch.cat([A, B])), torch.cat([on_A, on_B], -1)
    effects, first = [], first.clone()
    for index, column in enumerate(inputs):
        if region.tied[index]:
            ticks = region.kinds.linearize(grid)[:, index]
            fitted, effect = _conditional_mean(both[:, index], on_both, ticks)
            first[:, index] = fitted.var(-1) / variance
        else:
            held = values(torch.where(column, grid.unsqueeze(1), base))
            effect = held.view(-1, len(grid), len(base)).mean(-1) + offset.unsqueeze(-1)
        effects.append(effect)
    return Indices(first, total, torch.stack(effects, -1), average, variance)
