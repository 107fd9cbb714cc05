import numpy as np
import pytest
import torch

import botorch_hetgp as bh
from benchmarks.hard_cases import draw
from botorch_hetgp import HetGP, HetTP, HomGP, StochasticKriging, fit_hetgp, update_hetgp
from tests.oracles import FAMILY, close, fitted, runs, tensor, unit_box

PEAK = [[0.6]]


@pytest.mark.parametrize("cls", [HetGP, HetTP])
@pytest.mark.parametrize("seed", range(3))
def test_a_peak_of_counts_stays_in_the_mean(cls, seed, device):
    case = draw("counts", seed)
    model = fit_hetgp(cls(case.X.to(device), case.y))
    assert 15 < model.posterior(PEAK).mean < 25
    assert model.noise_variance(PEAK) > 20 * model.noise_variance([[0.1]])


def test_a_peak_that_is_noise_stays_in_the_noise():
    cases = [draw("only_noise", seed) for seed in range(8)]
    errors = [[c.rmse(fit_hetgp(cls(c.X, c.y))) for cls in (HetGP, HomGP)] for c in cases]
    latent, constant = np.mean(errors, 0)
    assert latent < constant / 2


def test_a_peak_and_a_trough_both_stay_in_the_mean():
    for seed in range(8):
        X = (torch.arange(50) + torch.rand(50, generator=torch.manual_seed(seed))).double() / 50
        truth = 6 * (40 * X).sin() * (-((X - 0.5) / 0.12).square()).exp()
        model = fit_hetgp(HetGP(X, truth + (0.03 + 0.15 * truth.abs()) * torch.randn(50)))
        assert (model.posterior(X).mean[:, 0] - truth).norm() < 0.3 * truth.norm()


@pytest.mark.parametrize("reloaded", [False, True])
def test_warm_updates_keep_a_peak_that_arrives_run_by_run(reloaded, tmp_path):
    case = draw("counts", 1)
    late = (case.X[:, 0] - 0.6).abs() < 0.07
    model = fit_hetgp(HetGP(case.X[~late], case.y[~late]))
    for x, y in zip(case.X[late], case.y[late]):
        if reloaded:
            bh.save_model(model, tmp_path / "model.pt")
            model = bh.load_model(tmp_path / "model.pt")
        model = update_hetgp(model, x, y)
    assert model.runs_at_restart == (~late).sum()
    assert 15 < model.posterior(PEAK).mean < 25


def test_the_summary_tells_of_the_guard_and_suggests_a_response_that_the_data_allow():
    counts, skewed = draw("counts", 0), draw("skewed", 0)

    def summary(X, y):
        return " ".join(repr(fit_hetgp(HetGP(X, y))).split())

    assert 'so response="sqrt" may' in summary(counts.X, counts.y)
    assert 'response="log" or response="sqrt"' in summary(skewed.X, skewed.y)
    negative = summary(counts.X, -counts.y)
    assert "guard stepped in" in negative and "response=" not in negative
    assert "guard" not in repr(fitted())


@pytest.mark.parametrize(
    "fixed",
    [{"lengthscale": 0.1}, {"outputscale": 30.0}, {"warp": 0.3}, {"noise_outputscale": 5.0}],
)
def test_the_guard_leaves_fixed_hyperparameters_alone(fixed):
    case = draw("counts", 0)
    model = update_hetgp(fit_hetgp(HetGP(case.X, case.y, **fixed)), [[0.2]], [0.0])
    ((name, value),) = fixed.items()
    close(getattr(model, name), value)
    assert 15 < model.posterior(PEAK).mean < 25


@pytest.mark.parametrize("cls", FAMILY)
def test_rounded_responses_keep_the_variance_of_rounding(cls):
    X, Y = runs(20)
    model = fit_hetgp(cls(X, (X[:, :1] * 3 + 0.001 * Y).round() / 2))
    assert model.noise_variance(X).min() >= 0.9 * 0.5**2 / 12


def test_stated_noise_may_be_below_the_variance_of_rounding():
    X, Y = runs(20)
    for model in (HomGP(X, Y.round(), noise=1e-3), HetGP(X, Y.round(), 1e-3)):
        close(fit_hetgp(model).noise_variance(X[:1]), 1e-3)


def test_an_isolated_code_is_not_taken_for_a_rounding_step():
    X = torch.linspace(0, 1, 20, dtype=torch.float64).repeat(3)
    y = (X > 0.3) * (100 + torch.randn(60))
    assert fit_hetgp(StochasticKriging(X, y)).noise_floor < 0.01


def test_noise_that_replicates_show_to_be_tiny_stays_tiny():
    X = torch.linspace(0, 1, 24, dtype=torch.float64).repeat(4)
    sd = (9 * (X - 1)).exp()
    model = fit_hetgp(HetGP(X, X.sin() + sd * torch.randn(96)))
    assert model.noise_variance([[0.0]]) < 1e-6


def test_an_edge_without_noise_does_not_make_its_neighbours_overconfident():
    problem, line = bh.test_functions.SIR(), torch.linspace(0, 1, 7, dtype=torch.float64)
    X = torch.cartesian_prod(line, tensor([0, 0.035, 0.1, 0.3, 0.6, 1])).repeat(10, 1)
    beside = torch.cartesian_prod(line, tensor([0.01]))
    ratio = fit_hetgp(HetGP(X, problem(X))).noise_variance(beside)[:, 0] / problem.noise_variance(
        beside
    )
    assert ratio.median() > 0.1


@pytest.mark.parametrize("cls", [HetGP, HomGP])
@pytest.mark.parametrize("kernel", ["gaussian", "matern32"])
def test_auto_finds_the_smoothness_of_the_response(cls, kernel, tmp_path):
    X = torch.linspace(0, 1, 60, dtype=torch.float64)
    truth = (9 * X).sin() if kernel == "gaussian" else 0.2 * torch.randn(60).cumsum(0)
    X, y = X.repeat(2), truth.repeat(2) + 0.01 * torch.randn(120)
    model = fit_hetgp(cls(X, y, kernel="auto"))
    assert model.kernel == kernel and f"{kernel} kernel" in repr(model)
    twin = cls(X, y, kernel="auto")
    twin.load_state_dict(model.state_dict())
    for other in (twin, fit_hetgp(cls(X, y, kernel=kernel))):
        close(
            bh.integrated_variance(other, unit_box(1)), bh.integrated_variance(model, unit_box(1))
        )
    assert update_hetgp(model, X[:1], y[:1]).kernel == kernel
