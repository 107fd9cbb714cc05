"""The settings that a proposal may take."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.modes import cached, outside_inference
from botorch_hetgp.space.alignment import Bounds, align
from botorch_hetgp.space.constraints import Constraint, Constraints
from botorch_hetgp.space.grid import ROUNDING, Grid
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.uniform import Sampler, Seed, sobol

# A grid of up to this many settings is searched in full.
_SMALL_GRID = 2048

# A sample of a region with holes is drawn from this many times as many settings.
_SPARE = 8

# A nearby setting keeps all its levels half of the time, and else mostly changes one.
_LEVEL_CHANGES = 0.7


class Region:
    """A box or a `Space`, cut down by fixed features, steps, linear constraints and a finite pool.

    Each public entry builds one from its arguments, which checks them, and passes it on. With the
    `reader` of a model, it has that model's device, order of inputs and indices of levels.

    Attributes:
        reader: Reads and labels its settings.
        bounds: The `2 x d` box, with no width where a feature is fixed.
        kinds: Which inputs are logarithmic, and which are choices.
        width: The linearized sides of the box as it was given, by which distances are judged.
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
        self.reader, self.bounds, self.kinds, own_steps, levels, rows = align(bounds, reader)
        self.width = self.kinds.width(self.bounds)
        if not isinstance(steps, Mapping | None):
            raise TypeError(f"steps is {steps!r}. Map each stepped input to its step: {{0: 1}}.")
        for key, step in (steps or {}).items():
            if own_steps.setdefault(self.reader.index("steps", key), step) != step:
                raise ValueError(f"steps names {key!r}, which already has a step. Leave it out.")
        for key, value in (fixed_features or {}).items():
            self._fix(key, value, levels)
        self.grid = Grid(self.bounds, own_steps, self.kinds, levels)
        self.constraints = Constraints(
            self.bounds, inequality_constraints, equality_constraints, rows
        )
        self._defining = self.bounds.tolist(), own_steps, levels, self.reader.space
        self._cut = bool(inequality_constraints or equality_constraints)
        self.pool: Tensor | None = None
        self._listed = False
        self._bars: tuple[Callable[[Tensor], Tensor], ...] = ()
        self._havens = self.bounds[:0]
        if candidates is not None:
            self._set_pool(self.reader.settings("candidates", candidates), listed=True)
        elif self.grid.size <= _SMALL_GRID:
            self._set_pool(self.grid.enumerate(), listed=False)

    def _fix(self, key: Any, given: Any, levels: dict[int, list[int]]) -> None:
        column, value = self.reader.value("fixed_features", key, given)
        lower, upper = self.bounds[:, column].tolist()
        if not lower <= value <= upper or value not in levels.pop(column, [value]):
            raise ValueError(
                f"fixed_features puts input {key!r} at {given!r}, outside its bounds "
                f"[{lower}, {upper}]. Widen the bounds or change the value."
            )
        self.bounds[:, column] = value
        self.reader.points("fixed_features", self.bounds)

    def _set_pool(self, pool: Tensor, *, listed: bool) -> None:
        self.pool, self._listed = pool[self.contains(pool)], listed
        if len(self.pool) == 0:
            raise self._empty()

    def same_as(self, other: "Region") -> bool:
        """Whether both are sure to allow the same settings."""
        narrowed = any(each._cut or each._listed or each._bars for each in (self, other))
        return not narrowed and self._defining == other._defining

    def restricted_to(self, candidates: Tensor) -> "Region":
        """Those of `k x d` settings that this region allows."""
        region = copy.copy(self)
        region._set_pool(candidates, listed=True)
        return region

    def without(self, barred: Callable[[Tensor], Tensor], havens: Tensor) -> "Region | None":
        """This region with holes where `barred` masks `m x d` settings. None if nothing is left.

        What is left may be too small for a sample to find, so any of the `k x d` settings `havens`
        that are in it join every sample.
        """
        region = copy.copy(self)
        region._bars = (*self._bars, barred)
        havens = torch.cat([self._havens, havens, self.sample(_SMALL_GRID, 0)])
        region._havens = havens[region.contains(havens)][:_SPARE]
        if self.pool is not None:
            region.pool = self.pool[~barred(self.pool)]
        return region if len(region._havens) else None

    def is_barred(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` settings lies in a hole."""
        flat = X.detach().reshape(-1, X.shape[-1])
        barred = torch.zeros_like(flat[:, 0]).bool()
        for bar in self._bars:
            barred |= bar(flat)
        return barred.view(X.shape[:-1])

    @staticmethod
    def _empty() -> ValueError:
        return ValueError(
            "No setting lies within the bounds and meets the steps, fixed features, constraints "
            "and candidates together. Relax one of them."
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

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` settings is allowed."""
        gaps = self.kinds.linearize(X) - self.kinds.linearize(self.grid.snap(X))
        lower, upper = self.bounds
        in_box = ((lower <= X) & (upper >= X)) | (lower == upper)
        allowed = ((gaps.abs() <= ROUNDING * self.width) & in_box).all(-1)
        allowed &= self.constraints.hold(X)
        if self._bars:
            allowed &= ~self.is_barred(X)
        if self._listed and self.pool is not None:
            allowed &= (
                self.distances(X.flatten(0, -2), self.pool).amin(-1).view_as(allowed) <= ROUNDING
            )
        return allowed

    def settle(self, X: Tensor) -> Tensor:
        """Settings near `... x d` settings that are allowed, but for any holes."""
        flat = X.reshape(-1, X.shape[-1])
        if self.pool is not None:
            return self.pool[self.distances(flat, self.pool).argmin(-1)].view_as(X)
        settled = self.grid.snap(flat)
        for row in (~self.constraints.hold(settled)).nonzero().flatten().tolist():
            nearest = self.constraints.nearest(flat[row], self.grid)
            if nearest is None:
                raise self._empty()
            settled[row] = nearest
        return settled.view_as(X)

    @cached
    def sampler(self) -> Sampler:
        """Of the settings that the constraints allow."""
        return Sampler(self.grid, self.constraints)

    def spread(self, count: int, seed: Seed) -> Tensor:
        """At least `count` settings, even over the grid within the constraints. They may repeat."""
        if not len(self.constraints):
            return self.grid.from_unit(sobol(count, len(self.width), seed, self.bounds))
        drawn = self.sampler.draw(count, seed)
        if drawn is None:
            raise self._empty()
        return drawn

    def sample(self, count: int, seed: Seed) -> Tensor:
        """The pool, or else about `count` allowed settings that spread over the region."""
        if self.pool is not None:
            return self.pool
        if not self._bars:
            return self.spread(count, seed)
        X = self.spread(_SPARE * count, seed)
        return torch.cat([X[~self.is_barred(X)][:count], self._havens])

    def around(
        self, starts: Tensor, reach: Tensor, others: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """Up to m allowed settings, each about a share `reach` (`m x 1`) of the box from its start.

        `others` are allowed settings that spread over the region.
        """
        kinds, offsets = self.kinds, starts.new_tensor(rng.normal(size=starts.shape))
        moved = kinds.restore(kinds.linearize(starts) + reach * self.width * offsets)
        # A free move can leave a thin region, but one towards another allowed point cannot.
        others = others[rng.integers(len(others), size=len(starts))]
        inward = starts.lerp(others, reach)
        if kinds.choice is not None:
            chance = _LEVEL_CHANGES / int(kinds.choice.sum())
            levels = others.where(starts.new_tensor(rng.random(starts.shape)) < chance, starts)
            moved, inward = kinds.with_levels(moved, levels), kinds.with_levels(inward, levels)
        moved, inward = self.grid.snap(moved), self.grid.snap(inward)
        if len(self.constraints):
            moved = self.sampler.balanced(moved)
        moved = moved.where(self.contains(moved).unsqueeze(-1), inward)
        return moved[self.contains(moved)]
