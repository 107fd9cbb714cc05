"""Dates and durations as seconds. Only the forms that are listed here are read.

pandas and dateutil guess at the rest: they drop a decimal comma, and turn the sign of UTC+2.
"""

import datetime
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from botorch_hetgp.tables.cells import Unreadable, is_missing
from botorch_hetgp.tables.numbers import parse_number

_KINDS = dict.fromkeys(("datetime64", "datetime", "date"), "date")
_KINDS |= dict.fromkeys(("timedelta64", "timedelta"), "duration")

_MONTHS = "january february march april may june july august september october november december"
_DAYS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)[ .-]+(?P<month>[a-z]{3,9})[ .,-]+(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_CLOCK = r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]m))"
_OFFSET = r"(?:utc|gmt)? ?(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?"
_TIME = re.compile(rf"(?:(?:t|,? +){_CLOCK} ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|{_OFFSET})?)?")

# A year of two digits from this one on is of the last century, as POSIX has it.
_PIVOT = 69

_UNITS = {
    name: seconds
    for names, seconds in [
        ("w week weeks", 604_800),
        ("d day days", 86_400),
        ("h hr hrs hour hours", 3600),
        ("m min mins minute minutes", 60),
        ("s sec secs second seconds", 1),
        ("ms millisecond milliseconds", 1e-3),
        ("us µs microsecond microseconds", 1e-6),
        ("ns nanosecond nanoseconds", 1e-9),
    ]
    for name in names.split()
}
_AMOUNT = r"((?:\d+(?:[.,]\d+)?|\.\d+)(?:e[+-]?\d+)?) ?([a-zµ]+),? ?"
_DURATION = re.compile(rf"(-?)((?:{_AMOUNT})*)(?:(\+?)(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?))?")

# ISO 8601, but for its months and years, which have no fixed length.
_ISO_DURATION = re.compile(r"p((?:[\d.,]+[wd])*)(?:t((?:[\d.,]+[hms])+))?")


def time_kind(column: pd.Series) -> str | None:
    """`"date"` or `"duration"` if the column holds those."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return _KINDS.get(pd.api.types.infer_dtype(column.astype(object) if is_categorical else column))


def zone_of(moment: Any) -> str | None:
    """The name of a date's time zone, or else its offset from UTC, if it has one."""
    if (zone := getattr(moment, "tzinfo", None)) is None:
        return None
    offset = moment.strftime("%z")
    return (
        getattr(zone, "key", None) or getattr(zone, "zone", None) or f"{offset[:3]}:{offset[3:5]}"
    )


def as_zone(name: str) -> str:
    """A zone as pandas reads it. UTC+2 is two hours ahead of UTC."""
    if found := re.fullmatch(_OFFSET, name.lower()):
        return f"{found['sign']}{int(found['hours']):02}:{found['minutes'] or '00'}"
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError):
        raise ValueError(
            f"zone is {name!r}. Pass one such as 'Europe/Paris' or '+02:00'."
        ) from None
    return name


def to_seconds(times: np.ndarray) -> np.ndarray:
    """NumPy's dates since 1970, or its durations."""
    # Whole seconds and the rest are converted apart, so that no resolution rounds differently.
    whole = times.astype(f"{times.dtype.kind}8[s]")
    return whole.astype(np.int64) + (times - whole) / np.timedelta64(1, "s")


def from_seconds(seconds: np.ndarray, time: str) -> np.ndarray:
    """Dates or durations, to the microsecond."""
    return (seconds * 1e6).round().astype(np.int64).astype("M8[us]" if time == "date" else "m8[us]")


def _day_in(text: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.match(text) for pattern in _DAYS)), None)


def _moment(day: dict[str, Any], rest: str, day_first: bool) -> pd.Timestamp:
    """From the groups of one of `_DAYS` and the text after them. It raises if there is no such."""
    if (time := _TIME.fullmatch(rest)) is None:
        raise ValueError(rest)
    if "first" in day:
        order = ("day", "month") if day_first else ("month", "day")
        day = day | dict(zip(order, (day["first"], day["second"])))
    year, month, hour = int(day["year"]), day["month"], int(time["hour"] or 0)
    if len(day["year"]) == 2:
        year += 1900 if year >= _PIVOT else 2000
    if month.isalpha():
        month = 1 + [name.startswith(month) for name in _MONTHS.split()].index(True)
    if time["half"]:
        hour = range(1, 13).index(hour) + 1  # It raises for 13 pm.
        hour = hour % 12 + (12 if time["half"] == "pm" else 0)
    second = float((time["second"] or "0").replace(",", "."))
    start = datetime.datetime(
        year, int(month), int(day["day"]), hour, int(time["minute"] or 0), int(second)
    )
    moment = pd.Timestamp(start) + pd.Timedelta(microseconds=round(second % 1 * 1e6))
    return (
        moment.tz_localize(as_zone(time["zone"]) if time["sign"] else "UTC")
        if time["zone"]
        else moment
    )


def _date(cell: Any, day_first: set[bool], zone: str | None) -> float | Unreadable:
    text, remedy, found = " ".join(str(cell).split()), "Write it as 2024-01-31 17:00.", set[Any]()
    if isinstance(cell, datetime.date | np.datetime64):
        found = {pd.Timestamp(cell)}
    elif day := _day_in(text.lower()):
        for order in day_first or (True, False):
            with suppress(ValueError):
                found.add(_moment(day.groupdict(), text.lower()[day.end() :], order))
    elif isinstance(cell, str):
        with suppress(ValueError):
            found = {pd.Timestamp(datetime.datetime.fromisoformat(text))}
    if len(found) != 1:
        fault = "may start with the day or the month" if found else "is not a date"
        return Unreadable(cell, f"{text!r}, which {fault},", remedy)
    if (moment := found.pop()).tzinfo is None and pd.isna(
        moment := moment.tz_localize(zone or "UTC", "NaT", "NaT")
    ):
        fault = f"{text!r}, which the clocks of {zone} skip or show twice,"
        return Unreadable(cell, fault, "Add its offset, as in 2024-10-27 02:30+02:00.")
    return float(to_seconds(np.array(moment.to_datetime64())))


def parse_dates(cells: Sequence[Any], zone: str | None) -> list[float | Unreadable]:
    """A date without a zone is in `zone`, or else in UTC.

    Whether the day or the month comes first must follow from the cells, or from their dots.
    """
    days = [day for cell in cells if (day := _DAYS[1].match(str(cell).strip()))]
    pairs = [(int(day["first"]), int(day["second"])) for day in days]
    day_first = {first > second for first, second in pairs if max(first, second) > 12}
    day_first = day_first or {True for day in days if day["mark"] == "."}
    return [math.nan if is_missing(cell) else _date(cell, day_first, zone) for cell in cells]


def parse_duration(cell: Any, marks: Sequence[str] = ".") -> float | Unreadable:
    """A bare number has no unit, and 2:30 could be hours or minutes. `marks` are as for numbers."""
    if is_missing(cell):
        return math.nan
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return float(to_seconds(np.array(pd.Timedelta(cell).to_timedelta64())))
    text = " ".join(str(cell).lower().split())
    if iso := _ISO_DURATION.fullmatch(text):
        text = iso[1] + (iso[2] or "")
    if (found := _DURATION.fullmatch(text)) and text.strip("-"):
        minus, amounts, *_, plus, hours, minutes, seconds = found.groups("0")
        terms = [
            (parse_number(n, set(), {*marks}), unit) for n, unit in re.findall(_AMOUNT, amounts)
        ]
        sizes = [
            n * _UNITS[unit]
            for n, unit in terms
            if unit in _UNITS and not isinstance(n, Unreadable)
        ]
        if len(sizes) == len(terms):
            clock = 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))
            # pandas and Python write an hour before zero as -1 day and 23 hours.
            is_later = minus and (plus == "+" or amounts.rstrip().endswith(","))
            return clock - sum(sizes) if is_later else (-1 if minus else 1) * (sum(sizes) + clock)
    remedy = "Write it as 2:30:00, or as 150 min."
    return Unreadable(cell, f"{str(cell)!r}, which is not clearly a duration,", remedy)
