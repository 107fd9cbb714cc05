"""All rules but the plain linear ones, as tensors: combinations, and limits on smooth functions."""

import ast
import copy
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_hetgp.space.conditions import Conditions, Term
from botorch_hetgp.space.expression import Expression
from botorch_hetgp.space.grid import ROUNDING, Grid
from botorch_hetgp.space.inputs import Choice, Input
from botorch_hetgp.space.rules import AtMost, Forbid, Formula, Linear, Rule

# A setting that is put beside a forbidden region keeps this share of the range away, which is well
# above a solver's tolerance.
_CLEARANCE = 1e-5

# The two sides of a formula are equal if they differ by less than this share.
_EQUAL = 1e-13


class Stretch(NamedTuple):
    """The values of one input from `low` to `high`."""

    column: int
    low: float
    high: float


class Escape(NamedTuple):
    """A setting must lie in as many of these `stretches` as it `needs`."""

    stretches: list[Stretch]
    needs: int = 1


class Combination(NamedTuple):
    """At `most` so many of these `terms` may be met. That of an `AtMost` `is_count`."""

    terms: list[Term]
    most: int
    is_count: bool = False

    @property
    def columns(self) -> set[int]:
        """Of its inputs."""
        return {term.column for term in self.terms}

    def is_broken(self, X: Tensor) -> Tensor:
        """By `m x d` settings."""
        return torch.stack([term.is_met(X) for term in self.terms]).sum(0) > self.most

    def escape(self, grid: Grid) -> Escape:
        """With the stretches of the grid in which a term is not met."""
        found = []
        for column, intervals, size in self.terms:
            least, most = grid.bounds[:, column].tolist()
            starts, stops = (
                [-math.inf, *(i[1] for i in intervals)],
                [*(i[0] for i in intervals), math.inf],
            )
            for start, stop in zip(starts, stops):
                if start >= most or stop <= least or start >= stop:
                    continue
                low, high = (
                    max(start + _CLEARANCE * size, least),
                    min(stop - _CLEARANCE * size, most),
                )
                if (
                    low > high
                ):  # It is thinner than the clearance, and a bound is the neatest value.
                    low = high = (
                        least if start < least else most if stop > most else (start + stop) / 2
                    )
                ends = grid.bounds.clone()
                ends[:, column] = ends.new_tensor([low, high])
                low, high = float(grid.above(ends[0])[column]), float(grid.below(ends[1])[column])
                found += [Stretch(column, low, high)] * (start < low <= high < stop)
        return Escape(found, len(self.terms) - self.most)


class Inequality(NamedTuple):
    """That one side of a formula is the `lesser`, and if it is `strict` also differs."""

    expression: Expression
    lesser: ast.expr
    greater: ast.expr
    strict: bool
    places: dict[str, int]
    is_equality: bool = False

    @property
    def columns(self) -> set[int]:
        """Of its inputs."""
        return set(self.places.values())

    def excess(self, X: Tensor) -> Tensor:
        """By how much `m x d` settings break it. It is NaN where it is undefined."""
        is_empty = X[:, [*self.columns]].isnan().any(-1)
        X = X.nan_to_num(1.0)
        left, right = (self.expression.value(side, self.places, X) for side in self[1:3])
        slack = (_EQUAL * (left.abs() + right.abs()) + 1e-300).detach()
        excess = left - right + (slack if self.strict else -slack)
        return excess.where(excess.isfinite(), math.nan).masked_fill(is_empty, -1.0)


class Sum(NamedTuple):
    """That `coefficients` · x is at most an `end`, or equal to it, where x may be partly empty."""

    coefficients: list[float]
    end: float
    is_equality: bool
    size: float

    @property
    def columns(self) -> set[int]:
        """Of its inputs."""
        return {k for k, each in enumerate(self.coefficients) if each}

    def excess(self, X: Tensor) -> Tensor:
        """As for `Inequality`, but it has either sign for an equality. Rounding counts as none."""
        excess = X.nan_to_num() @ X.new_tensor(self.coefficients) - self.end
        return excess - excess.detach() * (excess.abs() <= ROUNDING * self.size)


def is_plain(rule: Rule, inputs: Mapping[str, Input]) -> bool:
    """Whether it is linear in inputs that always apply, as `Constraints` holds them."""
    return isinstance(rule, Linear) and all(inputs[n].when is None for n in rule.coefficients)


def _sums(rule: Linear, inputs: Mapping[str, Input]) -> list[Sum]:
    row = [rule.coefficients.get(name, 0.0) for name in inputs]
    numbers = ((c, e) for c, e in zip(row, inputs.values()) if not isinstance(e, Choice))
    size = math.hypot(*(c * (each.high - each.low or 1.0) for c, each in numbers))
    sides = [(1, rule.high), (-1, rule.low)][: 1 + (rule.low != rule.high)]
    return [
        Sum([sign * c for c in row], sign * end, rule.low == rule.high, size)
        for sign, end in sides
        if end is not None
    ]


def _above(name: str, low: float, inputs: Mapping[str, Input]) -> Term:
    """Any trace of a part counts, so that those which are left out are exactly zero."""
    return Term.of(name, [(low + 2 * ROUNDING * abs(low) + 1e-300, math.inf)], inputs)


class ForbiddenRegions:
    """Where the `rules` bar settings of these `inputs`, as the `conditions` give them values.

    Attributes:
        combinations: Those of `Forbid` and `AtMost`.
        curves: Those of `Formula`, and of a `Linear` that is not plain.
        tied: Which inputs have a part in a rule, or decide whether such an input applies, `d`.
    """

    def __init__(
        self,
        rules: Sequence[Rule],
        inputs: Mapping[str, Input],
        conditions: Conditions,
        template: Tensor,
    ) -> None:
        self.conditions, self._template = conditions, template[0]
        self.combinations, self.curves = list[Combination](), list[Inequality | Sum]()
        for rule in rules:
            if isinstance(rule, Forbid):
                terms = [Term.of(n, rule.intervals(n, inputs[n]), inputs) for n in rule.terms]
                self.combinations.append(Combination(terms, len(terms) - 1))
            elif isinstance(rule, AtMost):
                terms = [_above(*pair, inputs) for pair in zip(rule.inputs, rule.lows, strict=True)]
                self.combinations.append(Combination(terms, rule.k, is_count=True))
            elif isinstance(rule, Formula):
                for a, b, strict in rule.comparisons:
                    places = rule.expression.places(a, inputs) | rule.expression.places(b, inputs)
                    self.curves.append(Inequality(rule.expression, a, b, strict, places))
            elif not is_plain(rule, inputs):
                self.curves += _sums(rule, inputs)

    def __len__(self) -> int:
        return len(self.combinations) + len(self.curves)

    def _needed(self, rule: Combination | Inequality | Sum) -> list[int]:
        return sorted(rule.columns.union(*map(self.conditions.parents, rule.columns)))

    @property
    def tied(self) -> Tensor:
        mask = torch.zeros_like(self._template).bool()
        mask[[k for rule in (*self.combinations, *self.curves) for k in self._needed(rule)]] = True
        return mask

    @property
    def cuts_deep(self) -> bool:
        """Whether it has more than `Forbid` rules, so that a design of the box may all fail."""
        return bool(self.curves) or any(each.is_count for each in self.combinations)

    def among(self, inputs: Tensor) -> "ForbiddenRegions":
        """Those of the rules that concern only the `inputs` of a mask."""
        other = copy.copy(self)
        other.combinations = [r for r in self.combinations if inputs[self._needed(r)].all()]
        other.curves = [r for r in self.curves if inputs[self._needed(r)].all()]
        return other

    def __call__(self, X: Tensor) -> Tensor:
        """Whether each of `m x d` settings is barred."""
        barred, X = torch.zeros_like(X[:, 0]).bool(), self.conditions.valued(X)
        for rule in self.combinations:
            barred |= rule.is_broken(X)
        for curve in self.curves:
            barred |= ~(curve.excess(X).abs() <= 0 if curve.is_equality else curve.excess(X) <= 0)
        return barred

    def escapes(self, grid: Grid) -> list[Escape]:
        """One for each combination."""
        return [rule.escape(grid) for rule in self.combinations]
