"""HetGP in place of SingleTaskGP, under BoTorch's own classes."""

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.multi_objective import (
    logei,
    qHypervolumeKnowledgeGradient,
    qLogNoisyExpectedHypervolumeImprovement,
)
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import GenericDeterministicModel, ModelListGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.optim.fit import fit_gpytorch_mll_torch
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from gpytorch.settings import max_cholesky_size, max_root_decomposition_size

from botorch_hetgp import HetGP, HetTP, fit_hetgp, qIMSPE
from tests.oracles import FAMILY, close, fitted, runs, tensor, unit_box

pytestmark = pytest.mark.filterwarnings("ignore:Optimization failed")

BOX, (X, Y) = unit_box(2), runs()
SITES = X.unique(dim=0)


def search(acqf, q=1, bounds=BOX):
    return optimize_acqf(
        acqf, bounds, q=q, num_restarts=3, raw_samples=32, options={"maxiter": 30}
    )[0]


def sampler(count=32):
    return SobolQMCNormalSampler(torch.Size([count]))


@pytest.mark.parametrize("cls", FAMILY)
def test_fit_gpytorch_mll_gives_the_same_fit(cls):
    model = cls(X, Y, bounds=BOX)
    assert not fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).training
    assert torch.equal(model.posterior(X).mean, fitted(cls).posterior(X).mean)


def test_training_that_would_ignore_the_spread_within_sites_is_refused():
    model = HetGP(X, Y)
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    with pytest.raises(UnsupportedError, match="fit_hetgp"):
        mll(model(*model.train_inputs), model.train_targets)
    with pytest.raises(UnsupportedError, match="optimizer"):
        fit_gpytorch_mll(mll, optimizer=fit_gpytorch_mll_torch)


MAXIMISERS = {
    "LogEI": lambda m: acq.LogExpectedImprovement(m, best_f=1.5),
    "UCB": lambda m: acq.UpperConfidenceBound(m, beta=1.0),
    "qLogNEI": lambda m: acq.qLogNoisyExpectedImprovement(m, SITES, sampler()),
    "qKG": lambda m: acq.qKnowledgeGradient(m, num_fantasies=4),
    "objective": lambda m: acq.qLogExpectedImprovement(
        m, 3.0, sampler(), GenericMCObjective(lambda y, X: 2 * y[..., 0])
    ),
}


@pytest.mark.parametrize("cls", [HetGP, HetTP])
@pytest.mark.parametrize("name", MAXIMISERS)
def test_botorch_criteria_go_towards_the_maximum(name, cls):
    model = fitted(cls)
    criterion, grid = MAXIMISERS[name](model), torch.rand(2000, 1, 2, dtype=torch.float64)
    x = search(criterion)
    assert model.posterior(x).mean > model.posterior(grid).mean.quantile(0.8)


def test_a_posterior_transform_minimises():
    flip = ScalarizedPosteriorTransform(tensor([-1.0]))
    x = search(acq.PosteriorMean(fitted(), posterior_transform=flip))
    assert fitted().posterior(x).mean <= fitted().posterior(SITES).mean.min()


def test_monte_carlo_integrated_variance_agrees_with_the_closed_form():
    points = torch.quasirandom.SobolEngine(2, scramble=True).draw(2048, dtype=torch.float64)
    sampled, exact = acq.qNegIntegratedPosteriorVariance(fitted(), points), qIMSPE(fitted(), BOX)
    x = search(sampled, q=2)
    close(-sampled(x), exact.imspe_after(x), rtol=0.01)


def test_thompson_sampling_prefers_high_means():
    pool = torch.rand(700, 2, dtype=torch.float64)
    picks = MaxPosteriorSampling(fitted())(pool, num_samples=10)
    assert fitted().posterior(picks).mean.mean() > fitted().posterior(pool).mean.quantile(0.8)


def test_risk_aversion_moves_towards_low_noise():
    model = fitted()

    def best(aversion):
        def merit(x):
            return model.posterior(x).mean - aversion * model.noise_variance(x).sqrt()

        return search(acq.PosteriorMean(GenericDeterministicModel(merit)))

    assert model.noise_variance(best(20.0)) < 0.7 * model.noise_variance(best(0.0))


def test_tiny_units_are_not_clamped_and_sample_correctly():
    model, x = fit_hetgp(HetGP(X, 1e-9 * Y, bounds=BOX)), SITES[[0, 0, 1]]
    expected = 1e-18 * fitted().posterior(x).variance
    close(model.posterior(x).variance, expected, rtol=1e-4)
    close(
        model.posterior(
            x, posterior_transform=ScalarizedPosteriorTransform(tensor([-1.0]))
        ).variance,
        expected,
        rtol=1e-4,
    )
    close(model.posterior(x).rsample(torch.Size([5000])).var(0), expected, rtol=0.1)


def test_float32_bounds_do_not_round_the_model():
    model = fit_hetgp(HetGP(X, Y))
    assert search(acq.UpperConfidenceBound(model, 1.0), bounds=BOX.float()).shape == (1, 2)
    assert torch.equal(model.train_inputs[0], X) and model.lengthscale.dtype == torch.float64


def test_a_discrete_search_can_replicate():
    chosen, _ = optimize_acqf_discrete(qIMSPE(fitted(), BOX), 5, SITES[:2], unique=False)
    assert len(chosen) == 5 and len(chosen.unique(dim=0)) <= 2


@pytest.fixture(scope="module")
def pair():
    model = ModelListGP(HetGP(X, Y), HetGP(X, 100 * (X[:, 1:] - 0.5 + 0.05 * Y)))
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    return model


def test_an_outcome_constraint_is_respected(pair):
    first = GenericMCObjective(lambda y, X: y[..., 0])
    acqf = acq.qLogNoisyExpectedImprovement(
        pair, SITES, sampler(), first, constraints=[lambda y: y[..., 1]]
    )
    assert pair.posterior(search(acqf)).mean[0, 1] < 5


def test_hypervolume_criteria_run_with_and_without_fantasies(pair, monkeypatch):
    # BoTorch would spend most of a minute compiling a faster copy of its own formula.
    monkeypatch.setattr(logei, "_load_attempted", True, raising=False)
    reference = tensor([-1.0, -60.0])
    acqf = qLogNoisyExpectedHypervolumeImprovement(pair, reference, SITES, sampler())
    assert acqf(search(acqf, q=2)) > acqf(torch.rand(20, 2, 2, dtype=torch.float64)).max()
    acqf = qHypervolumeKnowledgeGradient(pair, reference, num_fantasies=2, num_pareto=2)
    x = torch.rand(3, 5, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.grad(acqf(x).sum(), x)[0][:, 0].abs().sum() > 0


def test_a_list_conditions_and_adds_noise_in_the_users_units(pair):
    x, y, noise = tensor([[0.5, 0.5]]), tensor([[1.0, 20.0]]), tensor([[0.01, 30.0]])
    close(pair.posterior(x, observation_noise=noise).variance, pair.posterior(x).variance + noise)
    both = pair.condition_on_observations([x, x], y, noise=noise)
    second = pair.models[1].condition_on_observations(x, y[:, 1:], noise=noise[:, 1:])
    close(both.posterior(SITES).mean[:, 1], second.posterior(SITES).mean)
    assert pair.fantasize(x, sampler(4)).posterior(SITES).mean.shape == (4, 14, 2)


def test_botorchs_cross_validations_are_refused_with_a_remedy():
    with pytest.raises(UnsupportedError, match="leave_one_out"):
        loo_cv(fitted())
    with pytest.raises(ValueError, match="leave_one_out"):
        batch_cross_validation(HetGP, ExactMarginalLogLikelihood, gen_loo_cv_folds(X, Y))


def test_samples_stay_exact_above_gpytorchs_cholesky_limit():
    model, points = fitted(), torch.rand(30, 2, dtype=torch.float64)
    normals = torch.randn(4, 30, dtype=torch.float64)
    posterior = model.posterior(points)
    root = torch.linalg.cholesky(posterior.distribution.covariance_matrix)
    with max_cholesky_size(3), max_root_decomposition_size(2):
        samples = model.posterior(points).rsample_from_base_samples(torch.Size([4]), normals)
    close(samples[..., 0], posterior.mean[:, 0] + normals @ root.mT, atol=1e-5)
