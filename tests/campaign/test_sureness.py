import warnings

import numpy as np
import pytest
from scipy import stats

import botorch_hetgp as bh

SPACE = bh.Space({"a": bh.Real(0, 1), "b": bh.Real(0, 1)})


def mean(a, b):
    return 80 - 60 * (a - 0.3) ** 2 - 60 * (b - 0.6) ** 2


def simulate(a, b, seed):
    return mean(a, b) + np.random.default_rng(seed).normal()


def filled(sheet):
    return sheet.assign(y=[simulate(*row) for row in zip(sheet.a, sheet.b, sheet.run)])


@pytest.fixture
def study(path):
    campaign = bh.Campaign(path, SPACE, "optimize", seed=0)
    for q in (16, 8):
        campaign.tell(filled(campaign.ask(q)))
    return campaign


def size(campaign):
    return len(campaign.data()[0])


def test_a_run_stops_once_little_is_left_to_gain_and_stays_stopped(path):
    campaign = bh.Campaign(path, SPACE, "optimize", seed=0)
    campaign.run(simulate, 200, stop_within=3.0)
    best, made = campaign.recommend(), size(campaign)
    assert 8 < made < 60 and 80 - mean(*best.X[0]) < best.regret <= 3.0
    campaign.run(simulate, 200, stop_within=3.0)
    assert size(campaign) == made
    assert campaign.replay(2).regret.iloc[0] > 3.0


@pytest.mark.parametrize(("goal", "design"), [({"maximize": True}, 8), ({}, 24)])
def test_it_never_stops_during_the_first_design(path, goal, design):
    campaign = bh.Campaign(path, SPACE, seed=0, **goal)
    campaign.run(simulate, 40, stop_within=1e9)
    assert size(campaign) == max(design, 20)  # Nor before ten runs for each input.
    assert design == campaign.replay(1).attrs["design_end"]


def test_it_does_not_stop_while_all_results_are_equal(path):
    campaign = bh.Campaign(path, SPACE, seed=0, initial_sites=3)
    campaign.run(lambda a, b: 0.0, 12, stop_within=1.0)
    assert size(campaign) == 12


@pytest.mark.parametrize(
    ("goal", "column", "within"),
    [({}, "error", 1.0), ({"criterion": "contour", "threshold": 70}, "high", 0.08)],
)
def test_the_other_goals_stop_by_their_own_figures(path, goal, column, within):
    campaign = bh.Campaign(path, SPACE, seed=0, initial_sites=4, **goal)
    campaign.run(simulate, 80, stop_within=within)
    assert 8 < size(campaign) < 80
    assert campaign.replay(1)[column].item() == pytest.approx(within, rel=0.3)
    with pytest.raises(ValueError, match="stop_within is 0"):
        campaign.run(simulate, 80, stop_within=0)


def test_confirming_runs_give_students_interval_at_the_recommendation(study, path):
    before = study.recommend()
    sheet = filled(study.confirm(6))
    assert (SPACE.to_tensor(sheet) == before.X).all() and study.recommend().confirmed is None
    study.tell(sheet)
    best = bh.Campaign(path).recommend()
    assert best.is_confirmed and (best.X == before.X).all() and best.confirmed.runs == 6
    expected = stats.ttest_1samp(sheet.y, 0).confidence_interval()
    assert (best.confirmed.low, best.confirmed.high) == pytest.approx(expected)
    assert best.to_frame().confirmed_mean.item() == pytest.approx(sheet.y.mean())


def test_a_setting_that_its_confirmation_refutes_is_given_up(study):
    sheet = filled(study.confirm(6))
    study.tell(sheet.assign(y=sheet.y - 15))
    best = study.recommend()
    assert not best.is_confirmed and best.confirmed.high < 70 and " at [a=" in repr(best)


def test_typos_are_listed_warned_of_once_and_never_dropped(study, path):
    assert study.suspects().empty
    runs = study.to_frame().set_index("run")
    study.correct(20, 10 * runs.y[20])
    study.correct(5, 100 * runs.y[5])
    found = study.suspects().set_index("run")
    assert sorted(found.index) == [5, 20] and abs(found.predicted[20] - runs.y[20]) < 5
    with pytest.warns(UserWarning, match="Run (5|20) has y") as caught:
        study.ask(1)
    assert sum("It still counts" in str(each.message) for each in caught) == 2
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Run")
        bh.Campaign(path).recommend()
    assert size(study) == 24 and len(study.suspects()) == 2
    study.discard([5, 20])
    assert study.suspects().empty
