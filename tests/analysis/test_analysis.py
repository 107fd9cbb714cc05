import math

import pytest
import torch
from botorch.models import SingleTaskGP
from scipy import stats

import botorch_hetgp as bh
from benchmarks.problems import synthetic
from benchmarks.studies import lhs
from botorch_hetgp import HetGP, HomGP, compare_models, fit_hetgp, sensitivity
from botorch_hetgp.analysis.indices import closed_form_indices, sampled_indices
from botorch_hetgp.space.region import Region
from botorch_hetgp.test_functions import Forrester, Friedman
from tests.oracles import FAMILY, KERNELS, close, fitted, runs, tensor, unit_box


@pytest.mark.parametrize("model", [fitted, lambda: SingleTaskGP(*runs())])
def test_held_out_scores_equal_their_definitions(model):
    model, (X, Y) = model(), runs(30, seed=1)
    posterior, scores = model.posterior(X, observation_noise=True), bh.evaluate(model, X, Y)
    law = stats.norm(posterior.mean.detach(), posterior.variance.detach().sqrt())
    close(scores.score, 2 * law.logpdf(Y).mean() + math.log(2 * math.pi))
    close(scores.rmse, (Y - posterior.mean).square().mean().sqrt())
    close(scores.coverage, (abs(law.cdf(Y) - 0.5) < 0.475).mean())


@pytest.mark.parametrize(("noise_std", "expected"), [(1.0, "HomGP"), (None, "HetGP")])
def test_the_comparison_tells_constant_from_varying_noise(noise_std, expected):
    splits = [synthetic(Forrester(noise_std), 25, (5, 5), seed) for seed in range(10)]
    picks = [compare_models([HetGP(s.X, s.Y), HomGP(s.X, s.Y)]).preferred for s in splits]
    assert picks.count(expected) >= 9


def test_the_comparison_prints_the_whole_family_and_needs_the_same_runs():
    lines = repr(compare_models([fitted(cls) for cls in FAMILY], folds=3)).splitlines()
    assert {line.split()[0] for line in lines[1:]} == {cls.__name__ for cls in FAMILY}
    assert sum(line.endswith("preferred") for line in lines) == 1
    with pytest.raises(ValueError, match="other runs"):
        compare_models({"a": fitted(), "b": HetGP(*runs(seed=1))})


def test_the_ishigami_function_has_its_known_indices():
    X, bounds = math.pi * (2 * lhs(300, 3, 0) - 1), math.pi * (2 * unit_box(3) - 1)
    a, b, c = X.T
    model = fit_hetgp(
        HomGP(
            X,
            a.sin() + 7 * b.sin() ** 2 + 0.1 * c**4 * a.sin() + 0.1 * torch.randn_like(a),
            bounds=bounds,
        )
    )
    result = sensitivity(model, bounds, names=["a", "b", "c"], intervals=True, samples=1024)
    close(result.mean.first_order, [0.3139, 0.4424, 0], atol=0.015)
    close(result.mean.total, [0.5576, 0.4424, 0.2437], atol=0.015)
    close(result.mean.main_effects[:, 1], 7 * result.mean.grid[:, 1].sin() ** 2, atol=0.5)
    low, high = result.mean.total_interval
    assert ((low < result.mean.total) & (result.mean.total < high) & (high - low < 0.05)).all()
    assert result.noise.first_order.tolist() == result.noise.total.tolist() == [0, 0, 0]
    assert "first order" in repr(result) and "nan" not in repr(result)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_closed_form_equals_quasi_monte_carlo(kernel, device):
    kriging = fitted(d=3, device=device, kernel=kernel, warp=(1.0, -2.0, 0.0)).algebra.kriging
    bounds = tensor([[-0.2, 0.3, 0], [1.1, 0.8, 1]], device)
    region = Region(bounds)
    sampled = sampled_indices(lambda X: kriging.mean(X)[:, None], region, bounds, 2**14, 0)
    for exact, estimate in zip(closed_form_indices(kriging, region, bounds), sampled):
        close(exact, estimate, atol=5e-3)


def test_the_noise_indices_find_the_inputs_of_the_noise():
    split = synthetic(Friedman(), 100, (6, 6), 0)
    noise = sensitivity(
        fit_hetgp(HetGP(split.X, split.Y)), unit_box(5), intervals=True, samples=512
    ).noise
    assert noise.total[0] > noise.total[4] > 0.2 > noise.total[1:4].max()
    assert (noise.main_effects_interval[0] < noise.main_effects_interval[1]).all()


def test_a_constant_response_has_indices_of_zero():
    X, Y = runs()
    assert sensitivity(fit_hetgp(HomGP(X, 0 * Y + 3)), unit_box(2)).mean.total.tolist() == [0, 0]


def test_a_lone_input_has_all_the_variance():
    model = fitted(d=1)
    result = sensitivity(model, unit_box(1), intervals=True)
    close([float(result.mean.first_order), float(result.noise.total)], [1, 1])
    close(result.noise.main_effects, model.noise_variance(result.noise.grid), rtol=0.01)
