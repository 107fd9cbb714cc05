"""Move many settings at once onto what the rules allow, however thin that is."""

import math

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.space.box import box_width
from botorch_hetgp.space.constraints import Constraints
from botorch_hetgp.space.forbidden import Combination, Escape, ForbiddenRegions
from botorch_hetgp.space.grid import ROUNDING, Grid

# Escaping one combination can lead into another, but seldom so many times in a row.
_ROUNDS = 6

# Newton's method gains a factor of e in each step from far up an exponential, and then soon ends.
_NEWTON_STEPS = 25

# Rules that repeat each other would make its system singular.
_DAMPING = 1e-13

# A stretch of less than this share of a range is one that even draws would mostly miss.
_THIN = 0.02


class Repair:
    """For the settings of a `grid`. A row that cannot be repaired still breaks a rule."""

    def __init__(self, grid: Grid, constraints: Constraints, forbidden: ForbiddenRegions) -> None:
        self._grid, self._constraints, self._forbidden = grid, constraints, forbidden
        self._width, self._escapes = box_width(grid.bounds), forbidden.escapes(grid)
        self._is_choice = grid.kinds.is_choice(self._width)
        self._tied = constraints.tied.clone()
        self._tied[[k for curve in forbidden.curves for k in curve.columns]] = True

    def thin_stretches(self) -> list[tuple[int, float]]:
        """A value in each thin stretch of a continuous input by which a rule is escaped."""
        found = [each for escape in self._escapes for each in escape.stretches]
        is_thin = [
            not self._grid.stepped[k] and b - a < _THIN * self._width[k] for k, a, b in found
        ]
        return sorted({(k, low) for (k, low, _), thin in zip(found, is_thin) if thin})

    def __call__(
        self, X: Tensor, held: Tensor | None = None, rng: np.random.Generator | None = None
    ) -> Tensor:
        """Settings near `m x d` ones, which keep their values where a mask has them `held`.

        With a generator the escapes are random, and parts shrink or grow in proportion, so that
        even draws stay about even.
        """
        forbidden, X = self._forbidden, self._grid.snap(X.detach())
        box = self._grid.bounds.unsqueeze(1).expand(2, *X.shape)
        box = box.clone() if held is None else X.where(held, box)
        for _ in range(_ROUNDS):
            for rule, escape in zip(forbidden.combinations, self._escapes):
                X = self._escaped(X, box, rule, escape, rng)
            if self._tied.any():
                X = self._on_grid(X, box, is_even=rng is not None)
            valued = forbidden.conditions.valued(X)
            if not any(rule.is_broken(valued).any() for rule in forbidden.combinations):
                break
        return forbidden.conditions(X)

    def _escaped(
        self,
        X: Tensor,
        box: Tensor,
        rule: Combination,
        escape: Escape,
        rng: np.random.Generator | None,
    ) -> Tensor:
        """Narrow the `2 x m x d` box, in place, to the cheapest stretches that each row needs."""
        conditions = self._forbidden.conditions
        rows = rule.is_broken(valued := conditions.valued(X)).nonzero()
        if not len(rows) or len(escape.stretches) < escape.needs:
            return X
        columns, lows, highs = X.new_tensor(escape.stretches).mT
        columns = columns.long()
        x, applies = X[rows, columns], conditions.applies(X)[rows, columns]
        low, high = box[0, rows, columns].maximum(lows), box[1, rows, columns].minimum(highs)
        cost = (x.clamp(low, high) - x).abs() / self._width[columns]
        cost = cost.sign().where(self._is_choice[columns], cost)
        if rng is not None:
            cost = cost.sign() * X.new_tensor(rng.random(cost.shape))
        cost = cost.masked_fill((low > high) | ~applies, math.inf)
        # An input that does not apply cannot be moved, but its own value may do.
        unmet = torch.stack([~term.is_met(valued[rows[:, 0]]) for term in rule.terms], -1)
        idle = ~conditions.applies(X)[rows[:, 0]][:, [term.column for term in rule.terms]]
        needs = escape.needs - (unmet & idle).sum(-1, keepdim=True)
        taken = (cost.argsort(dim=-1, stable=True).argsort(-1) < needs) & cost.isfinite()
        row, stretch = taken.nonzero().mT
        box[:, rows[row, 0], columns[stretch]] = torch.stack([low[taken], high[taken]])
        return X.clamp(*box)

    def _on_grid(self, start: Tensor, box: Tensor, *, is_even: bool) -> Tensor:
        """Project, and then round each stepped input in turn while the rest make up for it."""
        grid, X, box = self._grid, self._projected(start, box, is_even), box.clone()
        for k in (grid.stepped & self._tied & ~self._is_choice).nonzero().flatten().tolist():
            onward = grid.above(X).where(start < X, grid.below(X))[:, k].clamp(*box[..., k])
            X[:, k] = box[0, :, k] = box[1, :, k] = onward
            X = self._projected(X, box, is_even)
        return grid.snap(X)

    def _excesses(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of all c smooth rules: the `m x c` excess, its `m x c x d` slopes, and the equalities."""
        linear, forbidden = self._constraints, self._forbidden
        sums = X @ linear.matrix.mT
        excess = sums - sums.clamp(linear.low, linear.high)
        parts = [excess.masked_fill(excess.abs() < ROUNDING / 1000, 0.0)]
        slopes, equal = [linear.matrix.expand(len(X), -1, -1)], (linear.low == linear.high).tolist()
        for curve in forbidden.curves:
            with torch.inference_mode(False), torch.enable_grad():
                leaf = X.clone().requires_grad_()
                own = curve.excess(forbidden.conditions.valued(leaf))
                slope = torch.autograd.grad(own.sum(), leaf)[0] if own.requires_grad else 0 * X
            slope, own = slope.nan_to_num(0.0, 0.0, 0.0), own.detach().nan_to_num()
            # Newton's method would only ever near the edge from outside, so it aims just within.
            margin = ROUNDING * (slope * self._width).norm(dim=-1)
            parts.append((own if curve.is_equality else (own + margin) * (own > 0)).unsqueeze(-1))
            slopes.append(slope.unsqueeze(1))
            equal.append(curve.is_equality)
        return torch.cat(parts, -1), torch.cat(slopes, 1), X.new_tensor(equal).bool()

    def _projected(self, X: Tensor, box: Tensor, is_even: bool) -> Tensor:
        """Take the shortest steps that would meet the smooth rules, if those were linear.

        A rule that was broken stays in the system, and an input that has hit its box stays there.
        """
        kinds, lower = self._grid.kinds, self._grid.bounds[0]
        free = (box[0] < box[1]) & ~self._is_choice & self._forbidden.conditions.applies(X)
        X, active = X.clone(), None
        for _ in range(_NEWTON_STEPS):
            excess, slopes, equal = self._excesses(X)
            active = (excess != 0) | (equal if active is None else active)
            scale = (X * kinds.width(self._grid.bounds)).where(kinds.is_log(X), self._width)
            if is_even:
                scale = ((X - lower + ROUNDING * self._width) * self._width).sqrt()
            slopes = slopes * (scale * free).unsqueeze(1) * active.unsqueeze(-1)
            size = slopes.norm(dim=-1, keepdim=True)
            if not ((excess != 0) & (size[..., 0] > 0)).any():
                break
            slopes, excess = slopes / size.clamp_min(1e-300), excess.unsqueeze(-1) / size
            system = slopes @ slopes.mT + _DAMPING * torch.ones_like(excess[0, :, 0]).diag()
            shares = torch.linalg.solve_ex(system, excess.where(size > 0, 0.0))[0]
            wanted = X - scale * (slopes.mT @ shares)[..., 0].nan_to_num(0.0, 0.0, 0.0)
            X = wanted.clamp(*box)
            free &= wanted == X
        return X
