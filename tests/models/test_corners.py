"""Arguments of other types, GPyTorch's ways of changing a model, and torch's modes."""

import warnings

import numpy as np
import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from gpytorch.priors import NormalPrior, UniformPrior
from torch.utils._python_dispatch import TorchDispatchMode

import botorch_hetgp as bh
from tests.acquisition.test_criteria import CRITERIA
from tests.oracles import KERNELS, close, fitted, runs, tensor, unit_box

X, Y = runs()
BOX, POINT = unit_box(2), tensor([[0.4, 0.7]])


@pytest.mark.parametrize("wrap", [np.array, torch.tensor, lambda value: np.array([value])[0]])
def test_numpy_and_torch_scalars_mean_what_python_ones_do(wrap, tmp_path):
    def work(wrap):
        model = bh.HetGP(
            X, Y, warp=wrap(False), ard=wrap(False), mean=wrap(0.5), inducing=wrap(False)
        )
        bh.save_model(bh.fit_hetgp(model, max_iterations=wrap(200)), tmp_path / "model.pt")
        model = bh.load_model(tmp_path / "model.pt")
        acqf = bh.LogKG(model, BOX, wrap(False), seed=wrap(1))
        options = {"seed": wrap(3), "tolerance": wrap(0.5), "steps": {0: wrap(0.25)}}
        campaign = bh.Campaign(
            tmp_path / f"{id(wrap)}.db",
            BOX,
            "optimize",
            maximize=wrap(False),
            seed=wrap(1),
            replicates=wrap(2),
            horizon=wrap(1),
        )
        return [
            model.posterior(POINT, observation_noise=wrap(True)).variance,
            bh.optimize_lookahead(acqf, BOX, horizon=wrap(1), **options).X,
            bh.optimize_batch(acqf, BOX, wrap(2), **options).X,
            bh.optimize_lookahead(
                acqf, BOX, horizon=bh.TargetHorizon(wrap(0.5), wrap(2)), seed=0
            ).X,
            bh.initial_design(wrap(4), BOX, replicates=wrap(2), seed=wrap(1)),
            bh.allocate_runs(model, BOX, wrap(99), keep_runs=wrap(True)),
            bh.sensitivity(model, BOX, samples=wrap(256), seed=wrap(1)).noise.total,
            campaign.ask(wrap(2)),
        ]

    for found, expected in zip(work(wrap), work(lambda value: value)):
        close(found, expected)


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (NormalPrior(0.5, 1e-3, transform=torch.sqrt), 0.25),
        (NormalPrior(-1.0, 1e-3, transform=torch.log), np.exp(-1)),
        (NormalPrior(5.0, 1e-2, transform=lambda x: 1 / x), 0.2),
        (UniformPrior(0.09, 0.0901, transform=torch.square), 0.3),
    ],
)
@pytest.mark.filterwarnings("ignore:.*edge of its prior")
def test_a_prior_keeps_its_transform_also_in_a_file(prior, expected, tmp_path):
    bh.save_model(bh.HomGP(X, Y, lengthscale=bh.Estimate(prior=prior)), tmp_path / "model.pt")
    close(bh.fit_hetgp(bh.load_model(tmp_path / "model.pt")).lengthscale, [expected] * 2, 0.01)


def test_a_transform_that_no_file_could_hold_is_refused():
    with pytest.raises(ValueError, match="transform"):
        bh.HomGP(X, Y, noise=bh.Estimate(prior=NormalPrior(0.0, 1.0, transform=torch.tanh)))


def test_variances_that_the_replicates_contradict_bring_a_warning():
    true = (0.05 + 0.4 * X[:, :1]).square()
    for given in (0 * true, true / 50, true * 50):
        with pytest.warns(UserWarning, match="times as much as Yvar says") as caught:
            bh.fit_hetgp(bh.HetGP(X, Y, given))
        assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        bh.fit_hetgp(bh.HetGP(X, Y, true))
        bh.fit_hetgp(bh.HetGP(X, X[:, :1], 0 * true))
    with pytest.raises(ValueError, match="Give a variance for every run"):
        bh.HetGP(X, Y, true.index_fill(0, torch.tensor(3), torch.nan))


@pytest.mark.parametrize("use", [bh.recommend, bh.IMSPE, bh.LogKG, bh.sensitivity])
def test_bounds_given_as_pairs_are_noticed(use):
    model = bh.fit_hetgp(bh.HomGP(10 * X + tensor([0, 20]), Y))
    with pytest.warns(UserWarning, match="transpose"):
        use(model, [(0, 10), (20, 30)])


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.initialize(lengthscale=0.1),
        lambda model: model.lengthscale.data.fill_(0.1),
        lambda model: setattr(model, "lengthscale", np.array([0.1, 0.1])),
        lambda model: setattr(model.lengthscale, "data", tensor([0.1, 0.1])),
    ],
)
def test_predictions_follow_a_changed_hyperparameter_and_a_criterion_does_not(change):
    fixed = {"outputscale": 1.0, "noise": 0.1, "warp": False}
    model = bh.HomGP(X, Y, lengthscale=0.5, **fixed)
    acqf, before = bh.IMSPE(model, BOX), bh.IMSPE(model, BOX)(POINT)
    change(model)
    close(
        model.posterior(POINT).mean, bh.HomGP(X, Y, lengthscale=0.1, **fixed).posterior(POINT).mean
    )
    close(acqf(POINT), before)


def test_set_train_data_keeps_the_fit_and_other_changes_are_refused():
    model = bh.fit_hetgp(bh.HetGP(X, Y))
    before = model.posterior(POINT).mean
    model.set_train_data(targets=Y[:, 0] + 1)
    close(model.posterior(POINT).mean, before + 1)
    with pytest.raises(ValueError, match="strict=False"):
        model.set_train_data(X[:9], Y[:9])
    model.set_train_data((X[:9],), Y[:9], strict=False)
    assert len(model.train_targets) == 9
    with pytest.raises(UnsupportedError, match="train_Yvar"):
        model.likelihood.noise = 0.1
    with pytest.raises(UnsupportedError, match="Estimate"):
        model.register_prior("p", NormalPrior(0.0, 1.0), "lengthscale")
    with pytest.raises(ValueError, match="cannot take"):
        model.initialize(outputscale=-1.0).posterior(POINT)


def quantities(model):
    def of(name):
        acqf = CRITERIA[name](model, X_pending=X[3:4])
        return lambda x: acqf(x).sum()

    return {
        "mean": lambda x: model.posterior(x).mean.sum(),
        "variance": lambda x: model.posterior(x, observation_noise=True).variance.sum(),
        **{name: of(name) for name in ("IMSPE", "EI", "KG", "contour IMSPE")},
    }


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("at_site", [False, True])
def test_second_derivatives_and_torch_func_match_finite_differences(kernel, at_site):
    x, step = X[:1] if at_site else POINT, 1e-6 * torch.eye(2, dtype=torch.float64)
    for name, function in quantities(fitted(kernel=kernel)).items():
        if at_site and name == "KG":  # The candidate ties with itself as a rival, which is a kink.
            continue

        def slope(x, function=function):
            return torch.autograd.functional.jacobian(function, x).flatten()

        expected = torch.stack([slope(x + h) - slope(x - h) for h in step]) / 2e-6
        tolerances = {"rtol": 1e-3, "atol": 1e-3 * float(expected.abs().max())}
        close(torch.func.grad(function)(x), slope(x), atol=1e-8)
        close(torch.autograd.functional.hessian(function, x), expected, **tolerances)
        close(torch.func.hessian(function)(x), expected, **tolerances)


def test_vmap_and_forward_mode_work():
    mean = quantities(fitted())["mean"]
    close(torch.func.vmap(mean)(X[:3, None]), fitted().posterior(X[:3]).mean)
    with torch.autograd.forward_ad.dual_level():
        dual = mean(torch.autograd.forward_ad.make_dual(POINT, torch.ones_like(POINT)))
        close(
            torch.autograd.forward_ad.unpack_dual(dual).tangent, torch.func.grad(mean)(POINT).sum()
        )


@pytest.mark.parametrize("name", ["IMSPE", "EI", "KG", "contour IMSPE", "ICU", "KDSK"])
def test_optimising_works_in_inference_mode_and_leaves_gradients_usable(name):
    def work():
        model = bh.fit_hetgp(bh.HetGP(X + 0, Y + 0, bounds=BOX + 0))
        acqf = CRITERIA[name](model, X_pending=X[:1] + 0)
        found = [acqf(POINT), bh.optimize_lookahead(acqf, BOX + 0, horizon=1, seed=0).X]
        return acqf, [*found, bh.optimize_batch(acqf, BOX, 2, seed=0).X, bh.recommend(model, BOX).X]

    with torch.inference_mode():
        acqf, found = work()
    for actual, expected in zip(found, work()[1]):
        close(actual, expected)
    x = POINT.clone().requires_grad_()
    assert torch.autograd.grad(acqf(x), x)[0].isfinite().all()


@pytest.mark.parametrize("options", [{}, {"cls": bh.HetTP}])
def test_a_fantasy_at_many_points_forms_no_dense_covariance_until_asked(options):
    sizes, points = [], torch.rand(600, 2, dtype=torch.float64)

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    fantasy = fitted(**options).condition_on_observations(
        X[:6].view(3, 2, 2) / 2, torch.randn(2, 3, 2, 1)
    )
    with Sizes():
        many = fantasy.posterior(points, observation_noise=True)
    few = fantasy.posterior(points[:5], observation_noise=True)
    assert max(sizes) < 600**2 / 10
    close(many.variance[..., :5, :], few.variance)
    close(
        many.distribution.covariance_matrix[..., :5, :5],
        few.distribution.covariance_matrix,
        atol=1e-10,
    )


@pytest.mark.parametrize(
    ("kind", "options", "direct"),
    [
        (bh.qIMSPE, {}, lambda model: bh.qIMSPE(model, [[0, 0.5], [0.2, 1]])),
        (bh.LogKG, {}, lambda model: bh.LogKG(model, [[0, 0.5], [0.2, 1]], False)),
        (bh.PlugInLogEI, {}, lambda model: bh.PlugInLogEI(model, False)),
        (bh.ContourSUR, {"threshold": 0.5}, lambda model: bh.ContourSUR(model, 0.5)),
    ],
)
def test_botorchs_registry_builds_the_criteria(kind, options, direct):
    construct, minimise = (
        get_acqf_input_constructor(kind),
        ScalarizedPosteriorTransform(-tensor([1])),
    )
    given = {"model": fitted(), "bounds": [(0, 0.2), (0.5, 1)], "training_data": None} | options
    close(kind(**construct(**given, posterior_transform=minimise))(POINT), direct(fitted())(POINT))
    with pytest.raises(UnsupportedError, match="outcome constraints"):
        construct(**given, constraints=[torch.neg])
