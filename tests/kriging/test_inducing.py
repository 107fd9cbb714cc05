"""The algebra of inducing sites and of neighbours, against dense matrices."""

import math
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import botorch_hetgp as bh
from botorch_hetgp.fitting.leaves import Leaves
from botorch_hetgp.kriging.projection import choose_inducing
from botorch_hetgp.replicates import SiteIndex, find_equal
from tests.oracles import KERNELS, close, correlation, dense_posterior, prior, runs, unit_box

TEST_X = 0.1 + 0.8 * runs(9, seed=4, counts=(1, 1))[0]
FIXED = {"lengthscale": [0.3, 0.7], "outputscale": 1.5, "noise": 0.04, "warp": False}


def seen_through(covariance, inducing, sites):
    """The covariance of the model in which each site is its projection plus a part of its own."""
    inverse = covariance(inducing, inducing).inverse()

    def projected(A, B):
        full, part = covariance(A, B), covariance(A, inducing) @ inverse @ covariance(inducing, B)
        in_A, in_B = (find_equal(P, sites)[0] for P in (A, B))
        return torch.where((in_A[:, None] | in_B) & ~(A[:, None] == B).all(-1), part, full)

    return projected


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_posterior_and_the_likelihood_equal_dense_algebra(kernel, device):
    X, Y = runs(60, device=device)
    model = bh.fit_hetgp(bh.HomGP(X, Y, inducing=20, kernel=kernel, mean=0.3, **FIXED))
    covariance = seen_through(partial(prior, model, kernel), model.inducing_sites, X)
    noise, test_X = torch.full_like(Y[:, 0], 0.04), TEST_X.to(device)
    mean, joint, likelihood = dense_posterior(covariance, X, Y[:, 0], noise, test_X, 0.3)
    posterior = model.posterior(test_X)
    close(posterior.mean, mean, atol=1e-5)
    close(posterior.distribution.covariance_matrix, joint, atol=1e-6)
    close(model.log_likelihood, likelihood, rtol=1e-5)

    left = bh.leave_one_out(model)
    for site in (0, 17, 59):
        kept, x = model.replicates.index != site, model.replicates.sites[site, None]
        mean, variance, _ = dense_posterior(covariance, X[kept], Y[kept, 0], noise[kept], x, 0.3)
        close([left.mean[site], left.variance[site]], [mean[0], variance[0, 0]], atol=1e-5)


def test_with_nearly_all_sites_inducing_an_estimated_constant_is_the_exact_one():
    X, Y = runs(80)
    exact, model = (bh.fit_hetgp(bh.HomGP(X, Y + 1e6, inducing=m, **FIXED)) for m in (False, 79))
    far = torch.cat([TEST_X, TEST_X + 5])
    close(model.posterior(far).mean - 1e6, exact.posterior(far).mean - 1e6, atol=1e-3)
    close(model.posterior(far).variance, exact.posterior(far).variance, rtol=1e-2)


def test_later_runs_are_conditioned_on_exactly(device):
    X, Y = runs(60, device=device)
    model, test_X = bh.fit_hetgp(bh.HetGP(X, Y, inducing=12, mean=0.0)), TEST_X.to(device)
    new, y = torch.cat([test_X[:2], X[:1], test_X[:1]]), Y[:4]
    before = model.posterior(torch.cat([new, test_X])).distribution
    C, mean = before.covariance_matrix, before.mean
    gain = C[4:, :4] @ (C[:4, :4] + model.noise_variance(new)[:, 0].diag()).inverse()
    stepwise = model
    for run in range(4):
        stepwise = stepwise.condition_on_observations(new[run, None], y[run, None])
    for after in (model.condition_on_observations(new, y), stepwise):
        close(after.posterior(test_X).mean, mean[4:] + gain @ (y[:, 0] - mean[:4]), atol=1e-7)
        close(after.posterior(test_X).variance, (C[4:, 4:] - gain @ C[:4, 4:]).diag(), atol=1e-8)


def test_a_prediction_from_neighbours_is_the_kriged_residual():
    X = torch.rand(120, 1, dtype=torch.float64)
    X, y = X.repeat(2, 1), ((60 * X).sin() + 3 * X).repeat(2, 1) + 0.01 * torch.randn(240, 1)
    model = bh.HomGP(X, y, inducing=True, lengthscale=3.0, outputscale=1.0, warp=False)
    kriging = bh.fit_hetgp(model).algebra.kriging
    local, sites, x = kriging.local, kriging.sites, TEST_X[:, :1]

    def smooth(P):
        return kriging.level + prior(model, "matern52", P, kriging.basis) @ kriging.weights

    def covariance(A, B):
        return local.variances[0] * correlation(
            "matern52", (A - B.T).abs() / model.neighbour_lengthscale
        )

    noise = kriging.site_variance + local.variances[0] * local.nugget
    residuals = kriging.means - smooth(sites)
    expected = smooth(x) + dense_posterior(covariance, sites, residuals, noise, x, 0.0)[0]
    close(model.posterior(x).mean, expected, atol=1e-4)
    close(expected, (60 * x).sin() + 3 * x, atol=0.05)


def test_inducing_sites_reach_the_few_that_lie_apart():
    kriging = bh.fit_hetgp(bh.HomGP(*runs(), bounds=unit_box(2), **FIXED)).algebra.kriging
    sites = torch.cat([0.01 * torch.rand(20_000, 2), 3 * torch.eye(2) + 1]).double()
    chosen = choose_inducing(kriging.kernel, kriging.outputscale, sites, 50).sites
    assert find_equal(sites[-2:], chosen)[0].all() and len(chosen) <= 50


@given(st.integers(2, 3000), st.integers(1, 4))
def test_blocks_hold_every_site_once(n, d):
    blocks = Leaves.of(torch.rand(n, d, dtype=torch.float64).round(decimals=1))
    assert torch.equal(blocks.by_site(blocks.sites), torch.arange(n))
    assert len(blocks.sites) == 2 ** max(0, math.ceil(math.log2(n / 256)))


@given(st.integers(0, 1000), st.integers(1, 6))
def test_the_site_index_agrees_with_comparing_every_pair(seed, d):
    torch.manual_seed(seed)
    sites, X = (torch.randint(-2, 3, (200, d)).double() for _ in range(2))
    sites, X = sites.unique(dim=0), -X.view(4, 50, d)
    found, which = SiteIndex(sites).find(X)
    assert torch.equal(found, find_equal(X, sites)[0]) and torch.equal(
        sites[which][found], X[found]
    )
