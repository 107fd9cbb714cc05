"""Fits through inducing sites, as a user meets them."""

from functools import cache

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.test_functions import Hartmann
from torch.utils._python_dispatch import TorchDispatchMode

import botorch_hetgp as bh
from botorch_hetgp import plots
from tests.acquisition.test_criteria import CRITERIA
from tests.oracles import DATA, average, close, runs, unit_box
from tests.space.lab import SPACE, assay, true_mean

BOX, TEST_X = unit_box(2), runs(400, seed=9, counts=(1, 1))[0]

STORED = {
    "inducing": [1.593704923, 0.054245166, 0.163221974],
    "neighbours": [-0.109853419, 0.217059391, 0.027566449],
}


def truth(X):
    return (5 * X[:, 0]).sin() + X[:, 1]


def peak(X):
    return 20 * (-(X - 0.4).square().sum(-1) / (2 * 0.02**2)).exp()


@cache
def smooth():
    return bh.fit_hetgp(bh.HetGP(*runs(2500, counts=(1, 1)), bounds=BOX))


@cache
def rough():
    """Its lengthscales are fixed too long, which leaves the ripples to the neighbours."""
    X, Y = runs(250, counts=(1, 2))
    Y = 0.1 * Y + ((25 * X[:, :1]).sin() * (20 * X[:, 1:]).sin())
    return bh.fit_hetgp(bh.HetGP(X, Y, bounds=BOX, inducing=True, lengthscale=2.0, outputscale=1.0))


def rmse(model, mean):
    return float((model.posterior(TEST_X).mean[:, 0] - mean).square().mean().sqrt())


def test_the_default_is_exact_up_to_2000_sites_and_says_what_it_chose_beyond():
    assert "inducing sites" in repr(smooth()) and "neighbours" not in repr(smooth())
    assert "nearest neighbours" in repr(rough())
    for n, inducing, exact in [
        (2000, None, True),
        (2001, False, True),
        (30, 30, True),
        (31, 30, False),
    ]:
        model = bh.HomGP(*runs(n, counts=(1, 1)), inducing=inducing)
        assert model.options.approximates(model.runs) != exact


def test_the_mean_and_the_noise_are_learned_from_all_runs_without_replicates():
    assert rmse(smooth(), truth(TEST_X)) < 0.03
    ratio = smooth().noise_variance(TEST_X)[:, 0].sqrt() / (0.05 + 0.4 * TEST_X[:, 0])
    assert ratio.log().square().mean().sqrt() < 0.07
    assert len(smooth().latent) == 2500


@pytest.mark.parametrize("cls", [bh.HetGP, bh.HomGP])
def test_forced_on_it_scores_as_the_exact_fit_does(cls, device):
    (X, Y), held = runs(150, device=device), runs(500, seed=3, device=device)
    exact, forced = (bh.evaluate(bh.fit_hetgp(cls(X, Y, inducing=m)), *held) for m in (False, 60))
    assert abs(exact.score - forced.score) < 0.03


def test_a_peak_too_narrow_for_the_subset_is_not_taken_for_noise():
    X = torch.rand(6000, 2, dtype=torch.float64)
    Y = peak(X) + truth(X) + 0.5 * torch.randn(6000)
    fixed = {"lengthscale": [0.7, 3.0], "outputscale": 4.0, "warp": False}
    top = bh.fit_hetgp(bh.HetGP(X, Y, **fixed)).predict([[0.4, 0.4]])
    assert abs(top["mean"][0] - 21.3) < 3 and top["noise_sd"][0] < 1.5
    with pytest.warns(UserWarning, match="signal that neighbouring sites share") as caught:
        bh.fit_hetgp(bh.HomGP(X, Y, inducing=50, **fixed))
    assert caught[0].filename == __file__


def test_a_narrow_peak_of_noise_is_not_taken_for_signal():
    X = torch.rand(4000, 2, dtype=torch.float64)
    model = bh.fit_hetgp(
        bh.HetGP(X, truth(X) + (0.1 + peak((X + 0.4) / 2) / 4) * torch.randn(4000))
    )
    top = model.predict([[0.4, 0.4]])
    assert abs(top["mean"][0] - 1.31) < 0.2 and top["noise_sd"][0] > 2.5


def test_a_response_and_a_space_apply():
    table = bh.initial_design(300, SPACE, method="lhs", replicates=2, seed=0)
    model = bh.fit_hetgp(
        bh.HetGP(table, np.exp(assay(table)), bounds=SPACE, response="log", inducing=100)
    )
    sd = np.where(table["solvent"] == "oil", 0.8, 0.1)
    assert np.abs(np.log(model.predict(table)["mean"]) - true_mean(table) - sd**2 / 2).mean() < 0.08
    assert bh.recommend(model, SPACE).to_frame()["solvent"][0] == "ethanol"


def test_intervals_hold_on_a_rough_response_just_beyond_the_exact_fit():
    X = torch.rand(4100, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y = Hartmann().evaluate_true(X)
    model = bh.fit_hetgp(bh.HetGP(X[:2100], y[:2100]))
    assert "nearest neighbours" in repr(model)
    assert 0.93 < bh.evaluate(model, X[2100:], y[2100:]).coverage < 0.97


def test_neighbours_keep_the_levels_of_a_choice_apart():
    table = bh.initial_design(600, SPACE, method="lhs", replicates=1, seed=0)
    y = np.sin(3 * np.log(table["rate"]) + 2 * (table["solvent"] == "oil"))
    model = bh.HomGP(
        table[:500], y[:500], bounds=SPACE, inducing=True, lengthscale=50.0, outputscale=1.0
    )
    assert np.abs(bh.fit_hetgp(model).predict(table[500:])["mean"] - y[500:]).mean() < 0.05


def test_given_variances_hold_at_every_site():
    X, Y = runs(800, counts=(1, 1))
    given = (0.05 + 0.4 * X[:, :1]).square() * (1 + 0.1 * torch.rand(800, 1))
    model = bh.fit_hetgp(bh.HetGP(X, Y, given, inducing=80))
    model = bh.update_hetgp(model, X[:2] / 2, Y[:2], given[:2])
    close(model.noise_variance(X), given)
    assert rmse(model, truth(TEST_X)) < 0.05


def test_the_imspe_is_the_average_variance_and_falls_as_promised():
    model = bh.fit_hetgp(bh.HetGP(*runs(100), bounds=BOX, inducing=30))
    acqf = bh.qIMSPE(model, BOX)
    assert type(acqf.integrator).__name__ == "ClosedForm"
    close(
        acqf.integrator.imspe, average(lambda X: model.posterior(X).variance[:, 0], BOX, 30), 1e-5
    )
    X = bh.optimize_batch(acqf, BOX, 3).X
    close(
        bh.integrated_variance(bh.update_hetgp(model, X, truth(X)), BOX), acqf.imspe_after(X), 1e-6
    )


@pytest.mark.parametrize("name", ["IMSPE", "EI", "KG", "contour IMSPE"])
@pytest.mark.parametrize("make", [smooth, rough])
def test_criteria_and_optimisers_work(make, name):
    acqf = CRITERIA[name](make())
    proposal = bh.optimize_lookahead(acqf, BOX, seed=0)
    assert proposal.value >= acqf(TEST_X[:100, None]).quantile(0.9)
    x = TEST_X[:2, None].clone().requires_grad_()
    assert torch.autograd.gradcheck(
        acqf, x, eps=1e-4 if make is smooth else 1e-6, atol=1e-3, rtol=1e-2
    )
    assert bh.optimize_batch(acqf, BOX, 2, seed=0).value.isfinite()


def test_a_repeat_of_any_site_is_reported_and_the_best_of_all_is_recommended():
    model, sites = smooth(), smooth().replicates.sites
    assert bh.optimize_batch(
        bh.qIMSPE(model, BOX), BOX, 2, candidates=sites[-9:]
    ).is_replicate.all()
    close(bh.recommend(model).mean, model.posterior(sites).mean.max())


def test_what_weighs_every_site_falls_back_on_exact_algebra():
    X, Y = runs(60)
    fixed = {"lengthscale": 0.5, "outputscale": 1.0, "noise": 0.1, "warp": False}
    models = [bh.fit_hetgp(bh.HomGP(X, Y, inducing=m, **fixed)) for m in (False, 20)]
    close(*(bh.allocate_runs(model, BOX, 500) for model in models))
    close(*(bh.KDSK(model)(TEST_X[:5, None]) for model in models))


@pytest.mark.parametrize("make", [smooth, rough])
def test_posteriors_analyses_and_plots_agree_with_each_other(make):
    model = make()
    joint = model.posterior(TEST_X[:40])
    close(joint.variance, model.posterior(TEST_X[:40, None]).variance, atol=1e-10)
    close(joint.rsample(torch.Size([4000])).var(0), joint.variance, rtol=0.15)
    assert 0.75 < bh.leave_one_out(model).residuals.std() < 1.25
    close(bh.quantile(model, TEST_X[:40], 0.5), joint.mean, atol=0.1)
    close(
        bh.sensitivity(model, BOX, samples=256, grid_size=2).mean.average,
        model.posterior(TEST_X).mean.mean(),
        atol=0.1,
    )
    assert plots.plot_calibration(model)[0].has_data()


def test_an_update_conditions_on_a_few_runs_and_refits_for_many():
    X, Y = runs(100, seed=2, counts=(1, 1))
    few, many = (bh.update_hetgp(smooth(), X[:count], Y[:count]) for count in (24, 100))
    assert (few.runs_at_fit, many.runs_at_fit, len(many.latent)) == (2500, 2600, 2600)
    close(few.posterior(TEST_X).mean, many.posterior(TEST_X).mean, atol=0.03)
    far = bh.update_hetgp(rough(), [[3.0, 3.0]], [2.0])
    assert far.posterior([[3.0, 3.0]]).variance < rough().posterior([[3.0, 3.0]]).variance / 10


@pytest.mark.parametrize("make", [smooth, rough])
def test_a_saved_model_predicts_as_it_did(make, tmp_path):
    model = bh.update_hetgp(make(), TEST_X[:3], truth(TEST_X[:3]))
    bh.save_model(model, tmp_path / "model.pt")
    loaded = bh.load_model(tmp_path / "model.pt")
    assert repr(loaded) == repr(model) and loaded.options.inducing == model.options.inducing
    close(*(each.predict(TEST_X).to_numpy().copy() for each in (loaded, model)), atol=1e-8)


@pytest.mark.parametrize("name", ["inducing", "neighbours"])
def test_stored_approximate_models_open_with_their_predictions(name):
    model = bh.load_model(DATA / "models_v2" / f"{name}.pt")
    close(model.predict([[0.3, 0.6]]).iloc[0].tolist(), STORED[name], rtol=1e-6)


def test_a_released_model_stays_exact():
    assert bh.load_model(DATA / "models_v1" / "HetGP.pt").options.inducing is False


def test_a_fit_follows_the_data_and_works_in_inference_mode():
    X, Y = rough().runs.X, rough().runs.y
    with torch.device("meta"), torch.inference_mode():
        model = bh.fit_hetgp(
            bh.HetGP(X, Y, bounds=BOX, inducing=True, lengthscale=2.0, outputscale=1.0)
        )
        model = bh.update_hetgp(model, X[:1] / 2, Y[:1])
        mean = model.posterior(TEST_X).mean
    close(mean, bh.update_hetgp(rough(), X[:1] / 2, Y[:1]).posterior(TEST_X).mean, atol=1e-6)
    x = TEST_X[:1].clone().requires_grad_()
    assert torch.autograd.grad(model.posterior(x).mean, x)[0].abs().sum() > 0


def test_nothing_grows_with_the_square_of_the_sites():
    largest = []

    class Sizes(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            largest.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    X, Y = runs(30_000, counts=(1, 1))
    with Sizes():
        model = bh.fit_hetgp(
            bh.HomGP(X, Y, inducing=50, lengthscale=1.0, outputscale=4.0, warp=False)
        )
        X = bh.optimize_batch(bh.LogKG(model, BOX), BOX, 2).X
        repr(bh.update_hetgp(model, X, truth(X))), bh.recommend(model), bh.quantile(model, X, 0.5)
    assert max(largest) < 2**21
    with pytest.raises(UnsupportedError, match="every site against every other"):
        bh.allocate_runs(model, BOX, 50_000)


@pytest.mark.parametrize(
    ("cls", "n", "options", "error", "message"),
    [
        (bh.HetGP, 10_001, {"inducing": False}, ValueError, "limited to 10,000 sites. Leave out"),
        (bh.HetTP, 10_001, {}, ValueError, "only HetGP with its default objective"),
        (bh.HetGP, 10_001, {"objective": "joint"}, ValueError, "only HetGP with its default"),
        (bh.HomTP, 20, {"inducing": 5}, UnsupportedError, "Student-t"),
        (bh.HetGP, 20, {"inducing": 1}, ValueError, "from 2 to 5,000"),
        (bh.HetGP, 20, {"inducing": "auto"}, ValueError, "Pass None"),
        (bh.HomGP, 2_000_001, {}, ValueError, "limited to 2,000,000"),
    ],
)
def test_what_cannot_be_done_is_refused_at_once(cls, n, options, error, message):
    with pytest.raises(error, match=message):
        cls(torch.arange(n), torch.zeros(n), **options)


@pytest.mark.parametrize("cls", [bh.HetGP, bh.HomGP])
def test_a_fit_that_starts_with_some_of_its_sites_is_exact_and_as_good_as_a_full_search(cls):
    problem = bh.test_functions.Toy2D()
    X, new = torch.rand(720, 2, dtype=torch.float64), torch.rand(2000, 2, dtype=torch.float64)
    Y, new_Y = problem(X), problem(new)
    quick, full = (bh.fit_hetgp(cls(X, Y, inducing=inducing)) for inducing in (None, False))
    assert not quick.algebra.is_approximate and not torch.equal(quick.warp, full.warp)
    close(*(bh.evaluate(model, new, new_Y).score for model in (quick, full)), atol=0.03)
