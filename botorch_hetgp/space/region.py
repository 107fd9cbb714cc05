"""The settings that a proposal may take."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.devices import chunk_rows
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.replicates import SiteIndex, group_rows
from botorch_hetgp.space.alignment import Bounds, align
from botorch_hetgp.space.conditions import Conditions
from botorch_hetgp.space.constraints import Constraint, Constraints
from botorch_hetgp.space.draws import Draws
from botorch_hetgp.space.feasible import check_rules, rows_of
from botorch_hetgp.space.forbidden import ForbiddenRegions
from botorch_hetgp.space.grid import ROUNDING, Grid
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.solver import nearest
from botorch_hetgp.space.uniform import Sampler, Seed

#: So many settings stand for a region. They give a median over it to a few percentiles, and find
#: the basins that the sites have missed.
FILLING = 512

# A grid of up to this many settings is searched in full.
_SMALL_GRID = 2048

# A sample of a region with barred parts is drawn from this many times as many settings.
_SPARE = 8

# A nearby setting keeps all its levels half of the time, and else mostly changes one.
_LEVEL_CHANGES = 0.7


class EmptyRegionError(ValueError):
    """No setting is allowed."""


class Region:
    """A box or a `Space`, cut down by fixed features, steps, rules and a finite pool.

    It is the one place that says what is allowed: designs, searches and averages all ask it.

    Each public entry builds one from its arguments, which checks them, and passes it on. With the
    `reader` of a model, it has that model's device, order of inputs and indices of levels.

    Attributes:
        reader: Reads and labels its settings.
        bounds: The `2 x d` box, with no width where a feature is fixed.
        kinds: Which inputs are logarithmic, and which are choices.
        width: The linearized sides of the box as it was given, by which distances are judged.
        constraints: Its plain linear rules.
        forbidden: What all others rule out.
        conditions: Which inputs apply. The rest have their resting values in all its settings.
        pool: Every allowed setting if there are few or they were listed; otherwise None.
    """

    @outside_inference
    def __init__(
        self,
        bounds: Bounds,
        reader: Reader | None = None,
        *,
        steps: Mapping[Any, float] | None = None,
        fixed_features: Mapping[Any, Any] | None = None,
        inequality_constraints: Sequence[Constraint] | None = None,
        equality_constraints: Sequence[Constraint] | None = None,
        candidates: ArrayLike | None = None,
    ) -> None:
        self.reader, self.bounds, self.kinds, self._steps, self._lists = align(bounds, reader)
        self.width, space = self.kinds.width(self.bounds), self.reader.space
        if not isinstance(steps, Mapping | None):
            raise TypeError(f"steps is {steps!r}. Map each stepped input to its step: {{0: 1}}.")
        for key, step in (steps or {}).items():
            index = self.reader.index("steps", key)
            if self._steps.setdefault(index, step) != step or index in (
                space.lists if space else ()
            ):
                raise ValueError(f"steps names {key!r}, which already has a step. Leave it out.")
        for key, value in (fixed_features or {}).items():
            self._fix(key, value)
        rules, inputs = (space.constraints, space.inputs) if space else ((), {})
        self.constraints = Constraints(
            self.bounds, inequality_constraints, equality_constraints, rows_of(rules, inputs)
        )
        self.conditions = space.conditions if space else Conditions({})
        self.forbidden = ForbiddenRegions(rules, inputs, self.conditions, self.bounds)
        self._cut = bool(inequality_constraints or equality_constraints)
        self.pool: Tensor | None = None
        self.is_listed = False
        self._bars: tuple[Callable[[Tensor], Tensor], ...] = ()
        self._known_feasible = self.bounds[:0]
        self._build_grid()
        if candidates is not None:
            self._set_pool(self.reader.settings("candidates", candidates), listed=True)

    @classmethod
    def of(cls, bounds: "Bounds | Region", reader: Reader) -> "Region":
        """The region of a criterion's `bounds`, which a goal gives as a region already."""
        return bounds if isinstance(bounds, Region) else cls(bounds, reader)

    def _fix(self, key: Any, given: Any) -> None:
        column, value = self.reader.value("fixed_features", key, given)
        lower, upper = self.bounds[:, column].tolist()
        if not lower <= value <= upper or value not in self._lists.pop(column, [value]):
            raise ValueError(
                f"fixed_features puts input {key!r} at {given!r}, outside its bounds "
                f"[{lower}, {upper}] or their values. Widen the bounds or change the value."
            )
        self.bounds[:, column], self._steps[column] = value, self._steps.get(column, 1.0)
        self.reader.points("fixed_features", self.bounds)

    def _build_grid(self) -> None:
        self.grid = Grid(self.bounds, self._steps, self.kinds, self._lists)
        self._draws = Draws(self.grid, self.constraints, self.forbidden)
        if self.pool is not None:
            self._set_pool(self.pool, listed=self.is_listed)
        elif self.grid.size <= _SMALL_GRID:
            self._set_pool(self.conditions(self.grid.enumerate()), listed=False)

    def _set_pool(self, pool: Tensor, *, listed: bool) -> None:
        self.pool, self.is_listed = pool[self.contains(pool)], listed
        if len(self.pool) == 0:
            raise self._empty()
        if listed or len(self.conditions):
            self.pool = self.pool[group_rows(self.pool)[0]]
            self._index = SiteIndex(self.pool)

    @property
    def size(self) -> float:
        """The number of settings, at most. It is infinite if an input is continuous."""
        return self.grid.size if self.pool is None else len(self.pool)

    @property
    def is_cut(self) -> bool:
        """Whether rules or a list tie its inputs together, so that it is no product of ranges."""
        return bool(self.is_listed or self.constraints or self.forbidden or self.conditions)

    @property
    def has_faces(self) -> bool:
        """Whether an `AtMost` cuts it into the faces of its box."""
        return any(each.is_count for each in self.forbidden.combinations)

    @property
    def tied(self) -> Tensor:
        """Which inputs have a part in a rule, `d`."""
        return self.constraints.tied | self.forbidden.tied

    def same_as(self, other: "Region") -> bool:
        """Whether both are sure to allow the same settings."""
        narrowed = any(each._cut or each.is_listed or each._bars for each in (self, other))
        own, others = (
            (r.bounds.tolist(), r._steps, r._lists, r.reader.space) for r in (self, other)
        )
        return self is other or (not narrowed and own == others)

    def holding(self, columns: Sequence[int], x: Tensor) -> "Region | None":
        """The part in which these inputs have their values in the setting `x`, if there is any."""
        region = self._fixing({k: float(x[k]) for k in columns})
        region.pool, region.is_listed = self.pool, self.is_listed
        try:
            region._build_grid()
            feasible = torch.cat([x[None], self._known_feasible])
            region._known_feasible = feasible[region.contains(feasible)]
            return region if len(region.sample(_SPARE, 0)) else None
        except EmptyRegionError:
            return None

    def _fixing(self, values: Mapping[int, float]) -> "Region":
        """A copy without a pool, in which inputs have these values. Its grid is not built yet."""
        region = copy.copy(self)
        region.bounds, region.pool, region.is_listed = self.bounds.clone(), None, False
        region.bounds[:, [*values]] = self.bounds.new_tensor([*values.values()])
        region._steps = dict.fromkeys(values, 1.0) | self._steps
        region._lists = {k: each for k, each in self._lists.items() if k not in values}
        return region

    def marginal(self, columns: Sequence[int]) -> "Region":
        """The values of some inputs, under the rules that concern them alone."""
        lower = enumerate(self.bounds[0].tolist())
        region = self._fixing({k: value for k, value in lower if k not in columns})
        among = self.width.new_tensor([k in columns for k in range(len(self.width))]).bool()
        region.constraints, region.forbidden = (
            self.constraints.among(among),
            self.forbidden.among(among),
        )
        region._bars, region.conditions = (), Conditions({})
        region._build_grid()
        return region

    def projected(self, reader: Reader) -> "Region":
        """Its settings with the stand-ins of a `reader`. A bar that leaves none is lifted."""
        region = self._fixing(reader.stand_ins)
        region.reader, region._bars, region._known_feasible = reader, (), self.bounds[:0]
        region._build_grid()
        if self.is_listed and self.pool is not None:
            region._set_pool(reader.placed(self.pool), listed=True)
        for bar in self._bars:
            region = region.without(bar, reader.placed(self._known_feasible)) or region
        return region

    def restricted_to(self, candidates: Tensor) -> "Region":
        """Those of `k x d` settings that this region allows."""
        region = copy.copy(self)
        region._set_pool(candidates, listed=True)
        return region

    def without(self, barred: Callable[[Tensor], Tensor], feasible: Tensor) -> "Region | None":
        """This region less the `m x d` settings that `barred` masks. None if nothing is left.

        What is left may be too small for a sample to find, so any of the `k x d` settings
        `feasible` that are in it join every sample.
        """
        region = copy.copy(self)
        region._bars = (*self._bars, barred)
        feasible = torch.cat([self._known_feasible, feasible, self.sample(_SMALL_GRID, 0)])
        region._known_feasible = feasible[region.contains(feasible)][:_SPARE]
        if self.pool is not None:
            region.pool = self.pool[~barred(self.pool)]
        return region if len(region._known_feasible) else None

    def is_barred(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` settings is forbidden or barred."""
        flat = X.detach().reshape(-1, X.shape[-1])
        barred = torch.zeros_like(flat[:, 0]).bool()
        for bar in (self.forbidden.__call__, *self._bars):
            barred |= bar(flat)
        return barred.view(X.shape[:-1])

    def _empty(self) -> ValueError:
        if (space := self.reader.space) is not None:
            try:
                check_rules(self.grid, space.constraints, space.inputs)
            except ValueError as error:
                return EmptyRegionError(str(error))
        verb = "was found that lies" if self.forbidden.curves else "lies"
        return EmptyRegionError(
            f"No setting {verb} within the bounds and meets the steps, fixed features, "
            "constraints and candidates together. Relax one of them."
        )

    def distances(self, left: Tensor, right: Tensor) -> Tensor:
        """Between `m x d` and `k x d` settings, in units of the linearized box."""
        origin, choice = self.kinds.linearize(self.bounds[0]), self.kinds.choice
        left, right = ((self.kinds.linearize(X) - origin) / self.width for X in (left, right))
        mode = "donot_use_mm_for_euclid_dist"
        if choice is None:
            return torch.cdist(left, right, compute_mode=mode)
        numeric = torch.cdist(left * ~choice, right * ~choice, compute_mode=mode)
        return (numeric.square() + torch.cdist(left * choice, right * choice, p=0)).sqrt()

    def snap(self, X: Tensor) -> Tensor:
        """The nearest settings on its grid, whose inputs rest if they do not apply."""
        return self.conditions(self.grid.snap(X))

    def meets_rules(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` settings does, wherever it lies."""
        forbidden = self.forbidden(X.reshape(-1, X.shape[-1])).view(X.shape[:-1])
        return self.constraints.hold(X) & ~forbidden

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` settings is allowed."""
        gaps = self.kinds.linearize(X) - self.kinds.linearize(self.snap(X))
        lower, upper = self.bounds
        in_box = ((lower <= X) & (upper >= X)) | (lower == upper)
        if len(self.conditions):
            in_box |= ~self.conditions.applies(X)
        allowed = ((gaps.abs() <= ROUNDING * self.width) & in_box).all(-1)
        allowed &= self.constraints.hold(X)
        if self._bars or len(self.forbidden):
            allowed &= ~self.is_barred(X)
        if self.is_listed:
            flat = X.detach().reshape(-1, X.shape[-1])
            listed = self._index.find(flat)[0]
            unsure = ~listed & allowed.flatten()
            listed[unsure] = self.closest(flat[unsure], self._index.sites)[0] <= ROUNDING
            allowed &= listed.view_as(allowed)
        return allowed

    def closest(self, X: Tensor, others: Tensor) -> tuple[Tensor, Tensor]:
        """For each of `m x d` settings, the distance to the nearest of `others`, and its place."""
        parts = [
            self.distances(chunk, others).min(-1) for chunk in X.split(chunk_rows(len(others), X))
        ]
        distances, places = zip(*parts)
        return torch.cat(distances), torch.cat(places)

    def settle(self, X: Tensor) -> Tensor:
        """Settings near `... x d` settings that are allowed, unless they are barred."""
        flat = X.reshape(-1, X.shape[-1])
        if self.pool is not None:
            return self.pool[self.closest(flat, self.pool)[1]].view_as(X)
        settled = self.grid.snap(flat)
        for row in (~self.constraints.hold(settled)).nonzero().flatten().tolist():
            if (found := nearest(flat[row], self.grid, self.constraints)) is None:
                raise self._empty()
            settled[row] = found
        return self.conditions(settled).view_as(X)

    @property
    def sampler(self) -> Sampler:
        """Of the settings that the constraints allow."""
        return self._draws.sampler

    def repaired(self, X: Tensor) -> Tensor:
        """`settle`, but also out of what the rules bar. It can fail, which `contains` tells."""
        if self.pool is not None:
            return self.settle(X)
        return self._draws.repair(X.reshape(-1, X.shape[-1])).view_as(X)

    def rebalanced(self, X: Tensor, held: Tensor) -> Tensor:
        """`repaired`, with the inputs of a mask `held`. Other parts change in proportion."""
        flat, held = (each.reshape(-1, X.shape[-1]) for each in (X, held))
        return self._draws.repair(flat, held, np.random.default_rng(0)).view_as(X)

    def neighbours(self, X: Tensor) -> Tensor:
        """As `Grid.neighbours` gives them. They need not be allowed."""
        return self.conditions(self.grid.neighbours(X))

    def spread(self, count: int, seed: Seed) -> Tensor:
        """At least `count` settings, even over the grid within the rules. They may repeat."""
        if (X := self._draws.spread(count, seed)) is None:
            raise self._empty()
        return self.conditions(X)

    def even(self, count: int, seed: Seed) -> Tensor:
        """The pool, or else about `count` allowed settings that spread over the region."""
        if self.pool is not None:
            return self.pool
        if not self._bars:
            return self.spread(count, seed)
        X = self.spread(_SPARE * count, seed)
        return torch.cat([X[~self.is_barred(X)][:count], self._known_feasible])

    @property
    def is_long(self) -> bool:
        """Whether it has a pool that is too long for a dear criterion to score whole."""
        return self.pool is not None and len(self.pool) > FILLING

    def some(self, count: int, seed: Seed) -> Tensor:
        """`even`, but of a long list only about `count`, at random."""
        X = self.even(count, seed)
        if not self.is_listed or len(X) <= max(count, _SMALL_GRID):
            return X
        return X[np.random.default_rng(seed).choice(len(X), count, replace=False)]

    def sample(self, count: int, seed: Seed) -> Tensor:
        """For a search: `even`, and then some settings of each part that is too thin for that."""
        X = self.even(count, seed)
        if self.pool is not None or not len(X) or not len(thin := self._draws.thin_parts(X, seed)):
            return X
        return torch.cat([X, thin[self.contains(thin)]])

    def around(
        self, starts: Tensor, reach: Tensor, others: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """Up to m allowed settings, each about a share `reach` (`m x 1`) of the box from its start.

        `others` are allowed settings that spread over the region. A pool has no more to offer.
        """
        if self.pool is not None:
            return starts[:0]
        kinds, offsets = self.kinds, starts.new_tensor(rng.normal(size=starts.shape))
        moved = kinds.restore(kinds.linearize(starts) + reach * self.width * offsets)
        # A free move can leave a thin region, but one towards another allowed point cannot.
        others = others[rng.integers(len(others), size=len(starts))]
        inward = starts.lerp(others, reach)
        if kinds.choice is not None:
            chance = _LEVEL_CHANGES / int(kinds.choice.sum())
            levels = others.where(starts.new_tensor(rng.random(starts.shape)) < chance, starts)
            moved, inward = kinds.with_levels(moved, levels), kinds.with_levels(inward, levels)
        moved, inward = self.snap(moved), self.snap(inward)
        if len(self.forbidden):
            moved = self.repaired(moved)
        elif len(self.constraints):
            moved = self.conditions(self.sampler.balanced(moved))
        moved = moved.where(self.contains(moved).unsqueeze(-1), inward)
        return moved[self.contains(moved)]
