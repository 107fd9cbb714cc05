"""A user's GPyTorch kernel and mean, and training by gradient steps."""

import copy
import math
import pickle
from functools import cache, partial

import gpytorch
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize, Warp
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior, NormalPrior
from hypothesis import given
from hypothesis import strategies as st

import botorch_hetgp as bh
from benchmarks.modules import adam
from botorch_hetgp import plots
from tests.acquisition.test_criteria import CRITERIA
from tests.oracles import (
    DATA,
    FAMILY,
    average,
    close,
    dense_posterior,
    fitted,
    runs,
    tensor,
    unit_box,
)
from tests.space.lab import SPACE, lab_runs

X, Y = runs()
BOX, POINTS = unit_box(2), tensor([[0.2, 0.7], [0.9, 0.1], [0.5, 0.5]])


def modules(d=2):
    kernel = ScaleKernel(MaternKernel(ard_num_dims=d, lengthscale_prior=GammaPrior(3.0, 6.0)))
    return {"covar_module": kernel, "mean_module": LinearMean(d)}


@cache
def own(cls=bh.HetGP, device="cpu"):
    return bh.fit_hetgp(cls(*runs(device=device), bounds=unit_box(2, device), **modules()))


def loss_of(model):
    mll = bh.ReplicatedMLL(model.likelihood, model.train())
    return len(model.train_targets) * mll(model(*model.train_inputs), model.train_targets)


@pytest.mark.parametrize("kind", ["constant", "latent", "given", "sample"])
def test_the_mll_and_its_gradient_agree_with_dense_algebra_on_all_runs(kind, device):
    (X, Y), prior = runs(device=device), NormalPrior(1.0, 0.5)
    kernel, mean = ScaleKernel(PeriodicKernel(period_length_prior=prior)), LinearMean(2)
    cls = {"constant": bh.HomGP, "sample": bh.StochasticKriging}.get(kind, bh.HetGP)
    variances = [0.1 + torch.rand_like(Y)] * (kind == "given")
    model = adam(cls(X, Y, *variances, covar_module=kernel, mean_module=mean), 3).train()
    rest = prior.log_prob(kernel.base_kernel.period_length).sum()
    if kind == "latent":
        raw, index, sites = model.noise_module, model.replicates.index, model.replicates.sites
        r = math.sqrt(5) * (sites[:, None] - sites).abs() / raw.raw_noise_lengthscale.exp()
        K_g = raw.raw_noise_outputscale.exp() * ((1 + r + r**2 / 3) * (-r).exp()).prod(-1)
        inverse = (K_g + (2 / model.replicates.counts.double()).diag()).inverse()
        level = (inverse @ raw.raw_latent).sum() / inverse.sum()
        weights = inverse @ (raw.raw_latent - level)
        h = level + K_g @ weights
        noise, excess = h.exp()[index], h.mean() - Y.var().log()
        rest = rest + (inverse.logdet() - weights @ K_g @ weights) / 2 + 2 * (excess - excess.exp())
        typical = (math.sqrt(2) / 2 * (sites.amax(0) - sites.amin(0))).log()
        rest = rest - (raw.raw_noise_lengthscale - typical).square().sum() / 2
        rest = rest - raw.raw_noise_outputscale.square().sum() / 8
    elif kind == "constant":
        noise = model.noise_module.raw_noise.exp().expand(len(X))
    else:
        noise = variances[0][:, 0] if variances else model.noise_variance(X)[:, 0]
    dense = torch.distributions.MultivariateNormal(mean(X), kernel(X).to_dense() + noise.diag())
    expected, found = dense.log_prob(Y[:, 0]) + rest, loss_of(model)
    close(found, expected)
    for a, b in zip(*(torch.autograd.grad(v, [*model.parameters()]) for v in (found, expected))):
        close(a, b, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"ard": False}, {"bounds": SPACE}])
def test_adam_with_the_default_kernel_reaches_the_fit(options):
    table = lab_runs()
    data = (table, table["yield"]) if "bounds" in options else (X, 1e4 * Y + 1e6)
    trained, fit = adam(bh.HomGP(*data, **options), 200), bh.fit_hetgp(bh.HomGP(*data, **options))
    close(trained.log_likelihood, fit.log_likelihood, atol=0.3)
    if "ard" in options:
        close(*(trained.lengthscale / trained.bounds.diff(dim=0)[0]))


def test_the_prior_in_training_mode_is_that_of_the_model_and_other_losses_are_refused():
    model = copy.deepcopy(fitted(bh.HomGP)).train()
    prior = model(*model.train_inputs)
    close(prior.covariance_matrix, model.covar_module(X).to_dense(), atol=1e-12)
    close(prior.mean, model.mean_module(X))
    close(model.likelihood(prior, X).log_prob(model.train_targets), model.log_likelihood)
    with pytest.raises(UnsupportedError, match="ReplicatedMLL"):
        ExactMarginalLogLikelihood(model.likelihood, model)(prior, model.train_targets, X)
    with pytest.raises(ValueError, match="at once"):
        bh.ReplicatedMLL(model.likelihood, model)(model(X[:5]), model.train_targets[:5])


def test_steps_on_data_show_in_predictions_and_in_the_state_but_not_in_a_copy():
    model = copy.deepcopy(fitted())
    other, before = bh.update_hetgp(model, X[:1], Y[:1], refit=False), model.lengthscale.clone()
    mean = model.posterior(POINTS).mean
    model.covar_module.raw_lengthscale.data -= 1
    assert not torch.allclose(model.posterior(POINTS).mean, mean)
    close(model.state_dict()["lengthscale"], before / math.e)
    close(other.lengthscale, before)


def test_a_fit_ends_where_the_mll_is_flat_and_botorch_reaches_it_too():
    model = copy.deepcopy(own())
    slopes = torch.autograd.grad(loss_of(model), [*model.parameters()])
    assert max(each.abs().max() for each in slopes) < 0.2
    other = bh.HetGP(X, Y, bounds=BOX, **modules())
    fit_gpytorch_mll(ExactMarginalLogLikelihood(other.likelihood, other))
    close(other.log_likelihood, model.log_likelihood, atol=0.1)


@pytest.mark.parametrize("cls", FAMILY)
def test_posteriors_fantasies_and_updates_agree_with_dense_algebra(cls, device):
    model, points = own(cls, device), POINTS.to(device)
    (X,), y = model.train_inputs, model.train_targets

    def covariance(A, B):
        return model.covar_module(A, B).to_dense()

    noise = model.noise_variance(X)[:, 0] / model.algebra.student_factor
    mean, joint, _ = dense_posterior(covariance, X, y - model.mean_module(X), noise, points, 0.0)
    close(model.posterior(points).mean, mean + model.mean_module(points), atol=1e-6)
    found = model.posterior(points).distribution.covariance_matrix
    close(found, joint * model.algebra.student_factor, atol=1e-6)
    new = points[:1], points[:1, :1]
    fantasy = model.condition_on_observations(*(each[None] for each in new))
    updated = bh.update_hetgp(model, *new, refit=False)
    close(fantasy.posterior(points).mean, updated.posterior(points).mean, atol=1e-6)
    assert model.fantasize(points, SobolQMCNormalSampler(torch.Size([2]))).batch_shape == (2,)
    before = model.covar_module.outputscale.clone()
    assert bh.update_hetgp(model, *new).covar_module.outputscale != before
    assert model.covar_module.outputscale == before


@pytest.mark.parametrize("name", CRITERIA)
def test_every_criterion_works_with_both_optimisers(name, device):
    model = own(device=device)
    acqf, random = CRITERIA[name](model), torch.rand(100, 1, 2, device=device)
    best = bh.optimize_lookahead(acqf, model.bounds, horizon=-1, seed=0)
    assert best.value >= acqf(random).quantile(0.97)
    assert bh.optimize_batch(acqf, model.bounds, 2, seed=0).value.isfinite()


def test_analyses_paths_and_plots_work():
    model = own()
    draws = draw_matheron_paths(model, torch.Size([2000]))(POINTS)
    close(draws.mean(0), model.posterior(POINTS).mean, atol=0.03)
    close(draws.std(0), model.posterior(POINTS).variance.sqrt(), rtol=0.1)
    mean = average(lambda u: model.posterior(u[:, None]).mean.flatten(), BOX, 10)
    close(bh.sensitivity(model, BOX).mean.average, mean, atol=0.01)
    assert bh.recommend(model, BOX, risk=0.5).mean > 1 and len(plots.plot_fit(model).ravel()) > 1
    assert "base_kernel.lengthscale" in repr(model)


class Deep(gpytorch.models.ExactGP):
    def __init__(self):
        super().__init__(X.float(), Y[:, 0].float(), gpytorch.likelihoods.GaussianLikelihood())
        self.layer, self.mean, self.kernel = torch.nn.Linear(2, 3), LinearMean(3), MaternKernel()

    def forward(self, x):
        z = (3 * self.layer(x)).tanh()
        return gpytorch.distributions.MultivariateNormal(self.mean(z), self.kernel(z))


OTHERS = {
    "modules": own,
    "mean": lambda: bh.fit_hetgp(bh.HetGP(X, Y, mean_module=LinearMean(2))),
    "Matern": lambda: SingleTaskGP(X, Y, input_transform=Normalize(2, bounds=2 * BOX), **modules()),
    "warped": lambda: SingleTaskGP(X, Y, input_transform=Warp(2, [0, 1], bounds=BOX)).double(),
    "plain": Deep,
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.filterwarnings("ignore")
def test_the_criteria_read_any_exact_gp_as_it_predicts(name):
    model = OTHERS[name]().eval()

    def predict(u):
        return model(u.float()[:, None]) if name == "plain" else model.posterior(u[:, None])

    imspe = average(lambda u: predict(u).variance.flatten().double(), BOX, 12)
    close(bh.integrated_variance(model, BOX), imspe, rtol=2e-3)
    best = bh.recommend(model, BOX)
    close(best.mean, predict(best.X).mean, atol=1e-4)
    for kind in (bh.qIMSPE, bh.LogKG):
        assert bh.optimize_batch(kind(model, BOX), BOX, 2, seed=0).value.isfinite()


@given(st.sampled_from([1e-3, 1.0, 24.0, 5e3]), st.sampled_from([1e-4, 1.0, 1e5]))
def test_a_period_and_a_trend_are_found_in_any_units(period, unit):
    cycles = torch.rand(40, 1, dtype=torch.float64, generator=torch.manual_seed(1)).repeat(2, 1) * 5
    y = (2 * math.pi * cycles).sin() + cycles + 100 + 0.1 * torch.randn_like(cycles)
    kernel, mean = ScaleKernel(PeriodicKernel()), LinearMean(1)
    model = bh.HomGP(period * cycles, unit * y, covar_module=kernel, mean_module=mean)
    close(bh.fit_hetgp(model).posterior([[8.25 * period]]).mean / unit, 109.25, atol=0.3)


def test_priors_constraints_and_frozen_parameters_hold():
    def fit(kernel, **options):
        return bh.fit_hetgp(bh.HomGP(X, Y, covar_module=kernel, **options))

    tight = fit(ScaleKernel(RBFKernel(lengthscale_prior=NormalPrior(0.11, 1e-4))))
    close(tight.covar_module.base_kernel.lengthscale, 0.11, rtol=0.01)
    for constraint in (Interval(2, 3), GreaterThan(2.0, transform=None, initial_value=4.0)):
        assert (
            2 - 1e-9
            <= fit(RBFKernel(lengthscale_constraint=constraint)).covar_module.lengthscale
            < 3
        )
    frozen = ScaleKernel(RBFKernel()).requires_grad_(False)
    bh.fit_hetgp(bh.StochasticKriging(X, Y, covar_module=frozen, mean_module=ZeroMean()))
    assert not any(each.any() for each in frozen.parameters())


@pytest.mark.parametrize("build", [RBFKernel, lambda: RBFKernel() + MaternKernel(), LinearKernel])
def test_a_kernel_with_or_without_a_variance_fits_y_in_any_unit(build):
    small, large = (bh.fit_hetgp(bh.HomGP(X, unit * Y, covar_module=build())) for unit in (1, 1e4))
    close(large.posterior(POINTS).mean / 1e4, small.posterior(POINTS).mean, atol=0.05)


def test_transforms_give_the_modules_the_units_of_a_single_task_gp():
    def parts():
        transforms = {"input_transform": Normalize(2), "outcome_transform": Standardize(1)}
        return {
            "covar_module": ScaleKernel(RBFKernel()),
            "mean_module": ConstantMean(),
        } | transforms

    data = 100 * X + 7, 50 * Y + 3, torch.full_like(Y, 200.0)
    ours, stock = bh.HetGP(*data, **parts()), SingleTaskGP(*data, **parts())
    close(*(model.posterior(100 * POINTS).mean for model in (ours, stock)), rtol=1e-6)


def test_an_assigned_kernel_is_fitted_and_saved(tmp_path):
    model, table = bh.HetGP(lab_runs(), lab_runs()["yield"], bounds=SPACE), lab_runs()[:3]
    model.covar_module = kernel = modules(3)["covar_module"]
    assert bh.fit_hetgp(model).covar_module is kernel and kernel.raw_outputscale != 0
    bh.save_model(model, tmp_path / "m.pt")
    loaded = bh.load_model(tmp_path / "m.pt", covar_module=modules(3)["covar_module"])
    close(loaded.posterior(table).variance, model.posterior(table).variance)


def test_a_file_of_version_3_opens_with_its_modules_and_with_no_others():
    load = partial(bh.load_model, DATA / "models_v3" / "modules.pt")
    expected = torch.load(DATA / "models_v3" / "predictions.pt")["modules"]
    found = load(**modules()).posterior(POINTS, observation_noise=True)
    close(torch.cat([found.mean, found.variance]), expected)
    rough = modules()
    rough["covar_module"].base_kernel.nu = 1.5
    for given_modules, cause in [
        ({}, "MaternKernel.*no code"),
        (modules(1) | {"mean_module": LinearMean(2)}, "shapes"),
        (rough, "other values"),
    ]:
        with pytest.raises(ValueError, match=cause):
            load(**given_modules)
    with pytest.raises(ValueError, match="has no covar_module"):
        bh.load_model(DATA / "models_v2" / "log.pt", covar_module=RBFKernel())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"covar_module": RBFKernel}, "Pass an instance"),
        ({"covar_module": RBFKernel(ard_num_dims=3)}, "2 inputs"),
        ({"covar_module": RBFKernel(batch_shape=torch.Size([2]))}, "no batch"),
        ({"covar_module": RBFKernel(), "lengthscale": 1.0}, "Leave out lengthscale"),
        ({"covar_module": RBFKernel(), "objective": "joint"}, "papers"),
        ({"covar_module": RBFKernel(), "inducing": 5}, "your own kernel"),
        ({"mean_module": LinearMean(2), "mean": 0.0}, "Leave out mean"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(options, cause):
    with pytest.raises((TypeError, ValueError, UnsupportedError), match=cause):
        bh.HetGP(X, Y, **options)


@pytest.mark.parametrize(
    "build", [own, partial(fitted, bh.HetTP), partial(fitted, objective="joint")]
)
def test_a_pickled_model_predicts_the_same(build):
    close(
        pickle.loads(pickle.dumps(build())).posterior(POINTS).mean, build().posterior(POINTS).mean
    )


def test_modules_follow_the_data_and_work_in_inference_mode():
    model = bh.HetGP(X, Y, bounds=BOX, **modules())
    with torch.device("meta"), torch.inference_mode():
        found = bh.optimize_batch(bh.LogKG(bh.fit_hetgp(model), BOX), BOX, 2, seed=0)
    assert found.X.is_cpu and found.value.isfinite()
    assert bh.qIMSPE(model, BOX).to("meta").kriging.prior_mean(POINTS.to("meta")).is_meta
