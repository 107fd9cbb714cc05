import numpy as np
import pytest
import torch

import botorch_hetgp as bh
from tests.oracles import close


def wild(X, rng):
    slips = (rng.random(len(X)) < 0.04) * rng.normal(0, 8, len(X))
    return np.sin(5 * X[:, 0]) + X[:, 1] + 0.1 * rng.normal(size=len(X)) + slips


def wild_runs(sites=50, seed=0):
    rng = np.random.default_rng(seed)
    X, new = np.repeat(rng.random((sites, 2)), 3, 0), rng.random((4000, 2))
    return X, wild(X, rng), new, wild(new, rng)


def shortfall(model, X, y, *test):
    return bh.evaluate(bh.fit_hetgp(bh.HomGP(X, y)), *test).score - bh.evaluate(model, *test).score


@pytest.fixture(scope="module")
def shrunk():
    return bh.fit_hetgp(bh.HetGP(*wild_runs()[:2]))


def test_wild_runs_leave_the_intervals_open_and_the_summary_says_so(shrunk):
    assert shortfall(shrunk, *wild_runs()) < 1
    assert "unseen" in repr(shrunk)


def test_a_smooth_noise_is_left_alone():
    model = bh.fit_hetgp(bh.HetGP(*bh.datasets.motorcycle()))
    assert "tempering" not in model.state_dict() and "shrunk" not in repr(model)


def test_wild_runs_that_come_in_an_update_are_checked():
    X, y, *test = wild_runs()
    order = np.argsort(np.abs(y - np.sin(5 * X[:, 0]) - X[:, 1]))
    early, late = order[:-10], order[-10:]
    model = bh.fit_hetgp(bh.HetGP(X[early], y[early]))
    assert "tempering" not in model.state_dict()
    assert shortfall(bh.update_hetgp(model, X[late], y[late]), X, y, *test) < 1


def test_a_fit_through_inducing_sites_is_shrunk_too():
    X, y, *test = wild_runs(150)
    model = bh.fit_hetgp(bh.HetGP(X, y, inducing=40))
    assert model.algebra.is_approximate and shortfall(model, X, y, *test) < 1


def test_the_posterior_of_the_log_noise_gives_the_shrunk_noise(shrunk, tmp_path):
    X = torch.tensor(wild_runs()[2][:30])
    model = shrunk.with_runs(shrunk.runs)
    model.tempering[0] = 0.3
    log_noise = model.noise_posterior(X)
    close((log_noise.mean + log_noise.variance / 2).exp(), model.noise_variance(X))
    close(log_noise.distribution.covariance_matrix.diagonal(), log_noise.variance[:, 0], atol=1e-9)
    bh.save_model(model, tmp_path / "model.pt")
    close(bh.load_model(tmp_path / "model.pt").noise_variance(X), model.noise_variance(X))


def test_the_noise_between_the_sites_averages_what_capped_replicates_show():
    rng = np.random.default_rng(1)
    X = np.repeat(rng.random((150, 6)), 5, 0)
    chance = 1 / (1 + np.exp(-9 + 150 * (X[:, 0] - 0.5) ** 2 + 5 * X[:, 1]))
    y = np.where(rng.random(len(X)) < chance, 500.0, rng.uniform(10, 400, len(X)) * (0.02 + chance))
    predicted = bh.fit_hetgp(bh.HetGP(X, y)).noise_variance(rng.random((2000, 6))).mean()
    assert 1 / 1.5 < predicted / y.reshape(-1, 5).var(1, ddof=1).mean() < 1.5


@pytest.mark.parametrize("kind", [bh.HetGP, bh.HomGP])
def test_a_few_close_replicates_give_a_small_noise(kind):
    X, y = [[0.0], [0.0], [0.5], [0.5], [1.0], [1.0]], [60.5, 59.5, 10.5, 9.5, 9.6, 10.4]
    assert 0.4 < bh.fit_hetgp(kind(X, y)).predict([[0.0]])["noise_sd"].item() < 2.5


def test_a_large_fit_without_noise_has_honest_intervals():
    def mean(X):
        return np.sin(6 * X[:, 0]) + np.cos(5 * X[:, 1])

    X, new = np.split(np.random.default_rng(0).random((2600, 2)), [2100])
    predicted = bh.fit_hetgp(bh.HomGP(X, mean(X))).predict(new)
    assert ((predicted["mean"] - mean(new)).abs() < 1.96 * predicted["sd"]).mean() > 0.85


def share_of(sites, d):
    rng = np.random.default_rng(0)
    X = np.repeat(rng.random((sites, d)), 2, 0)
    y = X[:, 0] + np.exp(3 * X[:, 0] - 3) * rng.normal(size=len(X))
    state = bh.fit_hetgp(bh.HetGP(X, y)).state_dict()
    return float(state["tempering"][0]) if "tempering" in state else 0.0


def test_a_small_share_of_constant_noise_stays_until_the_sites_are_dense():
    sparse, dense = share_of(60, 8), share_of(60, 2)
    assert 0.005 < sparse < 0.2 and dense < sparse / 10
