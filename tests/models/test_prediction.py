import copy
import pickle
from functools import partial

import pytest
import torch
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.models import GP
from scipy import stats

from botorch_hetgp import HetGP, HetTP, HomGP, HomTP, fit_hetgp, leave_one_out
from tests.oracles import FAMILY, KERNELS, close, dense_posterior, fitted, prior, runs, tensor


def inside(m, device="cpu"):
    return 0.3 + 0.4 * torch.rand(m, 2, dtype=torch.float64, device=device)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("mean", [None, 0.3])
def test_posterior_likelihood_and_leave_one_out_equal_dense_algebra(kernel, mean, device):
    model = fitted(device=device, kernel=kernel, mean=mean, warp=(1.5, -1.0))
    (X, Y), x = runs(device=device), inside(5, device)
    y, noise, covariance = Y[:, 0], model.noise_variance(X)[:, 0], partial(prior, model, kernel)
    expected_mean, expected, likelihood = dense_posterior(covariance, X, y, noise, x, mean)
    close(model.posterior(x).mean, expected_mean, atol=1e-8)
    close(model.posterior(x).distribution.covariance_matrix, expected, atol=1e-9)
    noisy = model.posterior(x, observation_noise=True).distribution.covariance_matrix
    close(noisy, expected + model.noise_variance(x)[:, 0].diag(), atol=1e-9)
    close(model.log_likelihood, likelihood)
    result = leave_one_out(model)
    for site in range(len(result.mean)):
        kept = model.replicates.index != site
        mu, variance, _ = dense_posterior(
            covariance, X[kept], y[kept], noise[kept], X[~kept][:1], mean
        )
        close(result.mean[site], mu, atol=1e-7)
        close(result.variance[site], variance, rtol=1e-6)
        close(
            result.residuals[~kept],
            (y[~kept] - mu) / (variance[0] + noise[~kept]).sqrt(),
            atol=1e-6,
        )


def test_given_variances_hold_at_the_sites_and_predict_elsewhere():
    X, Y = runs(25)
    Yvar = (0.05 + 0.4 * X[:, :1]).square()
    model, x = fit_hetgp(HetGP(X, Y, Yvar)), inside(6)
    close(model.noise_variance(X), Yvar)
    close(model.noise_variance(x), (0.05 + 0.4 * x[:, 0]).square(), rtol=0.03)


def test_given_variances_may_differ_within_a_site():
    X, Y = runs()
    Yvar = 0.01 + torch.rand_like(Y)
    model, x = fit_hetgp(HetGP(X, Y, Yvar, warp=False)), inside(4)
    mean, covariance, likelihood = dense_posterior(
        partial(prior, model, "matern52"), X, Y[:, 0], Yvar[:, 0], x
    )
    close(model.posterior(x).mean, mean)
    close(model.posterior(x).variance, covariance.diagonal())
    close(model.log_likelihood, likelihood)


@pytest.mark.parametrize("cls", FAMILY)
def test_every_route_to_the_noise_agrees(cls, device):
    model = fitted(cls, device=device)
    x = torch.cat([inside(3, device), model.replicates.sites[:2]])
    noise, log_noise = model.noise_variance(x), model.noise_posterior(x)
    close(model.posterior(x, observation_noise=True).variance - model.posterior(x).variance, noise)
    close((log_noise.mean + log_noise.variance / 2).exp(), noise)
    close(model.likelihood(model(x), x).variance - model(x).variance, noise)
    close(log_noise.distribution.covariance_matrix.diagonal(), log_noise.variance, atol=1e-9)
    assert log_noise.rsample(torch.Size([3])).shape == (3, 5, 1)


@pytest.mark.parametrize("m", [1, 4, 600])
def test_batches_equal_single_calls_and_variances_equal_the_diagonal(m):
    model, x = fitted(), inside(2 * m).view(2, m, 2)
    posterior = model.posterior(x, observation_noise=True)
    assert (
        posterior.mean.shape
        == posterior.variance.shape
        == model.noise_variance(x).shape
        == (2, m, 1)
    )
    close(posterior.mean[1], model.posterior(x[1]).mean)
    close(posterior.variance, posterior.distribution.covariance_matrix.diagonal(dim1=-2, dim2=-1))
    assert model.posterior(x).rsample(torch.Size([3])).isfinite().all()


def test_many_points_need_no_joint_covariance():
    model, x = fitted(), inside(200_000)
    close(
        model.posterior(x, observation_noise=True).variance[-3:],
        model.posterior(x[-3:], observation_noise=True).variance,
    )


def test_predictions_pass_gradcheck():
    def moments(x):
        posterior = fitted().posterior(x, observation_noise=True)
        return posterior.mean, posterior.distribution.covariance_matrix

    assert torch.autograd.gradcheck(moments, tensor([[0.4, 0.5], [1.3, -0.2]]).requires_grad_())


@pytest.mark.parametrize("count", [3, 30])
def test_conditioning_equals_dense_algebra_with_the_noise_function_held(count, device):
    model, (X, Y), x = fitted(device=device, warp=False), runs(device=device), inside(4, device)
    new_X = torch.cat([X[:1], 2 * inside(count, device) - 0.1])[[0, 1, *range(1, count)]]
    new_Y = torch.randn_like(new_X[:, :1])
    all_X, all_y = torch.cat([X, new_X]), torch.cat([Y, new_Y])[:, 0]
    noise = model.noise_variance(all_X)[:, 0]
    mean, covariance, likelihood = dense_posterior(
        partial(prior, model, "matern52"), all_X, all_y, noise, x
    )
    plain = model.condition_on_observations(new_X, new_Y)
    batched = model.condition_on_observations(
        new_X[None, :2], new_Y[None, :2]
    ).condition_on_observations(new_X[2:], new_Y[2:])
    for conditioned in (plain, batched):
        close(conditioned.posterior(x).mean, mean, atol=1e-7)
        close(conditioned.posterior(x).distribution.covariance_matrix, covariance, atol=1e-9)
        close(conditioned.noise_variance(x), model.noise_variance(x))
    close(plain.log_likelihood, likelihood)
    assert len(model.train_targets) == len(X)


@pytest.mark.parametrize("cls", FAMILY)
@pytest.mark.parametrize("noise", [None, 0.2])
def test_fantasies_equal_conditioning_on_each_draw(cls, noise):
    model, new_X, x = fitted(cls), inside(6).view(3, 2, 2), inside(4)
    noise = None if noise is None else torch.full_like(new_X[..., :1], noise)
    fantasy = model.fantasize(
        new_X, SobolQMCNormalSampler(torch.Size([5])), observation_noise=noise
    )
    assert fantasy.batch_shape == (5, 3)
    single = model.condition_on_observations(
        new_X[1], fantasy.train_targets[4, 1, -2:], None if noise is None else noise[1]
    )
    expected, actual = (m.posterior(x, observation_noise=True) for m in (single, fantasy))
    close(actual.mean[4, 1], expected.mean, atol=1e-8)
    close(actual.variance[4, 1], expected.variance)


@pytest.mark.parametrize("cls", FAMILY)
def test_state_dict_copy_pickle_and_to_keep_the_predictions(cls):
    model, x = fitted(cls), inside(3)
    loaded = cls(*runs())
    stale = loaded.posterior(x).mean
    loaded.load_state_dict(model.state_dict())
    expected = model.posterior(x, observation_noise=True)
    assert isinstance(model, GP) and not torch.allclose(stale, expected.mean)
    for other in (
        loaded,
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model).to(torch.float32),
    ):
        close(other.posterior(x).mean, expected.mean)
        close(other.posterior(x, observation_noise=True).variance, expected.variance)
    assert copy.deepcopy(model).to("meta").replicates.sites.is_meta


def test_a_state_loads_into_a_model_with_other_sites():
    model, (X, Y), x = fitted(), runs(), inside(3)
    other = HetGP(X[:6], Y[:6])
    other.load_state_dict(model.state_dict())
    close(other.noise_variance(x), model.noise_variance(x))
    close(other.condition_on_observations(X[6:], Y[6:]).posterior(x).mean, model.posterior(x).mean)


def test_given_and_estimated_noise_take_each_others_state_until_the_next_fit():
    (X, Y), x = runs(), inside(3)
    given = fit_hetgp(HetGP(X, Y, 0.1 + X[:, :1], bounds=fitted().bounds))
    for model, source in [(fitted(), given), (given, fitted())]:
        other = copy.deepcopy(model)
        other.load_state_dict(source.state_dict())
        close(other.noise_variance(x), source.noise_variance(x))
        close(fit_hetgp(other).noise_variance(x), model.noise_variance(x))


def test_changing_a_parameter_in_place_leaves_no_stale_cache():
    model, x = copy.deepcopy(fitted(HomGP)), inside(1)
    before = model.noise_variance(x)
    model.noise.mul_(4)
    close(model.noise_variance(x), 4 * before)


def test_a_first_prediction_under_inference_mode_does_not_block_gradients():
    model, x = copy.deepcopy(fitted()), inside(2)
    with torch.inference_mode():
        model.posterior(x, observation_noise=True)
    model.posterior(x.requires_grad_(), observation_noise=True).variance.sum().backward()
    assert x.grad.abs().sum() > 0


@pytest.mark.parametrize("cls", [HetTP, HomTP])
def test_the_student_t_posterior_has_student_t_samples(cls):
    model, x = fit_hetgp(cls(*runs(3, counts=(1, 1)), df=3.0)), inside(2)
    posterior = model.posterior(x)
    assert posterior.df == pytest.approx(6)
    law = stats.t(6, float(posterior.mean[0]), float(posterior.variance[0] * 4 / 6) ** 0.5)
    for samples in (
        posterior.rsample(torch.Size([20_000])),
        SobolQMCNormalSampler(torch.Size([16384]))(posterior),
    ):
        assert stats.kstest(samples[:, 0, 0], law.cdf).statistic < 0.012
    close(posterior.quantile(tensor([0.01, 0.9]))[:, 0], law.ppf([0.01, 0.9]))
    close(posterior.density(tensor(0.3))[0], law.pdf(0.3))


def test_student_t_leave_one_out_equals_dropping_the_site():
    model, (X, Y) = fitted(HomTP), runs()
    kept = model.replicates.index != 2
    without = HomTP(X[kept], Y[kept])
    without.load_state_dict(model.state_dict())
    close(leave_one_out(model).variance[2], without.posterior(X[~kept][:1]).variance)
