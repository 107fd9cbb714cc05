"""Numbers, in the ways that spreadsheets write them."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from botorch_hetgp.remedies import either
from botorch_hetgp.tables.cells import Unreadable, as_float, is_missing, matches, percentage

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


def _proven_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell can only be read by."""
    texts = {cell for cell in cells if isinstance(cell, str)}
    return {mark for each in map(_readings, texts) if len(each) == 1 for mark in each}


def with_decimal_marks(table: pd.DataFrame, numeric: Sequence[str]) -> pd.DataFrame:
    """The table with a note of the marks that its `numeric` columns show, or else its others."""
    texts = [column for _, column in table.items() if column.dtype.kind == "O"]
    for columns in ([each for each in texts if matches(each.name, numeric)], texts):
        if marks := _proven_marks(cell for column in columns for cell in column.tolist()):
            table = table.copy(deep=False)
            table.attrs = table.attrs | {"decimal_marks": sorted(marks)}
            break
    return table


def looks_numeric(column: pd.Series) -> bool:
    """Whether most of its distinct cells are numbers."""
    given = {
        cell for cell in column.tolist() if not is_missing(cell) and not isinstance(cell, bool)
    }
    count = sum(
        isinstance(cell, int | float | Unreadable) or bool(_readings(cell)) for cell in given
    )
    return count > len(given) / 2


def parse_number(cell: Any, proven: set[str], likely: set[str]) -> int | float | Unreadable:
    """1,234 goes by the `proven` mark, or else is a fraction if its mark is `likely`."""
    if is_missing(cell):
        return math.nan
    if isinstance(cell, Unreadable | int | float):
        return cell
    if not isinstance(cell, str) and not math.isnan(value := as_float(cell)):
        return value
    if not (found := _readings(cell)):
        if str(cell).strip().endswith("%"):
            return percentage(cell)
        remedy = (
            "Write a plain number there. A run that failed has its reason under 'error', and "
            "categories need an input with levels, a Choice. For a word that means no value "
            "yet, or a row of units, pass "
            f"{either('missing or skip_rows', '--missing or --skip-rows')}."
        )
        return Unreadable(cell, f"{str(cell)!r}, which is not a number,", remedy)
    if len(set(found.values())) == 1:
        return found.popitem()[1]
    marks = proven or likely & set(cell)
    if len(marks) == 1 and (proven or len(likely) == 1):
        return found[min(marks)]
    fault = f"{cell!r}, which could be {found['.']} or {found[',']},"
    return Unreadable(cell, fault, "Save the file as xlsx, or write a further decimal such as a 0.")


def parse_numbers(column: pd.Series) -> list[int | float | Unreadable]:
    """Each cell, by the marks that its column proves and that its table makes likely."""
    cells, likely = column.tolist(), set(column.attrs.get("decimal_marks", "."))
    proven = _proven_marks(cells)
    return [parse_number(cell, proven, likely) for cell in cells]
