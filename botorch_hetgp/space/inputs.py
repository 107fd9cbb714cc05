"""The inputs of a `Space`, and its constraints."""

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from botorch_hetgp import cells
from botorch_hetgp.cells import Level
from botorch_hetgp.checks import as_flag, as_number, check_count
from botorch_hetgp.space.grid import ROUNDING


def _set(frozen: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


@dataclass(frozen=True, repr=False)
class Real:
    """An input that takes any value from `low` to `high`. These may also be dates or durations.

    Attributes:
        log: Whether it is modelled, designed, averaged and plotted on the log scale, as suits a
            range of several decades.
        step: If given, proposals are `low` plus a whole number of these.
        time: `"date"` or `"duration"`, which follows from `low`. A tensor holds those in seconds.
    """

    low: Any
    high: Any
    _: KW_ONLY
    log: bool = False
    step: Any = None
    time: str | None = None

    def __post_init__(self) -> None:
        time = self.time or cells.time_kind(pd.Series([self.low]))
        low, high = as_number("low", self.low), as_number("high", self.high)
        step = None if self.step is None else as_number("step", self.step)
        _set(self, low=low, high=high, log=as_flag("log", self.log), step=step, time=time)
        if low > high:
            raise ValueError(f"{self} has its limits reversed. Pass the lower one first.")
        if self.log and low <= 0:
            raise ValueError(f"{self} reaches zero, which has no log. Raise low, or leave out log.")
        if step is not None and (step <= 0 or 0 < high - low < step * (1 - ROUNDING)):
            raise ValueError(f"{self} has an unusable step. Pass a positive one within the range.")

    def __repr__(self) -> str:
        usual = 1 if isinstance(self, Integer) else None
        ends = pd.Series(self.write(np.array([self.low, self.high])))
        shown = [repr(str(end)) if self.time else f"{end:.12g}" for end in ends]
        shown += ["log=True"] * self.log + [f"step={self.step}"] * (self.step != usual)
        return f"{type(self).__name__}({', '.join(shown)})"

    def read(self, table: str, column: pd.Series) -> np.ndarray:
        """A column of the table called `table`, as a tensor holds it."""
        values = cells.check_filled(table, column, cells.read_numbers(table, column, self.time))
        if self.log and (values <= 0).any():
            remedy = "It is on a log scale: correct the value, or declare it without log=True."
            cells.refuse(table, column, values <= 0, "zero or a negative value", remedy)
        return values

    def write(self, values: np.ndarray) -> Any:
        """The inverse of `read`."""
        return values if self.time is None else cells.from_seconds(values, self.time)

    def between(self, low: float, high: float) -> Self:
        """This input with other limits, which move inward to its steps."""
        if self.step is None:
            return replace(self, low=low, high=high)
        first = self.low + self.step * math.ceil((low - self.low) / self.step - ROUNDING)
        last = self.low + self.step * math.floor((high - self.low) / self.step + ROUNDING)
        if first > last:
            raise ValueError(f"{self} has no value from {low:g} to {high:g}. Widen the bounds.")
        return replace(self, low=first, high=last)


@dataclass(frozen=True, repr=False)
class Integer(Real):
    """An input that takes the whole numbers from `low` to `high`, both included.

    `log` and `step` are as for `Real`.
    """

    _: KW_ONLY
    step: Any = 1

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            if (limit := as_number(name, getattr(self, name))) % 1:
                raise ValueError(
                    f"An Integer has {name}={limit}. Pass a whole number, or use Real."
                )
        step = check_count("step", self.step, 1)
        super().__post_init__()
        _set(self, low=int(self.low), high=int(self.high), step=step)

    def read(self, table: str, column: pd.Series) -> np.ndarray:
        values = super().read(table, column)
        if (fractions := np.abs(values - values.round()) > ROUNDING).any():
            remedy = "It is an Integer: correct the value, or declare it as a Real."
            cells.refuse(table, column, fractions, f"the fraction {values[fractions][0]}", remedy)
        return values.round()

    def write(self, values: np.ndarray) -> Any:
        return values if (values % 1).any() else values.astype(np.int64)


@dataclass(frozen=True, repr=False)
class Choice:
    """An input that takes one of several `levels`, which have no order.

    Levels are strings, numbers or booleans. A table holds the level, and a tensor its index.
    """

    levels: Any

    def __post_init__(self) -> None:
        given = self.levels
        if isinstance(given, str | Set | Mapping) or not isinstance(given, Iterable):
            raise TypeError(f"levels is {given!r}. Pass a list, as in Choice(['water', 'oil']).")
        levels = tuple(level.item() if hasattr(level, "item") else level for level in given)
        if not levels or not all(isinstance(level, Level) for level in levels):
            raise ValueError(f"levels is {list(levels)}. Pass strings, numbers or booleans.")
        if len(set(levels)) < len(levels) or cells.is_empty(pd.Series(levels)).any():
            raise ValueError(f"levels is {list(levels)}. List each level once, and none blank.")
        _set(self, levels=tuple(str.__str__(v) if isinstance(v, str) else v for v in levels))

    def __repr__(self) -> str:
        return f"Choice({list(self.levels)})"

    def read(self, table: str, column: pd.Series) -> np.ndarray:
        """As for `Real`."""
        return cells.read_levels(table, column, self.levels)

    def write(self, values: np.ndarray) -> Any:
        """The inverse of `read`."""
        alike = len({type(level) for level in self.levels}) == 1
        return pd.Series(self.levels, dtype=None if alike else object).array[values.astype(int)]

    def between(self, low: float, high: float) -> "Choice":
        """The levels whose indices lie from `low` to `high`."""
        levels = [level for k, level in enumerate(self.levels) if low <= k <= high]
        if not levels:
            raise ValueError(f"{self} has no index from {low:g} to {high:g}. Widen the bounds.")
        return Choice(levels)


Input = Real | Choice


@dataclass(frozen=True)
class Linear:
    """The constraint `low` ≤ Σ coefficient · input ≤ `high`, in the inputs' own units.

    Example:
        >>> Linear({"a": 1, "b": 1, "c": 1}, low=1, high=1)  # A mixture.

    Attributes:
        coefficients: By the name of each input.
        low: None leaves it open below.
        high: None leaves it open above.
    """

    coefficients: Mapping[str, float]
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.coefficients, Mapping):
            raise TypeError(
                f"coefficients is {self.coefficients!r}. Map names to numbers, as in {{'a': 1}}."
            )
        numbers = {n: as_number(f"The coefficient of {n}", c) for n, c in self.coefficients.items()}
        low, high = (
            None if end is None or end == open_end else as_number(name, end)
            for name, end, open_end in [("low", self.low, -math.inf), ("high", self.high, math.inf)]
        )
        _set(self, coefficients=numbers, low=low, high=high)
        if not any(numbers.values()) or (low is None and high is None):
            raise ValueError(f"{self} limits nothing. Pass coefficients, and low or high or both.")
        if low is not None and high is not None and low > high:
            raise ValueError(f"{self} has its limits reversed. Pass a low of at most high.")
