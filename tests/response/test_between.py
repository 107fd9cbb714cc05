import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import botorch_hetgp as bh
from botorch_hetgp.response.law import ErrorLaw
from botorch_hetgp.response.naming import as_response, response_named
from tests.oracles import close


def capped(device="cpu"):
    """A score that sits on its cap of 500 in a third of the range, and on its floor in another."""
    rng = np.random.default_rng(0)
    X = np.repeat(rng.random((25, 1)), 2, 0)
    y = np.clip(1800 * X[:, 0] - 700 + 30 * rng.normal(size=50), -100, 500)
    return torch.tensor(X, device=device), torch.tensor(y, device=device)


def scale(low=-100, high=500):
    law = ErrorLaw.normal(torch.zeros(1, dtype=torch.float64))
    return response_named(as_response(bh.Between(low, high)), law)


@pytest.mark.parametrize("kind", [bh.HetGP, bh.HomGP, bh.HetTP])
def test_no_answer_leaves_the_range(kind, device):
    model = bh.fit_hetgp(kind(*capped(device), response=bh.Between(-100, 500)))
    X = torch.linspace(-0.5, 1.5, 41, dtype=torch.float64, device=device)[:, None]
    best = bh.recommend(model, model.bounds)
    for values in (
        model.posterior(X).mean,
        model.posterior(X, observation_noise=True).rsample(torch.Size([50])),
        bh.quantile(model, X, [0.001, 0.999]),
        torch.tensor([best.low, best.mean, best.high]),
    ):
        assert values.min() >= -100 and values.max() <= 500
    assert best.mean > 490 and model.log_likelihood.isfinite()


def test_the_moments_agree_with_simulation():
    m, v, r = (torch.tensor([value], dtype=torch.float64) for value in (1.2, 0.02, 0.05))
    rng = np.random.default_rng(0)
    z = 1.2 + 0.02**0.5 * rng.normal(size=(4000, 1)) + 0.05**0.5 * rng.normal(size=(4000, 400))
    runs = -100 + 600 * np.sin(z.clip(0, math.pi / 2)) ** 2
    expected = runs.mean(), runs.mean(1).var(), runs.var(1).mean()
    assert [float(each) for each in scale().moments(m, v, r)] == pytest.approx(expected, rel=0.05)


@given(st.floats(0.001, 0.999), st.floats(1e-4, 0.5))
def test_a_threshold_is_crossed_where_the_mean_equals_it(share, sd):
    response, r = scale(), torch.tensor([sd**2], dtype=torch.float64)
    threshold = torch.tensor(-100 + 600 * share, dtype=torch.float64)
    close(response.mean_given(response.crossing(threshold, r), r)[0], threshold, atol=1e-5)


def test_every_criterion_and_a_saved_model_take_it(tmp_path):
    model = bh.fit_hetgp(bh.HetGP(*capped(), response=bh.Between(-100, 500)))
    box = model.bounds
    assert bh.optimize_batch(bh.LogKG(model, box, False), box, 2).X.max() < 0.4
    assert abs(bh.optimize_lookahead(bh.ContourIMSPE(model, box, 200), box).X - 0.5) < 0.1
    assert 0.4 < bh.recommend(model, box, limits=[(model, -500, 200)]).X < 0.51
    with pytest.raises(ValueError, match="below 500 everywhere"):
        bh.ContourSUR(model, 500)
    bh.save_model(model, tmp_path / "model.pt")
    close(bh.load_model(tmp_path / "model.pt").posterior(box).mean, model.posterior(box).mean)


def test_a_run_outside_the_range_is_refused_by_models_and_campaigns(tmp_path):
    with pytest.raises(ValueError, match=r"outside the range 0 to 100 in row 1"):
        bh.HetGP([[0.0], [1.0]], [50.0, 690.0], response=bh.Between(0, 100))
    with pytest.raises(ValueError, match="is empty"):
        bh.Between(1, 1)
    bh.Campaign(tmp_path / "c.db", [[0.0], [1.0]], response=bh.Between(0, 100))
    campaign = bh.Campaign(tmp_path / "c.db", response=bh.Between(0, 100))
    with pytest.raises(ValueError, match=r"690.0 in run 2.*between\(0, 100\)"):
        campaign.tell([[0.0], [1.0]], [100.0, 690.0])
    assert len(campaign.to_frame()) == 0
