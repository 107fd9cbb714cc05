"""Draw settings evenly from the part of a box that linear constraints allow."""

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor
from torch.nn.functional import pad

from botorch_hetgp.modes import cached
from botorch_hetgp.space.box import box_width
from botorch_hetgp.space.constraints import Constraints
from botorch_hetgp.space.grid import ROUNDING, Grid
from botorch_hetgp.space.kinds import Kinds
from botorch_hetgp.space.solver import nearest

# This many times more points are drawn than wanted, and those outside are dropped.
_OVERDRAW = 16

# If too few are left, chains go on from them and from this many points on the region's faces.
_FACES = 8

# The chains forget their starts within this many sweeps, also on a mixture of twenty parts.
_SWEEPS = 30

# So many chains are run once. A later draw moves on from their ends, so that it differs from them.
_STOCK, _FURTHER_SWEEPS = 1024, 2

Seed = int | np.random.Generator


def sobol(count: int, d: int, seed: Seed, template: Tensor) -> Tensor:
    """At least `count` points that fill the unit cube: the next power of two."""
    return template.new_tensor(qmc.Sobol(d, rng=seed).random_base2((count - 1).bit_length()))


def _elimination(system: np.ndarray, reach: np.ndarray, grid: Grid) -> np.ndarray:
    """T, such that T y solves `system` y = 0 and leaves all entries of y but the pivots alone.

    A row is solved for the variable with the widest `reach`, since that is the least often pushed
    out of its range. One that is linear and continuous is preferred, as it keeps the draws even.
    Among stepped ones it is the finest, whose grid the others' steps are most likely to keep.
    """
    stepped, step, log = (
        each.cpu().numpy() for each in (grid.stepped, grid.step, grid.kinds.is_log(grid.step))
    )
    solution = np.eye(len(reach))
    for row in system:
        row = row @ solution
        usable = np.flatnonzero(np.abs(row) * reach > ROUNDING)
        if len(usable):
            size = np.abs(row) * np.where(stepped, -step, reach)
            pivot = max(usable, key=lambda k: (not stepped[k], not log[k], size[k]))
            solution = solution - np.outer(solution[:, pivot], row / row[pivot])
    return solution


class Sampler:
    """The tied inputs x and the sums s = A x of the constraints, as one vector y in a box.

    Solving each constraint for one variable leaves the others free, so mixtures and thin slabs are
    hit exactly. Draws are even on each input's own scale: the log for a logarithmic one.
    """

    def __init__(self, grid: Grid, constraints: Constraints) -> None:
        self._grid, self._constraints = grid, constraints
        self._tied = tied = constraints.tied.nonzero().flatten()
        order = (constraints.high - constraints.low).argsort(stable=True)  # Equalities go first.
        self._matrix = matrix = constraints.matrix[order][:, tied]
        ends = (grid.bounds[:, tied].unsqueeze(1) * matrix).sort(0).values.sum(-1)
        sums = ends.clamp(constraints.low[order], constraints.high[order])
        steps = {k: float(grid.step[j]) for k, j in enumerate(tied) if grid.stepped[j]}
        kinds = Kinds(pad(grid.kinds.is_log(grid.step)[tied], (0, len(matrix))))
        lists = {k: grid.lists[j].tolist() for k, j in enumerate(tied.tolist()) if j in grid.lists}
        self._own = own = Grid(torch.cat([grid.bounds[:, tied], sums], -1), steps, kinds, lists)
        system = np.c_[matrix.cpu().numpy(), -np.eye(len(matrix))]
        reach = own.bounds.diff(dim=0)[0].cpu().numpy()
        solution = _elimination(system, reach, own)
        self._solution = matrix.new_tensor(solution)
        self._free = np.flatnonzero((solution.diagonal() > 0.5) & (reach > 0)).tolist()

    def _extended(self, X: Tensor) -> Tensor:
        return torch.cat([X[:, self._tied], X[:, self._tied] @ self._matrix.mT], -1)

    def _placed(self, X: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """`X` with the tied inputs of `y` on their grid, and whether each row is allowed."""
        X, snapped = X.clone(), self._own.snap(y)
        X[:, self._tied] = snapped[:, : len(self._tied)]
        close = (snapped - y).abs() <= ROUNDING * box_width(self._own.bounds)
        return X, close.all(-1) & self._constraints.hold(X)

    def balanced(self, X: Tensor) -> Tensor:
        """`m x d` settings, with the pivots moved to meet the constraints if they can."""
        y = self._extended(X).clamp(*self._own.bounds)
        return self._placed(X, y @ self._solution.mT)[0]

    def _moved(self, X: Tensor, k: int, direction: Tensor, shares: Tensor) -> Tensor:
        """Redraw variable k of allowed settings, along a `direction` in y whose entry k is 1."""
        own, y, width = self._own, self._extended(X), box_width(self._own.bounds)
        moving = direction.abs() * width[k] > ROUNDING * width
        ends = ((own.bounds.unsqueeze(1) - y) / direction)[..., moving].sort(0).values
        half = own.stepped[k] * own.step[k] / 2
        limits = torch.stack([ends[0].amax(-1) - half, ends[1].amin(-1) + half]) + y[:, k]
        low, high = own.to_unit(limits.unsqueeze(-1).expand(-1, *y.shape))
        # The strata of listed values differ in size, so any of those is tried.
        unit = low.lerp(high, shares.unsqueeze(-1)).where(~own.is_listed, shares.unsqueeze(-1))
        drawn = own.from_unit(unit)[:, k]
        moved, allowed = self._placed(X, y + (drawn - y[:, k]).unsqueeze(-1) * direction)
        return moved.where(allowed.unsqueeze(-1), X)

    def redrawn(self, X: Tensor, index: int, shares: Tensor) -> Tensor:
        """Allowed settings, with one tied input at `shares` of the range that the others leave."""
        direction = self._extended(torch.eye(X.shape[-1], dtype=X.dtype, device=X.device))[index]
        return self._moved(X, self._tied.tolist().index(index), direction, shares)

    def _tried(self, count: int, seed: Seed) -> tuple[Tensor, Tensor]:
        """Settings of the box, and up to `count` allowed ones that they give."""
        grid, d = self._grid, self._grid.bounds.shape[1]
        unit = sobol(_OVERDRAW * count, d + len(self._matrix), seed, grid.bounds)
        X = grid.from_unit(unit[:, :d])
        y = self._own.from_unit(torch.cat([unit[:, self._tied], unit[:, d:]], -1))
        placed, allowed = self._placed(X, y @ self._solution.mT)
        return X, placed[allowed][:count]

    def draw(self, count: int, seed: Seed) -> Tensor | None:
        """`count` allowed settings, or None if there is none."""
        X, starts = self._tried(count, seed)
        if len(starts) == count:
            return starts
        if (stock := self._stock) is None:
            return None
        X, rng = X[:count].clone(), np.random.default_rng(seed)
        X[:, self._tied] = stock[rng.permutation(max(count, len(stock)))[:count] % len(stock)]
        return self._swept(X, rng, _FURTHER_SWEEPS)

    def _swept(self, X: Tensor, rng: np.random.Generator, sweeps: int) -> Tensor:
        """By a Gibbs sampler."""
        for k in self._free * sweeps:
            X = self._moved(X, k, self._solution[:, k], X.new_tensor(rng.random(len(X))))
        return X

    @cached
    def _stock(self) -> Tensor | None:
        """The tied inputs of even draws. They are dear, so all later draws start from them."""
        X, starts = self._tried(_STOCK, 0)
        if len(starts) < _FACES:
            faces = [nearest(x, self._grid, self._constraints) for x in X[:_FACES]]
            starts = torch.cat([starts, *(x.unsqueeze(0) for x in faces if x is not None)])
            if len(starts) == 0:
                return None
            if not self._own.stepped.any():
                # A chain can be stuck in a corner. The region is convex, so it holds the middle.
                starts = starts.lerp(starts.mean(0), 0.5)
        X = starts[torch.arange(_STOCK, device=X.device) % len(starts)]
        return self._swept(X, np.random.default_rng(0), _SWEEPS)[:, self._tied]
