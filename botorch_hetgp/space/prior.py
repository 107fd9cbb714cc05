"""The settings of a region, as likely as the inputs' distributions make them."""

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.space.distributions import Distribution
from botorch_hetgp.space.inputs import Input, Ordered, Real
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.uniform import sobol

# A density is taken over this share of an input's range, which also serves where it has atoms.
_SLICE = 1e-6

# Under rules, draws are picked by their weights from so many times as many even ones.
_OVERDRAW = 8

# So many even draws give the average of a density to about a thousandth.
_EVEN_DRAWS = 1024


def _distributed(region: Region) -> list[tuple[int, Input]]:
    """The inputs that have a distribution and are free to vary, with their places."""
    space, is_free = region.reader.space, (region.bounds[0] < region.bounds[1]).tolist()
    inputs = enumerate(space.inputs.values() if space else ())
    return [(k, each) for k, each in inputs if each.distribution is not None and is_free[k]]


def is_weighted(region: Region) -> bool:
    """Whether a distribution makes some of its settings likelier than others."""
    return bool(_distributed(region))


def _levels(region: Region, column: int, each: Input) -> tuple[np.ndarray, np.ndarray]:
    """The values that a tensor holds for the levels of an input, and their weights."""
    weights = np.array(each.distribution)
    values = np.array(each.values) if isinstance(each, Ordered) else np.arange(len(weights))
    listed = region.grid.lists.get(column)
    return values, weights if listed is None else weights * np.isin(values, listed.tolist())


def prior_settings(region: Region, U: Tensor) -> Tensor:
    """Settings from `m x d` points of the unit cube. They may break a rule.

    An input without a distribution is even on its own scale.
    """
    X = region.grid.from_unit(U)
    for k, each in _distributed(region):
        shares = U[:, k].cpu().numpy()
        if isinstance(each, Real):
            found = each.distribution.quantiles(shares, *each.reach)
        else:
            values, weights = _levels(region, k, each)
            found = values[np.searchsorted(weights.cumsum()[:-1] / weights.sum(), shares, "right")]
        X[:, k] = X.new_tensor(found)
    return region.grid.snap(X)


def prior_draws(region: Region, count: int, rng: np.random.Generator) -> Tensor:
    """`count` allowed settings in random order, as likely as the distributions make them."""
    if not is_weighted(region):
        return region.spread(count, rng)[rng.permutation(count)]
    X = region.spread(_OVERDRAW * count, rng)
    weights = log_prior_weights(region, X).softmax(0).cpu().numpy()
    return X[rng.choice(len(X), count, p=weights)]


def prior_shares(region: Region, X: Tensor) -> Tensor:
    """The inverse of `prior_settings`. A value that has a share of its own lies in its middle."""
    U = region.grid.to_unit(X)
    for k, each in _distributed(region):
        x = X[:, k].cpu().numpy()
        if isinstance(each, Real):
            law, (low, high) = each.distribution, each.reach
            found = law.mass(low, x.clip(low, high)) / law.mass(low, high)
        else:
            values, weights = _levels(region, k, each)
            middles = (weights.cumsum() - weights / 2) / weights.sum()
            found = middles[np.abs(x[:, None] - values).argmin(1)]
        U[:, k] = X.new_tensor(found)
    return U


def _density(each: Real, law: Distribution, x: np.ndarray) -> np.ndarray:
    """Up to a factor, and on the input's own scale."""
    if each.step is not None:
        return law.mass(x - each.step / 2, x + each.step / 2) * (x if each.log else 1)
    half = _SLICE * (x if each.log else each.high - each.low)
    return law.mass(x - half, x + half)


def _weights(region: Region, column: int, each: Input, X: Tensor) -> Tensor:
    x = X[:, column].cpu().numpy()
    if isinstance(each, Real):
        return X.new_tensor(_density(each, each.distribution, x))
    values, weights = _levels(region, column, each)
    return X.new_tensor(weights[np.abs(x[:, None] - values).argmin(1)])


def log_prior_weights(region: Region, X: Tensor) -> Tensor:
    """What turns `m x d` settings that are even over the region into draws of the prior."""
    total = torch.zeros_like(X[:, 0])
    for k, each in _distributed(region):
        own = _weights(region, k, each, X)
        if k in region.conditions.terms:  # Settings without it must keep their share.
            even = region.grid.from_unit(sobol(_EVEN_DRAWS, X.shape[1], 0, X))
            own = own / _weights(region, k, each, even).mean()
            own = own.where(region.conditions.applies(X)[:, k], 1.0)
        total += own.log()
    return total
