"""The settings that trade several objectives off best."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model
from botorch_hetgp.acquisition.front import FrontUtility, Reference, Survey, read_objectives
from botorch_hetgp.acquisition.front_knowledge import HOPES
from botorch_hetgp.acquisition.guide import sceptic_of
from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.alerts import warn
from botorch_hetgp.checks import check_count
from botorch_hetgp.models.posteriors import INTERVAL
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.optim.doubt import SURE, inflation
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.tables import side_by_side

#: A front lists at most this many settings. For two objectives, that loses about 1% of its volume.
SIZE = 60

# The directions for each objective beyond the first, and the rounds of moves along them.
_DIRECTIONS, _ROUNDS = 96, 8

# Along most directions a third objective does not bind, and would be left to chance. So it counts
# by this much, which only loses trade-offs that are steeper than twenty to one.
_TILT = 0.05

# Probabilities come from this many draws, which puts them within about 0.02.
_DRAWS = 500

# Rivals for the front are sought along this many directions, and all of a pool this small compete.
_RIVAL_DIRECTIONS, _SMALL_POOL = 24, 200


def _thinned(utility: FrontUtility, front: Survey, size: int) -> Survey:
    """At most `size` settings, each adding the most hypervolume to those before it."""
    if len(front.X) <= size:
        return front
    worth = utility.reach(list(front.merits.mT)).relu() ** len(utility.merits)
    covered, rows = torch.zeros_like(worth[:, :1]), list[int]()
    while len(rows) < size:
        gains = (worth - covered).relu().sum(0)
        if rows and not gains.max() > 0:
            break
        rows.append(int(gains.argmax()))
        covered = covered.maximum(worth[:, rows[-1], None])
    return front.select(front.X.new_tensor(rows).long())


def _unbeaten(merits: list[Tensor], feasible: Tensor, size: int) -> Tensor:
    """The share of the draws in which each of the first `size` is feasible, and no other better."""
    beaten = feasible.unsqueeze(1)
    for merit in merits:
        beaten = beaten & (merit.unsqueeze(1) > merit[:, :size, None])
    return (feasible[:, :size] & ~beaten.any(-1)).double().mean(0)


def _volumes(utility: FrontUtility, merits: list[Tensor], feasible: Tensor) -> Tensor:
    """The hypervolume of the feasible settings in each draw."""
    reach = utility.reach([merit.unsqueeze(-2) for merit in merits]).relu() * feasible.unsqueeze(-2)
    return utility.spread * (reach.amax(-1) ** len(merits)).mean(-1)


def _sureness(
    utility: FrontUtility,
    aims: Sequence[ObjectiveSpec],
    front: Survey,
    survey: Survey,
    region: Region,
) -> tuple[Tensor, dict[str, Any]]:
    """The probability that each setting is on the front, and the figures of the whole front."""
    rng, size, sceptics = (
        np.random.default_rng(0),
        len(front.X),
        [sceptic_of(a.model, None) for a in aims],
    )
    doubtful = utility.of(*(sceptic or aim.model for sceptic, aim in zip(sceptics, aims)))
    doubtful.along = doubtful.along[:: len(doubtful.along) // _RIVAL_DIRECTIONS]
    survey = doubtful.refined(doubtful.survey(survey.X), region, HOPES, 1, rng)
    rivals = survey.X[torch.cat([doubtful.best(survey, sds) for sds in HOPES]).unique()]
    if region.pool is not None and len(region.pool) <= _SMALL_POOL:
        rivals = region.pool
    X = torch.cat([front.X, rivals[~(rivals.unsqueeze(1) == front.X).all(-1).any(-1)]])
    # Among endless settings, some neighbour would beat any one by a hair.
    chances = _unbeaten(
        *utility.drawn(front.X if region.pool is None else X, _DRAWS, rng, 1.0), size
    )
    merits, feasible = doubtful.drawn(X, _DRAWS, rng, max(map(inflation, sceptics)))
    own = _volumes(doubtful, [merit[:, :size] for merit in merits], feasible[:, :size])
    lacking = (1 - own / _volumes(doubtful, merits, feasible)).nan_to_num(1.0)
    low, high = own.quantile(own.new_tensor(INTERVAL)).tolist()
    figures = {"hypervolume": float(own.mean()), "low": low, "high": high}
    return chances, figures | {"regret": float(lacking.quantile(SURE))}


@outside_inference
@torch.no_grad()
def best_front(
    aims: Mapping[str, ObjectiveSpec],
    limits: Limits | None,
    reference: Reference,
    region: Region,
    size: int,
) -> pd.DataFrame:
    """That of `pareto_front`, for objectives by name."""
    listed, rng = list(aims.values()), np.random.default_rng(0)
    utility = FrontUtility(listed, limits, reference)
    survey = utility.first_survey(region, 0)
    for rounds in (_ROUNDS // 2, _ROUNDS // 2, 0):  # A better front moves an inferred reference.
        utility = utility.within(survey, _DIRECTIONS * (len(aims) - 1))
        utility.tilt = _TILT * (len(aims) - 2)
        survey = utility.refined(survey, region, [0.0], rounds, rng)
    front = survey.front
    wanted = front.select((front.merits > utility.origin).all(-1))
    front = _thinned(utility, wanted if len(wanted.X) else front, size)
    front = front.select(front.merits[:, 0].argsort(descending=True))
    utility.tilt = 0.0
    chances, figures = _sureness(utility, listed, front, survey, region)

    columns: dict[str, Tensor] = {}
    for name, merit in zip(aims, utility.merits):
        there = merit.locate(front.X)[0]
        mean, variance, noise = merit.response.moments(there.mean, there.variance, there.noise)
        own = {"mean": mean, "sd": variance.sqrt(), "noise_sd": noise.sqrt()}
        columns |= {f"{name}_{kind}": values for kind, values in own.items()}
    replicates = adapt_model(listed[0].model).replicates
    found, site = utility.processes[0].site_index.find(front.X)
    columns |= {"probability": chances, "runs": replicates.counts[site] * found}
    columns |= {"p_feasible": front.log_chance.exp()} if utility.limits else {}
    table = side_by_side(
        region.reader.frame(front.X), {n: v.cpu().numpy() for n, v in columns.items()}
    )
    goals = {
        n: ("max" if a.maximize else "min") if a.target is None else a.target
        for n, a in aims.items()
    }
    table.attrs = {"objectives": goals, "reference": dict(zip(aims, utility.reference))} | figures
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
        `hypervolume` with its `low` and `high`, and the `regret`: with a probability of 90%, the
        listed settings lack no more than this share of the best hypervolume.
    """
    aims = read_objectives(models, maximize, risk, target)
    names = map(str, models) if isinstance(models, Mapping) else (f"y{k}" for k in range(len(aims)))
    region = Region(bounds, adapt_model(aims[0].model).reader, **options)
    return best_front(
        dict(zip(names, aims)), limits, reference, region, check_count("size", size, 1)
    )
