import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import spearmanr

from benchmarks.studies import true_rmse
from botorch_hetgp import (
    IMSPE,
    HetGP,
    HomGP,
    StochasticKriging,
    fit_hetgp,
    integrated_variance,
    qIMSPE,
    update_hetgp,
)
from botorch_hetgp.test_functions import Forrester
from tests.oracles import KERNELS, average, close, fitted, runs, tensor, unit_box

BOXES = [
    [[0, 0], [1, 1]],
    [[0.3, 0.5], [0.6, 0.9]],
    [[-0.5, -0.2], [1.3, 1.6]],
    [[1.2, 0.4], [1.5, 0.4]],
]


def by_quadrature(model, bounds):
    return average(lambda X: model.posterior(X.unsqueeze(-2)).variance.flatten(), bounds, 40)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(
    "options", [{"warp": False, "mean": 0.2}, {"warp": (2.0, -1.5)}, {"ard": False}]
)
@pytest.mark.parametrize("box", BOXES)
def test_imspe_equals_quadrature_before_and_after_runs(kernel, options, box, device):
    model, box = fitted(device=device, kernel=kernel, **options), tensor(box, device)
    close(integrated_variance(model, box), by_quadrature(model, box), rtol=2e-5)
    # A site, a new setting twice, and one beyond the data.
    X = torch.cat(
        [model.replicates.sites[:1], tensor([[0.5, 0.6], [0.5, 0.6], [1.25, -0.1]], device)]
    )
    conditioned, acqf = model.condition_on_observations(X, X[:, :1]), qIMSPE(model, box)
    after = integrated_variance(conditioned, box)
    close(after, by_quadrature(conditioned, box), rtol=2e-5)
    close(acqf.imspe_after(X), after, rtol=1e-6)
    close(acqf(X).exp(), integrated_variance(model, box) - after, rtol=1e-5)


@pytest.mark.parametrize("cls", [HetGP, HomGP, StochasticKriging])
@pytest.mark.parametrize("q", [1, 2])
def test_pending_runs_count_as_made(cls, q):
    model, box = fitted(cls), unit_box(2)
    pending = torch.cat([model.replicates.sites[:1], tensor([[0.2, 0.9]])])
    X = torch.cat([pending, torch.rand(4, 2, dtype=torch.float64)]).view(-1, q, 2)
    acqf, plain = (
        qIMSPE(model, box, X_pending=pending),
        qIMSPE(model.condition_on_observations(pending, [0.0, 0.0]), box),
    )
    close(acqf(X), plain(X), atol=1e-6)
    close(acqf.imspe_after(X), plain.imspe_after(X))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("q", [1, 3])
def test_gradients_are_exact_also_at_sites_and_duplicates(kernel, q):
    model = fitted(kernel=kernel, warp=(2.0, -1.5))
    acqf = qIMSPE(model, BOXES[2], X_pending=[[0.5, 0.6]])
    X = torch.cat([model.replicates.sites[:1], tensor([[0.5, 0.6]] * 2)]).view(-1, q, 2)
    assert torch.autograd.gradcheck(acqf, X.requires_grad_(), eps=1e-5, atol=1e-4)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("noise", [1e-6, 3e-8])
def test_the_ranking_holds_when_the_noise_is_tiny(kernel, noise):
    X = torch.linspace(0, 1, 25, dtype=torch.float64).repeat_interleave(3)[:, None]
    model = HomGP(
        X, (3 * X).sin(), kernel=kernel, warp=False, lengthscale=0.5, outputscale=1.0, noise=noise
    )
    x = torch.cat([torch.rand(30, 1, dtype=torch.float64), X[:12:3]])
    values = IMSPE(model, unit_box(1))(x[:, None])

    def squared_covariances(nodes):
        return (
            model.posterior(torch.cat([x, nodes]))
            .distribution.covariance_matrix[len(x) :, : len(x)]
            .square()
        )

    falls = (
        average(squared_covariances, unit_box(1), 96)
        / model.posterior(x, observation_noise=True).variance[:, 0]
    )
    close(values.exp(), falls, rtol=0.02, atol=1e-4 * float(falls.max()))
    assert spearmanr(values, falls).statistic > 0.99


@pytest.mark.parametrize("sequential", [False, True])
def test_optimize_acqf_beats_random_batches(sequential, device):
    box = unit_box(2, device)
    acqf = qIMSPE(fitted(device=device), box)
    X, _ = optimize_acqf(acqf, box, q=3, num_restarts=4, raw_samples=64, sequential=sequential)
    assert acqf(X) > acqf(torch.rand(200, 3, 2, device=device)).quantile(0.99)


def test_imspe_points_to_its_batch_form():
    with pytest.raises(UnsupportedError, match="one run at a time"):
        IMSPE(fitted(), unit_box(2))(torch.rand(1, 2, 2))


def test_a_short_design_lowers_the_true_error():
    problem, X = Forrester(), torch.linspace(0, 1, 6, dtype=torch.float64).repeat(2)[:, None]
    model = fit_hetgp(HetGP(X, problem(X)))
    assert true_rmse(problem, model) > 1.5
    for _ in range(8):
        x, _ = optimize_acqf(
            qIMSPE(model, problem.bounds), problem.bounds, q=5, num_restarts=2, raw_samples=32
        )
        model = update_hetgp(model, x, problem(x))
    assert true_rmse(problem, model) < 0.8


@pytest.mark.parametrize("fit", [False, True])
@pytest.mark.parametrize("known_noise", [False, True])
def test_a_stock_single_task_gp_has_the_same_closed_form(fit, known_noise):
    X, Y = runs()
    X, Y, box = 10 * X + 3, 50 * Y - 7, 10 * unit_box(2) + 3
    model = SingleTaskGP(X, Y, 100 + 0 * Y if known_noise else None, input_transform=Normalize(2))
    if fit:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    close(integrated_variance(model, box), by_quadrature(model, box), rtol=1e-6)
    x = torch.cat([X[:1], box.mean(0, keepdim=True)])
    noise = {"noise": model.likelihood.noise[:2, None]} if known_noise else {}
    close(
        qIMSPE(model, box).imspe_after(x),
        by_quadrature(model.condition_on_observations(x, Y[:2], **noise), box),
        rtol=1e-6,
    )


def test_models_that_are_no_exact_gp_of_one_output_are_refused_with_the_reason():
    X, Y = runs()
    for model, reason in [
        (SingleTaskGP(X, Y.exp(), outcome_transform=Log()), "Log"),
        (SingleTaskGP(X, Y.repeat(1, 2)), "several outputs"),
        (ModelListGP(fitted(), fitted()), "ModelListGP"),
    ]:
        with pytest.raises(UnsupportedError, match=reason):
            qIMSPE(model, unit_box(2))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("reach", [1.0, 1.5])
def test_the_sketch_that_searches_use_agrees_with_the_closed_form(kernel, reach, device):
    model = fitted(kernel=kernel, device=device)
    acqf, X = (
        qIMSPE(model, reach * unit_box(2, device)),
        runs(12, seed=3, counts=(1, 1))[0].view(4, 3, 2),
    )
    assert acqf.sketch().integrator is not acqf.integrator
    close(acqf.sketch()(X), acqf(X), atol=1e-4)


def test_a_sketch_too_coarse_for_the_lengthscale_is_not_used():
    model = HomGP(*runs(d=1), lengthscale=2e-3, outputscale=1.0, noise=0.01, warp=False)
    acqf = qIMSPE(model, unit_box(1))
    assert acqf.sketch().integrator is acqf.integrator
