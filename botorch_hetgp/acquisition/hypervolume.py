"""The hypervolume of several objectives, as an average of final choices along directions: (D60)."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from botorch.models.model import Model
from botorch.utils.multi_objective.pareto import is_non_dominated
from scipy.stats import norm, qmc
from torch import Tensor

from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.acquisition.utility import Survey, Utility
from botorch_hetgp.checks import as_number
from botorch_hetgp.replicates import group_rows
from botorch_hetgp.response.scales import TINY
from botorch_hetgp.space.region import Region

# With more objectives, the directions would lie too far apart to tell of the hypervolume.
_MOST_OBJECTIVES = 4

# Along each direction, the rivals are the best settings by their means plus so many sds.
_UCB_MULTIPLIERS = (0.0, 0.5, 1.0, 1.75, 2.5, 4.0)

# A reference from the data lies beyond the worst of the front by this share of the front's range,
# and by at least this share of the objective's standard deviation over the region.
_BEYOND, _LEAST_BEYOND = 0.1, 0.25

# Short of the reference, a setting's value falls with this slope, so that a search can get there.
_LEAK = 0.01

Reference = Sequence[float | None] | None


def for_each(name: str, given: Any, count: int) -> list[Any]:
    values = given.tolist() if hasattr(given, "tolist") else given
    values = list(values) if isinstance(values, Sequence) else [values] * count
    if len(values) != count:
        raise ValueError(
            f"{name} has {len(values)} values for {count} objectives. Pass one for each."
        )
    return values


def check_objective_count(count: int, least: int) -> None:
    """Refuse too few or too many."""
    if not least <= count <= _MOST_OBJECTIVES:
        raise ValueError(
            f"There are {count} objectives, but a front takes 2 to {_MOST_OBJECTIVES}. For one, "
            "use LogKG and recommend. Turn any further ones into limits."
        )


def read_objectives(models: Any, maximize: Any, risk: Any, target: Any) -> list[ObjectiveSpec]:
    """From a list or a mapping of models, or a `ModelListGP`. One option may serve for all."""
    models = models.values() if isinstance(models, Mapping) else getattr(models, "models", models)
    models = [models] if isinstance(models, Model) else list(models)
    check_objective_count(len(models), least=2)
    options = {"maximize": maximize, "risk": risk, "target": target}
    columns = (for_each(name, given, len(models)) for name, given in options.items())
    return [ObjectiveSpec(*each) for each in zip(models, *columns)]


def _directions(count: int, m: int, template: Tensor) -> Tensor:
    """`count x m` unit vectors, even over the part of the sphere where all entries are positive."""
    shares = (np.arange(count) + 0.5) / count
    vectors = np.c_[np.cos(shares * np.pi / 2), np.sin(shares * np.pi / 2)]
    if m > 2:
        vectors = norm.ppf(0.5 + qmc.Halton(m, scramble=False).random(count + 1)[1:] / 2)
    return template.new_tensor(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def front_of(survey: Survey) -> Survey:
    """The non-dominated among the settings that are likely feasible, or else the likeliest."""
    least, best = math.log(0.5), float(survey.log_chance.max())
    likely = survey.select(survey.log_chance >= (least if best >= least else best + least))
    # The best of a few weighted sums dominate most others, and are far quicker to find.
    means, m = likely.means, likely.means.shape[1]
    weights = _directions(2**m, m, means) / means.std(0, correction=0).clamp_min(TINY)
    winners = means[(means @ weights.mT).argmax(0)]
    likely = likely.select(~(winners > means.unsqueeze(1)).all(-1).any(-1))
    likely = likely.select(group_rows(likely.X)[0])
    return likely.select(is_non_dominated(likely.means))


class HypervolumeUtility(Utility):
    """Along each direction, the m-th power of how far a setting reaches from the reference point.

    `within` sets the last two attributes, and `spread`: the hypervolume of an average value of 1.

    Attributes:
        along: The directions, `c x m`.
        tilt: The weight of the sum of the objectives in `reach`, which breaks its ties.
        origin: The reference point, signed as the objectives are.
        scale: The unit of each objective.
    """

    # A front has far more leaders, and its ends often lie in corners that short moves miss.
    moves, strides = 384, (0.01, 0.4)

    origin: Tensor
    scale: Tensor

    def __init__(
        self,
        specs: Sequence[ObjectiveSpec],
        limits: Limits | None,
        reference: Reference,
        count: int,
    ) -> None:
        super().__init__(specs, limits)
        self.along, self.tilt = _directions(count, len(specs), self.processes[0].sites), 0.0
        self._given = [
            None if value is None else each.sign * as_number("reference", value)
            for each, value in zip(self.objectives, for_each("reference", reference, len(specs)))
        ]

    @property
    def reference(self) -> tuple[float, ...]:
        """In the user's units. For a target, it is a root mean square miss."""
        return tuple(each.sign * end for each, end in zip(self.objectives, self.origin.tolist()))

    def with_directions(self, count: int, tilt: float = 0.0) -> Self:
        """A copy with other directions."""
        other = copy.copy(self)
        other.along, other.tilt = _directions(count, len(self.objectives), self.along), tilt
        return other

    def within(self, region: Region | None, survey: Survey) -> Self:
        other, m, front = copy.copy(self), len(self.objectives), front_of(survey).means
        worst, best = front.aminmax(dim=0)
        usual = survey.means.std(0, correction=0).maximum(survey.sds.mean(0))
        varies = survey.means.diff(dim=0).any(0)
        usual = usual.where(varies, usual.maximum(best.abs() + 1))
        inferred = worst - (_BEYOND * (best - worst)).maximum(_LEAST_BEYOND * usual)
        pairs = zip(self._given, inferred.tolist())
        other.origin = best.new_tensor([own if given is None else given for given, own in pairs])
        inside = front[(front > other.origin).all(-1)]
        reach = (inside.amax(0) if len(inside) else best) - other.origin
        other.scale = reach.maximum(_BEYOND * _LEAST_BEYOND * usual)
        orthant = math.pi ** (m / 2) / 2**m / math.gamma(m / 2 + 1)
        other.spread = orthant * float(other.scale.prod())
        return other

    def reach(self, means: Sequence[Tensor]) -> Tensor:
        """Along each direction, from m objectives that broadcast to `... x c x r`."""
        units = (self.along * self.scale).mT.unsqueeze(-1)
        shares = ((mean - end) / unit for mean, end, unit in zip(means, self.origin, units))
        reach = reduce(torch.minimum, shares)
        for mean, end, scale in zip(means, self.origin, self.scale) if self.tilt else ():
            reach = reach.add((mean - end) / scale, alpha=self.tilt)
        return reach

    def value(self, means: Sequence[Tensor], log_safety: Tensor | None) -> Tensor:
        reach = self.reach(means)
        value = reach.relu() ** len(means)
        if log_safety is not None:
            value = value * log_safety.exp()
        return value.add(reach.clamp_max(0), alpha=_LEAK)

    def optimistic_values(self, survey: Survey, sds: float) -> Tensor:
        """`c x k`, if all objectives were so many `sds` better, and the limits likelier to hold."""
        log_chance = survey.log_chance / (1 + sds) ** 2 if self.limits else None
        return self.value(torch.add(survey.means, survey.sds, alpha=sds).unbind(-1), log_chance)

    def leaders(self, survey: Survey, count: int | None = None) -> Tensor:
        each = min(len(survey.X), 1 + (count or 0) // (len(self.along) * len(_UCB_MULTIPLIERS)))
        values = (self.optimistic_values(survey, sds) for sds in _UCB_MULTIPLIERS)
        return torch.cat([own.topk(each).indices.flatten() for own in values])

    def in_turn(self, leaders: Tensor, turns: Tensor, rng: np.random.Generator) -> Tensor:
        """At random, since a leader with few turns must not always get the same strides."""
        return leaders[rng.integers(len(leaders), size=len(turns))]

    def rivals(self, survey: Survey, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """For each multiplier in turn, a direction takes the best setting that it still lacks."""
        survey = survey.select(group_rows(survey.X)[0])
        rows = self.along.new_zeros(len(self.along), 0, dtype=torch.long)
        for sds in _UCB_MULTIPLIERS:
            values = self.optimistic_values(survey, sds).scatter(-1, rows, -math.inf)
            rows = torch.cat([rows, values.argmax(-1, keepdim=True)], -1)
        rows, by_direction = rows.unique(return_inverse=True)
        return survey.X[rows], by_direction

    def volumes(self, draws: Sequence[Tensor], feasible: Tensor, size: int | None = None) -> Tensor:
        """The hypervolume in each draw, of its feasible settings among the first `size` or all."""
        reach = self.reach([each[:, None, :size] for each in draws]).relu()
        return self.spread * ((reach * feasible[:, None, :size]).amax(-1) ** len(draws)).mean(-1)

    def regrets(self, draws: Sequence[Tensor], feasible: Tensor, size: int) -> Tensor:
        """The share of the hypervolume that the chosen settings lack."""
        share = self.volumes(draws, feasible, size) / self.volumes(draws, feasible)
        return (1 - share).nan_to_num(1.0)
