"""The assemble-to-order simulator of Hong and Nelson (2006)."""

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_hetgp.checks import as_number, as_seed
from botorch_hetgp.test_functions.problems import NoisyProblem

# By item: the mean production time. Its standard deviation is this share of the mean.
_PRODUCTION_TIMES = np.array([0.15, 0.40, 0.25, 0.15, 0.25, 0.08, 0.13, 0.40])
_PRODUCTION_SPREAD = 0.15

# By product: the rate of orders, and its items. It needs the first three, and takes a fourth if one
# is in stock. Items are counted from 0 here, and item i earns i + 1.
_RATES = np.array([3.6, 3.0, 2.4, 1.8, 1.2])
_RECIPES, _NEEDED = [(0, 3, 5, 6), (0, 4, 5, 6), (1, 3, 5), (2, 3, 5, 7), (2, 4, 5, 6)], 3

_HOLDING_COST, _WARM_UP, _MOST_STOCK = 2.0, 20.0, 20


def _profit_rate(stocks: list[int], duration: float, rng: np.random.Generator) -> float:
    count = rng.poisson(_RATES.sum() * duration)
    times = np.sort(rng.uniform(0, duration, count))
    products = rng.choice(len(_RATES), count, p=_RATES / _RATES.sum())
    spreads = 1 + _PRODUCTION_SPREAD * rng.normal(size=(len(stocks), count))
    # When each unit of an item was or will be shelved, and when each was taken. Units leave in the
    # order in which they came, so an item is in stock if its first unit not yet taken is shelved.
    shelved = [[0.0] * stock for stock in stocks]
    taken: list[list[float]] = [[] for _ in stocks]
    production = map(iter, (_PRODUCTION_TIMES[:, None] * spreads).clip(0).tolist())
    items = list(zip(shelved, [-stock for stock in stocks], taken, production))
    recipes = [[items[item] for item in recipe] for recipe in _RECIPES]
    for now, product in zip(times.tolist(), products.tolist()):
        recipe = recipes[product]
        for units, first, _, _ in recipe[:_NEEDED]:
            if units[first] > now:
                break
        else:
            for units, first, departures, durations in recipe:
                if units[first] <= now:
                    departures.append(now)
                    last = units[-1]
                    units.append((last if last > now else now) + next(durations))
    profit = 0.0
    for item, (arrivals, departures) in enumerate(zip(shelved, taken)):
        start, end = (np.clip(t, _WARM_UP, duration) for t in (arrivals, departures))
        held = end.sum() + stocks[item] * duration - start.sum()
        profit += (item + 1) * (end > _WARM_UP).sum() - _HOLDING_COST * held
    return profit / (duration - _WARM_UP)


class ATO(NoisyProblem):
    """A plant that assembles five products to order from eight items, simulated order by order.

    Input i sets the base stock of item i to 1 + 19xᵢ, rounded. An order is lost unless its key
    items are all in stock, each item that is taken is made again, and stock costs money to hold.
    The response is the profit per unit of time after time 20. After Hong and Nelson, "Discrete
    optimization via simulation using COMPASS". Its true mean and variance are not known.

    Args:
        negate: Whether runs have their sign flipped.
        duration: The time at which a run ends. The default gives the noise of the ATO data in R's
            hetGP. Hong and Nelson's 70 is quicker, with 17 times the variance.
    """

    dim = 8
    _is_minimization_by_default = False

    def __init__(self, negate: bool = False, *, duration: float = 900.0) -> None:
        super().__init__(negate=negate)
        self.duration = as_number("duration", duration, least=_WARM_UP + 1)

    def _draw(self, X: Tensor) -> Tensor:
        self._check_settings(X)
        stocks = (1 + (_MOST_STOCK - 1) * X).round().long().reshape(-1, self.dim).tolist()
        rng = np.random.default_rng(as_seed(None, X))
        profits = [_profit_rate(row, self.duration, rng) for row in stocks]
        dtype = X.dtype if X.is_floating_point() else torch.float64
        return X.new_tensor(profits, dtype=dtype).view(X.shape[:-1])

    def _evaluate_true(self, X: Tensor) -> Tensor:
        raise UnsupportedError(
            "The mean and the variance of ATO have no closed form. Estimate them from many runs."
        )

    _noise_variance = _evaluate_true
