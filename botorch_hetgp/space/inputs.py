"""The inputs of a `Space`."""

import math
from collections.abc import Iterable, Mapping, Set
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from botorch_hetgp.checks import as_flag, as_number, check_count
from botorch_hetgp.space.distributions import Distribution, as_weights
from botorch_hetgp.space.grid import ROUNDING
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.cells import Level
from botorch_hetgp.tables.columns import as_note, check_filled, read_levels, read_numbers
from botorch_hetgp.tables.numbers import looks_numeric, parse_numbers
from botorch_hetgp.tables.times import as_zone, from_seconds, time_kind, zone_of

# A spreadsheet counts days, and has reached this many by 1970.
_DAY, _EXCEL_1970 = 86_400, 25_569


def set_fields(frozen: object, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def plain_level(level: Any) -> Any:
    """A level as a file can hold it: without NumPy's type, or that of an enumeration."""
    level = level.item() if hasattr(level, "item") else level
    for kind, plain in [(bool, bool), (str, str.__str__), (int, int), (float, float)]:
        if isinstance(level, kind):
            return plain(level)  # type: ignore[operator]
    return level


def as_amount(name: str, value: Any, zone: str | None) -> float:
    """A number, or a date or a duration in seconds. A date without a zone is in `zone`."""
    if zone and time_kind(column := pd.Series([value])) == "date":
        return float(read_numbers(name, column, zone=zone)[0])
    return as_number(name, value)


def as_terms(name: str, given: Any) -> dict[str, Any]:
    """By input, a list of values or a tuple for a range. A file holds a range as a mapping."""
    if not isinstance(given, Mapping) or not given:
        raise TypeError(
            f"{name} is {given!r}. Map inputs to levels or ranges, as in "
            "{'solvent': ['ether'], 'heat': (35, None)}."
        )
    terms = {}
    for key, term in given.items():
        if isinstance(term, Mapping) and term.keys() <= {"low", "high"}:
            term = term.get("low"), term.get("high")
        several = isinstance(term, Iterable) and not isinstance(term, str)
        values = [plain_level(each) for each in (term if several else [term])]
        terms[key] = tuple(values) if isinstance(term, tuple) else values
    return terms


def plain_terms(terms: Mapping[str, Any]) -> dict[str, Any]:
    """As JSON can hold them, which has no tuples."""
    return {
        name: dict(zip(("low", "high"), term)) if isinstance(term, tuple) else term
        for name, term in terms.items()
    }


def _check_condition(each: "Input") -> None:
    if each.when is not None:
        set_fields(each, when=as_terms("when", each.when))
    if each.otherwise is None:
        return
    if each.when is None:
        raise ValueError(
            f"otherwise is {each.otherwise!r}, but the input always applies. Pass when."
        )
    if not isinstance(each, Choice):
        set_fields(
            each, otherwise=as_amount("otherwise", each.otherwise, getattr(each, "zone", None))
        )
    elif isinstance(level := plain_level(each.otherwise), Level):
        set_fields(each, otherwise=level)
    else:
        raise TypeError(f"otherwise is {level!r}. Pass a string, a number or a boolean.")


def _shown(each: "Input") -> str:
    given = {name: getattr(each, name) for name in ("distribution", "when", "otherwise")}
    return "".join(f", {name}={value!r}" for name, value in given.items() if value is not None)


def _weights_at(distribution: tuple[float, ...] | None, places: list[int]) -> list[float] | None:
    return None if distribution is None else [distribution[k] for k in places]


@dataclass(frozen=True, repr=False)
class Real:
    """An input that takes any value from `low` to `high`. These may also be dates or durations.

    Attributes:
        log: Whether it is modelled, designed, averaged and plotted on the log scale, as suits a
            range of several decades.
        step: If given, proposals are `low` plus a whole number of these.
        time: `"date"` or `"duration"`, which follows from `low`. A tensor holds those in seconds.
        zone: The time zone in which dates come and go, which follows from `low` too.
            A date without a zone is taken to be in this one, or else in UTC.
        distribution: A frozen SciPy distribution, in the input's own units, which is cut off at
            `low` and `high`. It is the prior of a calibration, and weighs every average.
        when: Makes it apply only under some values of other inputs, which this maps to lists of
            levels or to ranges as `Forbid` does. Runs that differ only in inputs that do not apply
            are replicates.
        otherwise: Its value in tables and rules where it does not apply. By default it is empty.
    """

    low: Any
    high: Any
    _: KW_ONLY
    log: bool = False
    step: Any = None
    time: str | None = None
    zone: str | None = None
    distribution: Any = None
    when: Any = field(default=None, hash=False)
    otherwise: Any = None

    def __post_init__(self) -> None:
        time = self.time or time_kind(pd.Series([self.low]))
        zone = as_zone(self.zone) if self.zone else zone_of(self.low) or zone_of(self.high)
        set_fields(self, zone=zone)
        low, high = as_amount("low", self.low, zone), as_amount("high", self.high, zone)
        step = None if self.step is None else as_number("step", self.step)
        set_fields(self, low=low, high=high, log=as_flag("log", self.log), step=step, time=time)
        _check_condition(self)
        if low > high:
            raise ValueError(f"{self} has its limits reversed. Pass the lower one first.")
        if self.log and low <= 0:
            raise ValueError(f"{self} reaches zero, which has no log. Raise low, or leave out log.")
        if step is not None and (step <= 0 or 0 < high - low < step * (1 - ROUNDING)):
            raise ValueError(f"{self} has an unusable step. Pass a positive one within the range.")
        if self.distribution is not None:
            set_fields(self, distribution=Distribution.of(self.distribution))
            if low < high and not self.distribution.mass(*self.reach) > 0:
                raise ValueError(
                    f"{self} has no probability in its range. Give the distribution in the "
                    "input's own units, or widen the range."
                )

    @property
    def reach(self) -> tuple[float, float]:
        """The range of the values that round to one of its own."""
        half = (self.step or 0) / 2
        return self.low - half, self.high + half

    def __repr__(self) -> str:
        usual = 1 if isinstance(self, Integer) else None
        ends = pd.Series(self.write(np.array([self.low, self.high])))
        shown = [repr(str(end)) if self.time else f"{end:.12g}" for end in ends]
        shown += ["log=True"] * self.log + [f"step={self.step}"] * (self.step != usual)
        return f"{type(self).__name__}({', '.join(shown)}{_shown(self)})"

    def read(self, table: str, column: pd.Series) -> np.ndarray:
        """A column of the table called `table`, as a tensor holds it."""
        values = read_numbers(table, column, self.time, self.zone)
        check_filled(table, column, values)
        if self.time and column.dtype.kind in "iuf":
            self._refuse_days(table, column, values)
        if self.log and (values <= 0).any():
            remedy = "It is on a log scale: correct the value, or declare it without log=True."
            cells.refuse(table, column, values <= 0, "zero or a negative value", remedy)
        return values

    def _refuse_days(self, table: str, column: pd.Series, values: np.ndarray) -> None:
        """A spreadsheet keeps times as numbers of days, which must not pass for seconds."""
        seconds = (values - _EXCEL_1970 * (self.time == "date")) * _DAY
        slack = (self.high - self.low) / 2
        if values.any() and ((seconds >= self.low - slack) & (seconds <= self.high + slack)).all():
            remedy = (
                f"Format the cells as times, or convert them: a bare {self.time} is read in "
                "seconds."
            )
            cells.refuse(table, column, values != 0, "a number that seems to count days", remedy)

    def write(self, values: np.ndarray) -> Any:
        """The inverse of `read`."""
        if self.time is None:
            return values
        times = from_seconds(values, self.time)
        return (
            times if self.zone is None else pd.DatetimeIndex(times, tz="UTC").tz_convert(self.zone)
        )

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

    The other arguments are as for `Real`.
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
        set_fields(self, low=int(self.low), high=int(self.high), step=step)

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

    Attributes:
        distribution: Maps each level to a weight, or lists the weights. It serves as that of a
            `Real` does.
        when: As for `Real`, and so is `otherwise`.
    """

    levels: Any
    _: KW_ONLY
    distribution: Any = None
    when: Any = field(default=None, hash=False)
    otherwise: Any = None

    def __post_init__(self) -> None:
        given = self.levels
        if isinstance(given, str | Set | Mapping) or not isinstance(given, Iterable):
            raise TypeError(f"levels is {given!r}. Pass a list, as in Choice(['water', 'oil']).")
        levels = tuple(map(plain_level, given))
        if not levels or not all(isinstance(level, Level) for level in levels):
            raise ValueError(f"levels is {list(levels)}. Pass strings, numbers or booleans.")
        if len(set(levels)) < len(levels) or cells.is_empty(pd.Series(levels)).any():
            raise ValueError(f"levels is {list(levels)}. List each level once, and none blank.")
        set_fields(self, levels=levels)
        _check_condition(self)
        if self.distribution is not None:
            set_fields(self, distribution=as_weights(self.distribution, levels))

    def __repr__(self) -> str:
        return f"Choice({list(self.levels)}{_shown(self)})"

    def read(self, table: str, column: pd.Series) -> np.ndarray:
        """As for `Real`."""
        return read_levels(table, column, self.levels)

    def write(self, values: np.ndarray) -> Any:
        """The inverse of `read`."""
        alike = len({type(level) for level in self.levels}) == 1
        return pd.Series(self.levels, dtype=None if alike else object).array[values.astype(int)]

    def between(self, low: float, high: float) -> "Choice":
        """The levels whose indices lie from `low` to `high`."""
        if not (places := [k for k in range(len(self.levels)) if low <= k <= high]):
            raise ValueError(f"{self} has no index from {low:g} to {high:g}. Widen the bounds.")
        levels = [self.levels[k] for k in places]
        return replace(self, levels=levels, distribution=_weights_at(self.distribution, places))


@dataclass(frozen=True, repr=False)
class Ordered:
    """An input that takes one of some numbers, which need not be evenly spaced.

    Unlike a `Choice`, it is modelled by its values, and `Linear` constraints apply to it. Designs
    and averages give each value an equal share. A run at any other value still counts.

    Attributes:
        values: They are kept in rising order.
        log: Whether it is modelled and plotted on the log scale.
        distribution: As for `Choice`. A SciPy distribution gives each value the probability of the
            numbers that round to it.
        when: As for `Real`, and so is `otherwise`.
    """

    values: Any
    _: KW_ONLY
    log: bool = False
    distribution: Any = None
    when: Any = field(default=None, hash=False)
    otherwise: Any = None

    step: ClassVar[None] = None
    time: ClassVar[None] = None

    def __post_init__(self) -> None:
        if isinstance(self.values, str | Mapping) or not isinstance(self.values, Iterable):
            raise TypeError(f"values is {self.values!r}. Pass a list, as in Ordered([1, 2, 5]).")
        given = [as_number("A value of an Ordered", each) for each in self.values]
        values = sorted(given)
        set_fields(self, values=tuple(values), log=as_flag("log", self.log))
        if not values or len(set(values)) < len(values):
            raise ValueError(f"values is {values}. List each number once, and at least one.")
        Real(self.low, self.high, log=self.log)
        _check_condition(self)
        if self.distribution is not None:
            set_fields(self, distribution=self._weights(given))

    def _weights(self, given: list[float]) -> tuple[float, ...]:
        """In rising order of the values, which the user has `given` in any order."""
        law = self.distribution
        if hasattr(law, "cdf") or (isinstance(law, Mapping) and "name" in law):
            half = np.diff(self.values) / 2 if len(given) > 1 else np.ones(1)
            edges = np.r_[self.low - half[0], self.values + np.r_[half, half[-1]][: len(given)]]
            return as_weights(np.diff(Distribution.of(law).cdf(edges)), self.values)
        weights = as_weights(law, given)
        return tuple(weights[k] for k in np.argsort(given))

    @property
    def low(self) -> float:
        """The least value."""
        return self.values[0]

    @property
    def high(self) -> float:
        """The greatest value."""
        return self.values[-1]

    def __repr__(self) -> str:
        values = ", ".join(f"{value:.12g}" for value in self.values)
        return f"Ordered([{values}]{', log=True' * self.log}{_shown(self)})"

    def read(self, table: str, column: pd.Series) -> np.ndarray:
        """As for `Real`. What differs from a listed value only by rounding becomes that value."""
        read = Real(self.low, self.high, log=self.log).read(table, column)
        listed = np.array(self.values)
        nearest = listed[np.abs(read[:, None] - listed).argmin(1)]
        return np.where(np.isclose(read, nearest, rtol=ROUNDING, atol=0), nearest, read)

    def write(self, values: np.ndarray) -> Any:
        """The inverse of `read`. Whole numbers come back as integers."""
        whole = not (np.r_[values, self.values] % 1).any() and max(-self.low, self.high) < 2**53
        return values.astype(np.int64) if whole else values

    def between(self, low: float, high: float) -> "Ordered":
        """The values from `low` to `high`."""
        if not (places := [k for k, value in enumerate(self.values) if low <= value <= high]):
            raise ValueError(f"{self} has no value from {low:g} to {high:g}. Widen the bounds.")
        values = [self.values[k] for k in places]
        return replace(self, values=values, distribution=_weights_at(self.distribution, places))


Input = Real | Ordered | Choice


def infer_input(table: str, column: pd.Series, *, guess: bool = False) -> Input:
    """The input that a column seems to hold: a `Choice` if it is categorical text, else a `Real`.

    With `guess`, any other text is a `Choice` too unless most of it is numbers, so that one typo
    is still refused. Whole numbers are then an `Integer`.
    """
    levels = getattr(column.dtype, "categories", [])
    if pd.to_numeric(pd.Series(levels), errors="coerce").isna().any():
        return Choice(levels)
    if guess and not (time_kind(column) or looks_numeric(column)):
        spellings = dict[str, Any]()
        for cell in column[~cells.is_empty(column)].tolist():
            if isinstance(cell, str):
                spellings.setdefault(" ".join(cell.split()).casefold(), cell.strip())
            else:
                spellings.setdefault(cell, cell)
        return Choice(
            [each if isinstance(each, Level) else str(as_note(each)) for each in spellings.values()]
        )
    values = check_filled(table, column, read_numbers(table, column))
    if guess and all(isinstance(number, int) for number in parse_numbers(column)):
        return Integer(values.min(), values.max())
    return Real(values.min(), values.max(), time=time_kind(column), zone=zone_of(column.iloc[0]))
