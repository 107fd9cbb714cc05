import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import botorch_hetgp as bh
from botorch_hetgp.space.prior import log_prior_weights, prior_settings, prior_shares
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.region import Region
from tests.oracles import close


class Rising(stats.rv_continuous):
    def _cdf(self, x):
        return x**2

    def _ppf(self, share):
        return np.sqrt(share)


LAWS = {
    "by position": stats.gamma(2, 0, 0.2),
    "by keyword": stats.lognorm(s=0.5, scale=0.4),
    "histogram": stats.rv_histogram(([1, 3], [0, 0.5, 1]))(),
    "own class": Rising(a=0, b=1)(),
    "new style": stats.Normal(mu=0.5, sigma=0.2),
}


def draws_of(each, device="cpu"):
    space = bh.Space({"x": each})
    U = (torch.arange(4000, dtype=torch.float64, device=device)[:, None] + 0.5) / 4000
    return prior_settings(Region(space, Reader(space.bounds.to(device))), U)[:, 0]


@pytest.mark.parametrize("name", LAWS)
def test_a_stored_distribution_is_the_given_one_cut_off_at_the_limits(name, device):
    law, space = LAWS[name], bh.Space({"x": bh.Real(0.1, 0.9, distribution=LAWS[name])})
    stored = bh.Space.from_plain(json.loads(json.dumps(space.as_plain())))
    assert stored == space != bh.Space({"x": bh.Real(0.1, 0.9)})
    x = draws_of(stored.inputs["x"], device)
    shares = (law.cdf(x.cpu().numpy()) - law.cdf(0.1)) / (law.cdf(0.9) - law.cdf(0.1))
    assert x.device.type == device and stats.kstest(shares, "uniform").statistic < 2e-3


@pytest.mark.parametrize(
    ("each", "chances"),
    [
        (bh.Integer(0, 2, distribution=stats.poisson(1)), [0.4, 0.4, 0.2]),
        (
            bh.Integer(0, 2, distribution=stats.rv_discrete(values=([0, 2], [0.3, 0.7]))),
            [0.3, 0, 0.7],
        ),
        (bh.Choice(["a", "b", "c"], distribution={"c": 2, "a": 0, "b": 6}), [0, 0.75, 0.25]),
        (bh.Ordered([2, 0, 1], distribution=[5, 3, 2]), [0.3, 0.2, 0.5]),
        (bh.Ordered([0, 1, 2], distribution=stats.uniform(0, 2)), [0.25, 0.5, 0.25]),
    ],
)
def test_whole_numbers_and_levels_have_their_chances(each, chances):
    close(draws_of(each).long().bincount() / 4000, chances, atol=1e-3)
    region = Region(bh.Space({"x": each}))
    close(log_prior_weights(region, region.pool).softmax(0), chances, atol=1e-3)


@given(low=st.floats(-30, 30), share=st.floats(0.01, 0.99))
def test_shares_and_settings_are_inverses_even_far_in_a_tail(low, share):
    region = Region(bh.Space({"x": bh.Real(low, low + 1, distribution=stats.norm())}))
    U = region.bounds.new_tensor([[share]])
    X = prior_settings(region, U)
    close(X, stats.truncnorm(low, low + 1).ppf(share), atol=1e-6)
    close(prior_shares(region, X), U, atol=1e-6)


def test_weights_follow_their_levels_into_a_model_with_more():
    known = bh.Space({"x": bh.Choice(["a", "b", "c"])})
    fewer = bh.Space({"x": bh.Choice(["c", "a"], distribution=[3, 1])})
    U = (torch.arange(8.0).double()[:, None] + 0.5) / 8
    X = prior_settings(Region(fewer, Reader(known.bounds, known)), U)
    assert X.flatten().tolist() == [0] * 2 + [2] * 6


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: bh.Real(0, 1, distribution="norm"), "frozen SciPy"),
        (lambda: bh.Real(0, 1, distribution=stats.gamma), "frozen SciPy"),
        (lambda: bh.Real(0, 1, distribution=stats.norm(0, -1)), "does not accept"),
        (lambda: bh.Real(0, 1, distribution=stats.uniform(2, 1)), "no probability"),
        (lambda: bh.Real(0, 1, distribution={"name": "lognormal"}), "nearest is 'lognorm'"),
        (lambda: bh.Real(0, 1, distribution={"name": "describe"}), "none of SciPy's"),
        (lambda: bh.Real(0, 1, distribution={"name": "norm", "mean": 1}), "loc and scale"),
        (lambda: bh.Real(0, 1, distribution={"name": "norm", "loc": "a"}), "loc"),
        (lambda: bh.Choice(["a", "b"], distribution={"a": 1}), "each level one weight"),
        (lambda: bh.Choice(["a", "b"], distribution=[1, -1]), "at least 0"),
        (lambda: bh.Choice(["a", "b"], distribution=stats.norm()), "Map each of the levels"),
    ],
)
def test_a_faulty_distribution_is_refused_with_its_cause(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()
