"""Sheets as people save them."""

import csv
import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from botorch_hetgp import Campaign, Choice, Real, Space, write_sheet
from botorch_hetgp.tables.files import read_table
from botorch_hetgp.tables.sources import MOST_BYTES

LEVELS = ["3.10", "NA", "+ve", "=1+1", "Äther"]
SPACE = Space(
    {
        "heat": Real(20, 2000),
        "kind": Choice(LEVELS),
        "day": Real(pd.Timestamp("2025-01-13"), pd.Timestamp("2025-03-01")),
        "wait": Real(pd.Timedelta("1h"), pd.Timedelta("30h")),
    }
)
HEADER = ["heat", "kind", "day", "wait", "yield", "note"]
DAYS = [datetime.datetime(2025, 1, 13 + k, 9, 30) for k in range(5)]
WAITS = [datetime.timedelta(hours=2 + 6 * k, minutes=30) for k in range(5)]
HEATS, YIELDS = [20.5, 1234.5, 40.125, 61, 80], [1.25, -3.5, 12.345, 0, 1e-5]
NOTES = ["a, b; c", 'say "so"', None, "two\nlines", "@home"]
CLEAN = pd.DataFrame(dict(zip(HEADER, [HEATS, LEVELS, DAYS, WAITS, YIELDS, NOTES])))


def told(folder, name, sheet):
    campaign = Campaign(folder / f"{name}.db", SPACE, objective="yield", seed=0)
    campaign.tell(sheet)
    return campaign.to_frame()[[*HEADER, "status"]]


def as_text(separator, mark, date, top):
    def text(cell):
        if isinstance(cell, datetime.timedelta):
            return f"{cell // datetime.timedelta(hours=1)}:30:00"
        if isinstance(cell, float):
            return f"{cell:,}".translate(str.maketrans(",.", ",." if mark == "." else ".,"))
        return cell.strftime(date) if isinstance(cell, datetime.datetime) else cell

    rows = [[*map(text, row)] for row in zip(HEATS, LEVELS, DAYS, WAITS, YIELDS, NOTES)]
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator).writerows([HEADER, *rows[:2], [""] * 6, *rows[2:], []])
    return top + stream.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac_roman"])
@pytest.mark.parametrize(
    "style",
    [
        (",", ".", "%m/%d/%Y %I:%M %p", ""),
        (";", ",", "%d.%m.%Y %H:%M", "sep=;\n"),
        ("\t", ",", "%d/%m/%y %H:%M", "Plate 7, yield; by heat\n\n"),
        (",", ",", "%Y-%m-%d %H:%M:%S", "yield\n"),
    ],
)
def test_a_text_file_tells_what_a_clean_table_does(tmp_path, style, encoding):
    (path := tmp_path / "plate.csv").write_bytes(as_text(*style).encode(encoding))
    pd.testing.assert_frame_equal(told(tmp_path, "file", path), told(tmp_path, "clean", CLEAN))


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_written_sheet_comes_back_unchanged_and_is_not_overwritten(tmp_path, suffix):
    write_sheet(CLEAN, path := tmp_path / f"plate{suffix}")
    with pytest.raises(FileExistsError, match="may hold results"):
        write_sheet(CLEAN.head(1), path)
    pd.testing.assert_frame_equal(told(tmp_path, "file", path), told(tmp_path, "clean", CLEAN))
    if suffix == ".csv":
        assert ",'=1+1," in path.read_text() and ",-3.5," in path.read_text()
    else:
        assert {cell.data_type for cell in openpyxl.load_workbook(path).active["B"]} == {"s"}


@given(st.text("=+-@'\",; a\né", min_size=1).filter(str.strip), st.sampled_from([".csv", ".xlsx"]))
def test_any_text_comes_back(tmp_path_factory, text, suffix):
    path = tmp_path_factory.mktemp("text") / f"plate{suffix}"
    write_sheet(pd.DataFrame({"y": [1.5], "note": [text]}), path)
    assert read_table(path, {"y": "result"})["note"].tolist() == [text]


def campaign_for(folder, text):
    days = Real(pd.Timestamp("2025-01-01"), pd.Timestamp("2026-01-01"))
    inputs = {"day": days, "wait": Real(pd.Timedelta(0), pd.Timedelta("9h")), "x": Real(0, 9000)}
    name = next((name for name in inputs if name in text), "x")
    return Campaign(folder / f"{len([*folder.iterdir()])}.db", Space({name: inputs[name]}), seed=0)


def file_and_frame(folder, text):
    (path := folder / "plate.csv").write_text(text)
    return path, pd.read_csv(path, sep=";" if ";" in text else ",", dtype=str)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('y,x\n"1,234",0.5\n', "could be 1234 or 1.234"),
        ("y;x\n1.234;0,5\n", "could be 1.234 or 1234"),
        ("y,x\n45%,1\n", "percentage"),
        ("y,x\n1,1\n#DIV/0!,1\n", "not a number, in column 'y', row"),
        ("y,day\n1,02/03/2025\n", "the day or the month"),
        ("y,day\n1,45700\n", "not a date"),
        ("y,wait\n1,2:30\n", "not clearly a duration"),
        ("y,wait\n1,1 h\n2,150\n", "'150', which is not clearly a duration"),
    ],
)
def test_an_ambiguous_cell_is_refused_in_a_file_and_in_its_dataframe(tmp_path, text, cause):
    for sheet in file_and_frame(tmp_path, text):
        with pytest.raises(ValueError, match=cause):
            campaign_for(tmp_path, text).tell(sheet)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x;y\n1.234,5;0,5\n2,125;-\n7;1,250\n", [[1234.5, 0.5], [7, 1.25]]),
        ("wait;y\n1,5 h;\u22121\n2:30:00;2\n", [[5400, -1], [9000, 2]]),
        ("day,y\n13/01/2025,1\n02/01/2025,2\n", [[1736726400, 1], [1735776000, 2]]),
    ],
)
@pytest.mark.filterwarnings("ignore:The sheet has neither")
def test_a_file_and_its_dataframe_give_the_same_runs(tmp_path, text, expected):
    for sheet in file_and_frame(tmp_path, text):
        (campaign := campaign_for(tmp_path, text)).tell(sheet)
        assert np.hstack(campaign.data()).tolist() == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,12,5\n", "3 cells in row 2"),
        ("x,y,error\n1,12,5,\n", "4 cells in row 2"),
        ("title\n\ny,x\n1,1\n#DIV/0!,1\n", r"plate\.csv has .* in column 'y', row 5"),
        ('y,note\n1,"open\n2,shut\n', "quotation marks"),
        ("a,b\n1,2\n", "no header"),
        ("", "is empty"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, text, cause):
    (path := tmp_path / "plate.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        campaign_for(tmp_path, "x").tell(path)


def workbook(path, edit):
    book = openpyxl.Workbook()
    for row in [["Plate 7"], [], ["x", "y"], [1, 2.5], [None, 3.5]]:
        book.active.append(row)
    edit(book.active)
    book.save(path)
    (campaign := campaign_for(path.parent, "x")).tell(path)
    return campaign.to_frame()[["x", "y"]]


def test_a_merged_setting_holds_for_all_its_rows(tmp_path):
    table = workbook(tmp_path / "a.xlsx", lambda sheet: sheet.merge_cells("A4:A5"))
    assert table.to_numpy().tolist() == [[1, 2.5], [1, 3.5]]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda sheet: sheet.cell(4, 2, "=1+1"), "never calculated"),
        (lambda sheet: setattr(sheet["B4"], "number_format", "0%"), "percentage"),
        (
            lambda sheet: [sheet.cell(5, 1, 2), sheet.merge_cells("B4:B5")],
            "a merged cell in column 'y', row 5",
        ),
        (lambda sheet: sheet.parent.copy_worksheet(sheet), "worksheets 'Sheet' and"),
    ],
)
def test_an_ambiguous_workbook_is_refused(tmp_path, edit, cause):
    with pytest.raises(ValueError, match=cause):
        workbook(tmp_path / "a.xlsx", edit)


def test_a_workbook_that_is_small_only_while_zipped_is_refused(tmp_path):
    write_sheet(CLEAN, path := tmp_path / "a.xlsx")
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", bytes(MOST_BYTES))
    with pytest.raises(ValueError, match="too large"):
        read_table(path, {"yield": "result"})


def test_a_level_that_a_spreadsheet_turned_into_another_is_refused(tmp_path):
    campaign = Campaign(tmp_path / "a.db", Space({"python": Choice(["3.1", "3.10"])}))
    write_sheet(campaign.ask(2).assign(y=1.0), path := tmp_path / "a.csv")
    path.write_text(path.read_text().replace("3.10", "3.1"))
    with pytest.raises(ValueError, match=r"where '3\.10' was asked for"):
        campaign.tell(path)
    assert len(campaign.pending()) == 2
