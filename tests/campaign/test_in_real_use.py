"""Campaigns whose answer is an average over real use."""

import numpy as np
import pytest
from scipy import stats

import botorch_hetgp as bh

SPACE = bh.Space({"x": bh.Real(0, 1), "u": bh.Real(0, 1, distribution=stats.beta(2, 6))})

STUDY = """
[inputs]
x = {low = 0, high = 1}
u = {low = 0, high = 1, distribution = {name = "beta", a = 2, b = 6}}
[goal]
uncontrolled = ["u"]
drift = {x = 0.05}
seed = 0
"""


def results(sheet, rng):
    return sheet.assign(y=-4 * (sheet["x"] - sheet["u"]) ** 2 + 0.02 * rng.normal(size=len(sheet)))


def test_a_study_file_finds_confirms_and_describes_the_best_average(tmp_path):
    (tmp_path / "s.toml").write_text(STUDY)
    campaign, rng = bh.Campaign.from_toml(tmp_path / "s.toml"), np.random.default_rng(0)
    for _ in range(4):
        campaign.tell(results(campaign.ask(8), rng))
    status = bh.Campaign(tmp_path / "s.db", uncontrolled="u", drift={"x": 0.05}).status()
    assert status.figures["answer"]["setting"] == {"x": pytest.approx(0.25, abs=0.04)}
    assert "over u, by its distribution; and over a drift of 0.05 in x" in status.answer
    x, sheet = campaign.recommend().setting["x"], campaign.confirm(40)
    assert sheet["u"].mean() == pytest.approx(0.25, abs=0.01)
    assert (sheet["x"].mean(), sheet["x"].std()) == pytest.approx((x, 0.05), abs=0.01)
    campaign.tell(results(sheet, rng))
    best = campaign.recommend()
    truth = -4 * ((x - 0.25) ** 2 + stats.beta(2, 6).var() + 0.05**2)
    assert best.is_confirmed
    assert best.confirmed.runs == 40
    assert best.confirmed.low < truth < best.confirmed.high
    assert campaign.replay(2)["hindsight"].iloc[-1] == pytest.approx(best.mean)
    campaign.change(uncontrolled=[], drift={})
    assert set(campaign.recommend().setting) == {"x", "u"}


@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "contour", "threshold": -0.5},
        {"objectives": {"y": "max", "cost": "min"}, "known": {"cost": {"x": 1, "u": 1}}},
        {"limits": {"z": (None, 1.0)}, "risk": 0.5},
    ],
)
def test_every_goal_that_averages_asks_answers_and_reports(tmp_path, options):
    campaign = bh.Campaign(tmp_path / "s.db", SPACE, uncontrolled="u", seed=0, **options)
    rng = np.random.default_rng(0)
    for _ in range(3):
        sheet = campaign.ask(12)
        campaign.tell(results(sheet, rng).assign(z=sheet["x"] + 0.01 * rng.normal(size=12)))
    campaign.report(tmp_path / "r.html")
    assert "on average over u" in (tmp_path / "r.html").read_text(encoding="utf-8")
    if "known" in options:
        front = campaign.front()
        assert np.allclose(front["cost_mean"], front["x"] + 0.25, atol=1e-3)


def test_among_candidates_the_answer_is_one_of_their_controlled_parts(tmp_path):
    listed = [{"x": x, "u": u} for x in (0.0, 0.3, 0.6, 1.0) for u in (0.1, 0.3, 0.5, 0.9)]
    campaign = bh.Campaign(tmp_path / "s.db", SPACE, uncontrolled="u", candidates=listed, seed=0)
    for _ in range(3):
        campaign.tell(results(campaign.ask(8), np.random.default_rng(0)))
    assert campaign.ranking()["x"].tolist() == [0.3, 0.0, 0.6, 1.0]


def test_a_criterion_that_cannot_average_is_refused(tmp_path):
    with pytest.raises(ValueError, match="would ignore uncontrolled"):
        bh.Campaign(tmp_path / "s.db", SPACE, "ei", drift={"x": 0.1})
