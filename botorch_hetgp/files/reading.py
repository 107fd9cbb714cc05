"""A CSV file or a workbook as a table, whose index is the file's own row numbers."""

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from botorch_hetgp import cells
from botorch_hetgp.files import values
from botorch_hetgp.files.grids import Doubt, Grid, grids_of

#: What a column holds: "number", "result", "date", "duration", "reason", or else its levels. A
#: result is a number that belongs to one row alone.
Kind = str | Sequence[cells.Level]

# The header is sought among this many rows that are not empty.
_TOP_ROWS = 50

_TRUTHS = dict.fromkeys(("wahr", "vrai", "verdadero", "vero", "waar", "1"), True) | dict.fromkeys(
    ("falsch", "faux", "falso", "onwaar", "0"), False
)


def is_path(given: Any) -> bool:
    """Whether it names a file."""
    return isinstance(given, str | os.PathLike)


def _cleaned(cell: Any, is_text: bool) -> Any:
    if not isinstance(cell, str):
        return cell
    guarded = is_text and cell.startswith("'") and cells.FORMULA.match(cell)
    return (cell[1:] if guarded else cell) if cell.strip() else None


def _filled(row: list[Any]) -> list[Any]:
    return [cell for cell in row if _cleaned(cell, False) is not None]


def _header(grid: Grid, names: set[str]) -> tuple[tuple[int, int], int]:
    """How well the best row serves as the header, and its place."""
    top = [k for k, row in enumerate(grid.rows) if _filled(row)][:_TOP_ROWS]
    found = {k: _filled(grid.rows[k]) for k in top}
    scores = {k: (len(names & {*map(cells.folded, row)}), len(row)) for k, row in found.items()}
    best = max(top, key=scores.__getitem__, default=0)
    return scores.get(best, (0, 0)), best


def _chosen(path: Path, grids: list[Grid], kinds: Mapping[str, Kind]) -> tuple[Grid, int]:
    names = {cells.folded(name) for name in kinds}
    found = sorted(
        ((*_header(grid, names), grid) for grid in grids), key=lambda each: each[0], reverse=True
    )
    if not found or not found[0][0][1]:
        raise ValueError(
            next(
                (grid.fault for grid in grids if grid.fault),
                f"{path} is empty. Save the table in it.",
            )
        )
    (count, _), place, grid = found[0]
    if grid.fault:
        raise ValueError(grid.fault)
    if not count:
        first = [str(cell) for cell in _filled(grid.rows[place])]
        raise ValueError(
            f"{path} has no header with {cells.listing('column', [repr(n) for n in kinds])}. The "
            f"nearest to {next(iter(kinds))!r} is {cells.nearest(next(iter(kinds)), first)!r}."
        )
    rivals = [
        g.name for score, k, g in found if score[0] == count and any(map(_filled, g.rows[k + 1 :]))
    ]
    if grid.separator is None and len(rivals) > 1:
        raise ValueError(
            f"{path} has runs on the {cells.listing('worksheet', [repr(n) for n in rivals])}. Save "
            "each as a file of its own."
        )
    return grid, place


def _check_width(
    path: Path, grid: Grid, header: list[Any], body: dict[int, list[Any]], free: list[int]
) -> None:
    """An unquoted decimal comma shifts the rest of its row. `free` columns may hold text."""
    for number, row in body.items() if grid.separator else ():
        spilled = grid.separator == "," and any(str(row[k]).isdigit() for k in free if k < len(row))
        if len(row) > len(header) and (_filled(row[len(header) :]) or spilled):
            raise ValueError(
                f"{path} has {len(row)} cells in row {number}, but {len(header)} in its header. If "
                f"a number or a note there contains {grid.separator!r}, put it in quotation marks."
            )


def _level(cell: Any, levels: Sequence[cells.Level]) -> Any:
    if cell is None or isinstance(cell, Doubt):
        shown = cell and isinstance(cell.value, int | float) and f"{100 * cell.value:.10g}%"
        return shown if shown and cells.matches(shown, levels) else cell
    if cells.matches(cell, levels):
        return cell
    if any(isinstance(level, bool) for level in levels):
        return _TRUTHS.get(cells.folded(cell), cell)
    if isinstance(cell, str) and re.fullmatch(
        r"\s*[+-]?\d+,\d+(e[+-]?\d+)?\s*", cell, re.IGNORECASE
    ):
        return cell.replace(",", ".")
    return None if values.is_nothing(cell) else _note(cell)


def _note(cell: Any) -> Any:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return cell.value if isinstance(cell, Doubt) else cell


def _undeclared(column: list[Any], likely: set[str]) -> list[Any]:
    """Numbers if all are, and nothing is lost by that, as it would be of 007 or of 3.1 and 3.10."""
    notes, read = [*map(_note, column)], values.numbers(column, likely)
    given = {cell for cell in notes if not values.is_nothing(cell)}
    padded = any(re.match(r"\s*(0\d|\+)", str(cell)) for cell in given)
    if not given or padded or any(isinstance(cell, Doubt) for cell in read):
        return notes
    return read if len({*read} - {None}) == len(given) else notes


def _converted(column: list[Any], kind: Kind | None, likely: set[str]) -> list[Any]:
    if kind is None:
        return _undeclared(column, likely)
    if not isinstance(kind, str):
        return [_level(cell, kind) for cell in column]
    if kind == "reason":
        return [None if values.is_nothing(cell) else _note(cell) for cell in column]
    if kind == "duration":
        return [*map(values.duration, column)]
    return values.dates(column) if kind == "date" else values.numbers(column, likely)


def read_table(path: str | os.PathLike[str], kinds: Mapping[str, Kind]) -> pd.DataFrame:
    """The header is the row with most of the names in `kinds`."""
    path, names = Path(path), list(kinds)
    levels = [str(level) for kind in kinds.values() if not isinstance(kind, str) for level in kind]
    grid, place = _chosen(path, grids_of(path, [*names, *levels]), kinds)
    is_text = grid.separator is not None
    header, *rows = ([_cleaned(cell, is_text) for cell in row] for row in grid.rows[place:])
    body = {k: row for k, row in enumerate(rows, place + 2) if _filled(row) and row != header}
    width = max(map(len, [header, *body.values()]))
    labels = [
        f"Unnamed: {k}" if n is None else str(_note(n))
        for k, n in enumerate(header + [None] * (width - len(header)))
    ]
    declared = [
        kinds[names[found[0]]] if (found := cells.matches(n, names)) else None for n in labels
    ]
    _check_width(
        path, grid, header, body, [k for k, kind in enumerate(declared) if kind in (None, "reason")]
    )
    columns = [[row[k] if k < len(row) else None for row in body.values()] for k in range(width)]
    numeric = [column for column, kind in zip(columns, declared) if kind in ("number", "result")]
    likely = values.decimal_marks(cell for column in numeric for cell in column)
    likely = likely or values.decimal_marks(cell for column in columns for cell in column)
    likely = likely or {"," if grid.separator == ";" else "."}

    table = []
    for k, (label, kind, column) in enumerate(zip(labels, declared, columns)):
        if label.startswith("Unnamed: ") and not _filled(column):
            continue
        read = _converted(column, kind, likely)
        for j, number in enumerate(body) if kind == "result" and grid.merged else ():
            if (number - 1, k) in grid.merged:
                read[j] = Doubt(read[j], "a merged cell", "Give each run a row of its own.")
        series = pd.Series(read, [*body], dtype=object, name=label)
        if doubts := [cell for cell in read if isinstance(cell, Doubt)]:
            faulty = [isinstance(cell, Doubt) and cell.remedy == doubts[0].remedy for cell in read]
            cells.refuse(str(path), series, faulty, doubts[0].fault, doubts[0].remedy)
        table.append(series)
    return pd.concat(table, axis=1)
