import math

import numpy as np
import pytest
import torch

import botorch_hetgp as bh
from tests.oracles import close

BOX = torch.tensor([[0.0], [1.0]], dtype=torch.float64)


def known(X, y):
    return bh.HomGP(X, y, lengthscale=0.2, outputscale=1.0, noise=0.04, mean=0.0, warp=False)


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_regret_is_the_quantile_of_the_best_feasible_gain(sign, limited):
    rng = np.random.default_rng(0)
    X = torch.tensor(rng.random((12, 1)))
    model, cost = known(X, (6 * X).sin()), known(X, 2 * (X - 0.5) * sign)
    limits = [(cost, -0.3, None)] * limited
    best = bh.recommend(model, BOX, maximize=sign > 0, limits=limits)
    grid = torch.cat([best.X, torch.linspace(0, 1, 200, dtype=torch.float64)[:, None]])
    torch.manual_seed(0)
    f, c = (m.posterior(grid).rsample(torch.Size([4000]))[..., 0] for m in (model, cost))
    gains = (sign * (f - f[:, :1])).where((c >= -0.3) | (not limited), 0.0)
    assert best.regret == pytest.approx(float(gains.amax(-1).quantile(0.9)), rel=0.15)
    there = model.posterior(best.X)
    close(
        torch.tensor([best.low, best.high]).double(),
        there.quantile(X.new_tensor([0.025, 0.975])).flatten(),
        atol=1e-5,
    )


def test_under_a_risk_the_regret_counts_the_noise():
    """The mean is flat and well known, so all that could be gained is steadiness."""
    rng = np.random.default_rng(0)
    X = np.repeat(rng.random((30, 1)), 4, 0)
    y = rng.normal(size=120) * np.exp(np.sin(9 * X[:, 0]))
    model = bh.fit_hetgp(bh.HetGP(X, y, outputscale=1e-3))
    assert (
        bh.recommend(model, BOX, risk=20.0).regret > 2 * bh.recommend(model, BOX, risk=0.1).regret
    )


def test_the_sd_holds_with_thirty_idle_inputs():
    rng = np.random.default_rng(0)
    X = rng.random((200, 32))

    def mean(X):
        return -((X[:, 0] - 0.3) ** 2) - (X[:, 1] - 0.6) ** 2

    model = bh.fit_hetgp(bh.HomGP(X, mean(X) + 0.02 * rng.normal(size=200)))
    best = bh.recommend(model, [[0.0] * 32, [1.0] * 32])
    assert best.mean - mean(best.X) < 3 * best.sd and best.sd > model.predict(best.X)["sd"].item()


def test_equal_results_bound_nothing():
    assert (
        bh.recommend(bh.fit_hetgp(bh.HetGP([[0.1], [0.5], [0.9]], [0.0] * 3)), BOX).regret
        == math.inf
    )
