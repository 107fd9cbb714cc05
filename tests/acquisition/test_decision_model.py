"""The second fit that searches and recommendations go by."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import botorch_hetgp as bh
from botorch_hetgp.acquisition.decision_model import compressed, fit_for_optimum
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.acquisition.scalar_utility import ScalarUtility
from tests.oracles import FAMILY, close, fitted, runs, tensor, unit_box

BOX = unit_box(2)


def surrogate(model, maximize=True, risk=0.0, limits=None):
    utility = ScalarUtility(ObjectiveSpec(model, maximize, risk), limits)
    return fit_for_optimum(model, utility, None).surrogate


@given(st.lists(st.integers(-(10**6), 10), min_size=2, max_size=8, unique=True))
def test_compression_keeps_the_order_of_means_under_skewed_noise_and_the_good_ones_whole(values):
    means, errors = tensor(sorted(values)).unsqueeze(-1), tensor([-900.0, *[100.0] * 9])
    z, _ = compressed(means + errors, means, knee=0.0, best=10.0)
    assert (z.mean(-1).diff() > 0).all() and z.mean(-1).min() > -120
    assert torch.equal(z[means[:, 0] >= 0], (means + errors)[means[:, 0] >= 0])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("penalty", [5.0, 1e3, 1e6])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_penalty_in_one_corner_does_not_move_the_answer(penalty, sign, seed):
    def loss(X):
        return (X - tensor([0.3, 0.4])).square().sum(-1)

    X = bh.initial_design(30, BOX, replicates=2, seed=seed)
    y = torch.where(X.sum(-1) > 1.5, penalty, loss(X) + 0.02 * torch.randn(60))
    model = bh.fit_hetgp(bh.HetGP(X, -sign * y, bounds=BOX))
    for risk in (0.0, 1.0):
        assert loss(bh.recommend(model, BOX, maximize=sign > 0, risk=risk).X) < 0.05


@pytest.mark.parametrize(("level", "noise"), [(0.0, 0.0), (7.0, 0.0), (-3.0, 1e-3)])
def test_after_a_flat_start_a_loop_tries_the_gaps_and_not_the_corners(level, noise):
    X = bh.initial_design(12, BOX, replicates=2, seed=0)
    model = bh.fit_hetgp(bh.HetGP(X, level + noise * torch.randn(24).double(), bounds=BOX))
    for seed in range(3):
        new = bh.optimize_batch(bh.LogKG(model, BOX), BOX, 8, seed=seed).X
        model = bh.update_hetgp(model, new, level + noise * torch.randn(8).double())
    X = model.train_inputs[0][24:]
    assert len(X.round(decimals=2).unique(dim=0)) >= 12
    assert ((X - 0.5).abs() > 0.48).all(-1).sum() <= 8


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("risk", [0.0, 0.5])
def test_a_log_response_does_not_recommend_an_unexplored_corner(seed, risk):
    def mean(X):
        return (-25 * (X - tensor([0.3, 0.6, 0.5])).square().sum(-1)).exp()

    X = bh.initial_design(16, unit_box(3), replicates=2, seed=seed)
    model = bh.fit_hetgp(bh.HetGP(X, mean(X) * (0.2 * torch.randn(32)).exp(), response="log"))
    assert mean(bh.recommend(model, unit_box(3), risk=risk).X) > 0.1 * mean(X).max()


def test_the_surrogate_leaves_the_best_feasible_site_as_it_is_and_a_risk_needs_none():
    X = torch.linspace(0, 1, 21, dtype=torch.float64).repeat(8)
    y = 10 * X + (0.05 + 6 * X.square()) * torch.randn(168)
    model, cost = (bh.fit_hetgp(bh.HetGP(X, each)) for each in (y, X + 0.01 * torch.randn(168)))
    limits = [(cost, None, 0.22)]
    best = bh.recommend(model, guided=False, limits=limits).X[0]
    close(surrogate(model, limits=limits).train_targets[best == X], y[best == X])
    assert best < 0.4 and surrogate(model, risk=4.0) is model


@pytest.mark.parametrize("cls", FAMILY)
def test_a_surrogate_changes_neither_the_model_nor_the_reported_figures(cls, device):
    model, box = fitted(cls, device=device), unit_box(2, device)
    before = model.posterior(box).mean
    best = bh.recommend(model, box)
    assert not torch.equal(surrogate(model).runs.y, surrogate(model, maximize=False).runs.y)
    assert torch.equal(model.posterior(box).mean, before)
    close(best.mean, model.posterior(best.X).mean)


def test_given_variances_are_compressed_with_their_runs():
    X, Y = runs()
    model = bh.fit_hetgp(bh.HetGP(X, -(3 * Y).exp(), torch.full_like(Y, 100)))
    variances, index = surrogate(model).runs.variance, model.replicates.index
    poor = (model.posterior(model.replicates.sites).mean[index, 0] < -50).nonzero()
    assert len(poor) and variances[poor].max() < 50 and variances.max() == 100


def test_a_model_in_which_the_user_had_a_say_is_searched_as_it_is():
    edited = bh.fit_hetgp(bh.HetGP(*runs())).initialize(lengthscale=0.1)
    conditioned = bh.update_hetgp(fitted(), [[0.5, 0.5]], [1.0], refit=False)
    for model in (edited, conditioned, fitted(lengthscale=0.3), fitted(mean=0.0)):
        acqf = bh.LogKG(model, BOX)
        assert acqf.sketch() is acqf
    guided = bh.LogKG(fitted(), BOX).sketch()
    assert guided.model is not fitted() and guided.sketch() is guided


def test_a_criterion_does_not_follow_a_model_that_was_refitted_after_it_was_built():
    model = bh.fit_hetgp(bh.HetGP(*runs(), bounds=BOX))
    acqf = bh.LogKG(model, BOX)
    expected = bh.optimize_batch(bh.LogKG(model, BOX, guided=False), BOX, 3, seed=0).X
    model.set_train_data(targets=-model.train_targets)
    assert torch.equal(bh.optimize_batch(acqf, BOX, 3, seed=0).X, expected)


def test_few_runs_in_many_inputs_rule_no_input_out():
    rng = np.random.default_rng(0)
    X = tensor(rng.random((12, 10)))
    model = bh.fit_hetgp(bh.HetGP(X, X.sum(-1) + 0.3 * torch.randn(12), bounds=unit_box(10)))
    assert surrogate(model).lengthscale.log().std() < model.lengthscale.log().std() / 1.5


@pytest.mark.parametrize(("repeats", "is_noisy"), [(1, True), (6, False)])
def test_a_repeat_that_ties_by_chance_does_not_rule_out_noise(repeats, is_noisy):
    rng = np.random.default_rng(0)
    X, y = rng.random((24, 6)), rng.poisson(400, 24) + 0.5 * rng.random(24)
    model = bh.fit_hetgp(bh.HetGP(np.r_[X, X[:repeats]], np.r_[y, y[:repeats]]))
    noise_sd = surrogate(model).noise_variance(X).mean().sqrt()
    assert noise_sd > 5 if is_noisy else noise_sd < 1
