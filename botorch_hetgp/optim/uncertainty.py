"""How sure a final choice is: a credible interval for its mean, and a bound on its regret."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model
from botorch_hetgp.acquisition.decision_model import DecisionModel, is_of_policies
from botorch_hetgp.acquisition.rivals import find_rivals, first_survey
from botorch_hetgp.acquisition.utility import Utility
from botorch_hetgp.kriging.deterministic import Deterministic
from botorch_hetgp.models.posteriors import INTERVAL, normal_scores
from botorch_hetgp.space.region import Region

# A bound on a regret holds with this probability.
_SURE = 0.9

# So many draws give that bound to a few per cent, and a probability within about 0.015.
_DRAWS = 1024

# Each member gives its quantiles in so many even steps, among which are those of an interval.
_LEVELS = 401


class Interval(NamedTuple):
    """95% credible intervals for means, and the standard deviations that go with them."""

    sd: Tensor
    low: Tensor
    high: Tensor


class Regret(NamedTuple):
    """The `bound`, and the chosen settings and their rivals `X` with the draws that gave it."""

    bound: float
    X: Tensor
    draws: list[Tensor]
    feasible: Tensor


def credible_intervals(decision: DecisionModel, X: Tensor) -> Interval:
    """For the means at `m x d` settings, under the mixture of the members: (D61).

    Each holds the mean that the reported model gives, so that the two can stand side by side.
    """
    adapter = adapt_model(decision.reported)
    levels = torch.linspace(0, 1, _LEVELS, dtype=X.dtype, device=X.device)
    levels, values, moments = levels.clamp(levels[1] / 2, 1 - levels[1] / 2), [], []
    for member in decision.members:
        there, scores = member.at(X), normal_scores(levels, member.df).unsqueeze(-1)
        values.append(
            adapter.response.mean_given(there.mean + there.variance.sqrt() * scores, there.noise)
        )
        moments.append(
            torch.stack(adapter.response.moments(there.mean, there.variance, there.noise))
        )
    (means, variances, _), own = torch.stack(moments, 1), adapter.figures(X)
    if isinstance(adapter.kriging, Deterministic):
        return Interval(own["sd"], own["mean"], own["mean"])
    low, high = torch.cat(values).quantile(X.new_tensor(INTERVAL), dim=0)
    sd = (variances + (means - own["mean"]).square()).mean(0).sqrt()
    return Interval(sd, low.minimum(own["mean"]), high.maximum(own["mean"]))


def draws_of(
    X: Tensor, decisions: Sequence[DecisionModel], utility: Utility
) -> tuple[list[Tensor], Tensor]:
    """`Utility.drawn`, under the members of each objective."""
    return utility.drawn(X, [each.members for each in decisions], _DRAWS, np.random.default_rng(0))


def regret_of(
    chosen: Tensor, decisions: Sequence[DecisionModel], utility: Utility, region: Region | None
) -> Regret:
    """What is lost at most by choosing these `k x d` settings in `region`, or among the sites.

    The `utility` must be of the surrogates, and `within` the region already.
    """
    rng = np.random.default_rng(0)
    rivals, _ = find_rivals(utility, first_survey(utility, region, rng), region, rng)
    X = torch.cat([chosen, rivals])
    draws, feasible = draws_of(X, decisions, utility)
    # A study of k policies may look after every run, and stop at the first lucky look. So each
    # policy gets only its share of the risk, as in the procedures of ranking and selection.
    policies = len(X.unique(dim=0)) if is_of_policies(decisions[0].reported) else 1
    bound = utility.regrets(draws, feasible, len(chosen)).quantile(1 - (1 - _SURE) / policies)
    return Regret(float(bound), X, draws, feasible)
