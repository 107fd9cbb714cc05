import copy
import warnings

import pytest
import torch
from botorch.exceptions import OptimizationWarning
from hypothesis import given
from hypothesis import strategies as st

import botorch_hetgp as bh
from benchmarks.problems import motorcycle_folds, synthetic
from benchmarks.robustness import Formula
from botorch_hetgp import HetGP, evaluate, fit_hetgp, update_hetgp
from botorch_hetgp.test_functions import Bump, Forrester, Toy2D
from tests.oracles import FAMILY, close, fitted, runs, tensor, unit_box


def test_cross_validation_on_the_motorcycle_data():
    scores = [
        evaluate(fit_hetgp(HetGP(s.X, s.Y)), s.test_X, s.test_Y).score for s in motorcycle_folds()
    ]
    assert sum(scores) / 10 >= -6.65


@given(
    x_unit=st.sampled_from([1e-8, 1.0, 3e6]),
    y_unit=st.sampled_from([1e-12, -2.0, 1e9]),
    origin=st.sampled_from([0.0, -1e4]),
)
def test_order_unit_and_origin_change_only_the_unit_of_the_answer(x_unit, y_unit, origin):
    (X, Y), x, box, reference = runs(), torch.rand(5, 2, dtype=torch.float64), unit_box(2), fitted()
    order = torch.randperm(len(X))

    def moved(P):
        return (P + origin) * tensor([x_unit, 1.0])

    model = fit_hetgp(HetGP(moved(X)[order], (Y[order] + origin) * y_unit, bounds=moved(box)))
    close(model.posterior(moved(x)).mean / y_unit - origin, reference.posterior(x).mean, atol=1e-5)
    close(
        model.posterior(moved(x)).variance / y_unit**2, reference.posterior(x).variance, rtol=1e-4
    )
    close(model.noise_variance(moved(x)) / y_unit**2, reference.noise_variance(x), rtol=1e-4)
    close(
        bh.qIMSPE(model, moved(box))(moved(x)).exp() / y_unit**2,
        bh.qIMSPE(reference, box)(x).exp(),
        rtol=1e-4,
    )


def test_a_fit_that_is_cut_short_warns():
    with pytest.warns(OptimizationWarning, match="did not converge"):
        fit_hetgp(HetGP(*runs()), max_iterations=2)


def test_fitting_and_seeded_searches_leave_global_state_alone(capsys):
    X, Y = runs()

    def state():
        return (
            torch.get_rng_state().tolist(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            list(warnings.filters),
        )

    before = state()
    model = fit_hetgp(HetGP(X, Y))
    bh.optimize_lookahead(bh.IMSPE(model, unit_box(2)), unit_box(2), horizon=1, seed=0)
    assert state() == before
    assert capsys.readouterr().err == ""


def test_many_rows_at_few_sites_recover_the_noise():
    problem, sites = Forrester(), torch.linspace(0, 1, 20, dtype=torch.float64)[:, None]
    X = sites.repeat_interleave(torch.tensor([1, 30_000] * 10), 0)
    close(
        fit_hetgp(HetGP(X, problem(X))).noise_variance(sites[1::2]),
        problem.noise_variance(sites[1::2]),
        rtol=0.04,
    )


def test_small_designs_without_replicates_do_not_interpolate_their_noise():
    splits = [synthetic(Bump(), 15, (1, 1), seed) for seed in range(20)]
    found = [evaluate(fit_hetgp(HetGP(s.X, s.Y)), s.test_X, s.test_Y).coverage for s in splits]
    assert 0.92 < sum(found) / 20 < 0.99 and min(found) > 0.8


def test_a_quickly_varying_signal_is_not_taken_for_noise():
    for _ in range(10):
        X = (torch.arange(40) + torch.rand(40)).double()[:, None] / 40
        model = fit_hetgp(HetGP(X, (40 * X).sin() + 0.15 * torch.randn_like(X)))
        assert (model.posterior(X).mean - (40 * X).sin()).square().mean().sqrt() < 0.25


def test_the_warp_helps_on_a_response_that_saturates():
    split = synthetic(
        Formula(2, lambda a, b: (-9 * a).exp() * (3 * b).sin(), lambda a, b: 0.002), 50, (2, 2), 0
    )
    warped, straight = (fit_hetgp(HetGP(split.X, split.Y, warp=warp)) for warp in (True, False))
    assert warped.warp[0] > 1.5 > 3 * warped.warp[1].abs()
    scores = [evaluate(model, split.test_X, split.test_Y).score for model in (warped, straight)]
    assert scores[0] > scores[1] + 0.2


def test_the_warp_does_not_assume_that_a_response_stays_flat_beyond_the_data():
    x = torch.linspace(0, 0.8, 40, dtype=torch.float64).repeat(2)
    y = (-9 * x).exp() + 0.01 * torch.randn_like(x)
    model = fit_hetgp(HetGP(x, y, bounds=[[0.0], [2.0]]))
    assert model.warp[0] > 1.5
    # The warp has flattened that edge, yet the doubt grows as if the slope could be a usual one.
    slope = (model.outputscale / model.lengthscale[0] ** 2).sqrt()
    assert 0.5 < model.posterior([[1.0]]).variance.sqrt() / (0.2 * slope) < 2


def test_the_joint_objective_finds_varying_noise_and_falls_back_without_it():
    X, Y = bh.datasets.motorcycle()
    noise = fit_hetgp(HetGP(X, Y, objective="joint", warp=False)).noise_variance([[5.0], [30.0]])
    assert noise[1] > 50 * noise[0]
    flat = []
    for seed in range(8):
        X, Y, *_ = synthetic(Forrester(noise_std=1.0), 40, (1, 1), seed)
        model = fit_hetgp(HetGP(X, Y, objective="joint", warp=False))
        assert model.log_likelihood > fit_hetgp(bh.HomGP(X, Y, warp=False)).log_likelihood - 0.01
        flat.append(model.noise_variance(X).log().std() < 1e-9)
    assert any(flat)


@pytest.mark.parametrize("cls", FAMILY)
@pytest.mark.parametrize("refit", [True, False])
def test_an_update_takes_runs_beyond_the_old_range_and_spares_the_old_model(cls, refit, device):
    model, new_X = fitted(cls, device=device), tensor([[1.6, 0.5]] * 3, device)
    state, before = copy.deepcopy(model.state_dict()), model.posterior(new_X).mean
    updated = update_hetgp(model, new_X, [1.5, 1.52, 1.48], refit=refit)
    assert type(updated) is cls and updated.replicates.counts[-1] == 3
    assert abs(updated.posterior(new_X).mean[0] - 1.5) < 0.5 * abs(before[0] - 1.5)
    assert torch.equal(updated.lengthscale, model.lengthscale) != refit
    with pytest.raises(ValueError, match="NaN in row 1"):
        update_hetgp(model, new_X, [0.0, float("nan"), 0.0], refit=refit)
    assert all(torch.equal(value, state[name]) for name, value in model.state_dict().items())
    assert torch.equal(model.posterior(new_X).mean, before)


def test_warm_updates_end_where_a_fresh_fit_does():
    split = synthetic(Toy2D(), 50, (2, 3), 0)
    order = torch.randperm(len(split.X))
    X, Y = split.X[order], split.Y[order]
    model = fit_hetgp(HetGP(X[:10], Y[:10]))
    for x, y in zip(X[10:], Y[10:]):
        model = update_hetgp(model, x, y)
    warm, fresh = (
        evaluate(m, split.test_X, split.test_Y).score for m in (model, fit_hetgp(HetGP(X, Y)))
    )
    assert warm > fresh - 0.05


def test_variances_must_be_given_for_all_runs_or_none():
    X, Y = runs()
    known = fit_hetgp(HetGP(X, Y, 0.1 + 0 * Y))
    close(update_hetgp(known, [[0.5, 0.5]], [1.0], [0.3]).noise_variance([[0.5, 0.5]]), 0.3)
    with pytest.raises(ValueError, match="Pass Yvar"):
        update_hetgp(known, X[:1], Y[:1])
    with pytest.raises(ValueError, match="cannot use Yvar"):
        update_hetgp(fitted(), X[:1], Y[:1], [0.1])
    with pytest.raises(ValueError, match="some runs"):
        fit_hetgp(fitted().condition_on_observations(X[:1], Y[:1], noise=[0.1]))
