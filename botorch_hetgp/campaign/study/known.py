"""Outputs that are known without any run: formulas, and sums of prices."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_hetgp.checks import as_number
from botorch_hetgp.space.expression import Expression
from botorch_hetgp.space.feasible import trial_settings
from botorch_hetgp.space.grid import ROUNDING, Grid
from botorch_hetgp.space.inputs import Choice, plain_level
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.region import Region


def plain_known(name: str, prices: Any) -> dict[str, Any] | str:
    """As JSON holds it: a formula, or for each input a number or pairs of a level and its price."""
    if isinstance(prices, str):
        return prices
    if not isinstance(prices, Mapping) or not prices:
        raise TypeError(
            f"{name} is {prices!r}. Map inputs to prices, as in "
            "{'heat': 0.1, 'ligand': {'A': 40, 'B': 67}}; or pass a formula, as in "
            "'0.1 * heat * time'."
        )
    return {
        str(key): [[plain_level(k), as_number(f"The price of {k!r}", v)] for k, v in price.items()]
        if isinstance(price, Mapping | pd.Series)
        else as_number(f"The price of {key!r}", price)
        for key, price in prices.items()
    }


def _by_level(user: str, name: str, each: Choice, pairs: Any) -> list[float]:
    if not isinstance(pairs, list):
        raise TypeError(
            f"{user} has one price for {name!r}, which has levels. Map each to a price."
        )
    places = each.read(user, pd.Series([level for level, _ in pairs], name=name, dtype=object))
    prices = dict(zip(places.astype(int).tolist(), (price for _, price in pairs)))
    if missing := [level for k, level in enumerate(each.levels) if k not in prices]:
        raise ValueError(f"{user} has no price for {missing[0]!r} of {name!r}. Price every level.")
    return [prices[k] for k in range(len(each.levels))]


class Known(ABC):
    """One known output, as a function of `... x d` settings of a space.

    Attributes:
        rounding: Values that differ by less than this are equal.
    """

    #: What is said of a limit that none of the `extremes` meets.
    _nothing_left = "No setting is allowed"

    def __init__(self, name: str, space: Space, template: Tensor) -> None:
        self.name, self._conditions = name, space.conditions
        values = self(self.extremes(space.grid).to(template))
        self.rounding = ROUNDING * (float(values.max() - values.min()) or 1.0)

    @abstractmethod
    def __call__(self, X: Tensor) -> Tensor: ...

    @abstractmethod
    def extremes(self, grid: Grid) -> Tensor:
        """Settings of a grid among which it is about least and greatest."""

    def cut(self, region: Region, low: float | None, high: float | None) -> Region:
        """The part of a region in which it lies within a limit."""
        least, most = -np.inf if low is None else low, np.inf if high is None else high

        def beyond(X: Tensor) -> Tensor:
            return (self(X) < least - self.rounding) | (self(X) > most + self.rounding)

        if (left := region.without(beyond, region.snap(self.extremes(region.grid)))) is None:
            raise ValueError(
                f"{self._nothing_left}: the limit ({low}, {high}) on the known output "
                f"{self.name!r} rules out all that the other rules leave. Relax it."
            )
        return left


class Prices(Known):
    """A sum of prices, in which an empty input costs nothing."""

    def __init__(self, name: str, plain: Mapping[str, Any], space: Space, template: Tensor) -> None:
        user = f"known[{name!r}]"
        self._per_unit, self._per_level = template.new_zeros(len(space)), dict[int, Tensor]()
        for key, price in plain.items():
            column = space.index(user, key)
            if isinstance(each := space.inputs[space.names[column]], Choice):
                self._per_level[column] = template.new_tensor(_by_level(user, key, each, price))
            elif isinstance(price, list):
                raise TypeError(f"{user} has levels for {key!r}, a number. Pass a price per unit.")
            else:
                self._per_unit[column] = price
        super().__init__(name, space, template)

    def __call__(self, X: Tensor) -> Tensor:
        X = self._conditions.valued(X)
        is_filled, X = ~X.isnan(), X.nan_to_num()
        levels = (
            prices[X[..., k].detach().round().long()] * is_filled[..., k]
            for k, prices in self._per_level.items()
        )
        return sum(levels, X @ self._per_unit)

    def extremes(self, grid: Grid) -> Tensor:
        box = grid.bounds.to(self._per_unit)
        X = box.where(self._per_unit >= 0, box.flip(0))
        for k, prices in self._per_level.items():
            X[:, k] = torch.stack([prices.argmin(), prices.argmax()])
        return X


class Computed(Known):
    """A formula, as `Formula` has one on each side."""

    _nothing_left = "No allowed setting was found"

    def __init__(self, name: str, text: str, space: Space, template: Tensor) -> None:
        self._expression = expression = Expression(text)
        self._places, self._conditions = (
            expression.places(expression.tree, space.inputs),
            space.conditions,
        )
        X = self.extremes(space.grid)
        if len(undefined := X[~self(X).isfinite()]):
            remedy = "Narrow a range, or give an input that does not apply there a value otherwise"
            raise expression.fault(f"is undefined at {space.describe(undefined[:1])}", remedy)
        super().__init__(name, space, template)

    def __call__(self, X: Tensor) -> Tensor:
        return self._expression.value(
            self._expression.tree, self._places, self._conditions.valued(X)
        )

    def extremes(self, grid: Grid) -> Tensor:
        return trial_settings(grid, sorted(set(self._places.values())))


def known_output(name: str, plain: Any, space: Space, template: Tensor) -> Known:
    """From what `plain_known` gives."""
    return (Computed if isinstance(plain, str) else Prices)(name, plain, space, template)
