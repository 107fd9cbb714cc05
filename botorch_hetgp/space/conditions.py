"""Inputs that apply only under some values of others."""

import math
from collections.abc import Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_hetgp.space.grid import ROUNDING
from botorch_hetgp.space.inputs import Choice, Input, Ordered
from botorch_hetgp.space.rules import Forbid
from botorch_hetgp.tables import cells


class Term(NamedTuple):
    """That the input in a `column` lies in one of some `intervals`, up to a share of its `size`."""

    column: int
    intervals: list[tuple[float, float]]
    size: float

    @classmethod
    def of(cls, name: str, intervals: Any, inputs: Mapping[str, Input]) -> "Term":
        """For one of the `inputs`."""
        each = inputs[name]
        size = 1.0 if isinstance(each, Choice) else each.high - each.low or 1.0
        return cls(list(inputs).index(name), intervals, size)

    def is_met(self, X: Tensor) -> Tensor:
        """At `... x d` settings."""
        x, (lows, highs) = X[..., self.column, None], X.new_tensor(self.intervals).view(-1, 2).mT
        slack = ROUNDING * x.abs().clamp_max(self.size)
        return ((x >= lows - slack) & (x <= highs + slack)).any(-1)


class When(Forbid):
    """The option `when` of an input, which is written as the terms of a `Forbid` are."""

    def __repr__(self) -> str:
        return f"when={self.terms}"

    def _check_filled(self) -> None:
        """A narrowed space may have lost all the levels under which an input applies."""


def with_checked_conditions(inputs: Mapping[str, Input], names: Any) -> dict[str, Input]:
    """With each `when` as a checked rule has its terms. `names` gives an input's own spelling."""
    checked = dict(inputs)
    for name, each in inputs.items():
        if each.when is not None:
            spelled = {given: names(f"The when of {name!r}", given) for given in each.when}
            checked[name] = replace(
                each, when=When(each.when).renamed(spelled).checked(inputs).terms
            )
    return checked


def _otherwise(each: Input) -> float:
    """As a tensor would hold it, or NaN if it is empty or no level."""
    if isinstance(each, Choice):
        found = [] if each.otherwise is None else cells.matches(each.otherwise, each.levels)
        return float(found[0]) if found else math.nan
    return math.nan if each.otherwise is None else each.otherwise


def _resting(each: Input, otherwise: float) -> float:
    """The value that is nearest to `otherwise`, or else the middle one."""
    if isinstance(each, Choice):
        return 0.0 if math.isnan(otherwise) else otherwise
    if not math.isnan(otherwise):
        return float(np.clip(otherwise, each.low, each.high))
    if isinstance(each, Ordered):
        return each.values[len(each.values) // 2]
    middle = math.sqrt(each.low * each.high) if each.log else (each.low + each.high) / 2
    return each.low + (middle - each.low) // each.step * each.step if each.step else middle


class Conditions:
    """Called on `... x d` settings, it puts each input that does not apply at its resting value.

    So settings that differ only in such inputs become equal, and no kernel can tell them apart.

    Attributes:
        terms: By the place of each conditional input, parents first: what must all be met.
    """

    def __init__(self, inputs: Mapping[str, Input]) -> None:
        whens = {name: When(each.when) for name, each in inputs.items() if each.when is not None}
        try:
            order = [*TopologicalSorter({n: w.terms for n, w in whens.items()}).static_order()]
        except CycleError as error:
            raise ValueError(
                f"The inputs {error.args[1][1:]} apply only when each other does. Drop a when."
            ) from None
        self.terms = {
            list(inputs).index(name): [
                Term.of(parent, whens[name].intervals(parent, inputs[parent]), inputs)
                for parent in whens[name].terms
            ]
            for name in order
            if name in whens
        }
        self._otherwise = [_otherwise(each) for each in inputs.values()]
        self._resting = list(map(_resting, inputs.values(), self._otherwise))

    def __len__(self) -> int:
        return len(self.terms)

    def parents(self, column: int) -> set[int]:
        """The inputs on which this one's applying depends, at any remove."""
        own = {term.column for term in self.terms.get(column, ())}
        return own.union(*map(self.parents, own))

    def applies(self, X: Tensor) -> Tensor:
        """Whether each input of `... x d` settings does. It reads only those that do."""
        mask = torch.ones_like(X, dtype=torch.bool)
        for column, terms in self.terms.items():
            for term in terms:
                mask[..., column] &= mask[..., term.column] & term.is_met(X.detach())
        return mask

    def __call__(self, X: Tensor) -> Tensor:
        return X.where(self.applies(X), X.new_tensor(self._resting)) if self.terms else X

    def valued(self, X: Tensor) -> Tensor:
        """The settings as rules see them: with the values `otherwise`, or else NaN."""
        return X.where(self.applies(X), X.new_tensor(self._otherwise)) if self.terms else X

    def in_order(self, d: int) -> list[int]:
        """The places of all d inputs, with each after those on which it depends."""
        return [k for k in range(d) if k not in self.terms] + list(self.terms)


def written(each: Input, values: np.ndarray, applies: np.ndarray) -> Any:
    """A column of a table, with the value `otherwise` or an empty cell where it does not apply."""
    column = pd.Series(each.write(values))
    if each.when is None:
        return column
    if isinstance(each, Choice):
        return column.astype(object).where(applies, each.otherwise)
    if each.otherwise is not None:
        return each.write(np.where(applies, values, each.otherwise))
    return (column.astype("Int64") if column.dtype.kind == "i" else column).where(applies)
