"""A CSV file or a workbook as a table, whose index is the file's own row numbers."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from botorch_hetgp.alerts import warn
from botorch_hetgp.remedies import either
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


class Layout(NamedTuple):
    """Where a file keeps its runs. `Campaign.tell` says what the fields mean."""

    worksheet: str | None = None
    skip_rows: int = 0
    missing: Sequence[str] | str = ()


#: As a `worksheet`, it stands for all. No worksheet can have this name.
ALL_WORKSHEETS = "*"


def is_path(given: Any) -> bool:
    """Whether it names a file."""
    return isinstance(given, str | os.PathLike)


def is_file(given: Any, layout: Layout) -> bool:
    """`is_path`. A `layout` means nothing for a table that has been read already."""
    if not is_path(given) and any(layout):
        raise ValueError("worksheet, skip_rows and missing are for a file. Pass its path instead.")
    return is_path(given)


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
        options = either(
            "worksheet=NAME, or worksheet='*'", "--worksheet NAME, or --all-worksheets"
        )
        remedy = f"Pass {options}." if shown else "Unhide the one that you mean."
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


def _named(path: Path, sources: list[Source], kinds: Mapping[str, Kind], name: str) -> list[Source]:
    """The worksheet of that name, or all visible ones whose headers have a result."""
    if any(source.separator for source in sources):
        raise ValueError(f"{path} is text, and has no worksheets. Leave that option out.")
    names = [source.name for source in sources]
    if name != ALL_WORKSHEETS:
        if not (found := cells.matches(name, names)):
            raise ValueError(f"{path} has no worksheet {name!r}. Choose among {names}.")
        return [sources[found[0]]]
    results = {cells.folded(n): kind for n, kind in kinds.items() if kind == "result"}
    kept = [each for each in sources if not each.is_hidden and _header(each, results).names]
    if kept and (rest := [repr(n) for n in names if n not in (each.name for each in kept)]):
        warn(
            f"{path} has no visible results on {cells.listing('worksheet', rest)}, so that is "
            "skipped."
        )
    return kept or sources[:1]


def read_table(
    path: str | os.PathLike[str],
    kinds: Mapping[str, Kind],
    *,
    raw: bool = False,
    layout: Layout | None = None,
) -> pd.DataFrame:
    """The cells of a file. The header is the row with most of the names in `kinds`.

    Columns that have no kind are read as notes, unless all are to stay `raw`.
    """
    path, layout = Path(path), layout or Layout()
    levels = [str(level) for kind in kinds.values() if not isinstance(kind, str) for level in kind]
    sources = sources_of(path, [*kinds, *levels])
    if layout.worksheet is None:
        return _table(path, sources, kinds, raw, layout)
    named = _named(path, sources, kinds, str(layout.worksheet))
    tables = {
        each.name: _table(path, [each._replace(is_hidden=False)], kinds, raw, layout)
        for each in named
    }
    if len(tables) == 1:
        return tables[named[0].name]
    spelling = dict[str, str]()  # Each worksheet may spell a column in its own way.
    parts = [
        table.rename(
            columns=lambda label: spelling.setdefault(cells.folded(label), label)
        ).set_axis([f"{row} of {name!r}" for row in table.index])
        for name, table in tables.items()
    ]
    if any(part.columns.has_duplicates for part in parts):
        raise ValueError(f"A worksheet of {path} repeats a column. Keep only one of them.")
    joined = pd.concat(parts).astype(object)
    joined.attrs = parts[0].attrs
    return joined


def _table(
    path: Path, sources: list[Source], kinds: Mapping[str, Kind], raw: bool, layout: Layout
) -> pd.DataFrame:
    (source, place), names = _chosen(path, sources, kinds), list(kinds)
    is_text, skipped = source.separator is not None, layout.skip_rows
    header, *rows = ([_cleaned(cell, is_text) for cell in row] for row in source.rows[place:])
    words = [layout.missing] if isinstance(layout.missing, str) else layout.missing
    if missing := {cells.folded(word) for word in words}:
        rows = [[None if cells.folded(cell) in missing else cell for cell in row] for row in rows]
    numbered = enumerate(rows[skipped:], place + 2 + skipped)
    body = {k: row for k, row in numbered if _filled(row) and row != header}
    kept = [header, *body.values()]
    width = max(map(len, kept))
    padded = [row + [None] * (width - len(row)) for row in kept]
    table = pd.DataFrame(padded, [0, *body], dtype=object)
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
