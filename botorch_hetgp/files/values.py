"""Numbers, dates and durations, in the ways that spreadsheets write them."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd
from dateutil import parser

from botorch_hetgp import cells
from botorch_hetgp.files.grids import Doubt, percentage

_NOTHING = {
    word.casefold() for word in (*cells.READ_AS_EMPTY, "#N/A", "<NA>", "NaT", "-", "–", "—")
}

# By the decimal mark. Thousands may be set apart by the other mark, a space or an apostrophe.
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?=[.,]?\d)(\d*|[1-9]\d{{0,2}}([{other} '’\xa0\u202f]\d{{3}})+)"
        rf"(\{mark}\d*)?(e[+-]?\d+)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}

# The true minus sign, and the full-width characters of East Asian keyboards.
_PLAIN = {ord("−"): "-"} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}

_ISO_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?(?!\d)")
_LOCAL_DATE = re.compile(r"\d\d?([-/.]) ?\d\d?\1 ?\d{2,4}(?!\d)")
_NAMED_MONTH = re.compile(
    r"\d\d?[ .-]+[a-z]{3,9}[ .,-]+\d{2,4}|[a-z]{3,9} \d\d?,? \d{4}", re.IGNORECASE
)
_CLOCK = re.compile(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")


def is_nothing(cell: Any) -> bool:
    """Whether it is one of the usual words for a missing value."""
    return cell is None or (isinstance(cell, str) and cell.strip().casefold() in _NOTHING)


def _readings(cell: Any) -> dict[str, int | float]:
    """The number that a text is, by each decimal mark with which it is one."""
    if not isinstance(cell, str):
        return {}
    text, found = cell.strip().lstrip("'").translate(_PLAIN), {}
    for mark, pattern in _NUMBERS.items():
        if pattern.fullmatch(text):
            plain = re.sub(rf"[^\de+\-{mark}]", "", text.lower()).replace(",", ".")
            found[mark] = int(plain) if re.fullmatch(r"[+-]?\d{1,30}", plain) else float(plain)
    return found


def decimal_marks(column: Iterable[Any]) -> set[str]:
    """The marks that some cell can only be read by."""
    return {mark for each in map(_readings, column) if len(each) == 1 for mark in each}


def looks_numeric(column: list[Any]) -> bool:
    """Whether most of its distinct cells are numbers."""
    given = {cell for cell in column if not is_nothing(cell) and not isinstance(cell, bool)}
    count = sum(isinstance(cell, int | float) or bool(_readings(cell)) for cell in given)
    return count > len(given) / 2


def numbers(column: list[Any], likely: set[str]) -> list[Any]:
    """A cell such as 1,234 goes by its column, or else is a fraction if its mark is `likely`."""
    proven = decimal_marks(column)

    def number(cell: Any) -> Any:
        if is_nothing(cell):
            return None
        if isinstance(cell, Doubt | int | float):
            return cell
        if not (found := _readings(cell)):
            if str(cell).strip().endswith("%"):
                return percentage(cell)
            remedy = (
                "Write a plain number there; for a run that failed, give the reason under 'error'."
            )
            return Doubt(cell, f"{str(cell)!r}, which is not a number,", remedy)
        if len(set(found.values())) == 1:
            return found.popitem()[1]
        marks = proven or likely & set(cell)
        if len(marks) == 1 and (proven or len(likely) == 1):
            return found[min(marks)]
        fault = f"{cell!r}, which could be {found['.']} or {found[',']},"
        return Doubt(cell, fault, "Save the file as xlsx, or write a further decimal such as a 0.")

    return [number(cell) for cell in column]


def _parsed(text: str, **order: bool) -> Any:
    try:
        return parser.parse(text, **order)
    except (ValueError, OverflowError):
        return None


def dates(column: list[Any]) -> list[Any]:
    """Whether the day or the month comes first must follow from the column, or from its dots."""
    local = [
        cell.strip() for cell in column if isinstance(cell, str) and _LOCAL_DATE.match(cell.strip())
    ]
    pairs = [[int(part) for part in re.findall(r"\d+", text)[:2]] for text in local]
    day_first = {first > second for first, second in pairs if max(first, second) > 12}
    day_first = day_first or {True for text in local if "." in text[:3]}

    def date(cell: Any) -> Any:
        if is_nothing(cell) or isinstance(cell, Doubt):
            return None if is_nothing(cell) else cell
        text, remedy = str(cell).strip(), "Write it as 2024-01-31 17:00."
        found = set[Any]()
        if _ISO_DATE.match(text) or _NAMED_MONTH.match(text):
            found = {_parsed(text)}
        elif _LOCAL_DATE.match(text):
            found = {_parsed(text, dayfirst=first) for first in day_first or (True, False)}
        if len(found) > 1:
            return Doubt(cell, f"{text!r}, which may start with the day or the month,", remedy)
        moment = found.pop() if found else None
        return (
            moment.isoformat() if moment else Doubt(cell, f"{text!r}, which is not a date,", remedy)
        )

    return [date(cell) for cell in column]


def duration(cell: Any) -> Any:
    """A bare number has no unit, and 2:30 could be hours or minutes."""
    if is_nothing(cell) or isinstance(cell, Doubt | datetime.timedelta):
        return None if is_nothing(cell) else cell
    text = str(cell).strip()
    if clock := _CLOCK.fullmatch(text):
        hours, minutes, seconds = (float(part.replace(",", ".")) for part in clock.groups())
        return pd.Timedelta(hours=hours, minutes=minutes, seconds=seconds)
    worded = re.search(r"(?<![\d.])e|[a-df-z]", text, re.IGNORECASE) and "," not in text.replace(
        ", ", ""
    )
    if (
        worded
        and not re.search("[ap]m$", text.lower())
        and pd.notna(span := pd.to_timedelta(text, errors="coerce"))
    ):
        return span
    return Doubt(
        cell, f"{text!r}, which is not clearly a duration,", "Write it as 2:30:00, or as 150 min."
    )
