"""What is inferred of a table as people keep it, and what a report dares to say."""

import html
import itertools
import re

import numpy as np
import pandas as pd
import pytest

import botorch_hetgp as bh
from botorch_hetgp.analysis.skill import has_skill
from botorch_hetgp.campaign.study.toml import read_study
from botorch_hetgp.report.inference import infer, input_names
from botorch_hetgp.report.study_file import study_text


def words(path):
    page = re.sub(r"(?s)<style.*?</style>", "", path.read_text(encoding="utf-8"))
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page)).split())


def test_the_answer_for_a_kept_table_could_be_run_and_a_study_goes_on_from_it(tmp_path):
    rng, parts = np.random.default_rng(0), ["resin", "fibre", "dye"]
    runs = pd.DataFrame(100 * rng.dirichlet(np.ones(3), 50), columns=parts).round(1)
    runs["k"], runs["rate"] = range(1, 51), 10 ** rng.uniform(-6, 0, 50)
    runs["solvent"] = rng.choice(["water", "ether"], 50)
    runs["boils"] = runs["solvent"].map({"water": 100, "ether": 35})
    runs["y"] = runs["fibre"] / 10 - (np.log10(runs["rate"]) + 4) ** 2 - runs["boils"] / 20
    runs["y"] += 0.2 * rng.normal(size=50)
    said = bh.write_report(runs, "y", tmp_path / "r.html", study=tmp_path / "s.toml")
    text = words(tmp_path / "r.html")
    best = dict(p.split(" = ") for p in re.search(r"so far is (.*?)\. The", text)[1].split(", "))
    assert sum(float(best[part]) for part in parts) == pytest.approx(100, abs=0.1)
    assert (best["solvent"], best["boils"]) == ("ether", "35")
    assert np.log10(float(best["rate"])) == pytest.approx(-4, abs=0.4)
    assert "does not use k." in said and said in text
    assert re.search(r"depends on rate \(\d+%, from \d+% to \d+%\)", text)
    campaign = bh.Campaign.from_toml(tmp_path / "s.toml")
    assert len(campaign.tell(runs).stored) == 50
    assert np.allclose(campaign.ask(2)[parts].sum(axis=1), 100)


@pytest.mark.parametrize("counter", ["number", "Trial Number", "[run number]", "Nr", "Run ID"])
def test_a_counter_is_no_input(counter):
    runs = pd.DataFrame(itertools.product([1, 2, 3], [5, 10], range(2)), columns=["a", "b", "rep"])
    runs.insert(0, counter, np.random.default_rng(0).permutation(12))
    assert input_names(runs, runs, list(runs)) == ["a", "b"]


@pytest.mark.parametrize(
    ("name", "step", "is_input"),
    [("sown", "7D", True), ("sowing date", "1D", True), ("Date", "1D", False), ("t", "97s", False)],
)
def test_dates_in_order_are_an_input_unless_they_stamp_the_runs(name, step, is_input):
    runs = pd.DataFrame({name: pd.date_range("2025-03-01", periods=9, freq=step)})
    runs["heat"] = np.random.default_rng(0).random(9)
    assert input_names(runs, runs, list(runs)) == [*[name] * is_input, "heat"]


def test_a_level_does_not_keep_the_stray_space_of_its_first_cell():
    runs = pd.DataFrame({"solvent": ["oil ", "water", "oil", "water"]})
    assert list(infer(runs).space.inputs["solvent"].levels) == ["oil", "water"]


def test_a_lone_input_that_counts_up_stays_and_optunas_own_columns_go():
    swept = pd.DataFrame({"dose": range(10)})
    assert input_names(swept, swept, ["dose"]) == ["dose"]
    export = swept.assign(duration=np.arange(10) ** 2, params_x=np.arange(10) / 7)
    assert input_names(export, export, list(export)) == ["params_x"]


@pytest.mark.parametrize("seed", range(20))
def test_nothing_is_inferred_of_inputs_that_vary_freely(seed):
    rng = np.random.default_rng(seed)
    runs = pd.DataFrame(rng.random((15, 3)), columns=[*"abc"]).assign(d=rng.choice([*"xyz"], 15))
    assert infer(pd.concat([runs] * 3)).said == []


def test_a_column_in_other_units_follows_its_source_between_the_runs():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame({"celsius": rng.uniform(20, 80, 20), "time": rng.random(20)})
    inference = infer(runs.assign(fahrenheit=32 + 1.8 * runs["celsius"]))
    assert inference.space.names == ("celsius", "time")
    assert inference.with_fixed([50.0, 0.5]) == {"fahrenheit": pytest.approx(122)}


def test_settings_that_have_names_are_the_only_ones():
    runs = pd.DataFrame(
        {"compound": [*"ABCD"], "mass": [1.5, 2.5, 3.1, 7.0], "charge": [0, 1, 0, 1]}
    )
    inference = infer(pd.concat([runs] * 2))
    assert inference.is_library
    assert inference.with_fixed([3.1, 0]) == {"compound": "C"}


def test_a_study_file_keeps_any_name_level_and_time(tmp_path):
    rng, name = np.random.default_rng(0), 'a "b"\n[goal] \x7f é'
    runs = pd.DataFrame({name: rng.choice(["x]\n", "'y'\\"], 20)})
    runs["wait"] = pd.to_timedelta(rng.integers(60, 900, 20), "s")
    runs["day"] = pd.Timestamp("2025-03-01") + pd.to_timedelta(rng.integers(9, size=20), "D")
    inference = infer(runs)
    (tmp_path / "s.toml").write_text(study_text(inference, {"objective": "y\n"}), encoding="utf-8")
    assert read_study(tmp_path / "s.toml") == {"bounds": inference.space, "objective": "y\n"}


def test_pure_noise_seldom_has_skill_and_a_plain_effect_has():
    found = []
    for seed, slope in itertools.product(range(10), (0, 4)):
        rng = np.random.default_rng(seed)
        X = rng.random((40, 6))
        found.append(has_skill(bh.fit_hetgp(bh.HomGP(X, slope * X[:, 0] + rng.normal(size=40)))))
    assert sum(found[::2]) <= 1
    assert all(found[1::2])


def test_a_report_of_pure_noise_says_so_first_and_leaves_seeds_out(tmp_path):
    space = bh.Space({name: bh.Real(0, 1) for name in "abc"})
    campaign = bh.Campaign(tmp_path / "s.db", space, "optimize", seed=0, initial_sites=15)
    campaign.tell(campaign.ask(30).assign(y=np.random.default_rng(0).normal(size=30)))
    campaign.report(tmp_path / "r.html")
    text = words(tmp_path / "r.html")
    assert "The answer So far the runs show no clear effect of any input on y" in text
    assert "depends on a" not in text and "seed" not in text
    assert "Around the answer" in text and "95% for one run" in text
