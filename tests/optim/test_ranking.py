"""The runners-up."""

import numpy as np
import pandas as pd
import pytest
import torch

import botorch_hetgp as bh
from tests.oracles import fitted, unit_box

MEANS = {"a": 0.0, "b": 1.0, "c": 0.9, "d": -2.0}
SPACE = bh.Space({"policy": bh.Choice(list(MEANS))})


def table_of_runs():
    runs = pd.DataFrame({"policy": list("aaabbbbbcccddd")})
    return runs.assign(y=np.random.default_rng(0).normal(runs["policy"].map(MEANS), 0.4))


@pytest.mark.parametrize("maximize", [True, False])
def test_a_handful_are_all_listed_with_the_probabilities_of_the_posterior(maximize):
    runs, fixed = table_of_runs(), {"lengthscale": 1.0, "outputscale": 2.0, "noise": 1.0}
    model = bh.HomGP(runs[["policy"]], runs["y"], bounds=SPACE, warp=False, **fixed)
    table = bh.ranking(model, SPACE, maximize)
    assert list(table) == ["policy", "mean", "low", "high", "runs", "probability"]
    assert table.set_index("policy")["runs"].to_dict() == runs["policy"].value_counts().to_dict()
    draws = model.posterior(table[["policy"]]).rsample(torch.Size([20_000]))[..., 0]
    wins = (draws if maximize else -draws).argmax(-1).bincount(minlength=4) / len(draws)
    assert table["probability"].tolist() == pytest.approx(wins.tolist(), abs=0.05)
    assert table["policy"].iloc[-1 if maximize else 0] == "d"
    shorter = bh.ranking(model, SPACE, maximize, size=1)
    assert shorter["probability"][0] == pytest.approx(wins[0].item(), abs=0.05)


def test_in_a_box_the_recommendation_leads_and_the_settings_really_differ(device):
    model, box = fitted(device=device), unit_box(2, device)
    table, best = bh.ranking(model, box, size=6), bh.recommend(model, box)
    X = torch.tensor(table[["x0", "x1"]].to_numpy())
    assert len(X) == 6 and torch.equal(X[0], best.X[0].cpu())
    assert torch.pdist(X, p=torch.inf).min() >= 0.125
    assert table.loc[0, ["mean", "low", "high"]].tolist() == pytest.approx(
        [best.mean, best.low, best.high]
    )
    assert table["probability"].sum() == pytest.approx(1)


def test_a_campaign_ranks_by_its_own_direction_and_limits(tmp_path):
    runs, options = table_of_runs(), {"limits": {"cost": (None, 1.0)}, "seed": 0}
    campaign = bh.Campaign(tmp_path / "a.db", SPACE, "optimize", **options)
    cost = np.random.default_rng(1).normal(2.0 * (runs["policy"] == "b"), 0.05)
    campaign.tell(runs.assign(cost=cost))
    table = campaign.ranking().set_index("policy")
    assert table.index[0] == "c" and table.loc["c", "probability"] > 0.8
    assert table.loc["b", "probability"] == 0 and table.loc["b", "p_feasible"] < 0.01
    with pytest.raises(ValueError, match="size"):
        campaign.ranking(0)


def test_an_untried_setting_that_is_likely_to_be_the_best_is_listed(device):
    # Six settings are known to be about 0. The seventh is far from them, and may be anything.
    sites = torch.tensor([0, 0.02, 0.04, 0.06, 0.08, 0.1, 1], dtype=torch.double, device=device)
    X = sites[:6].repeat(8).unsqueeze(-1)
    y = X.new_tensor(np.random.default_rng(0).normal(0, 0.1, len(X)))
    fixed = {"lengthscale": 0.1, "outputscale": 1.0, "noise": 0.1}
    model = bh.HomGP(X, y, bounds=unit_box(1, device), warp=False, **fixed)
    options = {"bounds": unit_box(1, device), "candidates": sites.unsqueeze(-1)}
    whole, short = (bh.ranking(model, size=size, **options) for size in (7, 2))
    assert whole["x"].iloc[-1] == 1 and whole["probability"].iloc[-1] > 0.2
    assert short["x"].tolist() == [whole["x"][0], 1]
