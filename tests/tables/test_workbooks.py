"""Workbooks as spreadsheets and other libraries write them."""

import io
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

import botorch_hetgp as bh

HEADER = ["heat", "yield"]


def told(folder, sheet):
    space = bh.Space({"heat": bh.Real(0, 100)})
    campaign = bh.Campaign(folder / "study.db", space, objective="yield", seed=0)
    campaign.tell(sheet)
    return campaign.to_frame()


def workbook(folder, hidden=(), edits=(), **sheets):
    """`edits` are patterns with their replacements, for the name and the XML of every part."""
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(content)
    with zipfile.ZipFile(content) as old, zipfile.ZipFile(folder / "plate.xlsx", "w") as new:
        for name in old.namelist():
            texts = name, old.read(name).decode()
            for pattern, replacement in edits:
                texts = [re.sub(pattern, replacement, text) for text in texts]
            new.writestr(*texts)
    return folder / "plate.xlsx"


def stored(value):
    return r"</f><v ?/>|</f><v></v>", f"</f><v>{value}</v>"


@pytest.mark.parametrize("row", [[10, "=A2*10"], ["=5+5", 3]])
def test_the_zero_that_xlsxwriter_stores_for_a_formula_is_refused(tmp_path, row):
    with pytest.raises(ValueError, match="never calculated"):
        told(tmp_path, workbook(tmp_path, runs=[HEADER, row], edits=[stored(0)]))


@pytest.mark.parametrize(("value", "edits"), [(0, [(' fullCalcOnLoad="1"', "")]), (7, [])])
def test_a_formula_that_was_calculated_is_read(tmp_path, value, edits):
    path = workbook(tmp_path, runs=[HEADER, [10, "=A2-10"]], edits=[stored(value), *edits])
    assert told(tmp_path, path)["yield"].tolist() == [value]


@pytest.mark.parametrize(
    "other", [[[*HEADER, "error"], [1, 2]], [["heat", "error"], [1, "spilt"]], [HEADER, [1, 2]]]
)
def test_runs_on_two_worksheets_are_refused_whatever_their_columns(tmp_path, other):
    with pytest.raises(ValueError, match=r"worksheets.*Pass worksheet="):
        told(tmp_path, workbook(tmp_path, monday=other, tuesday=[HEADER, [3, 4]]))


@pytest.mark.parametrize(
    ("other", "hidden"),
    [
        ([[*HEADER, "error"]], ()),
        ([["run", *HEADER, "error"], [1, 50]], ()),
        ([["yield"], ["is in per cent"]], ()),
        ([[*HEADER, "error"], [1, 2]], ["first"]),
    ],
)
def test_a_template_or_a_hidden_copy_does_not_hide_the_runs(tmp_path, other, hidden):
    path = workbook(tmp_path, hidden, first=other, plate=[HEADER, [3, 4]])
    assert told(tmp_path, path)["yield"].tolist() == [4]


def test_runs_that_the_user_cannot_see_are_refused(tmp_path):
    with pytest.raises(ValueError, match="hidden worksheet 'old'"):
        told(tmp_path, workbook(tmp_path, ["old"], plate=[HEADER], old=[HEADER, [3, 4]]))


def test_a_strict_open_xml_workbook_is_named(tmp_path):
    edit = "schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml"
    with pytest.raises(ValueError, match="Strict Open XML"):
        told(tmp_path, workbook(tmp_path, edits=[edit], runs=[HEADER, [1, 2]]))


def test_the_styles_may_have_any_name(tmp_path):
    edits = [("styles.xml", "formats.xml"), ('<c r="B2"', '<c r="B2" s="1"')]
    edits += [(r'(<cellXfs) count="1">(<xf [^>]*/>)', r'\1 count="2">\2\2')]
    path = workbook(tmp_path, edits=edits, runs=[HEADER, [1, 2]])
    assert told(tmp_path, path)["yield"].tolist() == pd.read_excel(path)["yield"].tolist() == [2]


def test_the_escape_of_a_control_character_is_that_character(tmp_path):
    path = workbook(tmp_path, runs=[[*HEADER, "note"], [1, 2, "one_x000D_\ntwo_x0009_x_1_"]])
    assert told(tmp_path, path)["note"][0].split() == ["one", "two", "x_1_"]
