"""What a table of runs shows of its inputs: which they are, their scales, and what ties them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_hetgp.space.inputs import Choice, Input, Integer, Ordered, Real, infer_input
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.rules import Linear
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.frames import shown
from botorch_hetgp.tables.numbers import looks_numeric
from botorch_hetgp.tables.times import time_kind

TABLE = "The table"

# Unless they are asked for, columns with these names are no inputs.
_RECORDS = re.compile(
    r"\W*((run|trial|experiment|sample|row)[ _.]?(number|no|id|index|order)?|number|index|id|seed"
    r"|status|issued|finished|error|notes?|comments?|rep(licate)?|unnamed: .*)\W*"
)

# Dates in order with these names say when a run was made. Others, as of sowing, may be chosen.
_STAMPS = re.compile(
    r"\W*((run|trial|experiment|sample)?[ _.]?(date|day|time|datetime|time ?stamp)"
    r"|(created|started|logged|recorded)([ _.](at|on))?)\W*"
)

# Optuna's exports name their inputs so, beside many columns of their own.
_PARAMETER = "params_"

# A positive input is logarithmic if it spans this factor, and is more even on that scale.
_DECADES = 100

# Columns add up if what is left is below this share of their spread, which allows for rounding.
_EXACT = 0.02

# A pattern among fewer settings than this, beyond those that it takes to fit it, may be chance.
_EVIDENCE = 6


@dataclass
class Inference:
    """A reading of a table.

    Attributes:
        space: Its inputs, with any sums that they keep.
        X: Its rows as a tensor would hold them, with a column for each input and each fixed column.
        fixed: For each column that is no input, since an input fixes it: that input, and its kind.
        is_library: Whether each setting has a name, so that only those exist.
        said: All that in sentences.
    """

    space: Space
    X: pd.DataFrame
    fixed: dict[str, tuple[str | None, Input]] = field(default_factory=dict)
    is_library: bool = False
    said: list[str] = field(default_factory=list)

    def with_fixed(self, x: Sequence[float]) -> dict[str, Any]:
        """The values of the fixed columns at a setting."""
        setting, found = pd.Series(x, self.space.names), {}
        for name, (source, each) in self.fixed.items():
            by = [source] if source else list(self.space.names)
            value = self.X[name].iloc[(self.X[by] - setting[by]).abs().sum(axis=1).argmin()]
            if source and type(self.space.inputs[source]) in (Real, Integer):
                known = self.X.sort_values(source)
                value = np.interp(setting[source], known[source], known[name])
            (found[name],) = each.write(np.array([value]))
        return found


def _is_counter(column: pd.Series) -> bool:
    """Whether it numbers the rows, or stamps them in their order with the time of the run."""
    if time_kind(column) == "date":
        has_seconds = pd.to_datetime(column, utc=True).dt.second.any()
        is_stamp = has_seconds or _STAMPS.fullmatch(cells.folded(str(column.name)))
        return bool(is_stamp) and column.is_unique and column.is_monotonic_increasing
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float)
    return bool(numbers.min() in (0, 1) and (np.diff(np.sort(numbers)) == 1).all())


def input_names(table: pd.DataFrame, whole: pd.DataFrame, others: list[str]) -> list[str]:
    """Those of the `others` that seem to be inputs, in the rows of `whole` that are the `table`."""
    names = [
        name
        for name in [n for n in others if n.startswith(_PARAMETER)] or others
        if not _RECORDS.fullmatch(cells.folded(name)) and table[name].nunique() > 1
    ]
    numeric = [name for name in names if time_kind(table[name]) or looks_numeric(table[name])]
    names = [n for n in names if n in numeric or table[n].nunique() <= table[n].count() / 2]
    return [name for name in names if not (name in numeric and _is_counter(whole[name]))] or names


def _find_fixed(X: pd.DataFrame, inputs: dict[str, Input]) -> dict[str, str | None]:
    """Each column that another fixes among the distinct settings `X`. None is a setting's name."""
    fixed, counts = dict[str, str | None](), X.nunique()
    is_choice = {name: isinstance(each, Choice) for name, each in inputs.items()}
    if len(inputs) > 1 and (labels := [n for n in X if is_choice[n] and counts[n] == len(X)]):
        if len(labels) < len(inputs) and not X.drop(columns=labels).duplicated().any():
            return dict.fromkeys(labels)
        return {name: labels[0] for name in X if name != labels[0]}
    for source in sorted(X, key=lambda name: (-counts[name], not is_choice[name])):
        for name in (n for n in X if n != source and {n, source}.isdisjoint(fixed)):
            is_function = X.groupby(source)[name].nunique().max() == 1
            if not is_function or name in fixed.values():
                continue
            is_repeated = len(X) - counts[source] >= max(_EVIDENCE // 2, counts[source])
            steps = np.sign(X.sort_values(source)[name].diff().dropna())
            is_monotone = abs(steps.sum()) == counts[source] - 1 > _EVIDENCE
            if is_repeated or (is_monotone and not (is_choice[name] or is_choice[source])):
                fixed[name] = source
    return fixed


def _find_sums(X: pd.DataFrame) -> list[Linear]:
    """The linear equations that all the distinct settings of these numeric columns meet."""
    rules, free = [], list[str]()
    Z = (X - X.mean()) / X.std()
    for name in X:
        weights = np.linalg.lstsq(Z[free], Z[name])[0] if free else np.zeros(0)
        if (
            len(X) < len(free) + _EVIDENCE
            or (Z[name] - Z[free].to_numpy() @ weights).std() > _EXACT
        ):
            free.append(name)
            continue
        parts = {
            n: -w * X[name].std() / X[n].std() for n, w in zip(free, weights) if abs(w) > _EXACT
        }
        parts = {
            n: round(c) if abs(c - round(c)) < _EXACT * abs(c) else c for n, c in parts.items()
        }
        parts[name] = 1
        sums = X[list(parts)] @ pd.Series(parts)
        # Of the totals that rounding leaves open, the plainest is the one that was meant.
        totals = (float(f"{sums.median():.{digits}g}") for digits in range(1, 18))
        total = next(t for t in (0.0, *totals) if sums.min() - 1e-9 <= t <= sums.max() + 1e-9)
        rules.append(Linear(parts, total, total))
    return rules


def _spans_decades(x: pd.Series) -> bool:
    if not 0 < _DECADES * x.min() <= x.max():
        return False
    shares = np.linspace(0, 1, x.nunique())
    gaps = [
        np.abs((t - t[0]) / np.ptp(t) - shares).mean() for t in (np.unique(x), np.log(np.unique(x)))
    ]
    return bool(gaps[1] < gaps[0])


def _in_words(rule: Linear) -> str:
    terms = (name if c == 1 else f"{shown(c)} × {name}" for name, c in rule.coefficients.items())
    return f"In every row, {' + '.join(terms)} = {shown(rule.low)}, so the answer keeps that."


def infer(table: pd.DataFrame) -> Inference:
    """From a table whose columns are all meant as inputs."""
    inputs = {str(name): infer_input(TABLE, column, guess=True) for name, column in table.items()}
    X = pd.DataFrame({name: each.read(TABLE, table[name]) for name, each in inputs.items()})
    settings, said = X.drop_duplicates(), []
    sources = _find_fixed(settings, inputs)
    fixed = {name: (source, inputs.pop(name)) for name, source in sources.items()}
    for name, source in sources.items():
        cause = f"{source} fixes {name}" if source else f"{name} names each setting"
        said.append(f"In every row, {cause}, so it is no input of its own.")
        each, is_listed = (
            inputs.get(source or ""),
            source and 2 * X[source].nunique() <= len(settings),
        )
        if source and isinstance(each, Real) and is_listed and not each.time:
            inputs[source] = Ordered(X[source].unique())
    varying = [
        n for n, e in inputs.items() if isinstance(e, Real) and not e.time and e.low < e.high
    ]
    rules = _find_sums(settings[varying])
    tied = {name for rule in rules for name in rule.coefficients}
    for name, each in inputs.items():
        if (
            not isinstance(each, Choice)
            and name not in tied
            and not each.time
            and _spans_decades(X[name])
        ):
            inputs[name] = replace(each, log=True)
            said.append(f"{name} spans several decades, so it is on a log scale.")
    is_library = None in sources.values()
    said += [*map(_in_words, rules), *["The answer is one of those settings."] * is_library]
    return Inference(Space(inputs, rules), X, fixed, is_library, said)
