"""The recommendation and its runners-up."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model
from botorch_hetgp.acquisition.decision_model import DecisionModel, fit_for_optimum
from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.acquisition.rivals import first_survey, with_local_moves
from botorch_hetgp.acquisition.scalar_utility import ScalarUtility
from botorch_hetgp.checks import check_count
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.optim.recommendation import WARINESS, best_setting, read_question
from botorch_hetgp.optim.uncertainty import credible_intervals, draws_of, regret_of
from botorch_hetgp.replicates import group_rows
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.use import Drift, Uncontrolled
from botorch_hetgp.tables.frames import side_by_side

# Unless settings are listed, two really differ if a level does, or a number by this share of its
# range. One input then has room for about seven of them.
_APART = 0.125


def _runners_up(utility: ScalarUtility, region: Region | None, best: Tensor, size: int) -> Tensor:
    """`best`, and then each time the setting of most value that differs from those before it."""
    rng = np.random.default_rng(0)
    survey = first_survey(utility, region, rng)
    if region is not None:
        survey = with_local_moves(utility, survey, region, utility.leaders, utility.rounds, rng)
    X, chosen = survey.X[utility.values(survey).argsort(descending=True, stable=True)], [best[0]]
    while len(chosen) < size:
        differs = chosen[-1] != X
        if region is not None and region.pool is None:
            gaps = (region.kinds.linearize(X) - region.kinds.linearize(chosen[-1])).abs()
            differs &= region.kinds.is_choice(X) | (gaps >= _APART * region.width)
        if not len(X := X[differs.any(-1)]):
            break
        chosen.append(X[0])
    return torch.stack(chosen)


def _with_contenders(probability: Tensor, size: int) -> Tensor:
    """Which `size` settings to list, of the first `size` by value and the rivals after them.

    A wary ranking passes over an unsure setting, however likely it is to be the best. So the later
    half of the places go by that probability.
    """
    lead = (size + 1) // 2
    rest = lead + probability[lead:].argsort(descending=True, stable=True)[: size - lead]
    # Those that were ranked by value keep that order, and the rivals follow them.
    rest = rest[rest.clamp_max(size).argsort(stable=True)]
    return torch.cat([torch.arange(lead, device=rest.device), rest])


@outside_inference
@torch.no_grad()
def ranking_table(
    decision: DecisionModel, utility: ScalarUtility, region: Region | None, best: Tensor, size: int
) -> pd.DataFrame:
    """The table that `ranking` describes, led by the `1 x d` recommendation."""
    wary = utility.of(decision.surrogate, wariness=WARINESS).within(region)
    X = rivals = _runners_up(wary, region, best, check_count("size", size, 1))
    utility = utility.of(decision.surrogate).within(region)
    if region is None or region.pool is not None:  # Among endless settings, a neighbour would win.
        rivals = regret_of(X, [decision], utility, region).X
    rivals = rivals[group_rows(rivals)[0]]
    (draws,), feasible = draws_of(rivals, [decision], utility)
    winners = draws.where(feasible, -torch.inf).argmax(-1)[feasible.any(-1)]
    probability = winners.bincount(minlength=len(rivals)).double() / len(draws)
    X = rivals[listed := _with_contenders(probability, len(X))]

    adapter = adapt_model(decision.reported)
    figures = adapter.figures(X) | credible_intervals(decision, X)._asdict()
    columns = {name: figures[name] for name in ("mean", "low", "high", "runs")}
    columns["probability"] = probability[listed]
    if utility.limits:
        columns["p_feasible"] = utility.survey(X).log_chance.exp()
    settings = (adapter.reader if region is None else region.reader).frame(X)
    table = side_by_side(settings, {name: each.cpu().numpy() for name, each in columns.items()})
    table.attrs = {"assumed": decision.assumed}
    return table


@outside_inference
def ranking(
    model: Model,
    bounds: Bounds | None = None,
    maximize: bool = True,
    size: int = 10,
    *,
    risk: float = 0.0,
    limits: Limits | None = None,
    target: float | None = None,
    uncontrolled: Uncontrolled = None,
    drift: Drift = None,
    **options: Any,
) -> pd.DataFrame:
    """The setting that `recommend` gives, and then its runners-up from best to worst.

    Settings are ranked as `recommend` ranks them, so one that is well known can come before one
    with a higher but unsure mean. With a continuous input, each row differs from every other in a
    level, or by an eighth of a range. Without one, the later half of the rows are those of the
    other settings that are likeliest to be the best.

    Example:
        >>> ranking(model, space, size=5)

    Args:
        model: A model of the family, or any exact GP with one output.
        bounds: The `Space` or `2 x d` box to search. Without it, the sites are ranked.
        maximize: False ranks the lowest mean first.
        size: The most settings to list.
        **options: Those of `optimize_lookahead` that restrict a search, such as `candidates`.

    The other arguments are those of `recommend`.

    Returns:
        After the inputs come the predicted `mean`, its 95% interval from `low` to `high`, the
        `runs` made there, the `probability` of being the best feasible setting, and under limits
        `p_feasible`. With a continuous input, that probability is among the listed settings.
    """
    model, region, options = read_question(model, bounds, uncontrolled, drift, options)
    utility = ScalarUtility(ObjectiveSpec(model, maximize, risk, target), limits)
    decision = fit_for_optimum(model, utility, region)
    best = best_setting(decision, utility, region, **options)
    return ranking_table(decision, utility, region, best, size)
