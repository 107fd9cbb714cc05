"""Fit a logistic GP to counts of yes and no at the settings of a region."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.fitting.components.base import pull_back, recording
from botorch_hetgp.fitting.hyperparameters import Raw
from botorch_hetgp.fitting.lbfgs import Variable, maximize
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kernels.matrices import correlation
from botorch_hetgp.kriging.logistic import Logistic
from botorch_hetgp.kriging.trend import solve_lower
from botorch_hetgp.space.region import Region

# The log odds are a sum over at most this many sites with a no and as many others, and their
# hyperparameters come from four times as many. So only the last fit grows with the runs, linearly.
_BASIS = 48

# The prior sd of the constant in the log odds, and the prior median of their sd about it.
_CONSTANT_SD, _TYPICAL_SD = 3.0, 2.0

# Keeps the correlations of the basis positive definite, however long the lengthscales.
_JITTER = 1e-8

# The hyperparameters matter little once a few steps gain less than this in log density.
_TOLERANCE, _MOST_ITERATIONS = 0.1, 30


def _spread(rows: Tensor, count: int) -> Tensor:
    """At most `count` of `rows`, from first to last."""
    return rows[:: max(1, math.ceil(len(rows) / count))]


class Classifier:
    """The fit to the counts `yes` and `no` at `n x d` sites.

    Attributes:
        basis: The sites that the log odds are a sum over.
        logistic: The features and the counts of all sites.
        weights: The most probable ones.
    """

    def __init__(self, sites: Tensor, yes: Tensor, no: Tensor, region: Region) -> None:
        self._region, choice = region, region.kinds.is_choice(sites)
        self._levels = [sites[:, k].unique() for k in choice.nonzero().flatten().tolist()]
        kinds = [mask.nonzero().flatten() for mask in (no > 0, (no == 0) & (yes > 0))]
        self.basis = sites[torch.cat([_spread(rows, _BASIS) for rows in kinds])]
        some = _spread(torch.cat(kinds), 8 * _BASIS)

        def objective(raw: Raw) -> tuple[Tensor, Raw]:
            with recording(raw) as leaves:
                features = self._features(sites[some], leaves)
                value = Logistic(features, yes[some], no[some]).log_evidence()
            return value.detach(), pull_back(leaves, (value, 1.0))

        d = sites.shape[1]
        reach, sd = np.full(d, math.log(math.sqrt(d) / 2)), np.log([_TYPICAL_SD])
        variables = {
            "lengthscale": Variable(reach, 0.5, reach - 4, reach + 4, reach, 1.0),
            "sd": Variable(sd, 0.5, sd - 4, sd + 4, sd, 2.0),
        }
        limits: dict[str, Any] = {"max_iterations": _MOST_ITERATIONS, "tolerance": _TOLERANCE}
        self._raw = maximize(objective, variables, yes, on_evaluation=lambda: None, **limits).raw
        self.logistic = Logistic(self.features(sites), yes, no)
        self.weights = self.logistic.mode()

    def _coordinates(self, X: Tensor, log_lengthscale: Tensor) -> Tensor:
        """A choice has a column for each level that has been run, so that all are equally alike."""
        region, stretch = self._region, (-log_lengthscale).exp()
        choice = region.kinds.is_choice(X)
        numbers = region.kinds.linearize(X) - region.kinds.linearize(region.bounds[0])
        columns = zip(X[:, choice].mT, self._levels, stretch[choice] / 2)
        levels = [(column.unsqueeze(-1) == known) * size for column, known, size in columns]
        return torch.cat([(numbers / region.width * stretch)[:, ~choice], *levels], -1)

    def _features(self, X: Tensor, raw: Raw) -> Tensor:
        basis, z = (self._coordinates(each, raw["lengthscale"]) for each in (self.basis, X))
        among = correlation(FAMILIES["gaussian"], basis, basis)
        factor, _ = torch.linalg.cholesky_ex(among + (_JITTER * among.diagonal()).diag())
        smooth = solve_lower(factor, correlation(FAMILIES["gaussian"], z, basis))
        return torch.cat([smooth * raw["sd"].exp(), torch.full_like(z[:, :1], _CONSTANT_SD)], -1)

    def features(self, X: Tensor) -> Tensor:
        """Of `m x d` settings. The log odds are their product with the weights."""
        return self._features(X, self._raw)

    def chance(self, X: Tensor) -> Tensor:
        """Of a yes at `m x d` settings, under the most probable weights."""
        return (self.features(X) @ self.weights).sigmoid()
