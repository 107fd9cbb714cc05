"""A CSV file or a workbook as a table, whose index is the file's own row numbers."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from botorch_hetgp.tables import cells
from botorch_hetgp.tables.cells import Unreadable
from botorch_hetgp.tables.columns import as_note, read_notes
from botorch_hetgp.tables.numbers import with_decimal_marks
from botorch_hetgp.tables.sources import Source, sources_of

#: What a column holds: "result" for a number that belongs to one row alone, "reason" for free text,
#: its levels, or else "value".
Kind = str | Sequence[cells.Level]

# The header is sought among this many rows that are not empty.
_TOP_ROWS = 50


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


def _header(source: Source, names: set[str]) -> tuple[tuple[int, int], int]:
    """How well the best row serves as the header, and its place."""
    top = [k for k, row in enumerate(source.rows) if _filled(row)][:_TOP_ROWS]
    found = {k: _filled(source.rows[k]) for k in top}
    scores = {k: (len(names & {*map(cells.folded, row)}), len(row)) for k, row in found.items()}
    best = max(top, key=scores.__getitem__, default=0)
    return scores.get(best, (0, 0)), best


def _chosen(path: Path, sources: list[Source], kinds: Mapping[str, Kind]) -> tuple[Source, int]:
    names = {cells.folded(name) for name in kinds}
    found = sorted(
        ((*_header(source, names), source) for source in sources),
        key=lambda each: each[0],
        reverse=True,
    )
    if not found or not found[0][0][1]:
        raise ValueError(
            next(
                (source.fault for source in sources if source.fault),
                f"{path} is empty. Save the table in it.",
            )
        )
    (count, _), place, source = found[0]
    if source.fault:
        raise ValueError(source.fault)
    if not count:
        first = [str(cell) for cell in _filled(source.rows[place])]
        raise ValueError(
            f"{path} has no header with {cells.listing('column', [repr(n) for n in kinds])}. The "
            f"nearest to {next(iter(kinds))!r} is {cells.nearest(next(iter(kinds)), first)!r}."
        )
    rivals = [
        g.name for score, k, g in found if score[0] == count and any(map(_filled, g.rows[k + 1 :]))
    ]
    if source.separator is None and len(rivals) > 1:
        raise ValueError(
            f"{path} has runs on the {cells.listing('worksheet', [repr(n) for n in rivals])}. Save "
            "each as a file of its own."
        )
    return source, place


def _check_width(
    path: Path, source: Source, header: list[Any], body: dict[int, list[Any]], free: list[int]
) -> None:
    """An unquoted decimal comma shifts the rest of its row. `free` columns may hold text."""
    for number, row in body.items() if source.separator else ():
        spilled = source.separator == "," and any(
            str(row[k]).isdigit() for k in free if k < len(row)
        )
        if len(row) > len(header) and (_filled(row[len(header) :]) or spilled):
            raise ValueError(
                f"{path} has {len(row)} cells in row {number}, but {len(header)} in its header. If "
                f"a number or a note there has {source.separator!r}, put it in quotation marks."
            )


def read_table(
    path: str | os.PathLike[str], kinds: Mapping[str, Kind], *, raw: bool = False
) -> pd.DataFrame:
    """The cells of a file. The header is the row with most of the names in `kinds`.

    Columns that have no kind are read as notes, unless all are to stay `raw`.
    """
    path, names = Path(path), list(kinds)
    levels = [str(level) for kind in kinds.values() if not isinstance(kind, str) for level in kind]
    source, place = _chosen(path, sources_of(path, [*names, *levels]), kinds)
    is_text = source.separator is not None
    header, *rows = ([_cleaned(cell, is_text) for cell in row] for row in source.rows[place:])
    body = {k: row for k, row in enumerate(rows, place + 2) if _filled(row) and row != header}
    table = pd.DataFrame([header, *body.values()], [0, *body], dtype=object)
    labels = [
        f"Unnamed: {k}" if n is None else str(as_note(n)) for k, n in enumerate(table.iloc[0])
    ]
    declared = [
        kinds[names[found[0]]] if (found := cells.matches(n, names)) else None for n in labels
    ]
    _check_width(
        path,
        source,
        header,
        body,
        [k for k, kind in enumerate(declared) if kind in (None, "reason")],
    )
    table = table.iloc[1:].set_axis(labels, axis=1)
    table.attrs = {"path": str(path), "decimal_marks": ["," if source.separator == ";" else "."]}
    table = with_decimal_marks(table, [n for n in names if kinds[n] in ("value", "result")])
    for row, k in source.merged:
        if row + 1 in body and declared[k] == "result":
            merged = Unreadable(None, "a merged cell", "Give each run a row of its own.")
            table.iloc[table.index.get_loc(row + 1), k] = merged
    for k, kind in enumerate(declared):
        if kind in (None, "reason") and not raw:
            table.isetitem(k, pd.Series(read_notes(table.iloc[:, k]), table.index, dtype=object))
    return table.loc[
        :, table.notna().any().to_numpy() | [not n.startswith("Unnamed: ") for n in labels]
    ]
