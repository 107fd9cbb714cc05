"""Read one column as numbers, times, levels or notes, whether it came from a file or not."""

import datetime
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from botorch_hetgp.remedies import either
from botorch_hetgp.tables import times
from botorch_hetgp.tables.cells import (
    READ_AS_EMPTY,
    Level,
    Unreadable,
    as_float,
    folded,
    is_missing,
    listing,
    matches,
    nearest,
    refuse,
    refuse_unreadable,
)
from botorch_hetgp.tables.numbers import parse_number, parse_numbers

# A spreadsheet saves nine or ten digits, so a number is a level within this share.
_SAME_LEVEL = 1e-8

#: How spreadsheets write a truth value in other languages.
TRUTHS = dict.fromkeys(("wahr", "vrai", "verdadero", "vero", "waar", "1"), True)
TRUTHS |= dict.fromkeys(("falsch", "faux", "falso", "onwaar", "0"), False)


def read_numbers(
    table: str, column: pd.Series, time: str | None = None, zone: str | None = None
) -> np.ndarray:
    """Floats, with NaN for an empty cell. Dates become seconds since 1970, and durations seconds.

    With a `time`, text is read as that kind of time too. A date without a zone is in `zone`, or
    else in UTC.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan, copy=True)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "mM" and zone is None:
        return times.to_seconds(column.to_numpy())
    cells, time = column.tolist(), times.time_kind(column) or time
    refuse_unreadable(table, column, cells)
    if time == "date":
        read = times.parse_dates(cells, zone)
    elif time == "duration":
        read = [
            times.parse_duration(cell, column.attrs.get("decimal_marks", ".")) for cell in cells
        ]
    else:
        read = parse_numbers(column)
    refuse_unreadable(table, column, read)
    return np.array(read, float)


def check_filled(table: str, column: pd.Series, values: np.ndarray, hint: str = "") -> np.ndarray:
    """The `values` that were read from a column, if all are finite."""
    for faulty, fault in [
        (np.isnan(values), "an empty cell (NaN)"),
        (np.isinf(values), "infinity"),
    ]:
        if faulty.any():
            refuse(table, column, faulty, fault, f"Fill in a value, or drop the row.{hint}")
    return values


def as_note(cell: Any) -> Any:
    """A cell as it shows, without a time of midnight."""
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return cell.value if isinstance(cell, Unreadable) else cell


def read_notes(column: pd.Series) -> list[Any]:
    """The cells of a file's column that has no declared kind.

    They are numbers if all are and nothing is lost by that, as it would be of 007, or of 3.10
    beside 3.1.
    """
    notes = [*map(as_note, column)]
    given = {cell for cell in notes if not is_missing(cell)}
    read = [None if is_missing(cell) else cell for cell in parse_numbers(column)]
    padded = any(re.match(r"\s*(0\d|\+)", str(cell)) for cell in given)
    if not given or padded or any(isinstance(cell, Unreadable) for cell in read):
        return notes
    return read if len({*read} - {None}) == len(given) else notes


def _level_places(cell: Any, levels: Sequence[Level]) -> list[int]:
    """Of the levels that a cell could be, as it stands or as a spreadsheet may have saved it."""
    if isinstance(cell, Unreadable):
        return matches(f"{100 * as_float(cell.value):.10g}%", levels)
    if found := matches(cell, levels) or matches(as_note(cell), levels):
        return found
    if any(isinstance(level, bool) for level in levels) and folded(cell) in TRUTHS:
        return matches(TRUTHS[folded(cell)], levels)
    number = as_float(parse_number(cell, {","}, set()) if "," in str(cell) else cell)
    fractions = {
        k: level for k, level in enumerate(levels) if isinstance(level, float) and level % 1
    }
    near = [k for k, level in fractions.items() if math.isclose(number, level, rel_tol=_SAME_LEVEL)]
    return [] if math.isnan(number) else matches(number, levels) or near


def read_levels(table: str, column: pd.Series, levels: Sequence[Level]) -> np.ndarray:
    """The index of each cell among `levels`."""
    codes, seen = pd.factorize(column.astype(object))
    places = np.full(len(seen) + 1, np.nan)  # An empty cell has the code -1.
    for code, cell in enumerate(seen.tolist()):
        found = _level_places(cell, levels)
        if len(found) == 1:
            places[code] = found[0]
        elif found:
            remedy = f"Write it exactly as {' or '.join(repr(levels[k]) for k in found)}."
            if not isinstance(cell, str):
                remedy += " If the file has it so, pass dtype=str to read_csv."
            refuse(table, column, codes == code, f"the ambiguous level {cell!r}", remedy)
        elif isinstance(cell, Unreadable):
            refuse(table, column, codes == code, cell.fault, cell.remedy)
        elif not is_missing(cell):
            remedy = (
                f"The nearest known level is {nearest(cell, levels)!r}. Correct the cell, or add "
                f"it to the {listing('level', [repr(level) for level in levels])}"
                f"{either('', ' in the study file, and run `hetgp change` on it')}."
            )
            refuse(table, column, codes == code, f"the unknown level {cell!r}", remedy)
    lost = [level for level in levels if level in READ_AS_EMPTY]
    hint = f" read_csv takes {lost[0]!r} for empty unless keep_default_na=False." if lost else ""
    return check_filled(table, column, places[codes], hint)
