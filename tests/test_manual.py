"""The tutorials, the snippets of the README and the docs, and the benchmarks, all in small."""

import importlib
import math
import re
from pathlib import Path
from types import SimpleNamespace

import jupytext
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

import botorch_hetgp
from benchmarks import page as benchmark_page
from benchmarks.__main__ import NAMES
from benchmarks.harness import Options
from benchmarks.modules import adam
from botorch_hetgp import goals
from scripts.tutorial_pages import page as tutorial_page
from tests.oracles import close

ROOT = Path(__file__).parents[1]
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    if SNIPPET.search(page.read_text())
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HETGP_QUICK", "1")
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("script", sorted(ROOT.glob("tutorials/*.py")), ids=lambda path: path.stem)
def test_a_tutorial_opens_as_a_notebook_and_its_page_shows_output_and_figures(script):
    assert {cell.cell_type for cell in jupytext.read(script).cells} == {"markdown", "code"}
    text = tutorial_page(script)
    promised = set(re.findall(r'"figures/(\w+\.png)"', script.read_text()))
    assert {path.name for path in Path("figures").iterdir()} == promised
    assert set(re.findall(r"\(figures/(\w+\.png)\)", text)) == promised and "```text" in text
    assert all(plt.imread(Path("figures", name))[..., :3].std() > 0.05 for name in promised)


def run_page(name):
    """The variables that the snippets of a page leave behind."""
    namespace = {}
    for snippet in SNIPPET.findall((ROOT / name).read_text()):
        exec(compile(snippet, name, "exec"), namespace)
    return SimpleNamespace(**namespace)


def test_every_page_with_snippets_is_run_below():
    run = re.findall(r'run_page\("(.*)"\)', Path(__file__).read_text())
    assert sorted(ROOT / name for name in run) == sorted(PAGES)


def test_the_readmes_study_finds_the_best_setting():
    best = run_page("README.md").study.recommend().to_frame().iloc[0]
    assert best["method"] == "adam" and 7e-4 < best["rate"] < 1.4e-3 and best["noise_sd"] < 0.1


def test_the_contributors_examples_do_what_they_say(monkeypatch):
    monkeypatch.setattr(goals.base, "_GOALS", dict(goals.base._GOALS))
    page, x = run_page("CONTRIBUTING.md"), torch.linspace(2.4, 57.6, 200)
    ratio = page.model.posterior(x).variance / page.model.noise_variance(x)
    assert page.SignalToNoise(page.model)(page.proposal.X).exp() > 0.9 * ratio.max()
    calm, wild = page.tilted.noise_variance([5.0, 50.0])
    assert wild > 3 * calm and "tilt" in repr(page.tilted)
    assert botorch_hetgp.update_hetgp(page.tilted, [5.0] * 2, [90.0, -90.0]).tilt < page.tilted.tilt
    trained = adam(type(page.tilted)(*botorch_hetgp.datasets.motorcycle(), page.TiltedNoise()), 150)
    close(trained.tilt, page.tilted.tilt, atol=0.1)


def test_the_contributors_goal_works_in_a_campaign_its_report_and_ax(monkeypatch):
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig

    from botorch_hetgp.ax import generation_strategy

    monkeypatch.setattr(goals.base, "_GOALS", dict(goals.base._GOALS))
    snippets = SNIPPET.findall((ROOT / "CONTRIBUTING.md").read_text())
    exec(next(each for each in snippets if "(Goal)" in each), {})

    def simulate(x):
        return (0.01 + x**2) * torch.randn(()).item()

    space = botorch_hetgp.Space({"x": botorch_hetgp.Real(0, 1)})
    campaign = botorch_hetgp.Campaign("study.db", space, "noisiest", seed=0)
    campaign.run(simulate, 24, progress=False)
    assert campaign.to_frame()["x"][16:].median() > 0.6
    assert campaign.status(stop_within=10).figures["enough"]
    campaign.report("report.html")
    assert "Runs scatter most at x=0." in Path("report.html").read_text(encoding="utf-8")

    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
    client.configure_optimization("y")
    client.set_generation_strategy(generation_strategy("noisiest", seed=0))
    for index, p in client.get_next_trials(16).items():
        client.complete_trial(index, {"y": simulate(p["x"])})
    assert min(p["x"] for p in client.get_next_trials(2).values()) > 0.5


def test_the_page_on_real_use_stocks_a_little_more_than_the_usual_demand():
    page = run_page("docs/real-use.md")
    assert page.best.setting == {"stock": pytest.approx(44, abs=5)}
    assert page.chance["low"][0] < page.chance["probability"][0] < page.chance["high"][0] < 0.3
    assert page.acqf(page.X[:3, None]).isfinite().all()


def test_the_gpytorch_page_finds_the_period_and_trains_as_well_as_a_fit():
    page = run_page("docs/gpytorch.md")
    close(page.loaded.covar_module.base_kernel.period_length, 24, rtol=0.02)
    fit = botorch_hetgp.fit_hetgp(botorch_hetgp.HetGP(*botorch_hetgp.datasets.motorcycle()))
    close(page.trained.log_likelihood, fit.log_likelihood, atol=1)


def test_the_models_page_fits_the_log_and_saves_its_model():
    page = run_page("docs/models.md")
    close(page.best.posterior([[0.5]]).mean, math.exp(2 + 0.3**2 / 2), rtol=0.15)
    assert page.best.options.response == "log" and page.custom.constant_mean == 0
    assert len(page.model.train_targets) == 135 and Path("fit.png").stat().st_size > 10_000


def test_the_page_on_many_sites_fits_through_inducing_sites():
    page, X = run_page("docs/large.md"), torch.rand(200, 5, dtype=torch.float64)
    assert "inducing sites" in repr(page.model) and len(page.model.train_targets) == 5004
    assert (page.model.posterior(X).mean[:, 0] - page.simulate.evaluate_true(X)).std() < 0.3


def test_the_tables_page_answers_in_the_users_terms():
    page = run_page("docs/tables.md")
    noise = page.predicted["noise_sd"].groupby(page.runs["solvent"]).mean()
    assert noise["oil"] > 1.5 * noise["water"]
    assert page.best["solvent"][0] == "water" and 5e-4 < page.best["rate"][0] < 2e-3
    assert page.small["workers"].max() <= 8 and page.batch["workers"].dtype == "int64"
    close(page.cakes.sum(axis=1).tolist(), [1.0] * 24)


def test_the_calibration_page_finds_the_decay_and_predicts_what_was_not_observed():
    page = run_page("docs/calibration.md")
    for found in (page.found, page.again):
        assert 0.3 < found.summary().loc["decay", "low"] < 0.41 < found.draws["decay"].max() < 0.6
    close(page.found.predict().loc["counts_3", "mean"], 90, rtol=0.1)
    assert len(page.more.X) == 8 and page.more.X[:, 1].log().std() < 0.4


def test_the_blocks_page_finds_the_offset_of_each_day():
    page = run_page("docs/blocks.md")
    effects = page.model.block_effects().sort_values("block")["effect"].to_numpy()
    close(effects - effects.mean(), page.offsets[:6] - page.offsets[:6].mean(), atol=1.5)


def test_the_rules_page_keeps_its_rules():
    page = run_page("docs/rules.md")
    assert page.best.to_frame().iloc[0][["dose", "solvent"]].tolist() == [5, "water"]
    assert page.plate["heat"].nunique() == 1 and (page.plate["cost"] <= 6).all()
    assert set(page.first["reactor"]) == {"new"} and "stirring" in page.plate


def test_the_objectives_page_finds_the_front_and_the_target():
    page = run_page("docs/objectives.md")
    assert abs(page.front["time"].median() - 2) < 0.4 and page.front["heat"].std() > 10
    close(page.on_target.X[0, 0], 50, atol=3)


def test_the_shell_pages_study_file_is_read():
    (text,) = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/shell.md").read_text(), re.DOTALL)
    Path("study.toml").write_text(text)
    sheet = botorch_hetgp.Campaign.from_toml("study.toml").ask(8)
    assert sheet.query("solvent == 'ether'")["heat"].max() < 60


def test_the_design_page_finds_a_peak_and_keeps_to_its_restrictions():
    page = run_page("docs/design.md")
    assert page.simulate.evaluate_true(page.best.X) > 7.5
    assert (page.simulate.evaluate_true(page.near.X) - 2).abs().median() < 2.5
    assert page.safe.feasible and page.safe.X.sum() < 0.62
    (x,) = page.proposal.X
    assert x.sum() <= 1.5 + 1e-8
    close(20 * x[0], (20 * x[0]).round(), atol=1e-9)


def test_the_campaigns_page_stores_what_it_was_told():
    page = run_page("docs/campaigns.md")
    assert page.best.to_frame()["solvent"][0] == "oil" and 54 < page.best.X[0, 0] < 60.5
    assert page.runs["status"][28:].tolist() == ["done", "discarded", "failed", "cancelled"]
    assert page.runs["yield"][28] == 6.9 and 69 in page.replaced["yield"].tolist()
    assert page.Y[:, 0].tolist() == [0.1, -0.3] and len(page.plain.failures()[1]) == 1


@pytest.mark.filterwarnings("ignore:Optimization failed")
def test_the_botorch_and_ax_page_finds_good_settings():
    page = run_page("docs/botorch-ax.md")
    assert page.value >= page.acqf(page.model.replicates.sites[:, None]).quantile(0.9)
    assert page.client.get_best_parameterization()[0]["rate"] < 1e-3


def test_the_api_page_lists_every_public_name():
    listed = re.findall(
        r"^::: botorch_hetgp\.(\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE
    )
    assert set(botorch_hetgp.__all__) <= set(listed)


def write_stand_ins():
    """The real tables are not part of the project, so small ones stand in."""
    rng = np.random.default_rng(0)
    a, b = np.indices((20, 20)).reshape(2, -1)
    pd.DataFrame({"base": a, "ligand": b, "yield": rng.uniform(0, 90, 400)}).to_csv(
        "arylation.csv", index=False
    )
    rewards = {"learning_rate": 1 + a, "clip": b, "reward": rng.normal(size=400)}
    pd.DataFrame(rewards).to_csv("ppo_enduro.csv", index=False)
    Path("calibration").mkdir()
    for name in ("heavy_ion_means", "metawards_districts_day100"):
        values = rng.random((30, 2)) @ rng.random((2, 50))
        pd.DataFrame(values).to_csv(f"calibration/{name}.csv.gz", index=False)


@pytest.mark.parametrize("name", NAMES)
def test_a_benchmark_gives_its_tables(name):
    if name == "first_designs":
        pytest.importorskip("simopt", reason="only `make real` installs SimOpt")
    if real := name in ("real", "plates", "untuned", "stops", "ablation", "outputs"):
        write_stand_ins()
    options = Options(Path.cwd() if real else None, "cpu", 1, quick=True)
    tables = dict(importlib.import_module(f"benchmarks.{name}").run(options))
    assert tables
    for text in tables.values():
        header, _, *rows = text.splitlines()
        assert rows and all(row.count("|") == header.count("|") for row in rows)
        assert all(re.search(r"\d", row) and not re.search(r"\b(nan|inf)\b", row) for row in rows)


def test_one_command_replaces_every_table_of_the_benchmarks_page(tmp_path):
    text = benchmark_page.PAGE.read_text()
    marks = benchmark_page.TABLE.findall(text)
    assert {name for _, name, _ in marks} <= set(NAMES)
    for *_, title in marks:
        (tmp_path / f"{title}.md").write_text(f"| {title} |\n")
    filled = benchmark_page.filled(text, tmp_path, "abc1234")
    assert re.findall(r"^\|.*", filled, re.MULTILINE) == [f"| {title} |" for *_, title in marks]
    assert "measured at commit `abc1234`" in filled
