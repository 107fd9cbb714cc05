"""Which runs a campaign asks for, and which setting it recommends."""

import shutil

import numpy as np
import pandas as pd
import pytest

import botorch_hetgp as bh
from tests.oracles import DATA

SQUARE = bh.Space({"a": bh.Real(0, 1), "b": bh.Real(0, 1)})


def test_an_optimisation_starts_with_eight_sites_from_the_centre(path):
    inputs = {f"x{k}": bh.Real(0, 10) for k in range(11)} | {"rate": bh.Real(1e-4, 1, log=True)}
    campaign = bh.Campaign(path, bh.Space(inputs), "optimize", seed=0)
    sheet = campaign.ask(8)
    assert sheet[[*inputs]].iloc[0].tolist() == pytest.approx([5] * 11 + [0.01])
    assert sheet["x0"].nunique() == 8 and sheet["x0"].between(1, 9).all()
    campaign.tell(sheet.assign(y=sheet[[*inputs]].sum(axis=1)))
    assert campaign.ask(8)[[*inputs]].sum(axis=1).mean() > 60


@pytest.mark.parametrize(
    ("options", "counts"),
    [({"criterion": "imspe"}, [2] * 12), ({"risk": 1.0}, [2] * 8), ({"maximize": True}, [1] * 40)],
)
def test_the_first_design_suits_the_goal_and_goes_on_without_results(path, options, counts):
    campaign = bh.Campaign(path, SQUARE, seed=0, **options)
    sheets = pd.concat([campaign.ask(sum(counts) // 2) for _ in range(2)])
    assert sheets.groupby(["a", "b"]).size().tolist() == counts


def test_a_stored_campaign_keeps_the_options_of_its_first_design(path):
    shutil.copy(DATA / "campaign_v2.db", path)
    bh.Campaign(path, replicates=2)
    with pytest.raises(ValueError, match="replicates=2"):
        bh.Campaign(path, replicates=1)


@pytest.mark.parametrize("options", [{"maximize": False}, {}, {"criterion": "ei"}])
def test_a_flat_start_goes_on_exploring(path, options):
    campaign = bh.Campaign(path, SQUARE, seed=1, **options)
    for q in (24, 8, 8, 8):
        campaign.tell(campaign.ask(q).assign(y=3.0))
    X = campaign.to_frame()[["a", "b"]].to_numpy()[24:]
    assert len(np.unique(X.round(2), axis=0)) >= 20 and (abs(X - 0.5) > 0.48).all(1).sum() <= 2


def study(path, space, seed, response, fails, sizes):
    campaign, rng = bh.Campaign(path, space, "optimize", seed=seed), np.random.default_rng(seed)
    for q in sizes:
        sheet = campaign.ask(q)
        sheet["y"] = (response(sheet) + 0.05 * rng.normal(size=q)).mask(fails(sheet))
        campaign.tell(sheet.assign(error=np.where(sheet["y"].isna(), "diverged", None)))
    return campaign


@pytest.mark.parametrize(("seed", "first"), [(0, 8), (1, 8), (2, 24)])
def test_a_response_that_rises_to_a_cliff_is_run_and_recommended_on_its_safe_side(
    path, seed, first
):
    def fails(t):
        return t.a + t.b > 1.2

    def response(t):
        return t.a + t.b - (t.a - t.b) ** 2

    campaign = study(path, SQUARE, seed, response, fails, [first, *[6] * 6])
    best = campaign.recommend().to_frame()
    assert fails(campaign.to_frame()[first:]).mean() < 0.5
    assert not fails(best).item() and response(best).item() > 1


def test_a_level_that_always_fails_is_left(path):
    space = bh.Space({**SQUARE.inputs, "solver": bh.Choice(["euler", "rk4", "bdf"])})
    campaign = study(path, space, 0, lambda t: t.a - t.b, lambda t: t.solver == "euler", [8] * 5)
    assert (campaign.to_frame()[16:].solver == "euler").sum() <= 2
    assert campaign.recommend().to_frame().solver.item() != "euler"


@pytest.mark.parametrize("size", [1, 4, 48])
def test_a_dropped_plate_does_not_hide_the_best_setting(path, size):
    def response(t):
        return 20.0 + 50 * ((t.metal == "Pd") & (t.base == "K"))

    space = bh.Space({"metal": bh.Choice(["Pd", "Ni", "Cu"]), "base": bh.Choice(["K", "Na"])})
    campaign = study(path, space, 0, response, lambda t: t.run < 0, [12, 8])
    campaign.tell(campaign.ask(size).assign(error="plate dropped"))
    assert campaign.recommend().mean > 65
