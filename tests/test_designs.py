import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from benchmarks.designs import ks_distance, unit_design
from botorch_hetgp import Campaign, initial_design
from botorch_hetgp.designs.beta import default_shape
from tests.oracles import tensor

METHODS = ["lhsbeta", "betadist", "lhs", "maximin", "sobol"]


@pytest.mark.parametrize("method", METHODS)
def test_a_design_repeats_distinct_sites_within_the_box(method, device):
    bounds, state = tensor([[-5, 100, 2], [5, 101, 2]], device), torch.get_rng_state()
    X = initial_design(9, bounds, method=method, replicates=4, seed=3)
    assert X.device == bounds.device and X.unique(dim=0, return_counts=True)[1].tolist() == [4] * 9
    assert torch.equal(X, X.clamp(*bounds)) and torch.equal(state, torch.get_rng_state())
    assert torch.equal(X, initial_design(9, bounds, method=method, replicates=4, seed=3))
    assert not torch.equal(X, initial_design(9, bounds, method=method, replicates=4))


@given(n=st.integers(1, 12), method=st.sampled_from(METHODS))
def test_stepped_sites_are_distinct_and_on_the_grid(n, method):
    X = initial_design(
        n, [[1, 0], [4, 1.2]], method=method, replicates=1, steps={0: 1, 1: 0.5}, seed=n
    )
    assert (
        len(X.unique(dim=0)) == n
        and set(X[:, 0].tolist()) <= {1, 2, 3, 4}
        and set(X[:, 1].tolist()) <= {0, 0.5, 1}
    )


@given(n=st.integers(2, 12), d=st.integers(1, 3))
def test_lhsbeta_is_a_latin_hypercube(n, d):
    assert (
        np.sort(np.floor(n * unit_design(n, d, 0, method="lhsbeta")), 0) == np.arange(n)[:, None]
    ).all()


@pytest.mark.parametrize(
    ("method", "shape"), [("lhsbeta", None), ("lhsbeta", (2.5, 4.0)), ("betadist", (2.0, 8.0))]
)
def test_distances_follow_the_target(method, shape):
    target = shape or default_shape(4)
    assert ks_distance(unit_design(32, 4, 0, method=method, shape=shape), target) < 0.015
    assert ks_distance(unit_design(32, 4, 0, method="lhs"), target) > 0.03


@pytest.mark.parametrize(("d", "method"), [(1, "maximin"), (3, "maximin"), (4, "sobol")])
def test_the_default_and_a_campaign_for_prediction_go_by_the_number_of_inputs(d, method, tmp_path):
    n = 4 * d + 4
    expected = unit_design(n, d, 5, method=method)
    assert (unit_design(n, d, 5) == expected).all()
    campaign = Campaign(tmp_path / "a.db", [[0] * d, [1] * d], seed=5)
    assert campaign.ask(n).numpy() == pytest.approx(expected)


def test_a_shape_alone_asks_for_lhsbeta():
    assert (
        unit_design(9, 2, 0, shape=(2, 3)) == unit_design(9, 2, 0, shape=(2, 3), method="lhsbeta")
    ).all()


def test_decimal_steps_give_the_numbers_one_would_type():
    X = initial_design(11, [0, 1], replicates=1, steps={0: 0.1})
    assert sorted(X[:, 0].tolist()) == [k / 10 for k in range(11)]


def test_maximin_nears_the_best_packing():
    # The best nine points in a square are a 3 x 3 grid.
    assert pdist(unit_design(9, 2, 0, method="maximin")).min() > 0.42


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "grid"}, "'sobol'"),
        ({"replicates": 0}, "at least 1"),
        ({"steps": {0: 0.5}}, "only 3 settings"),
        ({"shape": (0, 1)}, "positive"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        initial_design(5, [0, 1], **options)
