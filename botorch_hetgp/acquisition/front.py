"""The hypervolume of several objectives, as an average of final choices along directions: (D60)."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from botorch.utils.multi_objective.pareto import is_non_dominated
from scipy.stats import norm, qmc
from torch import Tensor

from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.acquisition.outcomes import LogCdf, Outcomes
from botorch_hetgp.checks import as_number
from botorch_hetgp.models.posteriors import in_chunks
from botorch_hetgp.replicates import group_rows
from botorch_hetgp.space.region import Region

# With more objectives, the directions would lie too far apart to tell of the hypervolume.
_MOST_OBJECTIVES = 4

# Points that fill the region, and the moves of the best so far in each round, by shares of the box.
_FILLING, _MOVES, _FINEST, _COARSEST = 512, 384, 0.01, 0.4

# A reference from the data lies beyond the worst of the front by this share of the front's range,
# and by at least this share of the objective's standard deviation over the region.
_BEYOND, _LEAST_BEYOND = 0.1, 0.25

# Short of the reference, a setting's worth falls with this slope, so that a search can get there.
_LEAK = 0.01

Reference = Sequence[float | None] | None


def _for_each(name: str, given: Any, count: int) -> list[Any]:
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
    columns = (_for_each(name, given, len(models)) for name, given in options.items())
    return [ObjectiveSpec(*each) for each in zip(models, *columns)]


def directions(count: int, m: int, template: Tensor) -> Tensor:
    """`count x m` unit vectors, even over the part of the sphere where all entries are positive."""
    shares = (np.arange(count) + 0.5) / count
    vectors = np.c_[np.cos(shares * np.pi / 2), np.sin(shares * np.pi / 2)]
    if m > 2:
        vectors = norm.ppf(0.5 + qmc.Halton(m, scramble=False).random(count + 1)[1:] / 2)
    return template.new_tensor(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


class Survey(NamedTuple):
    """`k x d` settings, the log chance that each is feasible, and `k x m` merits with their sds."""

    X: Tensor
    log_chance: Tensor
    merits: Tensor
    sds: Tensor

    def select(self, rows: Tensor) -> "Survey":
        """Some of them."""
        return Survey(*(part[rows] for part in self))

    @property
    def likely(self) -> "Survey":
        """Those that are more likely feasible than not, or else about the likeliest."""
        least = math.log(0.5)
        best = float(self.log_chance.max())
        return self.select(self.log_chance >= (least if best >= least else best + least))

    @property
    def front(self) -> "Survey":
        """Those of `likely` that no other beats in every merit."""
        likely = self.likely
        return likely.select(is_non_dominated(likely.merits))


class FrontUtility(Outcomes):
    """Along each direction, the m-th power of how far a setting reaches from the reference point.

    `within` sets what depends on the region.

    Attributes:
        origin: The reference point, as m merits.
        scale: The unit of each merit.
        along: The directions, `c x m`.
        tilt: The weight of the sum of the merits in `reach`, which breaks its ties.
        spread: The hypervolume that an average score of 1 stands for.
    """

    origin: Tensor
    scale: Tensor
    along: Tensor
    tilt = 0.0

    def __init__(
        self, aims: Sequence[ObjectiveSpec], limits: Limits | None, reference: Reference
    ) -> None:
        super().__init__(aims, limits)
        self._given = [
            None if value is None else merit.sign * as_number("reference", value)
            for merit, value in zip(self.merits, _for_each("reference", reference, len(aims)))
        ]

    @property
    def reference(self) -> tuple[float, ...]:
        """In the user's units. For a target, it is a root mean square miss."""
        return tuple(merit.sign * value for merit, value in zip(self.merits, self.origin.tolist()))

    def survey(self, X: Tensor) -> Survey:
        """Of `k x d` settings."""
        log_chance, *rest = in_chunks(self.moments, X, len(self.processes[0].basis))
        return Survey(X, log_chance, torch.stack(rest[::2], -1), torch.stack(rest[1::2], -1))

    def first_survey(self, region: Region, seed: int) -> Survey:
        """Of the sites in a region, and then of settings that fill it."""
        sites = self.processes[0].listed_sites
        return self.survey(
            torch.cat([sites[region.contains(sites)], region.sample(_FILLING, seed)])
        )

    def within(self, survey: Survey, count: int) -> "FrontUtility":
        """With `count` directions, and a reference and scales that suit the surveyed settings."""
        other, m, front = copy.copy(self), len(self.merits), survey.front.merits
        (worst, best), usual = front.aminmax(dim=0), survey.merits.std(0, correction=0)
        usual = usual.maximum(survey.sds.mean(0))
        inferred = worst - (_BEYOND * (best - worst)).maximum(_LEAST_BEYOND * usual)
        pairs = zip(self._given, inferred.tolist())
        other.origin = best.new_tensor([own if given is None else given for given, own in pairs])
        inside = front[(front > other.origin).all(-1)]
        reach = (inside.amax(0) if len(inside) else best) - other.origin
        other.scale, other.along = (
            reach.maximum(_BEYOND * _LEAST_BEYOND * usual),
            directions(count, m, best),
        )
        orthant = math.pi ** (m / 2) / 2**m / math.gamma(m / 2 + 1)
        other.spread = orthant * float(other.scale.prod())
        return other

    def reach(self, merits: Sequence[Tensor]) -> Tensor:
        """Along each direction, from m merits that broadcast to `... x c x r`."""
        units = (self.along * self.scale).mT.unsqueeze(-1)
        shares = (
            (merit - origin) / unit for merit, origin, unit in zip(merits, self.origin, units)
        )
        reach = reduce(torch.minimum, shares)
        for merit, origin, scale in zip(merits, self.origin, self.scale) if self.tilt else ():
            reach = reach.add((merit - origin) / scale, alpha=self.tilt)
        return reach

    def _worth(self, reach: Tensor, log_chance: Tensor | None) -> Tensor:
        worth = reach.relu() ** len(self.merits)
        worth = worth if log_chance is None else worth * log_chance.exp()
        return worth.add(reach.clamp_max(0), alpha=_LEAK)

    def score(
        self,
        terms: Tensor,
        shifts: Sequence[Tensor],
        left: Sequence[Tensor],
        log_cdf: LogCdf = torch.special.log_ndtr,
    ) -> Tensor:
        safety = self.log_safety(terms, shifts, left, log_cdf) if self.limits else None
        return self._worth(self.reach(self.moved_merits(terms, shifts, left)), safety)

    def _hopes(self, survey: Survey, sds: float) -> Tensor:
        merits = torch.add(survey.merits, survey.sds, alpha=sds).mT
        # The hope of a higher merit goes with as much hope of being feasible.
        log_chance = survey.log_chance / (1 + sds) ** 2 if self.limits else None
        return self._worth(self.reach(list(merits)), log_chance)

    def best(self, survey: Survey, sds: float = 0.0) -> Tensor:
        """The row that is best along each direction, if all merits were so many `sds` higher."""
        return self._hopes(survey, sds).argmax(-1)

    def rivals(self, survey: Survey, hopes: Sequence[float]) -> Tensor:
        """`c x hopes` rows: for each hope in turn, the `best` of those that are not taken yet."""
        rows = self.along.new_zeros(len(self.along), 0, dtype=torch.long)
        for sds in hopes:
            worth = self._hopes(survey, sds).scatter(-1, rows, -math.inf)
            rows = torch.cat([rows, worth.argmax(-1, keepdim=True)], -1)
        return rows

    def refined(
        self,
        survey: Survey,
        region: Region,
        hopes: Sequence[float],
        rounds: int,
        rng: np.random.Generator,
    ) -> Survey:
        """With random moves of the settings that are `best` by any of the `hopes`."""
        X, choices = survey.X, int(region.kinds.is_choice(survey.X).sum())
        for _ in range(rounds + choices // 2 if region.pool is None else 0):
            centres = torch.cat([self.best(survey, sds) for sds in hopes])
            centres = centres[rng.integers(len(centres), size=_MOVES)]
            reach = X.new_tensor(np.geomspace(_FINEST, _COARSEST, _MOVES)).unsqueeze(-1)
            if len(moved := region.around(survey.X[centres], reach, X, rng)):
                survey = Survey(*map(torch.cat, zip(survey, self.survey(moved))))
        return survey.select(group_rows(survey.X)[0])
