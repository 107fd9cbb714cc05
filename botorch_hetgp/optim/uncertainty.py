"""How sure a final choice is: a credible interval for its mean, and a bound on its regret."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model
from botorch_hetgp.acquisition.decision_model import DecisionModel
from botorch_hetgp.acquisition.rivals import find_rivals, first_survey
from botorch_hetgp.acquisition.utility import Utility
from botorch_hetgp.models.posteriors import INTERVAL, normal_scores
from botorch_hetgp.space.region import Region

# The best of many settings is partly chosen for what the fit has got wrong, so its interval is this
# much wider. On real problems, the truth lay half a standard error below it on average.
_CHOSEN = 1.15

# A bound on a regret holds with this probability.
_SURE = 0.9

#: So many draws give that bound to a few per cent, and a probability within about 0.015.
DRAWS = 1000


class Interval(NamedTuple):
    """A 95% credible interval for a mean, and the standard deviation that goes with it."""

    sd: float
    low: float
    high: float


class Regret(NamedTuple):
    """The `bound`, and the chosen settings and their rivals `X` with the draws that gave it."""

    bound: float
    X: Tensor
    draws: list[Tensor]
    feasible: Tensor


def _interval(model: Model, X: Tensor, widening: float) -> Interval:
    adapter = adapt_model(model)
    there = adapter.kriging.at(X)
    scores = widening * normal_scores(X.new_tensor(INTERVAL), adapter.kriging.df)
    ends = adapter.response.mean_given(there.mean + there.variance.sqrt() * scores, there.noise)
    return Interval(widening * float(adapter.figures(X)["sd"]), *ends.tolist())


def credible_interval(decision: DecisionModel, X: Tensor) -> Interval:
    """For the mean at a chosen `1 x d` setting. It spans the reported and the inflated model's.

    A fit takes its hyperparameters as known. Where they matter, the two disagree.
    """
    if decision.inflated is decision.reported:
        return _interval(decision.reported, X, 1.0)
    own = _interval(decision.reported, X, _CHOSEN * decision.widening)
    other = _interval(decision.inflated, X, _CHOSEN * decision.widening)
    low, high = min(own.low, other.low), max(own.high, other.high)
    growth = (high - low) / (own.high - own.low) if own.high > own.low else 1.0
    return Interval(own.sd * growth, low, high)


def regret_of(
    chosen: Tensor, decisions: Sequence[DecisionModel], utility: Utility, region: Region | None
) -> Regret:
    """What is lost at most by choosing these `k x d` settings in `region`, or among the sites.

    The `utility` must be `within` the region already.
    """
    rng, utility = np.random.default_rng(0), utility.of(*(each.inflated for each in decisions))
    rivals, _ = find_rivals(utility, first_survey(utility, region, rng), region, rng)
    X = torch.cat([chosen, rivals])
    draws, feasible = utility.drawn(X, DRAWS, rng, max(each.widening for each in decisions))
    bound = utility.regrets(draws, feasible, len(chosen)).quantile(_SURE)
    return Regret(float(bound), X, draws, feasible)
