"""Nodes and weights for an average over a region, under the inputs' distributions."""

import numpy as np
from scipy.stats import qmc
from torch import Tensor

from botorch_hetgp.space.prior import log_prior_weights, prior_settings
from botorch_hetgp.space.region import Region

# NumPy's Gauss-Legendre rule is good for so many nodes along one line.
_NODES_PER_LINE = 512

# Beyond so many inputs, a product of such rules has too few nodes along each.
_FEW_INPUTS = 3


def _weighed(region: Region, X: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """From settings that stand for these `shares` of a region that is even."""
    weights = (shares.log() + log_prior_weights(region, X)).softmax(0)
    if weights.isnan().any():
        raise ValueError(
            "The inputs' distributions give no weight to any allowed setting. Correct a "
            "distribution, or relax a rule."
        )
    return X[weights > 0], weights[weights > 0]


def quadrature_rule(region: Region, count: int) -> tuple[Tensor, Tensor]:
    """About `count` settings, and weights that add up to 1.

    They are all of its settings if there are no more. In a box of up to three inputs they are
    Gauss-Legendre's in the shares of the distributions, and else they fill the region.
    """
    bounds, free = region.bounds, region.bounds[0] < region.bounds[1]
    if not region.is_listed and region.grid.size <= count:
        X = region.grid.enumerate()
        shares, X = region.grid.shares(X).prod(-1), region.conditions(X)
        return _weighed(region, X[allowed := region.contains(X)], shares[allowed])
    if region.is_cut:
        X = region.some(count, 0) if region.is_listed else region.spread(count, 0)
        return _weighed(region, X, X.new_ones(len(X)))
    if (d := int(free.sum())) <= _FEW_INPUTS and not region.grid.stepped[free].any():
        size = min(_NODES_PER_LINE, round(count ** (1 / d)))
        line, weight = np.polynomial.legendre.leggauss(size)
        grid = np.indices([size] * d).reshape(d, -1).T
        nodes, weights = (line[grid] + 1) / 2, (weight[grid] / 2).prod(1)
    else:
        nodes = qmc.Sobol(d, scramble=False).random(count) + 0.5 / count
        weights = np.full(count, 1 / count)
    unit = bounds.new_zeros(len(nodes), len(free))
    unit[:, free] = bounds.new_tensor(nodes)
    return prior_settings(region, unit), bounds.new_tensor(weights)
