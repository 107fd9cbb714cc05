"""No result goes to the wrong run, is lost, or counts twice."""

import io
import threading
import unicodedata

import numpy as np
import pandas as pd
import pytest
import torch

import botorch_hetgp as bh

LAB = bh.Space({"heat": bh.Real(20, 80), "solvent": bh.Choice(["water", "oil"])})
SQUARE = bh.Space({"a": bh.Real(0, 1), "b": bh.Real(0, 1)})


def through_csv(sheet, **options):
    return pd.read_csv(io.StringIO(sheet.to_csv(**options)))


def old_runs(count):
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(rng.random((count, 2)), columns=["a", "b"])
    return runs.assign(y=np.sin(5 * runs["a"]) + runs["b"] + 0.1 * rng.normal(size=count))


def test_results_with_ids_go_to_their_own_runs(tmp_path):
    campaign = bh.Campaign(tmp_path / "c.db", LAB, outputs=["y", "cost"], seed=0)
    sheet = campaign.ask(3)
    results = pd.DataFrame({"run": [3, 1, 2], "y": [30.0, 10, 20], "cost": [3.0, 1, 2]})
    campaign.tell(sheet, results)
    assert campaign.to_frame()["y"].tolist() == [10, 20, 30]


def test_tell_refuses_responses_in_another_order(tmp_path):
    # HetGP and update_hetgp warn of this.
    campaign = bh.Campaign(tmp_path / "c.db", LAB, seed=0)
    sheet = campaign.ask(3)
    y = pd.Series([10.0, 20, 30], sheet.index).sort_values(ascending=False)
    with pytest.raises(ValueError, match="same index in different orders"):
        campaign.tell(sheet[["heat", "solvent"]], y)
    assert len(campaign.pending()) == 3


def test_a_setting_told_before_its_result_is_kept(tmp_path):
    campaign = bh.Campaign(tmp_path / "c.db", LAB, seed=0)
    sheet = campaign.ask(2)
    used = (sheet["heat"] + 3).round()
    assert campaign.tell(sheet.assign(heat=used)).pending == (1, 2)
    campaign.tell(pd.DataFrame({"run": sheet["run"], "y": [1.0, 2.0]}))
    assert campaign.to_frame()["heat"].tolist() == used.tolist()


def test_discarded_runs_do_not_count_in_a_new_file(tmp_path):
    old, new = (bh.Campaign(tmp_path / name, LAB, seed=0) for name in ("old.db", "new.db"))
    old.tell(old.ask(2).assign(y=[1.0, 999.0]))
    old.discard(2, "dirty flask")
    new.tell(old.to_frame().drop(columns="run"))
    assert new.data()[1].flatten().tolist() == [1.0]


def test_an_unticked_error_box_is_no_failure(tmp_path):
    campaign = bh.Campaign(tmp_path / "c.db", LAB, seed=0)
    sheet = campaign.ask(3).assign(y=[1.0, np.nan, np.nan], error=[False, True, False])
    campaign.tell(through_csv(sheet))
    assert campaign.to_frame()["status"].tolist() == ["done", "failed", "pending"]


def test_two_askers_at_once_get_different_runs(tmp_path):
    path = tmp_path / "c.db"
    bh.Campaign(path, SQUARE, "imspe", seed=0).tell(old_runs(30))
    together, sheets = threading.Barrier(2), []

    def ask():
        campaign = bh.Campaign(path)
        together.wait()
        sheets.append(campaign.ask(4))

    askers = [threading.Thread(target=ask) for _ in range(2)]
    for asker in askers:
        asker.start()
    for asker in askers:
        asker.join()
    first, second = (sheet[["a", "b"]].to_numpy() for sheet in sheets)
    assert not np.allclose(first, second), "Both were given the same four settings."


def test_editing_a_note_does_not_double_an_old_run(tmp_path):
    campaign = bh.Campaign(tmp_path / "c.db", LAB, seed=0)
    runs = pd.DataFrame({"heat": [30.0], "solvent": ["oil"], "y": [1.2345], "note": ["cloudy"]})
    campaign.tell(runs)
    with pytest.warns(UserWarning, match="To change a note, give the run's id"):
        campaign.tell(runs.assign(note="cloudy, checked"))
    assert campaign.to_frame()["note"].tolist() == ["cloudy"]


def test_copied_rows_with_the_same_result_on_other_days_are_refused(tmp_path):
    # With a response of 0 or 1, replicates often agree.
    campaign = bh.Campaign(tmp_path / "c.db", LAB, seed=0)
    sheet = pd.concat([campaign.ask(1)] * 3, ignore_index=True).assign(y=1, day=[1, 2, 3])
    with pytest.raises(ValueError, match="leave its id empty"):
        campaign.tell(sheet)
    assert campaign.tell(sheet.assign(run=[1, None, None])).stored == (1, 2, 3)


def test_a_row_without_an_id_joins_the_site_that_it_repeats(tmp_path):
    campaign = bh.Campaign(tmp_path / "c.db", SQUARE, seed=0)
    sheet = campaign.ask(3)
    campaign.tell(sheet.assign(y=[1.0, 2, 3]))
    campaign.tell(sheet.drop(columns="run").round(8).assign(y=[1.1, 2.1, 3.1]))
    assert len(campaign.data()[0].unique(dim=0)) == 3


def test_telling_the_campaigns_own_table_adds_no_columns(tmp_path):
    campaign = bh.Campaign(tmp_path / "c.db", LAB, seed=0)
    campaign.tell(campaign.ask(2).assign(y=[1.0, 2.0], error=["bubbles", None]))
    columns = list(campaign.to_frame())
    for _ in range(3):
        campaign.tell(through_csv(campaign.to_frame()))
    assert list(campaign.to_frame()) == columns


class LargestTensor(torch.overrides.TorchFunctionMode):
    megabytes = 0.0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if type(result) is torch.Tensor:
            self.megabytes = max(self.megabytes, result.untyped_storage().nbytes() / 1e6)
        return result


def test_failed_runs_do_not_make_memory_quadratic(tmp_path):
    runs = old_runs(4000)
    crashed = runs["b"] > 0.9
    campaign = bh.Campaign(tmp_path / "c.db", SQUARE, "optimize", seed=0)
    campaign.tell(runs.assign(y=runs["y"].mask(crashed), error=np.where(crashed, "crash", None)))
    campaign.model()
    with LargestTensor() as largest:
        best = campaign.recommend()
    assert largest.megabytes < 100 and 0.8 < best.X[0, 1] <= 0.9


@pytest.mark.parametrize(
    ("levels", "saved"),
    [
        (["+ve", "-ve"], lambda level: f"'{level}"),
        (np.logspace(-3, -1, 5), lambda level: f"{level:.15g}"),
        (["\u00e9ther", "eau"], lambda level: unicodedata.normalize("NFD", level)),
        (["ethyl acetate", "oil"], lambda level: level.replace(" ", "\u00a0")),
    ],
    ids=["apostrophe", "fifteen digits", "decomposed accent", "no-break space"],
)
def test_a_level_survives_a_spreadsheet(tmp_path, levels, saved):
    space = bh.Space({"heat": bh.Real(20, 80), "kind": bh.Choice(levels)})
    campaign = bh.Campaign(tmp_path / "c.db", space, seed=0)
    sheet = campaign.ask(10).assign(y=1.0)
    campaign.tell(through_csv(sheet.assign(kind=sheet["kind"].map(saved))))
    assert campaign.to_frame()["kind"].tolist() == sheet["kind"].tolist()


def test_levels_that_read_csv_merges_get_a_remedy_that_works(tmp_path):
    # The file already has the levels exactly. What helps is dtype=str.
    space = bh.Space({"heat": bh.Real(20, 80), "version": bh.Choice(["3.1", "3.10"])})
    campaign = bh.Campaign(tmp_path / "c.db", space, seed=0)
    sheet = campaign.ask(4).assign(y=1.0)
    with pytest.raises(ValueError, match="dtype=str"):
        campaign.tell(through_csv(sheet))
    campaign.tell(pd.read_csv(io.StringIO(sheet.to_csv()), dtype=str))
    assert campaign.to_frame()["version"].tolist() == sheet["version"].tolist()


def test_a_repeated_id_is_named_as_the_cause(tmp_path):
    campaign = bh.Campaign(tmp_path / "c.db", LAB, seed=0)
    sheet = pd.concat([campaign.ask(1)] * 2, ignore_index=True).assign(y=[1.0, 3.0])
    with pytest.raises(ValueError, match="the id 1 in rows 0 and 1, which differ"):
        campaign.tell(sheet)


def test_an_impossible_threshold_is_refused_before_any_run_is_spent(tmp_path):
    with pytest.raises(ValueError, match="threshold"):
        bh.Campaign(tmp_path / "c.db", SQUARE, "contour", threshold=0.0, response="log")


def test_an_error_of_the_file_names_the_file(tmp_path):
    campaign = bh.Campaign(tmp_path / "study.db", LAB, seed=0)
    (tmp_path / "study.db").rename(tmp_path / "moved.db")
    with pytest.raises(Exception, match=r"study\.db"):
        campaign.ask(1)
