"""The figures of a front, and objectives that do not behave."""

import itertools

import numpy as np
import pandas as pd
import pytest

import botorch_hetgp as bh
from benchmarks import fronts

SQUARE = bh.Space({"a": bh.Real(0, 1), "b": bh.Real(0, 1)})


def told(path, seed, **means):
    rng = np.random.default_rng(seed)
    runs = pd.DataFrame(rng.random((40, 2)), columns=["a", "b"])
    campaign = bh.Campaign(path, SQUARE, objectives={"gain": "max", "cost": "min"}, seed=0)
    campaign.tell(
        runs.assign(**{n: f(runs.a, runs.b, rng.normal(0, 0.02, 40)) for n, f in means.items()})
    )
    return campaign


@pytest.mark.parametrize("objectives", [2, 3, 4])
def test_the_hypervolume_is_that_of_the_listed_means_by_inclusion_and_exclusion(objectives):
    rng, box = np.random.default_rng(0), [[0.0] * 3, [1.0] * 3]
    X, centres = rng.random((60, 3)), rng.random((objectives, 3))
    outputs = [1e-3 * rng.normal(size=60) - ((X - c) ** 2).sum(1) for c in centres]
    front = bh.pareto_front(
        [bh.fit_hetgp(bh.HomGP(X, y, bounds=box)) for y in outputs], box, size=8
    )
    sides = front.filter(like="_mean").to_numpy() - [*front.attrs["reference"].values()]
    subsets = (s for k in range(1, 9) for s in itertools.combinations(sides, k))
    exact = sum((-1) ** (len(s) + 1) * np.min(s, 0).prod() for s in subsets)
    assert front.attrs["hypervolume"] == pytest.approx(exact)
    assert 0.9 * exact < front.attrs["low"] < exact < front.attrs["high"] < 1.1 * exact


@pytest.mark.parametrize(("seed", "penalty"), [(0, 1e3), (1, 1e3), (2, 1e9), (3, 100)])
def test_a_front_survives_a_penalty_in_one_objective(tmp_path, seed, penalty):
    def cost(a, b, noise):
        return (a**2 + (b - 0.5) ** 2 + noise).where(b < 0.88, penalty)

    campaign = told(tmp_path / "a.db", seed, gain=lambda a, b, noise: a + noise, cost=cost)
    with pytest.warns(UserWarning, match="results of 'cost' .* count as penalties"):
        front = campaign.front()
    assert ((front["b"] - 0.5) ** 2).mean() < 0.01  # It is 0.083 for random settings.
    assert (front["cost_mean"] - cost(front.a, front.b, 0)).abs().median() < 0.05


def test_values_that_look_like_penalties_stay_if_the_reference_lies_beyond_them(tmp_path):
    def cost(a, b, noise):
        return noise + 50 * (a > 0.7)

    campaign = told(tmp_path / "a.db", 0, gain=lambda a, b, noise: a + noise, cost=cost)
    campaign.change(reference={"cost": 100.0})
    assert campaign.front()["a"].max() > 0.9


@pytest.mark.parametrize("constant", [0.0, -250.0])
def test_a_front_can_be_finished_when_one_objective_never_varies(tmp_path, constant):
    def gain(a, b, noise):
        return 1 - (a - 0.6) ** 2 - (b - 0.4) ** 2 + noise / 4

    campaign = told(tmp_path / "a.db", 0, gain=gain, cost=lambda a, b, noise: constant)
    (best,) = campaign.front().itertuples()
    assert gain(best.a, best.b, 0) > 0.99 and best.cost_mean == pytest.approx(constant)
    assert campaign.status(0.4).figures["enough"] and len(campaign.ask(4)) == 4


def test_a_front_does_not_stray_along_inputs_that_a_plain_fit_has_lost():
    # With these runs, the front of the plain fits lacks 99% of the hypervolume.
    assert fronts.study(fronts.space_filling, "sphere", 1, 96)[0] < 0.4
