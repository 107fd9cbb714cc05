"""Read one column of a table as numbers, or name the cells that cannot be read."""

import difflib
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

Level = str | int | float | bool

# A message names this many faulty rows, which keeps it to a line or two.
_LISTED = 8

_TIMES = {
    "datetime64": "date",
    "datetime": "date",
    "date": "date",
    "timedelta64": "duration",
    "timedelta": "duration",
}

#: Text that a spreadsheet would take for a formula, after any apostrophes that guard it.
FORMULA = re.compile(r"'*[=+\-@\t\r]")

# A spreadsheet saves nine or ten digits, so a number is a level within this share.
_SAME_LEVEL = 1e-8

# Words that `read_csv` takes for an empty cell, and that are also plausible as levels.
READ_AS_EMPTY = ("None", "NA", "N/A", "n/a", "null", "NULL", "NaN", "nan")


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
    raise ValueError(f"{table} has {fault} in {place}{rows}. {remedy}")


def folded(value: Any) -> str:
    """A name or a level without what a spreadsheet may change, such as case or 16 for 16.0."""
    text = unicodedata.normalize("NFC", str(value)).lstrip("\ufeff").strip().casefold()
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


def _plain(column: pd.Series) -> pd.Series:
    return column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column


def is_empty(column: pd.Series) -> np.ndarray:
    """Which cells are missing or blank."""
    empty = column.isna().to_numpy(bool)
    if column.dtype.kind in "OU":
        empty = empty | np.array([isinstance(v, str) and not v.strip() for v in column], bool)
    return empty


def time_kind(column: pd.Series) -> str | None:
    """`"date"` or `"duration"` if the column holds those."""
    return _TIMES.get(pd.api.types.infer_dtype(_plain(column)))


def zone_of(moment: Any) -> str | None:
    """The name of a date's time zone, or else its offset from UTC, if it has one."""
    if (zone := getattr(moment, "tzinfo", None)) is None:
        return None
    offset = moment.strftime("%z")
    return (
        getattr(zone, "key", None) or getattr(zone, "zone", None) or f"{offset[:3]}:{offset[3:5]}"
    )


def _in_zone(cell: Any, zone: str) -> Any:
    date = pd.to_datetime(cell, errors="coerce", format="ISO8601")
    return date if pd.isna(date) or date.tzinfo else date.tz_localize(zone, "NaT", "NaT")


def _seconds(column: pd.Series, time: str, zone: str | None) -> np.ndarray:
    if time == "date":
        column = column if zone is None else column.map(lambda cell: _in_zone(cell, zone))
        dates = pd.to_datetime(column, utc=True, errors="coerce", format="ISO8601")
        values = dates.dt.tz_localize(None).to_numpy()
    else:
        values = pd.to_timedelta(column, errors="coerce").to_numpy()
    # Whole seconds and the rest are converted apart, so that no resolution rounds differently.
    whole = values.astype(f"{values.dtype.kind}8[s]")
    return whole.astype(np.int64) + (values - whole) / np.timedelta64(1, "s")


def from_seconds(seconds: np.ndarray, time: str) -> np.ndarray:
    """Dates or durations, to the microsecond."""
    return (seconds * 1e6).round().astype(np.int64).astype("M8[us]" if time == "date" else "m8[us]")


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan


def read_numbers(
    table: str, column: pd.Series, time: str | None = None, zone: str | None = None
) -> np.ndarray:
    """Floats, with NaN for an empty cell. Dates become seconds since 1970, and durations seconds.

    With a `time`, text is read as that kind of time too. A date without a zone is in `zone`, or
    else in UTC.
    """
    column = _plain(column)
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan, copy=True)
    if time := time_kind(column) or time:
        values = _seconds(column, time, zone)
        remedy = "Write it as " + ("2024-01-31 17:00." if time == "date" else "1 days 02:30:00.")
    else:
        values = np.array([_number(cell) for cell in column], float)
        remedy = (
            "Write each as a plain number with a decimal point; read_csv takes decimal=',' for "
            "commas. If the column holds categories, make it a Choice of a Space."
        )
    if (unread := np.isnan(values) & ~is_empty(column)).any():
        fault = f"{column[unread].iloc[0]!r}, which is not a {time or 'number'},"
        refuse(table, column, unread, fault, remedy)
    return values


def check_filled(table: str, column: pd.Series, values: np.ndarray, hint: str = "") -> np.ndarray:
    """The `values` that were read from a column, if all are finite."""
    for faulty, fault in [
        (np.isnan(values), "an empty cell (NaN)"),
        (np.isinf(values), "infinity"),
    ]:
        if faulty.any():
            refuse(table, column, faulty, fault, f"Fill in a value, or drop the row.{hint}")
    return values


def _rounded_levels(cell: Any, levels: Sequence[Level]) -> list[int]:
    fractions = [
        (k, level) for k, level in enumerate(levels) if isinstance(level, float) and level % 1
    ]
    return [k for k, level in fractions if math.isclose(_number(cell), level, rel_tol=_SAME_LEVEL)]


def read_levels(table: str, column: pd.Series, levels: Sequence[Level]) -> np.ndarray:
    """The index of each cell among `levels`."""
    codes, seen = pd.factorize(_plain(column).mask(is_empty(column)))
    places = np.full(len(seen) + 1, np.nan)  # An empty cell has the code -1.
    for code, cell in enumerate(seen.tolist()):
        found = matches(cell, levels) or _rounded_levels(cell, levels)
        if not found:
            remedy = (
                f"The nearest known level is {nearest(cell, levels)!r}. Correct the cell, or add "
                f"it to the {listing('level', [repr(level) for level in levels])}."
            )
            refuse(table, column, codes == code, f"the unknown level {cell!r}", remedy)
        if len(found) > 1:
            remedy = f"Write it exactly as {' or '.join(repr(levels[k]) for k in found)}."
            remedy += " If the file has it so, pass dtype=str to read_csv." * (
                not isinstance(cell, str)
            )
            refuse(table, column, codes == code, f"the ambiguous level {cell!r}", remedy)
        places[code] = found[0]
    lost = [level for level in levels if level in READ_AS_EMPTY]
    hint = f" read_csv takes {lost[0]!r} for empty unless keep_default_na=False." if lost else ""
    return check_filled(table, column, places[codes], hint)
