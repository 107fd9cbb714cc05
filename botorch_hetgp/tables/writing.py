"""Write a table for a spreadsheet."""

import csv
import io
import math
import os
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from botorch_hetgp.remedies import either
from botorch_hetgp.tables import cells

# A spreadsheet keeps this many digits of a number.
_DIGITS = 15

# The least and the most width of a column, in characters.
_WIDTHS = (12, 40)


def check_target(
    path: str | os.PathLike[str], suffixes: tuple[str, ...], overwrite: bool, flag: str = "--out"
) -> Path:
    """Refuse a path that could not be written, or must not be. In a shell, `flag` gives it."""
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path} must end in {' or '.join(suffixes)}. Choose such a name.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Create it, or choose another.")
    if path.exists() and not overwrite:
        raise FileExistsError(
            f"{path} exists already, and may hold results. Choose another name"
            f"{either(', or pass overwrite=True', f' with {flag}, or add --overwrite')}."
        )
    return path


def write_whole(path: Path, content: bytes) -> None:
    """So that a full disk or a crash leaves any older file as it was."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        (draft := Path(folder, path.name)).write_bytes(content)
        draft.replace(path)


def _plain(cell: Any) -> Any:
    if pd.isna(cell) is True:
        return None
    return cell.item() if getattr(cell, "shape", None) == () else cell


def _guarded(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and cells.FORMULA.match(cell) else cell


def _as_csv(rows: list[list[Any]]) -> bytes:
    text = io.StringIO()
    for row in rows:
        # A spreadsheet that splits at semicolons or tabs must not find a formula inside a cell.
        splits = any(isinstance(cell, str) and {*cell} & {*";\t"} for cell in row)
        quoting: Any = csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL
        csv.writer(text, quoting=quoting).writerow(map(_guarded, row))
    return text.getvalue().encode("utf-8-sig", "replace")  # By that mark, Excel knows the encoding.


def _is_beyond_a_workbook(cell: Any) -> bool:
    if isinstance(cell, int):
        return abs(cell) >= 10**_DIGITS
    return getattr(cell, "tzinfo", None) is not None or cell in (math.inf, -math.inf)


def _as_workbook(rows: list[list[Any]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font

    book, content = Workbook(), io.BytesIO()
    sheet = book.active
    sheet.title, sheet.freeze_panes = "runs", "A2"
    for j, row in enumerate(rows, 1):
        for k, value in enumerate(row, 1):
            cell = sheet.cell(j, k)
            if isinstance(value, str) or _is_beyond_a_workbook(value):
                cell.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
                cell.data_type, cell.number_format, cell.quotePrefix = "s", "@", True
            else:
                cell.value = value
    for cell, column in zip(sheet[1], zip(*rows)):
        cell.font, longest = Font(bold=True), max(len(str(value)) for value in column)
        sheet.column_dimensions[cell.column_letter].width = sorted([*_WIDTHS, longest + 2])[1]
    book.save(content)
    return content.getvalue()


_WRITERS = {".csv": _as_csv, ".xlsx": _as_workbook}
SUFFIXES = tuple(_WRITERS)


def sheet_bytes(table: pd.DataFrame, suffix: str) -> bytes:
    """The content of such a file. An index is written only if it has a name."""
    named = any(name is not None and name not in table for name in table.index.names)
    table = table.reset_index() if named else table
    rows = [[*map(_plain, row)] for row in table.astype(object).itertuples(index=False)]
    return _WRITERS[suffix.lower()]([[*map(str, table.columns)], *rows])


def write_sheet(
    table: pd.DataFrame, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a table as CSV or xlsx, by the ending of `path`. `Campaign.tell` reads it back.

    Text stays text in a spreadsheet. In a CSV file, text that would be taken for a formula gets an
    apostrophe in front, which `tell` removes.

    Example:
        >>> write_sheet(campaign.ask(8), "plate.xlsx")

    Args:
        table: A sheet, or any other DataFrame.
        path: The file.
        overwrite: Whether to replace a file that exists. It may hold results.
    """
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"table is a {type(table).__name__}. Pass a DataFrame, as a campaign with a Space "
            "gives."
        )
    path = check_target(path, SUFFIXES, overwrite)
    write_whole(path, sheet_bytes(table, path.suffix))
