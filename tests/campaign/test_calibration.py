import json
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import botorch_hetgp as bh
from tests.oracles import DATA, close

SPACE = bh.Space({"a": bh.Real(0, 4, distribution=stats.norm(2, 0.5)), "b": bh.Real(-1, 1)})
OBSERVED = {"line": [2.2, None, 3.0], "total": 7.8}


def simulate(a, b, seed):
    line = a + b * np.arange(3) + 0.05 * np.random.default_rng(seed).normal(size=3)
    return {"line": line, "total": line.sum()}


def study(path, **options):
    return bh.Campaign(path, SPACE, **{"observed": OBSERVED, "error": 0.02, "seed": 0} | options)


def test_waves_close_in_and_stop_and_the_report_shows_the_answer(tmp_path):
    campaign = study(tmp_path / "a.db")
    campaign.run(simulate, 40, progress=False)
    with ThreadPoolExecutor(2) as threads:
        study(tmp_path / "a.db").run(simulate, 400, threads, stop_within=0.1, progress=False)
    runs, status = campaign.to_frame(), campaign.status(0.1)
    assert len(runs) < 200 and status.figures["enough"] and "a is 2.2" in status.answer
    close(runs["a"][:30].std(), 0.5, rtol=0.15)
    assert runs["b"][30:].between(0.1, 0.7).all()
    summary = campaign.calibration().summary()
    close(summary["mean"], [2.2, 0.4], atol=0.04)
    close(json.loads(json.dumps(status.figures))["answer"]["inputs"][1]["low"], summary["low"]["b"])
    assert campaign.model().names == ("line_1", "line_2", "line_3", "total")
    campaign.report(tmp_path / "a.html")
    assert (tmp_path / "a.html").read_text(encoding="utf-8").count("<img") == 3

    campaign.change(observed=OBSERVED | {"total": 70})
    status = campaign.status(0.1)
    assert "No setting fits" in status.answer and not status.figures["enough"]
    assert "total" in status.figures["answer"]["disagreeing"] and "stop" not in status.advice


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ([1.0, 2.0], "'line' has the length 2, but 3 entries"),
        (1.0, "'line' has the length 1, but 3 entries"),
        (np.ones((3, 2)), "the shape (3, 2)"),
        ([1.0, np.nan, 2.0], "'line_2' was nan"),
    ],
)
def test_a_faulty_list_fails_its_run_alone(tmp_path, line, reason):
    campaign, lines = study(tmp_path / "a.db"), iter([line, [1, 2, 3]])
    campaign.run(lambda a, b: {"line": next(lines), "total": 1}, 1, progress=False)
    (error,) = campaign.failures()[1]
    assert reason in error and campaign.data()[1].tolist() == [[1, 2, 3, 1]]


def test_dask_workers_return_lists(tmp_path):
    from distributed import Client

    campaign = study(tmp_path / "a.db", initial_sites=8)
    with Client(
        processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None
    ) as client:
        campaign.run(simulate, 14, client.get_executor(), progress=False)
    X, Y = campaign.data("line")
    close(Y, X[:, :1] + X[:, 1:] * X.new_tensor([0, 1, 2]), atol=0.2)
    assert len(X) == 14


def test_lists_are_told_by_their_columns_or_whole(tmp_path):
    campaign = study(tmp_path / "a.db")
    sheet, lines = campaign.ask(6), np.arange(18.0).reshape(6, 3)
    assert list(sheet) == ["run", "a", "b", "line_1", "line_2", "line_3", "total"]
    sheet.iloc[:2, 3:] = np.c_[lines[:2], [0, 0]]
    campaign.tell(sheet[:2])
    campaign.tell(sheet[2:4][["run"]].assign(line=list(lines[2:4]), total=0))
    with pytest.raises(ValueError, match="does not have 3 entries"):
        campaign.tell(sheet[4:], {"line": lines[4:, :2], "total": [0, 0]})
    campaign.tell(sheet[4:], {"line": lines[4:], "total": [0, 0]})
    close(campaign.data("line")[1], lines)


def test_a_study_file_states_a_prior_and_a_program_prints_a_list(tmp_path):
    (tmp_path / "a.toml").write_text(
        "[inputs.a]\nlow = 0\nhigh = 4\ndistribution = { name = 'norm', loc = 2, scale = 0.5 }\n"
        "[inputs.kind]\nlevels = ['x', 'y']\ndistribution = { x = 3, y = 1 }\n"
        "[goal]\nobserved = { line = [2.2, nan] }\nerror = 0.1\nseed = 0\n"
    )
    campaign = bh.Campaign.from_toml(tmp_path / "a.toml")
    assert campaign.space.inputs["a"] == SPACE.inputs["a"]
    script = "import sys; print([float(sys.argv[1]), 1])"
    campaign.run(
        bh.Program([sys.executable, "-S", "-c", script, "{a}", "{kind}"]), 30, progress=False
    )
    summary = campaign.calibration().summary()
    close(summary["mean"], [2.192, 0.75, 0.25], atol=0.03)
    close(summary["sd"]["a"], 0.098, rtol=0.1)


def test_a_change_keeps_the_distributions_that_it_does_not_name(tmp_path):
    kind = bh.Choice(["x", "y", "z"], distribution=[1, 2, 3])
    campaign = bh.Campaign(
        tmp_path / "a.db", bh.Space(SPACE.inputs | {"kind": kind}), observed=OBSERVED
    )
    narrower = {
        "a": bh.Real(1, 3),
        "b": bh.Real(-1, 1, distribution=stats.norm()),
        "kind": bh.Choice(["z", "x"]),
    }
    campaign.change(bounds=bh.Space(narrower))
    a, b, kind = campaign.space.inputs.values()
    assert (a.low, a.distribution.mean(), b.distribution.std(), kind.distribution) == (
        1,
        2,
        1,
        (3, 1),
    )
    with pytest.raises(ValueError, match="a level without a weight"):
        campaign.change(bounds=bh.Space({"kind": bh.Choice(["x", "new"])}))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"observed": {"line": [None, None]}}, "no value at all"),
        ({"observed": {"line": [1, 2], "line_1": 1}}, "name of an entry"),
        ({"observed": {"a": [1, 2]}}, "name of another column"),
        ({"observed": None}, "about observations"),
        ({"observed": None, "error": None, "criterion": "calibrate"}, "needs observations"),
        ({"observed": {"line": [0, 1]}, "response": "log"}, "cannot model"),
        ({"error": {"lines": 1}}, "not one of the outputs"),
        ({"error": {"line": [1, 2]}}, "2 values for 3 outputs"),
        ({"kernel": {"total": "gaussian"}}, "share one"),
        ({"block": "day"}, "no blocks"),
    ],
)
def test_faulty_options_are_refused_before_any_run(tmp_path, options, words):
    with pytest.raises(ValueError, match=words):
        study(tmp_path / "a.db", **options)


def test_a_file_of_version_4_opens_whole(tmp_path):
    shutil.copy(DATA / "campaign_v4.db", tmp_path / "a.db")
    campaign = study(tmp_path / "a.db")
    assert campaign.to_frame()["status"].value_counts().to_dict() == {"done": 30, "pending": 2}
    close(campaign.calibration().summary()["mean"], [2.2, 0.4], atol=0.06)


@pytest.mark.parametrize("method", ["recommend", "ranking"])
def test_asking_a_calibration_for_an_optimum_warns_that_it_is_not_the_answer(tmp_path, method):
    campaign = bh.Campaign(tmp_path / "a.db", bh.Space({"a": bh.Real(0, 1)}), observed={"y": 0.5})
    a = np.linspace(0, 1, 12)
    campaign.tell({"a": a, "y": np.random.default_rng(0).normal(a, 0.05)})
    with pytest.warns(UserWarning, match="ignores what was observed.*call calibration"):
        getattr(campaign, method)()
