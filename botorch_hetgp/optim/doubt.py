"""How sure a recommendation is: an interval for its mean, and a bound on its regret."""

import math
from typing import NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model
from botorch_hetgp.acquisition.shortlist import shortlist
from botorch_hetgp.acquisition.utility import Utility
from botorch_hetgp.models.posteriors import INTERVAL, normal_scores
from botorch_hetgp.space.region import Region

# The best of many settings is partly chosen for what the fit has got wrong, so its interval is this
# much wider. On real problems, the truth lay half a standard error below it on average.
_CHOSEN = 1.15

#: A bound on a regret holds with this probability.
SURE = 0.9

# So many draws give that bound to a few per cent.
_DRAWS = 1000


class Interval(NamedTuple):
    """A 95% interval for a mean, and the standard deviation that goes with it."""

    sd: float
    low: float
    high: float


def inflation(sceptic: Model | None) -> float:
    """√(1 + p/n), for p = 2d hyperparameters that n sites have had to teach."""
    if sceptic is None:
        return 1.0
    n, d = adapt_model(sceptic).kriging.sites.shape
    return math.sqrt(1 + 2 * d / n)


def _interval(model: Model, X: Tensor, widening: float) -> Interval:
    kriging, _, response, _ = adapt_model(model)
    there = kriging.at(X)
    scores = widening * normal_scores(X.new_tensor(INTERVAL), kriging.df)
    ends = response.mean_given(there.mean + there.variance.sqrt() * scores, there.noise)
    variance = response.moments(there.mean, there.variance, there.noise).variance
    return Interval(widening * float(variance.sqrt()), *ends.tolist())


def interval(model: Model, sceptic: Model | None, X: Tensor) -> Interval:
    """For the mean at a chosen `1 x d` setting. It spans the model's own and any `sceptic`'s.

    A fit takes its hyperparameters as known. Where they matter, the two disagree.
    """
    if sceptic is None:
        return _interval(model, X, 1.0)
    own, other = (_interval(each, X, _CHOSEN * inflation(sceptic)) for each in (model, sceptic))
    low, high = min(own.low, other.low), max(own.high, other.high)
    growth = (high - low) / (own.high - own.low) if own.high > own.low else 1.0
    return Interval(own.sd * growth, low, high)


def regret_bound(utility: Utility, X: Tensor, region: Region | None, widening: float) -> float:
    """By how much at most any feasible setting beats the `1 x d` one: (D53).

    Without a `region`, the others are the sites. The draws are `widening` times as wide.
    """
    kriging, rng = utility.processes[0], np.random.default_rng(0)
    if kriging.means.min() == kriging.means.max():
        return math.inf  # Equal results do not even show on what scale others could differ.
    utility = utility.within(region)
    rivals = shortlist(utility.belief, kriging.listed_sites, region, rng)
    (merits,), feasible = utility.drawn(torch.cat([X, rivals]), _DRAWS, rng, widening)
    gains = (merits - merits[:, :1]).where(feasible, 0.0)
    return float(gains.amax(-1).quantile(SURE))
