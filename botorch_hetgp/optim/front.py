"""The settings that trade several objectives off best."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.models.model import Model
from botorch.utils.multi_objective import Hypervolume
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model, in_use, read_use
from botorch_hetgp.acquisition.decision_model import DecisionModel, fit_for_front
from botorch_hetgp.acquisition.hypervolume import (
    HypervolumeUtility,
    Reference,
    for_each,
    front_of,
    read_objectives,
)
from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.acquisition.rivals import first_survey, with_local_moves
from botorch_hetgp.acquisition.utility import Survey
from botorch_hetgp.alerts import warn
from botorch_hetgp.checks import check_count
from botorch_hetgp.models.posteriors import INTERVAL
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.optim.success import TO_RECOMMEND, SuccessModel
from botorch_hetgp.optim.uncertainty import Regret, draws_of, regret_of
from botorch_hetgp.replicates import group_rows
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.use import Drift, Uncontrolled
from botorch_hetgp.tables.frames import side_by_side

#: A front lists at most this many settings. For two objectives, that loses about 1% of its volume.
SIZE = 60

# The directions for each objective beyond the first, and the rounds of moves for each reference.
_DIRECTIONS, _ROUNDS = 96, 4

# Along most directions a third objective does not bind, and would be left to chance. So it counts
# by this much, which only loses trade-offs that are steeper than twenty to one.
_TILT = 0.05

# Rivals for the front are sought along this many directions.
_RIVAL_DIRECTIONS = 24


def _searched(utility: HypervolumeUtility, region: Region) -> tuple[HypervolumeUtility, Survey]:
    """The front of the predicted means, and the utility with the reference that suits it."""
    rng = np.random.default_rng(0)
    survey = first_survey(utility, region, rng)

    def leaders(survey: Survey) -> Tensor:
        return utility.optimistic_values(survey, 0.0).argmax(-1)

    for _ in range(2):  # A better front moves an inferred reference.
        utility = utility.within(region, survey)
        survey = with_local_moves(utility, survey, region, leaders, _ROUNDS, rng)
    return utility.within(region, survey), front_of(survey)


def _without_penalties(region: Region, name: str, decision: DecisionModel) -> Region:
    """The part in which an objective is unlikely to give a penalty, as if those runs had failed."""
    if (penalised := decision.penalised) is None:
        return region
    warn(
        f"{len(penalised)} results of {name!r} are far worse than all others, so they count as "
        "penalties and the front keeps away from them. If they are of interest, pass a reference "
        "beyond them."
    )
    X = torch.cat([adapt_model(decision.reported).kriging.sites, penalised])
    # In a row, the penalties would look like an accident.
    order = np.random.default_rng(0).permutation(len(X))
    failed = (order >= len(X) - len(penalised)).tolist()
    return SuccessModel(X[order], failed, region).fit().narrowed(region, TO_RECOMMEND)


def _thinned(utility: HypervolumeUtility, front: Survey, size: int) -> Survey:
    """At most `size` settings, each adding the most hypervolume to those before it."""
    if len(front.X) <= size:
        return front
    values = utility.reach(front.means.unbind(-1)).relu() ** len(utility.objectives)
    covered, rows = torch.zeros_like(values[:, :1]), list[int]()
    while len(rows) < size:
        gains = (values - covered).relu().sum(0)
        if rows and not gains.max() > 0:
            break
        rows.append(int(gains.argmax()))
        covered = covered.maximum(values[:, rows[-1], None])
    return front.select(front.X.new_tensor(rows).long())


def _chances(
    utility: HypervolumeUtility,
    decisions: Sequence[DecisionModel],
    X: Tensor,
    rivals: Tensor,
    region: Region,
) -> Tensor:
    """The probability that each of `k x d` settings is feasible, and that no other dominates it."""
    size = len(X)
    if math.isfinite(region.size):  # Among endless settings, some neighbour would win by a hair.
        X = torch.cat([X, rivals if region.pool is None or region.is_long else region.pool])
    draws, feasible = draws_of(X[group_rows(X)[0]], decisions, utility)
    beaten = feasible.unsqueeze(1)
    for each in draws:
        beaten = beaten & (each.unsqueeze(1) > each[:, :size, None])
    return (feasible[:, :size] & ~beaten.any(-1)).double().mean(0)


def _hypervolume(utility: HypervolumeUtility, front: Survey, regret: Regret) -> dict[str, float]:
    """That of the predicted means, exactly, and a 95% interval for that of the true ones.

    The draws are measured along a few directions, whose error at the means is divided out.
    """
    exact, size = Hypervolume(utility.origin).compute(front.means), len(front.X)
    means = [each.unsqueeze(0) for each in front.means.unbind(-1)]
    rough = float(utility.volumes(means, torch.ones_like(means[0])))
    volumes = utility.volumes(regret.draws, regret.feasible, size) * (exact / rough if rough else 1)
    low, high = volumes.quantile(volumes.new_tensor(INTERVAL)).tolist()
    return {"hypervolume": exact, "low": min(low, exact), "high": max(high, exact)}


@outside_inference
@torch.no_grad()
def best_front(
    specs: Mapping[str, ObjectiveSpec],
    decisions: Sequence[DecisionModel],
    limits: Limits | None,
    reference: Reference,
    region: Region,
    size: int,
) -> pd.DataFrame:
    """The table that `pareto_front` describes, for objectives by name."""
    count = _DIRECTIONS * (len(specs) - 1)
    utility = HypervolumeUtility([*specs.values()], limits, reference, count)
    # A weak input can drop out of a plain fit, whose front then strays to that input's ends. The
    # surrogates keep it. Among listed settings, the front is exactly that of the reported means.
    is_listed = math.isfinite(region.size)
    utility = utility.of(*(each.reported if is_listed else each.surrogate for each in decisions))
    for name, decision in zip(specs, decisions):
        region = _without_penalties(region, name, decision)
    utility, front = _searched(utility.with_directions(count, _TILT * (len(specs) - 2)), region)
    utility = utility.of(*(each.reported for each in decisions))
    front = front_of(utility.survey(front.X))
    wanted = front.select((front.means > utility.origin).all(-1))
    front = _thinned(utility, wanted if len(wanted.X) else front, size)
    front = front.select(front.means[:, 0].argsort(descending=True))

    utility = utility.with_directions(_RIVAL_DIRECTIONS)
    regret = regret_of(front.X, decisions, utility, region)

    columns, runs = dict[str, Tensor](), []
    for name, decision, objective in zip(specs, decisions, utility.objectives):
        figures = adapt_model(decision.reported).figures(objective.own(front.X))
        runs.append(figures.pop("runs"))
        columns |= {f"{name}_{kind}": values for kind, values in figures.items()}
    columns |= {
        "probability": _chances(utility, decisions, front.X, regret.X, region),
        "runs": runs[0],
    }
    if utility.limits:
        columns["p_feasible"] = front.log_chance.exp()
    table = side_by_side(
        region.reader.frame(front.X), {n: v.cpu().numpy() for n, v in columns.items()}
    )
    table.attrs = {
        "objectives": {name: spec.aim for name, spec in specs.items()},
        "reference": dict(zip(specs, utility.reference)),
        **_hypervolume(utility, front, regret),
        "regret": regret.bound,
        "assumed": tuple(dict.fromkeys(name for each in decisions for name in each.assumed)),
    }
    if front.log_chance.max() < math.log(0.5):
        warn("No setting is likely to be feasible. Make more runs, or relax a limit.")
    elif not len(wanted.X):
        warn(
            "No setting is predicted to beat the reference in every objective. Make more runs, or "
            "relax the reference."
        )
    return table


def pareto_front(
    models: Sequence[Model] | Mapping[str, Model] | Model,
    bounds: Bounds,
    maximize: Sequence[bool] | bool = True,
    reference: Reference = None,
    risk: Sequence[float] | float = 0.0,
    limits: Limits | None = None,
    *,
    target: Sequence[float | None] | None = None,
    size: int = SIZE,
    uncontrolled: Uncontrolled = None,
    drift: Drift = None,
    **options: Any,
) -> pd.DataFrame:
    """The settings that no other beats in every objective, by their predicted means.

    They need not have been run, and a lucky run does not put a setting among them.

    Example:
        >>> pareto_front({"yield": yield_model, "cost": cost_model}, space, maximize=[True, False])

    Args:
        models: A mapping from names to models, or a list of those that are to be `y0`, `y1` and so
            on.
        bounds: The `Space` or `2 x d` box to search.
        size: The most settings to list.
        **options: Those of `optimize_lookahead` that restrict a search, such as `candidates`.

    The other arguments are those of `LogFrontKG`.

    Returns:
        A row for each setting, from the best in the first objective on. After the inputs come
        `NAME_mean`, `NAME_sd` and `NAME_noise_sd` for each objective, the `probability` that the
        setting is on the front, its `runs`, and under limits `p_feasible`. With a continuous input,
        that probability is among the listed settings. Its `attrs` hold the `reference`, the
        `hypervolume` of the listed means with its `low` and `high`, and the `regret`: with a
        probability of 90%, the listed settings lack no more than this share of the best
        hypervolume.
    """
    specs, size = read_objectives(models, maximize, risk, target), check_count("size", size, 1)
    names = (
        map(str, models) if isinstance(models, Mapping) else map("y{}".format, range(len(specs)))
    )
    region = Region(bounds, adapt_model(specs[0].model).reader, **options)
    if (use := read_use(specs[0].model, bounds, uncontrolled, drift)) is not None:
        specs = [each._replace(model=in_use(each.model, use)) for each in specs]
        region = use.answers(region)
    ends = for_each("reference", reference, len(specs))
    decisions = [fit_for_front(spec, end, exploring=False) for spec, end in zip(specs, ends)]
    return best_front(dict(zip(names, specs)), decisions, limits, reference, region, size)
