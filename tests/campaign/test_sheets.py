import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from pandas.testing import assert_frame_equal

import botorch_hetgp as bh
from botorch_hetgp import Campaign
from tests.campaign.lab import OPTIONS, SPACE, assay, filled, through_csv
from tests.oracles import close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def statuses(campaign):
    return campaign.to_frame()["status"].tolist()


def test_a_sheet_survives_a_spreadsheet_and_may_be_told_again(campaign, path):
    sheet = campaign.ask(8)
    assert list(sheet) == ["run", *SPACE.names, "yield", "cost"] and sheet["run"][0] == 1
    edited = filled(sheet).assign(operator="Jo").iloc[::-1, ::-1].rename(columns={"heat": " Heat"})
    edited = through_csv(edited, float_format="%.6g")
    edited.loc[len(edited)] = np.nan
    Campaign(path).tell(edited)
    before = campaign.to_frame()
    for again in (edited, edited.dropna(how="all").set_index("run"), through_csv(before)):
        campaign.tell(again)
        assert_frame_equal(campaign.to_frame(), before)
    assert before["additive"].equals(sheet["additive"]) and (before["operator"] == "Jo").all()
    assert statuses(campaign) == ["done"] * 8 and (before["issued"] <= before["finished"]).all()
    campaign.tell(filled(campaign.ask(8)))  # The same sites, now with all their digits.
    assert campaign.model().replicates.counts.tolist() == [2] * 8


def test_the_setting_that_was_really_used_is_stored(campaign):
    sheet = campaign.ask(3)
    campaign.tell(filled(sheet.round({"heat": 0})))
    assert campaign.to_frame()["heat"].equals(sheet["heat"].round()) and campaign.pending().empty
    assert campaign.history()["heat"].tolist() == [x for x in sheet["heat"] if x % 1]


def test_a_run_is_pending_until_it_has_all_its_outputs(campaign):
    sheet = campaign.ask(4)
    campaign.tell(sheet)
    campaign.tell(sheet.assign(**{"yield": [1, 2, None, None], "cost": [3, None, None, None]}))
    assert campaign.pending()["run"].tolist() == [2, 3, 4] and campaign.pending()["yield"][0] == 2
    campaign.tell([{"run": 2, "cost": 4}, {"run": 3, "Error": "spilt"}])
    campaign.cancel([])
    campaign.cancel(sheet.iloc[3])
    assert statuses(campaign) == ["done", "done", "failed", "cancelled"]
    assert campaign.failures()[1] == ["spilt"] and campaign.data("cost")[1].tolist() == [[3], [4]]
    campaign.tell({"run": 4, "yield": 5, "cost": 6})
    assert campaign.data()[1].tolist() == [[1], [2], [5]]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda s: s.assign(cost=s["cost"] + 0.01), r"Run 1 already has cost.*correct\(1, "),
        (lambda s: s.assign(workers=9 - s["workers"]), r"already has the setting.*correct\(1, "),
        (lambda s: s.assign(run=[1, 2, 99]), "no run 99"),
        (lambda s: s.assign(run=[1, 2, 2]), "the id 2 in rows 1 and 2"),
        (lambda s: s.assign(run=[1, 2, 2.5]), "the id 2.5"),
        (lambda s: s.assign(cost=["1", "2", "3,500"]), "'3,500'.*'cost', row 2"),
        (lambda s: s.assign(heat=[30, 40, None]), "empty cell.*'heat', row 2"),
        (lambda s: s.assign(additive="slat"), "nearest known level is 'salt'"),
        (lambda s: s.rename(columns={"heat": "haet"}), "nearest to 'heat' is 'haet'"),
        (lambda s: s.rename(columns={"cost": "cost ($)"}), "missing the column 'cost'"),
        (lambda s: s.drop(columns=["yield", "cost"]), "missing the columns 'yield' and 'cost'"),
        (lambda s: through_csv(s, sep=";"), "sep=';'"),
    ],
)
def test_a_bad_sheet_stores_nothing(campaign, edit, message):
    sheet = filled(campaign.ask(3))
    campaign.tell(sheet[:1])
    before = campaign.to_frame()
    with pytest.raises(ValueError, match=message):
        campaign.tell(edit(sheet))
    assert_frame_equal(campaign.to_frame(), before)


def test_rows_without_an_id_count_once_even_after_a_correction(campaign):
    asked = filled(campaign.ask(2))
    old = pd.concat([asked[:1].assign(heat=33.0)] * 2)  # Two replicates with equal results.
    sheet = pd.concat([asked, old], ignore_index=True).drop(columns="run")
    campaign.tell(sheet)
    campaign.correct(3, 7.5)
    with pytest.warns(UserWarning, match="rows 0, 1, 2 and 3, so that is skipped"):
        campaign.tell(sheet.round(12))
    assert statuses(campaign) == ["done"] * 4
    campaign.tell(sheet[2:], sheet[2:][["cost", "yield"]])
    assert campaign.data("cost")[1][-2:, 0].tolist() == old["cost"].tolist()
    assert len(campaign.data()[0]) == 6


def test_likely_mistakes_warn(campaign):
    sheet = campaign.ask(4)
    with pytest.warns(UserWarning, match="numbers under 'result' but none"):
        campaign.tell(sheet.assign(result=0.5))
    with pytest.warns(UserWarning, match="neither an id nor an output in row 0"):
        campaign.tell(sheet[:1].assign(run=None, heat=21.0))
    with pytest.warns(UserWarning, match="far from those asked for"):
        campaign.tell(filled(sheet).assign(run=[2, 3, 4, 1]))
    with pytest.warns(UserWarning, match="lacks one of .* in row 0. Such a run is stored as pend"):
        campaign.tell(filled(sheet)[:1].assign(run=None, heat=22.0, cost=None))


def test_errors_name_a_remedy_that_works(campaign):
    with pytest.raises(ValueError, match="so_far"):
        campaign.change(bounds=bh.Space({"acid": bh.Choice(["None", "lime"])}))
    with pytest.raises(ValueError, match=r"call change\(objective="):
        campaign.tell(campaign.ask(1)[list(SPACE.names)].assign(signal=1.0))
    with pytest.raises(TypeError, match=r"For a Campaign, pass its model\(\)"):
        bh.fit_hetgp(campaign)


def test_corrections_keep_the_old_values_and_every_open_campaign_refits(campaign, path):
    sheet = filled(campaign.ask(16))
    campaign.tell(sheet.assign(**{"yield": sheet["yield"].mask(sheet["run"] == 5, 420.0)}))
    other = Campaign(path)
    assert other.model().train_targets.max() == 420
    campaign.correct(5, {"Yield": sheet["yield"][4]})
    campaign.discard([6, 7], "dirty flask")
    kept = sheet[~sheet["run"].isin([6, 7])]
    fresh = bh.fit_hetgp(bh.HetGP(kept, kept["yield"], bounds=SPACE))
    close(other.model().posterior(sheet).mean, fresh.posterior(sheet).mean)
    assert other.history()[["run", "yield"]].iloc[0].tolist() == [5, 420]
    campaign.tell(sheet)
    assert other.to_frame()["error"][5] == "dirty flask" and "2 discarded" in repr(other)
    campaign.correct(6, {"heat": 25})
    assert statuses(other)[5:7] == ["done", "discarded"] and 25 in other.model().train_inputs[0]


def test_bad_edits_are_refused(campaign):
    campaign.tell(filled(campaign.ask(3))[:2])
    for edit, message in [
        (lambda: campaign.correct(1, {"yeild": 1}), "nearest is 'yield'"),
        (lambda: campaign.correct(1, {"yield": None}), "discard"),
        (lambda: campaign.correct(1, {"workers": 2.5}), "fraction"),
        (lambda: campaign.correct(3, 1.0), "to tell"),
        (lambda: campaign.discard([1, 3]), "cancel"),
        (lambda: campaign.data("csot"), "Pass one of"),
        (lambda: campaign.discard(9), "no run 9"),
        (lambda: campaign.discard(1.5), "not ids"),
        (lambda: campaign.cancel([3, 1]), "discard"),
        (lambda: campaign.tell(torch.zeros(1, 4)), "Y is missing"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            edit()
    assert statuses(campaign) == ["done", "done", "pending"] and campaign.history().empty


def test_the_campaigns_own_columns_yield_to_the_users(path):
    campaign = Campaign(path, bh.Space({"run": bh.Integer(1, 10**7)}), objective="error")
    sheet = campaign.ask(2)
    campaign.tell(sheet.assign(error=[0.5, 0.25], status="ok", run=[1000, 1001]).iloc[:1])
    campaign.tell(sheet.assign(error=[0.5, 0.25], status="ok", run=[1000, 1001]).iloc[1:])
    frame = campaign.to_frame()[["run_", "run", "error", "status", "status_"]]
    assert frame.iloc[1].tolist() == [2, 1001, 0.25, "done", "ok"]


def test_a_campaign_of_tensors_has_ids_too(path):
    campaign = Campaign(path, [[0, 0], [1, 1]])
    X = campaign.ask(2)
    campaign.tell(campaign.to_frame().assign(y=[1.0, 2.0]))
    campaign.correct(2, 3.0)
    assert torch.equal(campaign.data()[0], X) and campaign.data()[1].tolist() == [[1], [3]]


def test_the_simulator_gets_the_right_types_and_the_study_finds_the_feasible_best(campaign):
    def simulate(*, seed, **setting):
        assert [type(value) for value in setting.values()] == [float, float, int, str]
        return assay(**setting, seed=seed) | {"host": np.str_("a"), "trace": torch.ones(2)}

    campaign.run(simulate, 28)
    (best,) = campaign.recommend().to_frame().to_dict("records")
    assert (best["workers"], best["additive"]) == (4, "salt") and abs(best["heat"] - 50) < 5
    assert best["p_cost"] > 0.95 and (campaign.to_frame()["host"] == "a").all()


def test_a_simulator_that_does_not_fit_the_campaign_is_named(campaign):
    with pytest.raises(TypeError, match=r"keyword arguments \['heat'"):
        campaign.run(lambda x: 0.0, 4)
    assert campaign.to_frame().empty
    with pytest.raises(RuntimeError, match=r"returned one number.*needs 'cost'"):
        campaign.run(lambda **setting: 1.5, 4, max_failures=1)
    assert campaign.to_frame()["yield"].tolist() == [1.5]


def test_a_study_explores_and_then_minimises_in_a_smaller_region(path):
    space = bh.Space(
        {name: bh.Real(0, 1, step=0.05) for name in "ab"}, [bh.Linear({"a": 1, "b": 1}, low=0.5)]
    )

    def script():
        campaign = Campaign(path, space, "imspe", objective="loss", initial_sites=6, seed=0)
        campaign.run(lambda a, b: {"loss": a + 2 * b + 0.01 * np.random.normal(), "load": a}, 9)
        narrow = bh.Space({"A": bh.Real(0.12, 0.6)})
        campaign.change("optimize", bounds=narrow, maximize=False, limits={"load": (None, 0.42)})
        campaign.run(lambda a, b: {"loss": a + 2 * b + 0.01 * np.random.normal(), "load": a}, 16)

    watcher = Campaign(path, space, "imspe", objective="loss", initial_sites=6, seed=0)
    script()
    script()
    later = watcher.to_frame()[9:]
    assert later["a"].between(0.149, 0.601).all() and (later["a"] + later["b"] > 0.499).all()
    close(watcher.recommend().X, [0.4, 0.1])
    close(watcher.bounds, [[0.15, 0], [0.6, 1]])
    assert len(later) == 7 and "optimize" in repr(Campaign(path, watcher.space, "optimize"))
    for options, message in [
        ({"limits": {"laod": (0, 1)}}, "No run has a value of 'laod'"),
        ({"criterion": "contour"}, "threshold"),
        ({"criterion": "ei"}, "would ignore"),
        ({"bounds": [[0, 0], [0.1, 0.1]]}, "No setting"),
        ({"bounds": bh.Space({"a": bh.Integer(0, 1)})}, "same kind"),
        ({"seed": 3}, "cannot take 'seed'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            watcher.change(**options)
    with pytest.raises(ValueError, match=r"risk=0.0.*change\(\)"):
        Campaign(path, risk=1.0)


def test_a_smaller_box_keeps_the_steps_of_the_first(path):
    campaign = Campaign(path, [[0.0], [10.0]], steps={0: 0.5}, seed=0)
    campaign.change(bounds=[[2.2], [4.1]])
    assert set(campaign.ask(12).flatten().tolist()) == {2.5, 3.0, 3.5, 4.0}


def test_model_options_reach_the_models_and_a_value_that_they_cannot_take_is_refused(path):
    campaign = Campaign(path, SPACE, response="log", kernel="matern32", **OPTIONS)
    sheet = filled(campaign.ask(6)).assign(**{"yield": np.arange(6.0)})
    with pytest.raises(ValueError, match=r"0.0 in run 1.*change\(response"):
        campaign.tell(sheet)
    campaign.change(response="sqrt")
    campaign.tell(sheet)
    models = [Campaign(path).model(name) for name in ("yield", "cost")]
    assert [(m.options.response, m.kernel) for m in models] == [
        ("sqrt", "matern32"),
        ("identity", "matern32"),
    ]


class Keeping(RuleBasedStateMachine):
    """A dictionary of each run's status and result is the oracle."""

    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name) / "study.db"
        space = bh.Space({"x": bh.Real(0, 1)})
        self.campaign = Campaign(self.path, space, initial_sites=2, replicates=60, seed=0)
        self.runs, self.rows, self.replaced = {}, {}, set()

    def teardown(self):
        self.folder.cleanup()

    def pick(self, data):
        number = data.draw(st.sampled_from(sorted(self.runs)))
        return number, *self.runs[number]

    @rule(q=st.integers(1, 3))
    def ask(self, q):
        for row in self.campaign.ask(q).to_dict("records"):
            assert row["run"] not in self.runs
            self.runs[row["run"]], self.rows[row["run"]] = ("pending", None), row

    @precondition(lambda self: self.runs)
    @rule(data=st.data())
    def tell(self, data):
        entry = st.tuples(st.sampled_from(sorted(self.runs)), st.sampled_from([None, 0.1, 2.0]))
        entries, after, clash = data.draw(st.lists(entry, min_size=1)), dict(self.runs), False
        for number, y in entries:
            if y is not None and after[number][1] is None:
                after[number] = "done", y
            clash |= y not in (None, after[number][1])
        sheet = through_csv(pd.DataFrame([self.rows[number] | {"y": y} for number, y in entries]))
        if clash:
            with pytest.raises(ValueError, match=r"correct|which differ"):
                self.campaign.tell(sheet)
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The sheet has several equal rows")
                self.campaign.tell(sheet)
            self.runs = after

    def attempt(self, allowed, action, number, *arguments, then):
        if allowed:
            action(number, *arguments)
            self.runs[number] = then
        else:
            with pytest.raises(ValueError, match=f"Run {number} "):
                action(number, *arguments)

    @precondition(lambda self: self.runs)
    @rule(data=st.data(), new=st.sampled_from([0.1, 2.0, 3.0]))
    def correct(self, data, new):
        number, _, y = self.pick(data)
        self.attempt(y is not None, self.campaign.correct, number, {"y": new}, then=("done", new))
        self.replaced |= {(number, y)} if y not in (None, new) else set()

    @precondition(lambda self: self.runs)
    @rule(data=st.data())
    def discard(self, data):
        number, _, y = self.pick(data)
        self.attempt(y is not None, self.campaign.discard, number, then=("discarded", y))

    @precondition(lambda self: self.runs)
    @rule(data=st.data())
    def cancel(self, data):
        number, _, y = self.pick(data)
        self.attempt(y is None, self.campaign.cancel, number, then=("cancelled", None))

    @rule()
    def reopen(self):
        self.campaign = Campaign(self.path)

    @invariant()
    def no_result_is_lost_or_doubled(self):
        frame, history = self.campaign.to_frame(), self.campaign.history()
        found = zip(frame["run"], frame["status"], frame["y"])
        assert [(n, (s, None if np.isnan(y) else y)) for n, s, y in found] == [*self.runs.items()]
        done = [y for status, y in self.runs.values() if status == "done"]
        assert sorted(self.campaign.data()[1].flatten().tolist()) == sorted(done)
        assert self.replaced <= set(zip(history["run"], history["y"]))


TestKeeping = Keeping.TestCase
TestKeeping.settings = settings(max_examples=20, stateful_step_count=25)
