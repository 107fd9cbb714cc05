"""The settings that a proposal may take."""

from collections.abc import Mapping, Sequence

import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_hetgp.checks import ArrayLike, as_bounds, as_settings, box_width
from botorch_hetgp.grid import ROUNDING, Grid, as_input_index
from botorch_hetgp.optim.constraints import Constraint, Constraints

# A grid of up to this many settings is searched in full.
_SMALL_GRID = 2048


class Space:
    """A box, cut down by fixed features, steps, linear constraints and a finite pool.

    Attributes:
        bounds: The `2 x d` box, with no width where a feature is fixed.
        width: The sides of the box as it was given, by which distances are judged.
        pool: Every allowed setting if there are few or they were listed; otherwise None.
    """

    def __init__(
        self,
        bounds: ArrayLike,
        like: Tensor,
        *,
        steps: Mapping[int, float] | None = None,
        fixed_features: Mapping[int, float] | None = None,
        inequality_constraints: Sequence[Constraint] | None = None,
        equality_constraints: Sequence[Constraint] | None = None,
        candidates: ArrayLike | None = None,
    ) -> None:
        self.bounds = as_bounds(bounds, like)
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
        if candidates is not None or self.grid.size <= _SMALL_GRID:
            pool = (
                self.grid.enumerate()
                if candidates is None
                else as_settings("candidates", candidates, like)
            )
            self.pool, self._listed = pool[self.contains(pool)], candidates is not None
            if len(self.pool) == 0:
                raise self._empty()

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
        in_box = ((self.bounds[0] <= X) & (self.bounds[1] >= X)) | (
            self.bounds[0] == self.bounds[1]
        )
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
        """The pool, or else about `count` allowed settings that spread over the space."""
        if self.pool is not None:
            return self.pool
        drawn = 16 * count if len(self.constraints) else count
        unit = qmc.Sobol(len(self.width), rng=seed).random_base2((drawn - 1).bit_length())
        X = self.grid.from_unit(self.bounds.new_tensor(unit))
        allowed = X[self.constraints.hold(X)][:count]
        if len(allowed) >= min(count, 32):
            return allowed
        # The region is thin. Points between some on its faces fill it, since it is convex.
        faces = self.settle(X[:32])
        if self.grid.stepped.any():
            return torch.cat([allowed, faces])
        first, second = torch.triu_indices(len(faces), len(faces), device=X.device)
        between = torch.lerp(faces[first], faces[second], 0.4)
        return torch.cat([allowed, between[:: max(1, len(between) // count)]])
