"""The rules of a `Space`: what a sum or a formula must meet, and what must not come together."""

import ast
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from botorch_hetgp.checks import as_number, check_count
from botorch_hetgp.space.expression import Expression
from botorch_hetgp.space.inputs import (
    Choice,
    Input,
    Real,
    as_amount,
    as_terms,
    plain_terms,
    set_fields,
)


@dataclass(frozen=True)
class Linear:
    """The constraint `low` ≤ Σ coefficient · input ≤ `high`, in the inputs' own units.

    Example:
        >>> Linear({"a": 1, "b": 1, "c": 1}, low=1, high=1)  # A mixture.

    Attributes:
        coefficients: By the name of each input. One that is empty, since it does not apply, adds
            nothing.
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

    def as_plain(self) -> dict[str, Any]:
        """As JSON can hold it."""
        return asdict(self)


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
        set_fields(self, terms=as_terms("terms", self.terms))
        self._check_filled()

    def _check_filled(self) -> None:
        if empty := [name for name, term in self.terms.items() if not term]:
            raise ValueError(f"A Forbid lists nothing for {empty[0]!r}. List a level, or drop it.")

    def __repr__(self) -> str:
        return f"Forbid({self.terms})"

    def renamed(self, names: Mapping[str, str]) -> Self:
        """With another spelling of its inputs."""
        return type(self)({names[name]: term for name, term in self.terms.items()})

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

    def checked(self, inputs: Mapping[str, Input]) -> Self:
        """With levels as the `inputs` spell them, and numbers as a tensor holds them."""
        return type(self)({name: self._checked_term(name, inputs[name]) for name in self.terms})

    def terms_among(self, inputs: Mapping[str, Input]) -> dict[str, Any]:
        """Those of a checked rule, without the levels that `inputs` lack."""
        return {
            name: [level for level in term if level in each.levels]
            if isinstance(each := inputs[name], Choice)
            else term
            for name, term in self.terms.items()
        }

    def among(self, inputs: Mapping[str, Input]) -> "Forbid | None":
        """The rule with those terms. None if it then bars nothing."""
        return Forbid(terms) if all((terms := self.terms_among(inputs)).values()) else None

    def intervals(self, name: str, each: Input) -> list[tuple[float, float]]:
        """What a checked rule covers of one input, in rising order and as a tensor holds it."""
        term = self.terms[name]
        if isinstance(term, tuple):
            low, high = term
            return [(-math.inf if low is None else low, math.inf if high is None else high)]
        values = map(each.levels.index, term) if isinstance(each, Choice) else term
        return [(value, value) for value in sorted(set(values))]

    def as_plain(self) -> dict[str, Any]:
        """As JSON can hold it."""
        return {"forbid": plain_terms(self.terms)}


@dataclass(frozen=True, repr=False)
class AtMost:
    """At most `k` of some `inputs` are above their lower bounds.

    Example:
        >>> [AtMost(2, parts), Linear(dict.fromkeys(parts, 1), low=1, high=1)]  # Two of the parts.

    Attributes:
        lows: Those bounds. A `Space` fills them in, so that they stay when a range is narrowed.
    """

    k: int
    inputs: Sequence[str]
    lows: Sequence[float] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.inputs, str) or not isinstance(self.inputs, Iterable):
            raise TypeError(f"inputs is {self.inputs!r}. Pass a list, as in AtMost(1, ['a', 'b']).")
        set_fields(self, k=check_count("k", self.k, 0), inputs=tuple(self.inputs))
        set_fields(self, lows=tuple(as_number("lows", low) for low in self.lows))
        if not self.inputs or len(set(self.inputs)) < len(self.inputs):
            raise ValueError(f"{self} must list each of its inputs once. Correct the list.")

    def __repr__(self) -> str:
        return f"AtMost({self.k}, {list(self.inputs)})"

    def renamed(self, names: Mapping[str, str]) -> "AtMost":
        """With another spelling of its inputs."""
        return AtMost(self.k, [names[name] for name in self.inputs], lows=self.lows)

    def as_plain(self) -> dict[str, Any]:
        """As JSON can hold it."""
        return {"at_most": self.k, "inputs": list(self.inputs), "lows": list(self.lows)}


@dataclass(frozen=True, repr=False)
class Formula:
    """An inequality in the names of numeric inputs, in their own units.

    It may use `+ - * /`, `^` or `**`, `abs`, `sqrt`, `exp`, `log`, `log2`, `log10`, `sin`, `cos`,
    `tan`, `tanh`, `min`, `max`, `pi` and `e`. A name with spaces goes in backticks. It is parsed
    and never executed, and may have 1,000 characters and nest 100 operations. It does not concern a
    setting in which one of its inputs is empty.

    Example:
        >>> Formula("10 <= rate * sqrt(time) <= 40")
    """

    text: str

    def __post_init__(self) -> None:
        expression = Expression(self.text)
        tree, signs = expression.tree, ast.Lt | ast.LtE | ast.Gt | ast.GtE
        if not isinstance(tree, ast.Compare) or not all(isinstance(s, signs) for s in tree.ops):
            remedy = "Compare its sides with <=, <, >= or >. For an equality, use Linear"
            raise expression.fault("is no inequality", remedy)
        sides = [tree.left, *tree.comparators]
        if not [name for side in sides for name in expression.names(side)]:
            raise expression.fault("names no input", "Write it in the names of the inputs")
        pairs = zip(sides, tree.ops, sides[1:])
        ordered = [
            (
                *((a, b) if isinstance(s, ast.Lt | ast.LtE) else (b, a)),
                isinstance(s, ast.Lt | ast.Gt),
            )
            for a, s, b in pairs
        ]
        set_fields(self, expression=expression, comparisons=ordered)

    if TYPE_CHECKING:
        expression: Expression = field(init=False)

        #: For each of its signs: the lesser side, the greater, and whether they must differ.
        comparisons: list[tuple[ast.expr, ast.expr, bool]] = field(init=False)

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def renamed(self, names: Mapping[str, str]) -> "Formula":
        """Its names are matched as a table's columns are, so any spelling serves."""
        return self

    def as_plain(self) -> dict[str, Any]:
        """As JSON can hold it."""
        return {"formula": self.text}


Rule = Linear | Forbid | AtMost | Formula


def rule_from_plain(plain: Mapping[str, Any]) -> Rule:
    """The inverse of each rule's `as_plain`."""
    if "forbid" in plain:
        return Forbid(plain["forbid"])
    if "at_most" in plain:
        return AtMost(plain["at_most"], plain["inputs"], lows=plain["lows"])
    return Formula(plain["formula"]) if "formula" in plain else Linear(**plain)
