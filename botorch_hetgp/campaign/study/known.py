"""Outputs that are known without any run: sums of prices per unit and per level."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_hetgp.checks import as_number
from botorch_hetgp.space.grid import ROUNDING
from botorch_hetgp.space.inputs import Choice, plain_level
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.region import Region


def plain_prices(name: str, prices: Any) -> dict[str, Any]:
    """As JSON can hold them: for each input a number, or pairs of a level and its price."""
    if not isinstance(prices, Mapping) or not prices:
        raise TypeError(
            f"{name} is {prices!r}. Map inputs to prices, as in "
            "{'heat': 0.1, 'ligand': {'A': 40, 'B': 67}}."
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


class Prices:
    """One known output, as a function of `... x d` settings of `space`."""

    def __init__(self, name: str, plain: Mapping[str, Any], space: Space, template: Tensor) -> None:
        self.name, user = name, f"known[{name!r}]"
        self._per_unit, self._per_level = template.new_zeros(len(space)), dict[int, Tensor]()
        for key, price in plain.items():
            column = space.index(user, key)
            if isinstance(each := space.inputs[space.names[column]], Choice):
                self._per_level[column] = template.new_tensor(_by_level(user, key, each, price))
            elif isinstance(price, list):
                raise TypeError(f"{user} has levels for {key!r}, a number. Pass a price per unit.")
            else:
                self._per_unit[column] = price
        ends = self(self._extremes(space.bounds.to(template), None))
        self.rounding = ROUNDING * (float(ends.diff()) or 1.0)

    def __call__(self, X: Tensor) -> Tensor:
        levels = (
            prices[X[..., k].detach().round().long()] for k, prices in self._per_level.items()
        )
        return sum(levels, X @ self._per_unit)

    def _extremes(self, box: Tensor, region: Region | None) -> Tensor:
        """The cheapest and the dearest setting of a box, `2 x d`."""
        X = box.where(self._per_unit >= 0, box.flip(0))
        for k, prices in self._per_level.items():
            X[:, k] = torch.stack([prices.argmin(), prices.argmax()])
        return X if region is None else region.grid.snap(X)

    def cut(self, region: Region, low: float | None, high: float | None) -> Region:
        """The part of a region in which it lies within a limit."""
        least, most = -np.inf if low is None else low, np.inf if high is None else high

        def beyond(X: Tensor) -> Tensor:
            return (self(X) < least - self.rounding) | (self(X) > most + self.rounding)

        if (left := region.without(beyond, self._extremes(region.bounds, region))) is None:
            raise ValueError(
                f"No setting is allowed: the limit ({low}, {high}) on the known output "
                f"{self.name!r} rules out all that the other rules leave. Relax it."
            )
        return left
