"""The rules of a `Space`: what a sum of inputs must meet, and what must not come together."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from botorch_hetgp.checks import as_number
from botorch_hetgp.space.inputs import Choice, Input, Real, as_amount, plain_level, set_fields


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
        set_fields(self, _given=(self.low, self.high), coefficients=numbers, low=low, high=high)
        if not any(numbers.values()) or (low is None and high is None):
            raise ValueError(f"{self} limits nothing. Pass coefficients, and low or high or both.")
        if low is not None and high is not None and low > high:
            raise ValueError(f"{self} has its limits reversed. Pass a low of at most high.")

    def renamed(self, names: Mapping[str, str]) -> "Linear":
        """With another spelling of its inputs."""
        return Linear({names[n]: c for n, c in self.coefficients.items()}, self.low, self.high)


def ends_in_zone(rule: Linear, zone: str | None) -> list[float | None]:
    """The limits of a rule, where a date that was given without a zone is in this one."""
    pairs = zip(vars(rule)["_given"], (rule.low, rule.high))
    return [None if end is None else as_amount("A limit", given, zone) for given, end in pairs]


@dataclass(frozen=True, repr=False)
class Forbid:
    """A combination that is never proposed or recommended, and that averages leave out.

    A setting is forbidden if it meets every one of the `terms`. A run that was made there anyway
    is still used.

    Example:
        >>> Forbid({"base": ["KOH"], "solvent": ["ester", "nitrile"]})
        >>> Forbid({"solvent": ["ether"], "heat": (35, None)})

    Attributes:
        terms: Maps an input to a list of its levels or values; or to a tuple (low, high) for a
            range of numbers with its ends, where None leaves one open.
    """

    terms: Mapping[str, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.terms, Mapping) or not self.terms:
            raise TypeError(
                f"terms is {self.terms!r}. Map inputs to levels or ranges, as in "
                "Forbid({'solvent': ['ether'], 'heat': (35, None)})."
            )
        terms = {}
        for name, given in self.terms.items():
            several = isinstance(given, Iterable) and not isinstance(given, str)
            values = [plain_level(each) for each in (given if several else [given])]
            terms[name] = tuple(values) if isinstance(given, tuple) else values
            if not values:
                raise ValueError(f"A Forbid lists nothing for {name!r}. List a level, or drop it.")
        set_fields(self, terms=terms)

    def __repr__(self) -> str:
        return f"Forbid({self.terms})"

    def renamed(self, names: Mapping[str, str]) -> "Forbid":
        """With another spelling of its inputs."""
        return Forbid({names[name]: term for name, term in self.terms.items()})

    def _read(self, name: str, each: Input, values: Iterable[Any]) -> list[float]:
        column = pd.Series([*values], name=name, dtype=object)
        if getattr(each, "time", None) and all(isinstance(value, int | float) for value in column):
            return [*map(float, column)]  # They are in seconds, as a checked rule holds them.
        return each.read(repr(self), column).tolist()

    def _checked_term(self, name: str, each: Input) -> list[Any] | tuple[Any, ...]:
        term = self.terms[name]
        if isinstance(each, Choice):
            return [each.levels[int(k)] for k in self._read(name, each, term)]
        if isinstance(term, list) and not (isinstance(each, Real) and each.step is None):
            return self._read(name, each, term)
        if isinstance(term, list) or len(term) != 2 or term == (None, None):
            raise ValueError(
                f"{self} has {term} for {name!r}, which is {each}. Pass a range as a tuple "
                "(low, high), with None for one open end."
            )
        plain = Real(each.low, each.high, time=each.time, zone=getattr(each, "zone", None))
        low, high = (
            None if end in (None, -math.inf, math.inf) else self._read(name, plain, [end])[0]
            for end in term
        )
        if low is not None and high is not None and low > high:
            raise ValueError(f"{self} has the range of {name!r} reversed. Pass the low end first.")
        return low, high

    def checked(self, inputs: Mapping[str, Input]) -> "Forbid":
        """With levels as the `inputs` spell them, and numbers as a tensor holds them."""
        return Forbid({name: self._checked_term(name, inputs[name]) for name in self.terms})

    def among(self, inputs: Mapping[str, Input]) -> "Forbid | None":
        """A checked rule without the levels that `inputs` lack. None if it then bars nothing."""
        terms = {
            name: [level for level in term if level in each.levels]
            if isinstance(each := inputs[name], Choice)
            else term
            for name, term in self.terms.items()
        }
        return Forbid(terms) if all(terms.values()) else None

    def intervals(self, name: str, each: Input) -> list[tuple[float, float]]:
        """What a checked rule covers of one input, in rising order and as a tensor holds it."""
        term = self.terms[name]
        if isinstance(term, tuple):
            low, high = term
            return [(-math.inf if low is None else low, math.inf if high is None else high)]
        values = map(each.levels.index, term) if isinstance(each, Choice) else term
        return [(value, value) for value in sorted(set(values))]

    def as_plain(self) -> dict[str, Any]:
        """As JSON can hold it, which has no tuples."""
        return {
            "forbid": {
                name: dict(zip(("low", "high"), term)) if isinstance(term, tuple) else term
                for name, term in self.terms.items()
            }
        }


Rule = Linear | Forbid


def rule_from_plain(plain: Mapping[str, Any]) -> Rule:
    """The inverse of `Forbid.as_plain`, or of `asdict` for a `Linear`."""
    if "forbid" not in plain:
        return Linear(**plain)
    return Forbid(
        {
            name: (term.get("low"), term.get("high")) if isinstance(term, Mapping) else term
            for name, term in plain["forbid"].items()
        }
    )
