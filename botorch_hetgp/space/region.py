"""The settings that a proposal may take."""

import copy
from collections.abc import Mapping, Sequence

import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_hetgp.checks import ArrayLike, as_settings
from botorch_hetgp.space.box import as_bounds, box_width
from botorch_hetgp.space.constraints import Constraint, Constraints
from botorch_hetgp.space.grid import ROUNDING, Grid, as_input_index

# A grid of up to this many settings is searched in full.
_SMALL_GRID = 2048

# Under constraints, this many times more points are drawn than wanted.
_OVERDRAW = 16

# A region that fewer of them fall in is thin, and is sampled from this many points on its faces.
_FEW = 32

# Points between those are off the middle, which on a regular set of faces would often coincide.
_OFF_CENTRE = 0.4


class Region:
    """A box, cut down by fixed features, steps, linear constraints and a finite pool.

    Each public entry builds one from its arguments, which checks them, and passes it on.

    Attributes:
        bounds: The `2 x d` box, with no width where a feature is fixed.
        width: The sides of the box as it was given, by which distances are judged.
        pool: Every allowed setting if there are few or they were listed; otherwise None.
    """

    def __init__(
        self,
        bounds: ArrayLike,
        template: Tensor | None = None,
        *,
        steps: Mapping[int, float] | None = None,
        fixed_features: Mapping[int, float] | None = None,
        inequality_constraints: Sequence[Constraint] | None = None,
        equality_constraints: Sequence[Constraint] | None = None,
        candidates: ArrayLike | None = None,
    ) -> None:
        self.bounds = as_bounds(bounds, template)
        self.width = box_width(self.bounds)
        for index, value in (fixed_features or {}).items():
            column = as_input_index("fixed_features", index, len(self.width))
            lower, upper = self.bounds[:, column].tolist()
            if not lower <= value <= upper:
                raise ValueError(
                    f"fixed_features puts input {index} at {value}, outside its bounds "
                    f"[{lower}, {upper}]. Widen the bounds or change the value."
                )
            self.bounds[:, column] = float(value)
        self.grid = Grid(self.bounds, steps)
        self.constraints = Constraints(self.bounds, inequality_constraints, equality_constraints)
        self.pool: Tensor | None = None
        self._listed = False
        if candidates is not None:
            self._set_pool(as_settings("candidates", candidates, self.bounds), listed=True)
        elif self.grid.size <= _SMALL_GRID:
            self._set_pool(self.grid.enumerate(), listed=False)

    def _set_pool(self, pool: Tensor, *, listed: bool) -> None:
        self.pool, self._listed = pool[self.contains(pool)], listed
        if len(self.pool) == 0:
            raise self._empty()

    @property
    def is_box(self) -> bool:
        """Whether every setting within `bounds` is allowed."""
        return self.pool is None and not (self.grid.stepped.any() or len(self.constraints))

    def restricted_to(self, candidates: Tensor) -> "Region":
        """Those of `k x d` settings that this region allows."""
        region = copy.copy(self)
        region._set_pool(candidates, listed=True)
        return region

    @staticmethod
    def _empty() -> ValueError:
        return ValueError(
            "No setting lies within the bounds and meets the steps, fixed features, constraints "
            "and candidates together. Relax one of them."
        )

    def distances(self, left: Tensor, right: Tensor) -> Tensor:
        """Between `m x d` and `k x d` settings, in units of the box."""
        left, right = ((X - self.bounds[0]) / self.width for X in (left, right))
        return torch.cdist(left, right, compute_mode="donot_use_mm_for_euclid_dist")

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` settings is allowed."""
        on_grid = (X - self.grid.snap(X)).abs() <= ROUNDING * self.width
        lower, upper = self.bounds
        in_box = ((lower <= X) & (upper >= X)) | (lower == upper)
        allowed = (on_grid & in_box).all(-1) & self.constraints.hold(X)
        if self._listed and self.pool is not None:
            allowed &= (
                self.distances(X.flatten(0, -2), self.pool).amin(-1).view_as(allowed) <= ROUNDING
            )
        return allowed

    def settle(self, X: Tensor) -> Tensor:
        """Allowed settings near `... x d` settings."""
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

    def sample(self, count: int, seed: int) -> Tensor:
        """The pool, or else about `count` allowed settings that spread over the region."""
        if self.pool is not None:
            return self.pool
        drawn = _OVERDRAW * count if len(self.constraints) else count
        unit = qmc.Sobol(len(self.width), rng=seed).random_base2((drawn - 1).bit_length())
        X = self.grid.from_unit(self.bounds.new_tensor(unit))
        allowed = X[self.constraints.hold(X)][:count]
        if len(allowed) >= min(count, _FEW):
            return allowed
        # The region is thin. Points between some on its faces fill it, since it is convex.
        faces = self.settle(X[:_FEW])
        if self.grid.stepped.any():
            return torch.cat([allowed, faces])
        first, second = torch.triu_indices(len(faces), len(faces), device=X.device)
        between = torch.lerp(faces[first], faces[second], _OFF_CENTRE)
        return torch.cat([allowed, between[:: max(1, len(between) // count)]])
