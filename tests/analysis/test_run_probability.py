"""The chance that one run passes a limit, against its known truth."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botorch_hetgp as bh
from botorch_hetgp.kriging.logistic import Logistic

GRID = np.linspace(0.05, 0.95, 19)[:, None]


def holds(table, truth):
    return ((table["low"] <= truth) & (truth <= table["high"])).mean()


def test_it_holds_for_a_run_that_either_dies_out_or_takes_off(device):
    rng = np.random.default_rng(0)
    x = np.repeat(np.linspace(0, 1, 100), 4)
    y = np.where(rng.random(400) < 0.1 + 0.8 * x, rng.normal(800, 30, 400), rng.poisson(3, 400))
    model = bh.fit_hetgp(bh.HetGP(torch.tensor(x[:, None], device=device), y))
    table, truth = bh.run_probability(model, GRID, above=100), 0.1 + 0.8 * GRID[:, 0]
    assert np.abs(table["probability"] - truth).mean() < 0.05
    assert holds(table, truth) > 0.8
    assert (table["high"] - table["low"]).mean() < 0.25


@pytest.fixture(scope="module")
def normal():
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(rng.random((200, 2)), columns=["x", "u"])
    space = bh.Space({"x": bh.Real(0, 1), "u": bh.Real(0, 1)})
    y = 3 * runs["x"] + runs["u"] + 0.3 * rng.normal(size=200)
    return bh.fit_hetgp(bh.HetGP(runs, y, bounds=space))


def test_normal_runs_give_the_normal_tail_on_either_side(normal):
    X = pd.DataFrame({"x": GRID[:, 0], "u": 0.5}, index=range(100, 119))
    above, below = (bh.run_probability(normal, X, **{side: 2.0}) for side in ("above", "below"))
    truth = stats.norm.sf(2, 3 * X["x"] + 0.5, 0.3)
    assert above.index.equals(X.index)
    assert np.abs(above["probability"] - truth).max() < 0.08
    assert holds(above, truth) > 0.8
    assert np.allclose(above["probability"] + below["probability"], 1, atol=0.02)


def test_in_real_use_it_is_the_average_of_the_chances(normal):
    table = bh.run_probability(
        normal, {"x": GRID[:, 0]}, above=2, uncontrolled="u", drift={"x": 0.1}
    )
    u = np.arange(0.005, 1, 0.01)
    truth = stats.norm.sf(2, 3 * GRID + u, np.hypot(0.3, 0.3)).mean(1)
    assert np.abs(table["probability"] - truth).max() < 0.05


def test_a_limit_that_no_run_has_passed_has_a_chance_below_one_in_their_number(normal):
    (row,) = bh.run_probability(normal, [[0.5, 0.5]], above=9).itertuples()
    assert row.low == 0
    assert row.probability < 1e-6
    assert row.high == pytest.approx(1 / 200, abs=1e-6)


@pytest.mark.parametrize("sides", [{}, {"above": 1, "below": 2}])
def test_it_needs_one_side(normal, sides):
    with pytest.raises(ValueError, match="one of the two"):
        bh.run_probability(normal, [[0.5, 0.5]], **sides)


def test_left_out_log_odds_are_near_those_of_a_fit_without_the_site():
    rng = np.random.default_rng(0)
    features, yes = torch.tensor(rng.normal(size=(40, 4))), torch.tensor(rng.integers(4, size=40))
    whole = Logistic(features, yes.double(), 3.0 - yes)
    mean, _ = whole.leave_one_out(whole.mode())
    assert (mean - features @ whole.mode())[:5].abs().max() > 0.1
    for site in range(5):
        rest = Logistic(*(part[torch.arange(40) != site] for part in whole))
        assert float(mean[site]) == pytest.approx(float(features[site] @ rest.mode()), abs=0.03)
