"""A CSV file or a workbook as a table, whose index is the file's own row numbers."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from botorch_hetgp.tables import cells
from botorch_hetgp.tables.cells import Unreadable
from botorch_hetgp.tables.columns import as_note, read_notes
from botorch_hetgp.tables.numbers import with_decimal_marks
from botorch_hetgp.tables.sources import Source, sources_of

#: What a column holds: "result" or "id" for a number that belongs to one row alone, "reason" for
#: free text, its levels, or else "value".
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


class _Header(NamedTuple):
    """The row of a source that serves best as its header. Its first three fields rank sources."""

    has_results: bool
    names: int
    width: int
    place: int
    source: Source


def _header(source: Source, kinds: Mapping[str, Kind]) -> _Header:
    """`kinds` has folded names."""
    top = [k for k, row in enumerate(source.rows) if _filled(row)][:_TOP_ROWS]
    found = {k: _filled(source.rows[k]) for k in top}
    scores = {k: (len(kinds.keys() & map(cells.folded, row)), len(row)) for k, row in found.items()}
    place = max(top, key=scores.__getitem__, default=0)
    (names, width), has_results = scores.get(place, (0, 0)), False
    if source.separator is None and names >= min(2, len(kinds)):
        labels = enumerate(map(cells.folded, source.rows[place]))
        columns = [k for k, name in labels if kinds.get(name) in ("result", "reason")]
        below = source.rows[place + 1 :]
        has_results = any(_filled(row[k : k + 1]) for row in below for k in columns)
    return _Header(has_results, names, width, place, source)


def _worksheet(path: Path, headers: list[_Header]) -> _Header:
    """The visible one with runs. `headers` go from best to worst."""
    filled = [h for h in headers if h.names and any(map(_filled, h.source.rows[h.place + 1 :]))]
    rivals = [each for each in filled if each.has_results] or [
        each for each in filled if each.names == filled[0].names
    ]
    shown = [each for each in rivals if not each.source.is_hidden]
    if rivals and len(shown) != 1:
        names = cells.listing("worksheet", [repr(each.source.name) for each in shown or rivals])
        remedy = "Save each as a file of its own." if shown else "Unhide the one that you mean."
        raise ValueError(f"{path} has runs on the {'hidden ' * (not shown)}{names}. {remedy}")
    return (shown or headers)[0]


def _chosen(path: Path, sources: list[Source], kinds: Mapping[str, Kind]) -> tuple[Source, int]:
    folded = {cells.folded(name): kind for name, kind in kinds.items()}
    headers = sorted((_header(each, folded) for each in sources), key=lambda h: h[:3], reverse=True)
    if not headers or not headers[0].width:
        faults = (source.fault for source in sources if source.fault)
        raise ValueError(next(faults, f"{path} is empty. Save the table in it."))
    _, names, _, place, source = headers[0] if sources[0].separator else _worksheet(path, headers)
    if source.fault:
        raise ValueError(source.fault)
    if not names:
        first = [str(cell) for cell in _filled(source.rows[place])]
        raise ValueError(
            f"{path} has no header with {cells.listing('column', [repr(n) for n in kinds])}. The "
            f"nearest to {next(iter(kinds))!r} is {cells.nearest(next(iter(kinds)), first)!r}."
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
    table = with_decimal_marks(table, [n for n in names if kinds[n] in ("value", "result", "id")])
    for row, k in source.merged:
        if row + 1 in body and declared[k] in ("result", "id"):
            merged = Unreadable(None, "a merged cell", "Give each run a row of its own.")
            table.iloc[table.index.get_loc(row + 1), k] = merged
    for k, kind in enumerate(declared):
        if kind in (None, "reason") and not raw:
            table.isetitem(k, pd.Series(read_notes(table.iloc[:, k]), table.index, dtype=object))
    return table.loc[
        :, table.notna().any().to_numpy() | [not n.startswith("Unnamed: ") for n in labels]
    ]
