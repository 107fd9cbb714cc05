"""An edited study file is the whole truth, and no edit loses a result."""

import warnings

import numpy as np
import pandas as pd
import pytest

import botorch_hetgp as bh
from botorch_hetgp.remedies import SHELL_STUDY

STUDY = """
[inputs]
heat = {low = 40, high = 120, step = 5}
dose = {low = 0.1, high = 10}
solvent = {levels = ["water", "ether"]}
[goal]
objective = "yield"
maximize = true
limits = {waste = {high = 2}}
seed = 0
[[forbid]]
solvent = ["ether"]
heat = {low = 60}
"""


def measured(sheet):
    noise = np.random.default_rng(0).normal(size=(2, len(sheet)))
    return sheet.assign(
        **{"yield": sheet["heat"] + noise[0], "waste": sheet["heat"] / 50 + noise[1] / 50}
    )


@pytest.fixture
def study(tmp_path):
    """A campaign with eight results, and a function that edits its file and applies it."""
    (path := tmp_path / "s.toml").write_text(STUDY)
    campaign = bh.Campaign.from_toml(path)
    campaign.tell(measured(campaign.ask(8)))

    def edit(*pairs, **options):
        text = STUDY
        for old, new in zip(pairs[::2], pairs[1::2]):
            assert old in text
            text = text.replace(old, new)
        path.write_text(text)
        return campaign.apply_toml(path, **options)

    return campaign, edit


def test_an_unedited_file_changes_nothing(study):
    assert study[1]() == []


def test_what_is_deleted_is_lifted_and_every_result_stays(study):
    campaign, edit = study
    before, edits = campaign.to_frame(), (STUDY[STUDY.index("[[forbid]]") :], "", "limits", "#")
    said = edit(*edits, dry_run=True)
    assert len(campaign.space.constraints) == 1
    assert edit(*edits) == said
    assert [each.split()[-1] for each in said] == ["lifted.", "free."]
    assert not campaign.space.constraints
    assert campaign.recommend().setting["heat"] > 100
    pd.testing.assert_frame_equal(campaign.to_frame()[list(before)], before)
    assert edit(*edits) == []


def test_levels_ranges_scales_and_limits_follow_the_file(study):
    campaign, edit = study
    edits = (
        '"water", "ether"',
        '"oil", "ether"',
        "10}",
        "100, log = true}",
        "high = 2",
        "high = 1.5",
    )
    assert len(edit(*edits)) == 4
    assert campaign.space.inputs["dose"] == bh.Real(0.1, 100, log=True)
    sheet = campaign.ask(4)
    assert {"oil"} <= set(sheet["solvent"]) <= {"oil", "ether"}
    assert len(campaign.data()[0]) == 8
    assert edit(*edits) == []


def test_a_level_that_replaces_another_is_said_not_to_be_its_new_name(study):
    added, dropped = study[1]('"water"', '"watre"', dry_run=True)
    assert "takes no results from 'water'" in added and "no longer asked for" in dropped
    (added,) = study[1]('"water"', '"water", "oil"', dry_run=True)
    assert added == "The level 'oil' of solvent is added."


def test_a_setting_out_of_range_is_shown_unless_its_run_is_discarded(study, tmp_path):
    old, _ = study
    with pytest.warns(UserWarning, match=r"heat=800.*call correct"):
        old.tell({"heat": 800, "dose": 1, "solvent": "water", "yield": 50, "waste": 1})
    old.discard(9)
    new = bh.Campaign(tmp_path / "n.db", old.space, objective="yield")
    with warnings.catch_warnings(action="error"):
        receipt = new.tell(old.to_frame().drop(columns="run"))
    assert (receipt.discarded, receipt.updated) == ((9,), ())


def test_a_new_input_needs_its_value_so_far_unless_it_never_applied(study):
    campaign, edit = study
    with pytest.raises(ValueError, match="so_far"):
        edit("[goal]", "stir = {low = 0, high = 5}\n[goal]")
    own = 'stir = {low = 0, high = 5, when = {solvent = ["oil"]}}\n[goal]'
    edit("[goal]", own, '"water", "ether"', '"water", "ether", "oil"')
    assert campaign.to_frame()["stir"].isna().all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("dose = {low = 0.1, high = 10}", "", "lacks the input 'dose'"),
        ("{low = 0.1, high = 10}", '{levels = ["little", "much"]}', "same kind"),
        ("{low = 0.1, high = 10}", "{low = 1, high = 10, integer = true}", "fraction"),
        ("high = 10}", 'high = 10, when = {solvent = ["water"]}}', "Keep its when"),
        ('"yield"', '"yeild"', "No run has a value of 'yeild'"),
        ("seed = 0", "seed = 1", "first design"),
    ],
)
def test_an_edit_that_would_lose_results_is_refused(study, old, new, message):
    with pytest.raises((ValueError, TypeError), match=message):
        study[1](old, new)
    assert study[1]() == []


@pytest.mark.filterwarnings("ignore:Stored runs already say")
@pytest.mark.parametrize("asked", [0, 12])
def test_an_export_can_be_told_to_a_new_study(study, tmp_path, asked):
    old, _ = study
    old.discard(2, "spilt")
    bh.write_sheet(old.to_frame(), tmp_path / "all.csv")
    new = bh.Campaign(tmp_path / "n.db", old.space, objective="yield", seed=5)
    if asked:
        new.ask(asked)
    assert len(new.tell(tmp_path / "all.csv").stored) == 7
    assert not new.tell(tmp_path / "all.csv").stored
    assert np.allclose(new.data()[1], old.data()[1])
    assert np.allclose(new.data()[0], old.data()[0])


def test_predictions_hold_the_truth_and_mark_what_is_barred_or_far(study):
    campaign, _ = study
    rows = {"heat": [80, 80, 200], "dose": 5, "solvent": ["water", "ether", "water"]}
    table = campaign.predict(pd.DataFrame(rows, index=[*"abc"]))
    assert table["allowed"].to_dict() == {"a": True, "b": False, "c": False}
    assert table["far"].tolist()[::2] == [False, True]
    for name, truth in [("yield", 80), ("waste", 1.6)]:
        ends = [table[f"{name}_{end}"]["a"] for end in ("run_low", "low", "high", "run_high")]
        assert ends[0] < ends[1] < truth < ends[2] < ends[3]


def test_a_request_without_settings_is_refused(study):
    with pytest.raises(ValueError, match="no settings"):
        study[0].predict(pd.DataFrame(columns=["heat", "dose", "solvent"]))


def test_a_remedy_is_a_command_in_the_shell_and_a_call_in_python(study):
    with pytest.raises(ValueError, match=r"call discard\(1\)"):
        study[0].cancel(1)
    token = SHELL_STUDY.set("my study.db")
    try:
        with pytest.raises(ValueError, match=r"run `hetgp discard 'my study\.db' 1`"):
            study[0].cancel(1)
    finally:
        SHELL_STUDY.reset(token)


@pytest.mark.parametrize(("taken", "flag"), [("a.html", "--out"), ("a.toml", "--study")])
def test_a_name_that_is_taken_is_refused_with_its_own_flag(tmp_path, taken, flag):
    (tmp_path / taken).touch()
    token = SHELL_STUDY.set("")
    try:
        with pytest.raises(FileExistsError, match=f"another name with {flag},"):
            bh.write_report("runs.csv", "y", tmp_path / "a.html", study=tmp_path / "a.toml")
    finally:
        SHELL_STUDY.reset(token)


def test_worksheets_rows_of_units_and_words_for_missing_values(study, tmp_path):
    campaign, _ = study
    sheet, path = measured(campaign.ask(6)).astype(object), tmp_path / "book.xlsx"
    sheet.loc[5, "yield"] = "Pending"
    units = pd.DataFrame([{"heat": "°C", "yield": "%"}], columns=sheet.columns)
    with pd.ExcelWriter(path) as book:
        for name, part in [("Mon", sheet[:2]), ("Tue", sheet[2:4]), ("Wed", sheet[4:])]:
            pd.concat([units, part]).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(ValueError, match="no worksheet 'Sun'"):
        campaign.tell(path, worksheet="Sun")
    assert campaign.tell(path, worksheet="tue", skip_rows=1).stored == (11, 12)
    with pytest.raises(ValueError, match=r"'Pending'.* row 4 of 'Wed'"):
        campaign.tell(path, worksheet="*", skip_rows=1)
    receipt = campaign.tell(path, worksheet="*", skip_rows=1, missing="PENDING")
    assert (receipt.stored, receipt.pending) == ((9, 10, 13), (14,))
