"""Models of log Y and of √Y, against Monte Carlo and against models of the transformed runs."""

from functools import cache

import numpy as np
import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qLogNoisyExpectedImprovement
from botorch.models import ModelListGP
from botorch.models.transforms import ChainedOutcomeTransform, Log, Standardize
from botorch.sampling import SobolQMCNormalSampler
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import botorch_hetgp as bh
from benchmarks.hard_cases import draw
from botorch_hetgp import HetGP, HomGP, fit_hetgp, quantile
from tests.acquisition.test_criteria import CRITERIA
from tests.oracles import FAMILY, close, fitted, runs, tensor, unit_box

X, Z = runs()
Y = Z.exp()
POINTS = tensor([[0.3, 0.4], [0.8, 0.1], [0.95, 0.9]])
each_response = pytest.mark.parametrize("response", ["log", "sqrt"])


@cache
def positive(response, cls=HetGP, device="cpu"):
    return fit_hetgp(cls(X.to(device), Y, response=response, bounds=unit_box(2)))


def draws(posterior):
    return SobolQMCNormalSampler(torch.Size([2**15]), seed=0)(posterior)


def test_an_unfitted_law_gives_the_lognormal_formulas():
    options = {"lengthscale": 0.4, "outputscale": 1.0, "noise": 0.3, "warp": False}
    model, f = HomGP(X, Y, response="log", **options), HomGP(X, Z, **options).posterior(POINTS)
    mean, sd = f.mean.numpy(), (f.variance + 0.3).sqrt().numpy()
    run, law = (
        model.posterior(POINTS, observation_noise=True),
        stats.lognorm(sd, scale=np.exp(mean)),
    )
    close(run.mean, law.mean(), rtol=1e-4)
    close(run.variance, law.var(), rtol=1e-3)
    close(quantile(model, POINTS, [0.1, 0.9]), law.ppf([0.1, 0.9]))
    close(model.log_likelihood, HomGP(X, Z, **options).log_likelihood - Z.sum())


@each_response
@pytest.mark.parametrize("cls", FAMILY)
def test_moments_and_quantiles_are_those_of_the_samples(response, cls, device):
    model, x = positive(response, cls, device), POINTS.to(device)
    for noise in (False, True, torch.full_like(x[:, :1], 0.5)):
        posterior = model.posterior(x, observation_noise=noise)
        samples = draws(posterior)
        assert samples.min() >= 0
        close(samples.mean(0), posterior.mean, rtol=0.01)
        close(samples.var(0), posterior.variance, rtol=0.08)
        close(posterior.distribution.covariance_matrix.diagonal(), posterior.variance)
    mean, run = (model.posterior(x, observation_noise=noise) for noise in (False, True))
    close(run.variance - mean.variance, model.noise_variance(x))
    log_noise = model.noise_posterior(x)
    close((log_noise.mean + log_noise.variance / 2).exp(), model.noise_variance(x))
    close(log_noise.distribution.covariance_matrix.diagonal(), log_noise.variance, atol=1e-9)
    close((draws(mean) < mean.quantile(tensor(0.9))).double().mean(0), [0.9] * 3, atol=0.002)
    close((draws(run) < quantile(model, x, 0.9)).double().mean(0), [0.9] * 3, atol=0.03)


@each_response
def test_thresholds_improvements_and_recommendations_are_in_the_units_of_y(response):
    model, x = positive(response), POINTS[2:]
    samples = draws(model.posterior(x))
    level = float(samples.quantile(0.7))
    close(bh.exceedance_probability(model, x, level), 0.3, atol=0.002)
    close(bh.ContourMEE(model, level)(x).exp(), 0.3, atol=0.002)
    close(bh.ContourICU(model, level, x)(x), bh.ContourSUR(model, level)(x), atol=1e-6)
    sites = model.posterior(model.replicates.sites).mean
    for sign in (1, -1):
        best = bh.recommend(model, unit_box(2), maximize=sign > 0, guided=False)
        assert sign * best.mean >= (sign * model.posterior(torch.rand(500, 2)).mean).max()
        close(best.sd**2, model.posterior(best.X).variance)
        close(best.noise_sd**2, model.noise_variance(best.X))
        gain = (sign * draws(model.posterior(best.X)) - (sign * sites).max()).relu().mean()
        close(bh.PlugInLogEI(model, sign > 0)(best.X).exp(), gain, rtol=0.03)
    with pytest.raises(ValueError, match="above zero everywhere"):
        bh.ContourSUR(model, 0.0)


@each_response
@pytest.mark.parametrize("name", CRITERIA)
def test_every_criterion_has_exact_gradients(response, name):
    acqf = CRITERIA[name](positive(response), X_pending=[[0.4, 0.4]])
    assert torch.autograd.gradcheck(acqf, POINTS[:2, None].clone().requires_grad_(), atol=1e-4)


@each_response
def test_conditioning_fantasies_and_updates_agree(response):
    model, new = positive(response), (POINTS[:2], tensor([[2.0], [0.5]]))
    for noise in (None, tensor([[0.1], [0.2]])):
        plain = model.condition_on_observations(*new, noise=noise)
        batched = model.condition_on_observations(new[0][None], new[1][None], noise=noise)
        for field in ("mean", "variance"):
            close(*(getattr(m.posterior(X, None, True), field) for m in (plain, batched)), 1e-6)
    assert torch.equal(plain.train_targets[-2:], new[1][:, 0])
    fantasy = model.fantasize(POINTS[:1], SobolQMCNormalSampler(torch.Size([1024]), seed=0))
    close(fantasy.posterior(POINTS).mean.mean(0), model.posterior(POINTS).mean, rtol=0.02)


@each_response
def test_botorchs_own_criteria_prefer_the_high_region(response):
    model = positive(response)
    pair = torch.stack([bh.recommend(model, maximize=high).X for high in (True, False)])
    high, low = qLogNoisyExpectedImprovement(model, model.replicates.sites)(pair)
    assert high > low + 5
    x = torch.rand(2, 5, 2, dtype=torch.float64, requires_grad=True)
    qKnowledgeGradient(model, num_fantasies=4)(x).sum().backward()
    assert x.grad.isfinite().all() and x.grad.any()
    close(ModelListGP(model, model).posterior(X).mean[:, 1], model.posterior(X).mean)


def test_botorchs_log_transform_means_the_log_response():
    for transform in (Log(), ChainedOutcomeTransform(log=Log(), scale=Standardize(1))):
        model = fit_hetgp(HetGP(X, Y, outcome_transform=transform, bounds=unit_box(2)))
        close(model.posterior(X).mean, positive("log").posterior(X).mean)
    with pytest.raises(ValueError, match="only one"):
        HetGP(X, Y, outcome_transform=Log(), response="sqrt")


@given(unit=st.sampled_from([1e-9, 0.3, 1e7]), response=st.sampled_from(["log", "sqrt"]))
def test_the_unit_of_y_changes_only_the_unit_of_the_answer(unit, response):
    model = fit_hetgp(HetGP(X, unit * Y, response=response, bounds=unit_box(2)))
    close(model.posterior(X).mean / unit, positive(response).posterior(X).mean, rtol=1e-4)
    close(model.noise_variance(X) / unit**2, positive(response).noise_variance(X), rtol=1e-3)


@pytest.mark.parametrize(("response", "bad"), [("log", 0.0), ("sqrt", -0.1)])
def test_values_outside_the_domain_are_refused_with_their_rows(response, bad):
    spoiled, model = Y.index_fill(0, torch.tensor([1, 4]), bad), positive(response)
    for attempt in [
        lambda: HetGP(X, spoiled, response=response),
        lambda: bh.update_hetgp(model, X, spoiled),
        lambda: model.condition_on_observations(X[None], spoiled[None]),
    ]:
        with pytest.raises(ValueError, match=f"rows 1 and 4, but response='{response}'"):
            attempt()
    with pytest.raises(ValueError, match="'log', 'sqrt'"):
        HetGP(X, Y, response="exp")


@each_response
def test_given_variances_are_in_the_units_of_y(response):
    sites = torch.linspace(0, 1, 40, dtype=torch.float64)
    truth = (3 * sites).exp()
    y = truth * (1 + 0.05 * torch.randn(40))
    model = fit_hetgp(HetGP(sites, y, (0.05 * truth).square(), response=response))
    close(model.noise_variance(sites).sqrt(), 0.05 * truth, rtol=0.2)


def test_given_variances_that_swamp_a_positive_response_get_a_warning():
    with pytest.warns(UserWarning, match="exceeds the response in rows"):
        fit_hetgp(HetGP(X, Y, 4.0, response="log"))


def test_the_log_wins_on_a_skewed_response_and_cross_validation_says_so():
    case = draw("skewed", 0)
    models = {r: fit_hetgp(HetGP(case.X, case.y, response=r)) for r in ("identity", "log")}
    assert case.rmse(models["log"]) < 0.7 * case.rmse(models["identity"])
    assert bh.compare_models(models).preferred == "log"
    scores = bh.evaluate(models["log"], case.test_X, case.test_y)
    mean = models["log"].posterior(case.test_X).mean[:, 0]
    close(scores.rmse, (mean - case.test_y).square().mean().sqrt())
    assert 0.88 < scores.coverage < 0.99


@each_response
def test_leave_one_out_equals_dropping_the_site(response):
    model = positive(response)
    kept = model.replicates.index != 2
    without = HetGP(X[kept], Y[kept], response=response)
    without.load_state_dict(model.state_dict())
    expected, result = without.posterior(X[~kept][:1]), bh.leave_one_out(model)
    close(result.mean[2], expected.mean)
    close(result.variance[2], expected.variance, rtol=1e-6)


def test_sensitivity_is_of_the_mean_and_the_noise_of_y():
    model, box = positive("log"), unit_box(2)
    result, x = bh.sensitivity(model, box, intervals=True, samples=512), torch.rand(20_000, 2)
    close(result.mean.average, model.posterior(x).mean.mean(), rtol=0.02)
    close(result.noise.average, model.noise_variance(x).mean(), rtol=0.05)
    low, high = result.mean.main_effects_interval
    assert ((low < result.mean.main_effects) & (result.mean.main_effects < high)).all()


@pytest.mark.parametrize(("name", "response"), [("waiting", "log"), ("outliers", "identity")])
def test_quantiles_are_calibrated_where_the_noise_is_not_normal(name, response):
    levels, shares = [0.05, 0.5, 0.95], []
    for case in (draw(name, seed) for seed in range(10)):
        found = quantile(fit_hetgp(HetGP(case.X, case.y, response=response)), case.test_X, levels)
        shares.append((case.test_y[:, None] < found).double().mean(0))
    close(sum(shares) / 10, levels, rtol=0, atol=0.06)
    close(sum(shares)[[0, 2]] / 10, [0.05, 0.95], atol=0.03)


@given(levels=st.lists(st.floats(1e-9, 1 - 1e-9), min_size=1, max_size=5))
def test_quantiles_rise_with_the_level_and_keep_the_batch_shape(levels):
    found = quantile(fitted(bh.HetTP), POINTS.expand(2, 3, 2), sorted(levels))
    assert found.shape == (2, 3, len(levels)) and (found.diff() >= 0).all()


@pytest.mark.parametrize("p", [0, 1, 95, float("nan"), [], [[0.5]]])
def test_a_level_that_is_no_probability_is_refused(p):
    with pytest.raises(ValueError, match="above 0"):
        quantile(fitted(), POINTS, p)
