"""The cells of a file, before anything is made of them."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from botorch_hetgp.tables.cells import Unreadable, percentage

# The most bytes of a file, also once it is unzipped, and the most cells. A library of 100,000
# settings of ten inputs fits.
MOST_BYTES, MOST_CELLS = 64 * 2**20, 2_000_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# What spreadsheets save where they do not save Unicode, with the most common first.
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "mac_roman",
    "cp850",
    "cp932",
    "gbk",
    "cp949",
)

_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")

# A writer that cannot calculate stores 0 for each formula, and asks the reader to calculate.
_TO_CALCULATE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")

# How a workbook stores a control character (ST_Xstring of ECMA-376).
_ESCAPED = re.compile(r"_x(00[01][0-9A-Fa-f])_")

# The namespace of Strict Open XML, and the one name under which openpyxl finds the styles.
_STRICT, _STYLES = b"purl.oclc.org/ooxml/spreadsheetml", "xl/styles.xml"


class Source(NamedTuple):
    """One worksheet, or one way to split a text. `merged` has (row, column) of continued cells."""

    name: str
    rows: list[list[Any]]
    separator: str | None = None
    merged: frozenset[tuple[int, int]] = frozenset()
    fault: str | None = None
    is_hidden: bool = False


class SizeError(ValueError):
    """A file is beyond the limits."""

    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} is too large: a sheet may have {MOST_BYTES // 2**20} MB, also when unzipped, "
            f"and {MOST_CELLS:,} cells. Remove what is not needed, or split it."
        )


def _decoded(path: Path, content: bytes, words: Sequence[str]) -> str:
    encodings = [name for mark, name in _MARKS.items() if content.startswith(mark)][:1]
    if not encodings and (b"\n\0" in content or b"\0\n" in content or b"\0" in content[:2]):
        encodings = ["utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"]
    texts = []
    for encoding in encodings or ("utf-8-sig", *_CODE_PAGES):
        with suppress(UnicodeError):
            texts.append(content.decode(encoding))
        if texts and encoding == "utf-8-sig":
            break
    if not texts or "\0" in texts[0]:
        raise ValueError(f"{path} is neither text nor a workbook. Save it as CSV or xlsx.")
    rare = [unicodedata.normalize("NFC", word) for word in words if not word.isascii()]
    return max(texts, key=lambda text: sum(word in text for word in rare))


def _splits(path: Path, text: str) -> Iterator[Source]:
    for separator in ",;\t|":
        if text.count(separator) + text.count("\n") > MOST_CELLS:
            raise SizeError(path)
        if separator != "," and separator not in text:
            continue
        rows, fault = list[list[Any]](), None
        stream = io.StringIO(text, newline="")
        try:
            rows.extend(csv.reader(stream, delimiter=separator, strict=True, skipinitialspace=True))
        except csv.Error as error:
            fault = (
                f"{path} cannot be read from row {len(rows) + 1} on: {error}. Check its quotation "
                "marks."
            )
        yield Source(path.name, rows, separator, fault=fault)


def _value(placeholders: Sequence[int | None], cell: Any, written: Any) -> Any:
    if written.data_type == "f" and cell.data_type == "n" and cell.value in placeholders:
        remedy = "Open the file in a spreadsheet, recalculate it, and save it again."
        formula = getattr(written.value, "text", written.value)
        return Unreadable(formula, "a formula that was never calculated", remedy)
    if isinstance(cell.value, str):
        return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), cell.value)
    if isinstance(cell.value, int | float) and "%" in re.sub(
        r'"[^"]*"|\\.', "", cell.number_format or ""
    ):
        return percentage(cell.value)
    return cell.value


def _filled_down(rows: list[list[Any]], ranges: Iterable[bytes]) -> frozenset[tuple[int, int]]:
    """Copy each merged cell into the rows that it spans."""
    from openpyxl.utils import range_boundaries

    merged = set[tuple[int, int]]()
    for each in ranges:
        column, top, _, bottom = (end - 1 for end in range_boundaries(each.decode()))
        if top < len(rows) and column < len(rows[top]) and len(merged) < MOST_CELLS:
            for row in filter(rows.__getitem__, range(top + 1, min(bottom + 1, len(rows)))):
                rows[row] += [None] * (column + 1 - len(rows[row]))
                rows[row][column] = rows[top][column]
                merged.add((row, column))
    return frozenset(merged)


def _part(archive: zipfile.ZipFile, root: str) -> bytes:
    """The part with this root element, whatever its name. It is empty if there is none."""
    start = re.compile(rf"[^<]*(?:<\?[^>]*>\s*)?<(?:\w+:)?{root}\s".encode())
    parts = (archive.read(name) for name in archive.namelist() if "worksheets/" not in name)
    return next(filter(start.match, parts), b"")


def _worksheets(path: Path, content: bytes) -> Iterator[Source]:
    from openpyxl import load_workbook

    def opened(data_only: bool) -> Any:
        return closing(load_workbook(file, read_only=True, data_only=data_only))

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MOST_BYTES:
            raise SizeError(path)
        book, file = _part(archive, "workbook"), io.BytesIO(content)
        if _STRICT in book:
            fault = f"{path} is a Strict Open XML workbook. Save it as a plain xlsx, or as CSV."
            yield Source(path.name, [], fault=fault)
            return
        if _STYLES not in archive.namelist() and (styles := _part(archive, "styleSheet")):
            with zipfile.ZipFile(file, "a") as copy:
                copy.writestr(_STYLES, styles)
        value = partial(_value, (None, 0) if _TO_CALCULATE.search(book) else (None,))
        with opened(True) as values, opened(False) as formulas:
            count = 0
            for sheet, written in zip(values.worksheets, formulas.worksheets):
                # Read in bulk, a worksheet has no public list of its merged cells.
                source, rows = archive.read(sheet._worksheet_path), []
                for each in (sheet, written):
                    each.reset_dimensions()
                pairs = zip(sheet, written) if _FORMULA.search(source) else ((r, r) for r in sheet)
                for pair in pairs:
                    if (count := count + max(1, len(pair[0]))) > MOST_CELLS:
                        raise SizeError(path)
                    rows.append([*map(value, *pair)])
                merged = _filled_down(rows, _MERGED.findall(source))
                is_hidden = sheet.sheet_state != "visible"
                yield Source(sheet.title, rows, merged=merged, is_hidden=is_hidden)


def _content(path: Path) -> bytes:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check its name and folder.")
    if path.stat().st_size > MOST_BYTES:
        raise SizeError(path)
    return path.read_bytes()


def text_of(path: Path) -> str:
    """In whichever encoding an editor has saved it."""
    return _decoded(path, _content(path), ())


def sources_of(path: Path, words: Sequence[str]) -> list[Source]:
    """By its content, whatever its name. The encoding is that in which most `words` appear."""
    content = _content(path)
    if content.startswith(_OLD_WORKBOOK):
        raise ValueError(f"{path} is an xls file, or has a password. Save it as xlsx or CSV.")
    if not content.startswith(_ZIP):
        return list(_splits(path, _decoded(path, content, words)))
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it drops.
            return list(_worksheets(path, content))
    except SizeError:
        raise
    except Exception as error:  # A damaged archive fails in any of a dozen ways.
        raise ValueError(
            f"{path} is damaged, or is no xlsx workbook ({type(error).__name__}). Save it again as "
            "xlsx or CSV."
        ) from error
