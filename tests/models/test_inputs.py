"""What the constructors accept and refuse."""

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Bilog, Normalize, Standardize, Warp
from gpytorch.priors import GammaPrior, UniformPrior

import botorch_hetgp as bh
from botorch_hetgp import Estimate, HetGP, HomGP, StochasticKriging, fit_hetgp
from tests.oracles import FAMILY, KERNELS, close, fitted, runs, tensor, unit_box

X, Y = runs()


def spoiled(values, rows, value):
    values = values.clone()
    values[rows] = value
    return values


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X, spoiled(Y, [3, 17], torch.nan)), {}, "train_Y has NaN in rows 3 and 17. Drop"),
        ((spoiled(X, 5, torch.inf), Y), {}, "train_X has infinity in row 5"),
        ((X, Y[:7]), {}, rf"shape \(7, 1\), but train_X has shape \({len(X)}, 2\)"),
        ((X, Y.repeat(1, 2)), {}, "ModelListGP"),
        ((X[None], Y[None]), {}, "Batched"),
        ((X[:1].repeat(5, 1), Y[:5]), {}, "1 distinct site, but"),
        ((X[:0], Y[:0]), {}, "at least two"),
        ((X, Y, spoiled(Y.abs(), 2, -1.0)), {}, "train_Yvar is negative in row 2"),
        ((X, Y, spoiled(Y.abs(), 2, torch.nan)), {}, "train_Yvar has NaN in row 2"),
        ((X, Y), {"bounds": [[0, 1], [1, 0]]}, "reversed in column 1"),
        ((X, Y), {"bounds": [[0], [1]]}, r"expected \(2, 2\)"),
        ((X, Y), {"bounds": [(0, 1), (0, 1)]}, "transposing"),
        ((X, Y), {"kernel": "rbf"}, "'gaussian'"),
        ((X, Y), {"lengthscale": -1.0}, "above 0"),
        ((X, Y), {"lengthscale": [1, 2, 3]}, "one or 2"),
        ((X, Y), {"mean": float("nan")}, "finite"),
        ((X, Y), {"smoothing": 0.1}, "no use for smoothing"),
        ((X, Y), {"outputscale": Estimate(prior=torch.distributions.Pareto(1.0, 1.0))}, "Gamma"),
        ((["a", "b"], [1, 2]), {}, "not an array of numbers"),
    ],
)
def test_bad_input_gets_its_cause(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        HetGP(*arguments, **options)


def test_likely_mistakes_warn():
    with pytest.warns(UserWarning, match="transpose"):
        HetGP(X + tensor([0, 10]), Y, bounds=[(0, 1), (10, 11)])
    with pytest.warns(UserWarning, match="not fitted"):
        HetGP(X, Y).posterior(X)


@pytest.mark.parametrize("odd", [0.0, 1e-6])
def test_one_tiny_variance_does_not_inflate_the_noise_elsewhere(odd):
    sites = torch.linspace(0, 1, 12, dtype=torch.float64)
    model = fit_hetgp(HetGP(sites, (5 * sites).sin(), spoiled(0 * sites + 0.04, 0, odd)))
    noise = model.noise_variance(torch.linspace(0.3, 1, 50))
    assert noise.min() > 0.01 and noise.max() < 0.08
    close(fit_hetgp(HetGP(sites, sites, 0.04)).noise_variance([0.33]), 0.04, rtol=1e-3)


def test_points_of_the_wrong_width_are_refused():
    with pytest.raises(ValueError, match=r"shape \(4, 1\), but the number of inputs is 2"):
        fitted().posterior(torch.rand(4, 1))


def test_numpy_integers_flat_responses_and_float32_are_computed_in_float64():
    levels = np.repeat(np.arange(10), 2)
    y = np.sin(levels) + np.tile([0.1, -0.1], 10)
    expected = (
        fit_hetgp(HetGP(tensor(levels[:, None]), tensor(y[:, None])))
        .posterior(tensor([[2.5]]))
        .mean
    )
    for data in [
        (levels[:, None], y),
        (levels[::-1], y[::-1]),
        (torch.tensor(levels).float(), torch.tensor(y).float()),
    ]:
        mean = fit_hetgp(HetGP(*data)).posterior(torch.tensor([[2.5]])).mean
        assert mean.dtype == torch.float64
        close(mean, expected, rtol=1e-4)


def test_the_model_keeps_its_own_copy_of_the_runs():
    data = X.numpy().copy()
    model = HetGP(data, Y)
    data[:] = 0
    assert torch.equal(model.train_inputs[0], X)


SMOOTH = X.sum(-1, keepdim=True).sin()
AWKWARD = {
    "constant column": (torch.cat([X, 7 + 0 * Y], 1), Y),
    "constant Y": (X, 0 * Y + 3),
    "zero Y": (X, 0 * Y),
    "identical replicates": (X, SMOOTH),
    "deterministic": (X.unique(dim=0), X.unique(dim=0).sum(-1).sin()),
    "zero variances": (X, SMOOTH, 0 * Y),
    "some zero variances": (X, Y, (X[:, :1] > 0.5) * 0.1),
    "rounding errors": (X * (1 + 1e-15 * torch.arange(len(X), dtype=torch.float64)[:, None]), Y),
    "two runs": (X.unique(dim=0)[:2], Y[:2]),
    "columns of very different size": (X * tensor([1e-9, 1e9]), Y),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_fit_predict_and_propose(name, kernel):
    model = fit_hetgp(HetGP(*AWKWARD[name], kernel=kernel))
    bounds, sites = model.bounds, model.replicates.sites
    x = torch.cat([sites, torch.lerp(*bounds, torch.rand_like(sites))])
    posterior = model.posterior(x, observation_noise=True)
    assert (
        posterior.mean.isfinite().all()
        and (posterior.variance > 0).all()
        and posterior.variance.isfinite().all()
    )
    assert bh.integrated_variance(model, bounds) > 0
    assert bh.optimize_lookahead(bh.IMSPE(model, bounds), bounds, horizon=1).value.isfinite()
    assert bh.optimize_batch(bh.qIMSPE(model, bounds), bounds, 3, num_restarts=1).value.isfinite()
    if name in ("constant Y", "identical replicates", "zero variances"):
        close(model.posterior(sites).mean, model.replicates.means, atol=1e-3)


@pytest.mark.parametrize("cls", FAMILY)
def test_redundant_transforms_change_nothing(cls):
    model = cls(
        X, Y, input_transform=Normalize(2, bounds=unit_box(2)), outcome_transform=Standardize(1)
    )
    close(fit_hetgp(model).posterior(X).mean, fitted(cls).posterior(X).mean)


@pytest.mark.parametrize(
    "options", [{"outcome_transform": Bilog()}, {"input_transform": Warp(2, [0])}]
)
def test_other_transforms_are_refused(options):
    with pytest.raises(UnsupportedError, match="yourself"):
        HetGP(X, Y, **options)


def test_stochastic_kriging_uses_sample_variances_and_names_thin_sites():
    replicates = fitted(StochasticKriging).replicates
    close(
        fitted(StochasticKriging).noise_variance(replicates.sites),
        replicates.within_ss / (replicates.counts - 1),
    )
    with pytest.raises(ValueError, match=r"at site 14 .*\[0.5, 0.5\].*HetGP"):
        StochasticKriging(torch.cat([X, tensor([[0.5, 0.5]])]), torch.cat([Y, Y[:1]]))


def test_fixed_hyperparameters_keep_their_values_in_the_users_units():
    values = {
        "lengthscale": [30.0, 80.0],
        "outputscale": 4e6,
        "noise_lengthscale": [50.0, 50.0],
        "noise_outputscale": 0.7,
    }
    model = fit_hetgp(HetGP(100 * X, 1000 * Y, mean=250.0, **values))
    model = bh.update_hetgp(model, [[150.0, -20.0]], [0.0])
    for name, value in values.items():
        close(getattr(model, name), value)
    close(model.constant_mean, 250)
    close(fit_hetgp(HomGP(X, Y, noise=0.3)).noise_variance(X[:1]), 0.3)


def test_starts_and_priors_are_in_the_users_units():
    close(HetGP(100 * X, Y, lengthscale=Estimate(start=12.0)).lengthscale, [12, 12])
    tight = Estimate(prior=GammaPrior(1e4, 1e4 / 12))
    close(fit_hetgp(HetGP(100 * X, Y, lengthscale=tight)).lengthscale, [12, 12], rtol=0.01)
    with pytest.warns(UserWarning, match="noise at the edge of its prior"):
        model = fit_hetgp(HomGP(X, Y, noise=Estimate(prior=UniformPrior(2.0, 3.0))))
    assert 2 <= model.noise < 2.01


def test_one_lengthscale_for_all_is_relative_to_the_ranges():
    model = fit_hetgp(HetGP(X * tensor([1.0, 50.0]), Y, bounds=[[0, 0], [1, 50]], ard=False))
    close(model.lengthscale[1], 50 * model.lengthscale[0])


def test_the_repr_is_in_the_users_units():
    model = HetGP(100 * X, 1000 * Y)
    assert "not fitted" in repr(model)
    text = repr(fit_hetgp(model))
    assert (
        f"{len(X)} runs at 14 sites" in text
        and f"{float(model.noise_variance(100 * X).max().sqrt()):.3g}" in text
    )
