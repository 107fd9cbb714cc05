"""Compare the cells of tables as a person would, and name those that cannot be read."""

import difflib
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

Level = str | int | float | bool

# A message names this many faulty rows, which keeps it to a line or two.
_LISTED = 8

#: Text that a spreadsheet would take for a formula, after any apostrophes that guard it.
FORMULA = re.compile(r"'*[=+\-@\t\r]")

#: Words that `read_csv` takes for an empty cell, and that are also plausible as levels.
READ_AS_EMPTY = ("None", "NA", "N/A", "n/a", "null", "NULL", "NaN", "nan")

_MISSING = {word.casefold() for word in (*READ_AS_EMPTY, "#N/A", "<NA>", "NaT", "", "-", "–", "—")}


@dataclass(frozen=True)
class Unreadable:
    """A cell that cannot be taken at its `value`."""

    value: Any
    fault: str
    remedy: str


def percentage(value: Any) -> Unreadable:
    """A cell that shows a per cent sign."""
    fault = "a percentage, of which 45% could mean 45 or 0.45,"
    return Unreadable(value, fault, "Give it as a plain number, without the sign or the format.")


def listing(noun: str, items: Sequence[Any]) -> str:
    """Items in words, such as `rows 3 and 17`."""
    listed = [str(item) for item in items[:_LISTED]]
    if len(items) == 1:
        return f"{noun} {listed[0]}"
    last = f"{len(items) - _LISTED} more" if len(items) > _LISTED else listed.pop()
    return f"{noun}s {', '.join(listed)} and {last}"


def refuse(table: str, column: pd.Series, faulty: Any, fault: str, remedy: str) -> NoReturn:
    """Raise for the `faulty` cells of a column, which are named by the table's own index."""
    place = "" if column.name is None else f"column {column.name!r}, "
    rows = listing("row", column.index[np.asarray(faulty)])
    raise ValueError(f"{column.attrs.get('path', table)} has {fault} in {place}{rows}. {remedy}")


def refuse_unreadable(table: str, column: pd.Series, read: Sequence[Any]) -> None:
    """Raise if any of the cells that were `read` from a column is `Unreadable`."""
    if first := next((cell for cell in read if isinstance(cell, Unreadable)), None):
        alike = [isinstance(cell, Unreadable) and cell.remedy == first.remedy for cell in read]
        refuse(table, column, alike, first.fault, first.remedy)


def folded(value: Any) -> str:
    """A name or a level without what a spreadsheet may change, such as case or 16 for 16.0."""
    text = unicodedata.normalize("NFC", str(value)).lstrip("\ufeff")
    text = " ".join(text.split()).casefold()  # A no-break space is a space.
    if FORMULA.match(text):
        text = text.lstrip("'")
    if re.fullmatch(r"\d{16,}", text):  # A float would round it.
        return text
    try:
        return f"{float(text):.15g}"
    except ValueError:
        return text


def nearest(value: Any, known: Sequence[Any]) -> Any:
    """The one of `known` that is spelled most like `value`."""
    return max(known, key=lambda k: difflib.SequenceMatcher(None, folded(value), folded(k)).ratio())


def matches(value: Any, known: Sequence[Any]) -> list[int]:
    """The places in `known` of `value`, or else of what differs from it only as `folded` allows."""
    exact = [k for k, each in enumerate(known) if each == value]
    return exact or [k for k, each in enumerate(known) if folded(each) == folded(value)]


def is_empty(column: pd.Series) -> np.ndarray:
    """Which cells are missing or blank."""
    empty = column.isna().to_numpy(bool)
    if column.dtype.kind in "OU":
        empty = empty | np.array([isinstance(v, str) and not v.strip() for v in column], bool)
    return empty


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or has one of the usual words for a missing value."""
    return cell.strip().casefold() in _MISSING if isinstance(cell, str) else pd.isna(cell) is True


def as_float(cell: Any) -> float:
    """A cell that Python can take for a number, or else NaN."""
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan
