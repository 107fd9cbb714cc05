"""Inputs that apply only under some levels of others."""

import numpy as np
import pandas as pd
import pytest
import torch

import botorch_hetgp as bh

SPACE = bh.Space(
    {
        "gamma": bh.Real(1e-3, 1, log=True, when={"Kernel": ["RBF"]}),
        "model": bh.Choice(["svm", "tree", "mean"]),
        "kernel": bh.Choice(["rbf", "poly"], when={"model": "svm"}),
        "depth": bh.Integer(1, 9, when={"model": ["tree"]}),
        "prune": bh.Real(0.1, 1, when={"depth": (5, None)}, otherwise=0),
    }
)


def check(table):
    assert table["kernel"].notna().equals(table["model"] == "svm")
    assert table["gamma"].notna().equals(table["kernel"] == "rbf")
    assert table["depth"].notna().equals(table["model"] == "tree")
    assert ((table["prune"] >= 0.1) == (table["depth"].fillna(0) >= 5)).all()
    assert (table["prune"][table["prune"] < 0.1] == 0).all()


def score(table):
    rbf = 1 - np.log10(table["gamma"].astype(float) / 0.03) ** 2 / 4
    return rbf.fillna(0.05 * table["depth"].astype(float).fillna(0))


def test_a_design_leaves_out_what_does_not_apply_and_survives_a_csv_file(tmp_path):
    design = bh.initial_design(18, SPACE, replicates=1, seed=0)
    check(design)
    assert not design.duplicated().any()
    design.to_csv(tmp_path / "d.csv")
    assert torch.allclose(SPACE.to_tensor(pd.read_csv(tmp_path / "d.csv")), SPACE.to_tensor(design))


def test_runs_that_differ_only_in_what_does_not_apply_are_replicates(device, tmp_path):
    rng = np.random.default_rng(0)
    X = np.c_[
        rng.uniform(0.01, 1, 30), np.arange(30) % 3, np.arange(30) % 2, [3] * 30, rng.random(30)
    ]
    X = torch.tensor(X, device=device)
    model = bh.fit_hetgp(bh.HetGP(X, X[:, 1] + X.new_tensor(rng.normal(size=30)), bounds=SPACE))
    assert sorted(model.replicates.counts.tolist()) == [1] * 5 + [5, 10, 10]
    bh.save_model(model, tmp_path / "m.pt")
    loaded = bh.load_model(tmp_path / "m.pt")
    assert loaded.space == SPACE
    rows = [[0.5, 1, 0, 3, 0.2], [np.nan, 1, 1, 3, 0.9]]
    first, second = loaded.predict(rows).to_numpy()
    assert np.array_equal(first, second)


def test_an_empty_cell_is_refused_where_its_input_applies():
    row = {"gamma": None, "model": "svm", "kernel": "rbf", "depth": None, "prune": None}
    with pytest.raises(ValueError, match="gamma"):
        SPACE.to_tensor(row)


def test_imspe_is_the_average_over_the_settings_as_they_apply():
    runs = bh.initial_design(20, SPACE, replicates=1, seed=0)
    model = bh.fit_hetgp(bh.HetGP(runs, score(runs), bounds=SPACE))
    u = np.random.default_rng(0).random((20_000, 5))
    X = np.c_[
        1e-3 ** u[:, 0],
        (u[:, 1:4] * [3, 2, 9]).astype(int) + np.array([0, 0, 1]),
        0.1 + 0.9 * u[:, 4],
    ]
    expected = model.predict(X)["sd"].pow(2).mean()
    assert float(bh.integrated_variance(model, SPACE)) == pytest.approx(expected, rel=0.05)
    assert bh.sensitivity(model, SPACE).mean.average == pytest.approx(
        model.predict(X)["mean"].mean(), abs=0.01
    )


def test_a_campaign_finds_the_best_branch_and_can_be_narrowed_and_grown(tmp_path):
    campaign, seen = bh.Campaign(tmp_path / "s.db", SPACE, "optimize", seed=0), []
    for _ in range(4):
        campaign.ask(8).to_csv(tmp_path / "sheet.csv", index=False)
        sheet = pd.read_csv(tmp_path / "sheet.csv")
        campaign.tell(sheet.assign(y=score(sheet)))
    check(campaign.to_frame())
    best = campaign.recommend().setting
    assert best == {
        "gamma": pytest.approx(0.03, rel=0.4),
        "model": "svm",
        "kernel": "rbf",
        "depth": None,
        "prune": 0,
    }
    assert "depth" not in campaign.status().answer
    campaign.report(tmp_path / "r.html")

    campaign.change(
        bounds=bh.Space({"gamma": bh.Real(0.2, 1), "model": bh.Choice(["svm", "mean"])})
    )
    campaign.run(lambda **x: seen.append(x) or 0.0, budget=35, progress=False)
    assert all(x["depth"] is None and (x["gamma"] or 1) >= 0.2 for x in seen)

    model = bh.Choice(["svm", "tree", "mean", "forest"])
    grown = {"model": model, "depth": bh.Integer(1, 9, when={"model": ["tree", "forest"]})}
    campaign.change(bounds=bh.Space(grown))
    sheet = campaign.ask(2)
    assert sheet["depth"][sheet["model"] == "forest"].notna().tolist()[:1] == [True]
    with pytest.raises(ValueError, match="Keep its when"):
        campaign.change(bounds=bh.Space(grown | {"depth": bh.Integer(1, 9, when={"model": "svm"})}))


def test_a_row_that_makes_an_input_apply_must_give_its_value(tmp_path):
    campaign = bh.Campaign(tmp_path / "s.db", SPACE, seed=0)
    sheet = campaign.ask(12)
    row = sheet[sheet["model"] == "mean"].head(1)
    with pytest.raises(ValueError, match="depth"):
        campaign.tell(row.assign(model="tree", y=1.0))
    campaign.tell(row.assign(y=1.0))
    with pytest.raises(ValueError, match="makes 'depth' apply"):
        campaign.correct(row["run"].item(), {"model": "tree"})


@pytest.mark.parametrize(
    ("when", "message"),
    [({"c": ["x"]}, "not one of the inputs"), ({"a": ["z"]}, "'z'"), ({"b": (0, 1)}, "each other")],
)
def test_a_condition_that_cannot_be_is_refused(when, message):
    with pytest.raises(ValueError, match=message):
        bh.Space({"a": bh.Choice(["x", "y"]), "b": bh.Real(0, 1, when=when)})
