"""Averaging over the hyperparameters."""

from itertools import islice

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.means import LinearMean
from scipy import stats
from torch.distributions import Uniform

import botorch_hetgp as bh
from botorch_hetgp.fitting.slice_sampling import elliptical_slices
from botorch_hetgp.models.ensemble import ensemble_of
from tests.oracles import close, runs, unit_box

BOX = unit_box(2)


def bowl(seed):
    rng = np.random.default_rng(seed)
    X = rng.random((20, 2))
    y = -9 * (X[:, 0] - 0.3) ** 2 - 5 * (X[:, 1] - 0.6) ** 2
    return X, y + (0.05 + 0.3 * X[:, 0]) * rng.normal(size=20)


def test_the_chain_keeps_a_skewed_density_whatever_normal_guides_it():
    law = stats.loggamma(2.0)
    chain = elliptical_slices(
        lambda x: 2 * x[0] - np.exp(x[0]), np.array([0.0]), np.eye(1) / 2, np.random.default_rng(0)
    )
    assert stats.kstest(np.ravel([*islice(chain, 0, 6000, 3)]), law.cdf).statistic < 0.04


def test_the_members_follow_the_posterior_that_quadrature_gives():
    """In the signal variance and the noise, with the constant integrated out under a flat prior."""
    rng = np.random.default_rng(0)
    x = rng.random(8).repeat(2)
    y = np.sin(6 * x) + 0.3 * rng.normal(size=16)
    model = bh.fit_hetgp(bh.HomGP(x[:, None], y, kernel="gaussian", lengthscale=0.2, warp=False))
    C, usual = np.exp(-0.5 * (np.subtract.outer(x, x) / 0.2) ** 2), np.log(y.var(ddof=1))

    def log_density(signal, noise):
        K = np.exp(signal) * C + np.exp(noise) * np.eye(16) + 1e4
        prior = (signal - usual) ** 2 + (noise - usual + 1.5) ** 2 / 4
        return -(0.4 * (y @ np.linalg.solve(K, y) + np.linalg.slogdet(K)[1]) + prior) / 2

    grid = np.stack(np.meshgrid(np.linspace(-5, 4, 45), np.linspace(-6, 3, 45)), -1).reshape(-1, 2)
    weights = np.exp([log_density(*each) for each in grid])
    members = ensemble_of(model, 800, firm=True)
    drawn = np.log([[float(m.outputscale), float(m.noise(m.sites[0]))] for m in members])
    assert drawn.mean(0) == pytest.approx(np.average(grid, 0, weights), abs=0.12)
    assert drawn.std(0) == pytest.approx(
        np.cov(grid.T, aweights=weights).diagonal() ** 0.5, rel=0.15
    )


def test_what_the_user_has_fixed_is_believed_and_named():
    model = bh.fit_hetgp(bh.HomGP(*bowl(0), lengthscale=0.5, noise=0.04))
    members = ensemble_of(model)
    for member in members:
        close(member.kernel.lengthscale, model.lengthscale)
        close(member.site_variance, model.algebra.kriging.site_variance)
    assert len({float(member.outputscale) for member in members}) > 8
    best = bh.recommend(model, BOX)
    assert best.assumed == ("lengthscale", "noise") and "assumed=" in repr(best)
    assert not bh.recommend(bh.fit_hetgp(bh.HomGP(*bowl(0))), BOX).assumed


def test_the_members_keep_to_the_users_prior_and_to_one_lengthscale():
    prior = bh.Estimate(prior=Uniform(0.2, 0.9))
    model = bh.fit_hetgp(bh.HomGP(*bowl(0), bounds=BOX, lengthscale=prior, ard=False))
    drawn = torch.stack([member.kernel.lengthscale for member in ensemble_of(model)])
    close(drawn[:, 0], drawn[:, 1])
    assert 0.2 < drawn.min() < drawn.max() < 0.9


MODELS = {
    "student": lambda X, Y: bh.HetTP(X, Y),
    "sample variances": lambda X, Y: bh.StochasticKriging(
        X.repeat(2, 1), torch.cat([Y, Y.flip(0)])
    ),
    "given variances": lambda X, Y: bh.HetGP(X, Y, torch.full_like(Y, 0.05)),
    "inducing": lambda X, Y: bh.HetGP(X, Y, inducing=True),
    "blocks": lambda X, Y: bh.HetGP(X, Y, blocks=np.arange(len(X)) % 3),
    "log": lambda X, Y: bh.HetGP(X, Y.exp(), response="log"),
    "auto": lambda X, Y: bh.HomGP(X, Y, kernel="auto"),
    "modules": lambda X, Y: bh.HetGP(
        X, Y, covar_module=ScaleKernel(MaternKernel()), mean_module=LinearMean(2)
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_every_kind_of_model_is_averaged_and_left_as_it_was(name, device):
    model = bh.fit_hetgp(MODELS[name](*runs(device=device)))
    before, box = model.posterior(model.train_inputs[0]).mean, unit_box(2, device)
    assert len({float(member.outputscale) for member in ensemble_of(model)}) > 8
    best, plain = (bh.recommend(model, box, guided=guided) for guided in (True, False))
    assert best.low <= best.mean <= best.high and 0.5 < best.sd / plain.sd < 3
    close(model.posterior(model.train_inputs[0]).mean, before)


def test_a_start_or_an_assignment_that_changes_nothing_makes_the_answer_no_surer():
    model = bh.fit_hetgp(bh.HetGP(*bowl(0), bounds=BOX))
    before = bh.recommend(model, BOX)
    model.outputscale = model.outputscale.clone()
    assert bh.recommend(model, BOX).regret == before.regret
    started = bh.fit_hetgp(bh.HetGP(*bowl(0), bounds=BOX, lengthscale=bh.Estimate(start=0.7)))
    assert bh.recommend(started, BOX).regret == pytest.approx(before.regret, rel=0.25)


def test_an_edited_model_gives_the_same_answer_from_its_file(tmp_path):
    model = bh.fit_hetgp(bh.HetGP(*bowl(9), bounds=BOX))
    model.lengthscale = 0.1
    bh.save_model(model, tmp_path / "model.pt")
    before, after = (bh.recommend(m, BOX) for m in (model, bh.load_model(tmp_path / "model.pt")))
    assert (after.low, after.regret) == pytest.approx((before.low, before.regret), rel=1e-6)


@pytest.mark.parametrize("kernel", ["matern52", "gaussian"])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_response_without_noise_is_averaged_in_any_units(kernel, scale):
    X = np.random.default_rng(0).random((60, 2))
    model = bh.fit_hetgp(bh.HetGP(X, scale * (1e3 + X.sum(1)), bounds=BOX, kernel=kernel))
    best = bh.recommend(model, BOX)
    assert 1001.97 < best.low / scale <= best.high / scale < 1002.03 and best.regret < 0.02 * scale


def test_policies_that_look_alike_after_three_runs_each_may_still_differ():
    """Each mean has a standard error of 1.7, so the best of 19 others may well be 3 ahead."""
    X, space = np.arange(20.0).repeat(3)[:, None], bh.Space({"policy": bh.Choice(range(20))})
    y = np.random.default_rng(0).normal(0, 3, 60)
    assert bh.recommend(bh.fit_hetgp(bh.HetGP(X, y, bounds=space)), space).regret > 2
