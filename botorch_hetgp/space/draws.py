"""Draw allowed settings: evenly where the rules leave room, and by repair where they do not."""

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.modes import cached
from botorch_hetgp.space.constraints import Constraints
from botorch_hetgp.space.forbidden import ForbiddenRegions
from botorch_hetgp.space.grid import Grid
from botorch_hetgp.space.repair import Repair
from botorch_hetgp.space.solver import nearest
from botorch_hetgp.space.uniform import Sampler, Seed, sobol

# To fill a sample around forbidden parts, this many times as much is drawn, in turn, up to a limit.
_OVERDRAWS, _MOST_DRAWN = (2, 8, 64), 2**15

# A repair can fail, so it starts from at least so many settings. The solver is slow, and gets few.
_REPAIRED, _SOLVED = 256, 8

# A value of an input with at most so many is thin if it gets less than this of an equal share.
_FEW_VALUES, _THIN_SHARE = 32, 1 / 16


class Draws:
    """Of the settings of a `grid` that meet the `constraints`, and are not `forbidden`."""

    def __init__(self, grid: Grid, constraints: Constraints, forbidden: ForbiddenRegions) -> None:
        self._grid, self._constraints, self._forbidden = grid, constraints, forbidden

    @cached
    def sampler(self) -> Sampler:
        """Of the settings that the constraints allow."""
        return Sampler(self._grid, self._constraints)

    @cached
    def repair(self) -> Repair:
        """Moves settings onto those that all rules allow."""
        return Repair(self._grid, self._constraints, self._forbidden)

    def _allowed(self, X: Tensor) -> Tensor:
        return X[self._constraints.hold(X) & ~self._forbidden(X)]

    def _drawn(self, count: int, seed: Seed) -> Tensor | None:
        grid = self._grid
        if len(self._constraints):
            return self.sampler.draw(count, seed)
        return grid.from_unit(sobol(count, len(grid.step), seed, grid.bounds))

    def spread(self, count: int, seed: Seed) -> Tensor | None:
        """At least `count` settings, or None if none is found. Their inputs need not apply."""
        X, forbidden = self._drawn(count, seed), self._forbidden
        if X is None or not len(forbidden):
            return X
        size, kept, rng = len(X), X[~forbidden(X)], np.random.default_rng(seed)
        for factor in _OVERDRAWS:
            # Under constraints each draw is dear, so a small part is left to repair.
            if (_THIN_SHARE * size if self._constraints else 0) <= len(kept) < size:
                more = self._drawn(min(factor * size, max(_MOST_DRAWN, 2 * size)), seed)
                kept = kept if more is None else more[~forbidden(more)]
        if len(kept) < _THIN_SHARE * size:
            starts = X if size >= _REPAIRED else self._drawn(_REPAIRED, seed)
            kept = torch.cat(
                [kept, self._allowed(self.repair(X if starts is None else starts, rng=rng))]
            )
        if not len(kept):
            escapes = forbidden.escapes(self._grid)
            found = [nearest(x, self._grid, self._constraints, escapes) for x in X[:_SOLVED]]
            kept = self._allowed(torch.cat([kept, *(x[None] for x in found if x is not None)]))
        if not len(kept):
            return None
        # Where few draws are left, they repeat, but with fresh values of the other inputs.
        rows, tied = torch.arange(size, device=X.device), forbidden.tied | self._constraints.tied
        kept = kept[rows % len(kept)].where(tied | (len(kept) >= size), X)
        # A level is a case of its own, however little room the rules leave it.
        thin = self._thin_values(kept, tied & self._grid.kinds.is_choice(X))
        if len(added := self._holding(thin, X, rng)[: size // 2]):
            kept[rows[: len(added)] * size // len(added)] = added
        return kept

    def _thin_values(self, X: Tensor, inputs: Tensor) -> list[tuple[int, float, int]]:
        """Those of the `inputs` that even draws `X` lack, each with an equal share of the draws."""
        grid, found = self._grid, []
        for k in inputs.nonzero().flatten().tolist():
            counts = torch.arange(int(grid.top[k]) + 1, device=X.device).unsqueeze(-1)
            values, x = grid.values(grid.top.minimum(counts))[:, k], X[:, k]
            share = len(X) / len(values)
            rare = values[(x == values.unsqueeze(-1)).sum(-1) < _THIN_SHARE * share]
            found += [(k, value, int(share)) for value in rare.tolist()]
        return found

    def _holding(
        self, values: list[tuple[int, float, int]], X: Tensor, rng: np.random.Generator
    ) -> Tensor:
        """For each input, value and count: up to so many allowed settings, in random order."""
        wanted = [(k, value) for k, value, count in values for _ in range(count)]
        if not wanted:
            return X[:0]
        columns, own = X.new_tensor(wanted)[rng.permutation(len(wanted))].unsqueeze(-1).unbind(1)
        held = torch.arange(X.shape[1], device=X.device) == columns
        X = own.where(held, X[rng.integers(len(X), size=len(wanted))])
        return self._allowed(self.repair(X, held, rng))

    def thin_parts(self, X: Tensor, seed: Seed) -> Tensor:
        """Settings in the parts that even draws `X` have missed, but that a search must not."""
        grid, tied = self._grid, self._forbidden.tied | self._constraints.tied
        if not tied.any():
            return X[:0]
        few = tied & grid.stepped & (grid.top < _FEW_VALUES) & ~grid.kinds.is_choice(X)
        thin = [each[:2] for each in self._thin_values(X, few)] + self.repair.thin_stretches()
        count, rng = len(X) // (2 * len(thin) + 2) + 1, np.random.default_rng(seed)
        # The allowed draws may all lie far from a thin part, so these start anywhere.
        starts = grid.from_unit(X.new_tensor(rng.random(X.shape))) if thin else X
        return self._holding([(*each, count) for each in thin], starts, rng)
