"""The parts of a design that do not live in a cube: constrained inputs, and choices."""

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_hetgp.space.grid import Grid
from botorch_hetgp.space.region import Region

# Sites are picked among this many draws for each, and no fewer than this in all.
_DRAWS_PER_SITE, _LEAST_DRAWS = 16, 1024

# A few rounds of Lloyd's method draw the sites off the corners. More would leave the edges bare.
_ROUNDS = 2

# The levels of a choice are shuffled this many times, and the least confounded order is kept.
_SHUFFLES = 200


def spread_within(region: Region, tied: Tensor, n: int, rng: np.random.Generator) -> Tensor:
    """`n x d` allowed settings, whose `tied` inputs are far apart."""
    draw = region.sample if region.pool is None and len(region.forbidden) else region.spread
    X = draw(max(_DRAWS_PER_SITE * n, _LEAST_DRAWS), rng)
    unit = region.grid.to_unit(X)[:, tied].cpu().numpy()
    chosen, gaps = [], np.full(len(unit), np.inf)
    for _ in range(n):
        gaps = gaps if gaps.any() else gaps + np.inf  # A small grid is gone through again.
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, cdist(unit, unit[chosen[-1], None])[:, 0])
    for _ in range(_ROUNDS):
        owner = cdist(unit, unit[chosen]).argmin(1)
        for site in np.unique(owner):
            (stratum,) = np.nonzero(owner == site)
            chosen[site] = stratum[
                cdist(unit[stratum], unit[stratum].mean(0, keepdims=True)).argmin()
            ]
    return X[rng.permutation(chosen)]


def with_balanced_levels(sites: Tensor, grid: Grid, rng: np.random.Generator) -> Tensor:
    """`n x d` sites whose levels are equally frequent, and say little of the other inputs."""
    n, choice = len(sites), grid.kinds.is_choice(sites)
    earlier, multiples = grid.to_unit(sites)[:, ~choice].cpu().numpy(), 0 * sites
    for index in choice.nonzero().flatten().tolist():
        count = int(grid.top[index]) + 1
        orders = rng.permuted(np.tile(np.resize(rng.permutation(count), n), (_SHUFFLES, 1)), axis=1)
        standard = (earlier - earlier.mean(0)) / np.maximum(earlier.std(0), 1 / n)
        best = min(orders, key=lambda order: np.square(np.eye(count)[order].T @ standard).sum())
        earlier, multiples[:, index] = np.c_[earlier, np.eye(count)[best]], sites.new_tensor(best)
    return grid.kinds.with_levels(sites, grid.values(multiples))
