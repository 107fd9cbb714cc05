"""Averages over uncontrolled inputs and drift, against brute-force Monte Carlo."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy import stats

import botorch_hetgp as bh
from botorch_hetgp.acquisition.adapter import in_use, read_use

DEMAND = stats.triang(0.25, loc=0, scale=1)
WEIGHTS = {"A": 0.7, "B": 0.2, "C": 0.1}
SPACE = bh.Space(
    {
        "heat": bh.Real(0, 1),
        "rate": bh.Real(0.1, 10, log=True),
        "demand": bh.Real(0, 1, distribution=DEMAND),
        "lot": bh.Choice(list(WEIGHTS), distribution=WEIGHTS),
    }
)
USE = {"uncontrolled": ["demand", "lot"], "drift": {"heat": 0.1, "rate": 0.2}}
PLANE = bh.Space({"x": bh.Real(0, 1), "u": bh.Real(0, 1, distribution=stats.beta(2, 6))})


def fitted(device="cpu", **options):
    rng = np.random.default_rng(0)
    runs = bh.initial_design(50, SPACE, replicates=2, seed=0)
    mean = np.sin(5 * runs["heat"]) * (1 + runs["demand"]) + 0.3 * np.log(runs["rate"])
    y = 4 + mean + (runs["lot"] == "B") + (0.05 + 0.2 * runs["demand"]) * rng.normal(size=100)
    X = SPACE.to_tensor(runs).to(device)
    return bh.fit_hetgp(bh.HetGP(X, X.new_tensor(y.to_numpy()), bounds=SPACE, **options))


def in_real_use(heat, rate, count=1024):
    u = stats.qmc.Sobol(4, rng=1).random(count)
    spread = np.sqrt(np.log1p((0.2 / rate) ** 2))
    columns = [
        stats.norm.ppf(u[:, 0], heat, 0.1),
        stats.lognorm.ppf(u[:, 1], spread, scale=rate * np.exp(-(spread**2) / 2)),
        DEMAND.ppf(u[:, 2]),
        np.searchsorted([0.7, 0.9], u[:, 3]),
    ]
    return np.stack(columns, -1)


def plane(f, noise=0.02, seed=0):
    runs = bh.initial_design(60, PLANE, replicates=1, seed=seed)
    y = f(runs["x"], runs["u"]) + noise * np.random.default_rng(seed).normal(size=60)
    return bh.fit_hetgp(bh.HetGP(runs, y, bounds=PLANE))


@pytest.fixture(scope="module")
def chase():
    """The best x is the mean of u, which is 0.25."""
    return plane(lambda x, u: -4 * (x - u) ** 2)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"response": "log"},
        {"covar_module": ScaleKernel(RBFKernel(ard_num_dims=4))},
        {"inducing": 30},
    ],
    ids=["product", "log", "own kernel", "inducing"],
)
def test_averaged_predictions_agree_with_monte_carlo(device, options):
    model = fitted(device, **options)
    for heat, rate in [(0.3, 1.0), (0.97, 6.0)]:  # The second drifts out of the box.
        found = model.predict({"heat": heat, "rate": rate}, **USE).iloc[0]
        X = model.bounds.new_tensor(in_real_use(heat, rate))
        with torch.no_grad(), torch.random.fork_rng():
            torch.manual_seed(0)
            draws = model.posterior(X).rsample(torch.Size([3000]))[..., 0]
            noise = model.noise_variance(X).mean() + draws.var(-1).mean()
        averages = draws.mean(-1)
        assert found["mean"] == pytest.approx(float(averages.mean()), abs=0.15 * found["sd"] + 0.01)
        assert found["sd"] == pytest.approx(float(averages.std()), rel=0.08)
        assert found["noise_sd"] == pytest.approx(float(noise.sqrt()), rel=0.03)


def test_the_covariance_of_an_average_with_a_run_is_the_average_of_the_covariances():
    model = fitted()
    average = in_use(model, read_use(model, SPACE, **USE)).kriging
    run = torch.tensor([[0.35, 1.2, 0.4, 0.0]]).double()
    found = average.covariance(average.at(run.clone()), average.measured.at(run))
    X = torch.cat([run, torch.tensor(in_real_use(0.35, 1.2, 2048))])
    expected = model.posterior(X).distribution.covariance_matrix[0, 1:].mean()
    assert float(found) == pytest.approx(float(expected), rel=0.03)


def test_the_answer_is_best_on_average_and_leaves_the_uncontrolled_input_out(chase):
    best = bh.recommend(chase, PLANE, uncontrolled="u")
    truth = -4 * ((best.setting["x"] - 0.25) ** 2 + stats.beta(2, 6).var())
    assert best.setting == {"x": pytest.approx(0.25, abs=0.02)}
    assert best.low < truth < best.high < best.low + 0.05
    assert "u" not in best.to_frame()
    assert "u=" not in repr(best)
    table = bh.ranking(chase, PLANE, size=3, uncontrolled="u")
    assert list(table)[:2] == ["x", "mean"]
    assert table["x"][0] == pytest.approx(0.25, abs=0.02)


def test_without_bounds_the_answer_is_a_setting_that_was_run(chase):
    best = bh.recommend(chase, uncontrolled=["u"])
    assert best.runs == 1
    assert best.setting["x"] == pytest.approx(0.25, abs=0.05)


def test_with_drift_a_broad_peak_beats_a_slightly_higher_narrow_one():
    x = np.linspace(0, 1, 80)
    y = 1.2 * np.exp(-(((x - 0.2) / 0.04) ** 2)) + np.exp(-(((x - 0.7) / 0.2) ** 2))
    y += 0.01 * np.random.default_rng(0).normal(size=80)
    model = bh.fit_hetgp(bh.HetGP(x[:, None], y))
    assert bh.recommend(model, [0, 1]).X.item() == pytest.approx(0.2, abs=0.02)
    assert bh.recommend(model, [0, 1], drift={0: 0.05}).X.item() == pytest.approx(0.7, abs=0.05)


def test_a_risk_and_a_target_count_the_spread_that_the_uncontrolled_input_brings():
    model = plane(lambda x, u: 0.3 * x + 6 * x * (u - 0.25))  # The sd of u is 0.144.
    assert bh.recommend(model, PLANE, uncontrolled="u").setting["x"] > 0.9
    assert bh.recommend(model, PLANE, risk=1, uncontrolled="u").setting["x"] < 0.1
    least_loss = 0.3 * 0.3 / (0.3**2 + 36 * stats.beta(2, 6).var())
    hit = bh.recommend(model, PLANE, target=0.3, uncontrolled="u")
    assert hit.setting["x"] == pytest.approx(least_loss, abs=0.05)


def test_a_limit_is_on_the_average_whatever_the_order_of_its_models_inputs():
    gain, cost = plane(lambda x, u: x), plane(lambda x, u: x + 2 * u)
    swapped = bh.Space(dict(reversed(PLANE.inputs.items())))
    cost = bh.fit_hetgp(bh.HetGP(cost.runs.X.flip(-1), cost.runs.y, bounds=swapped))
    best = bh.recommend(gain, PLANE, limits=[(cost, None, 1.0)], uncontrolled="u")
    assert 0.46 < best.setting["x"] < 0.5


def test_a_front_and_a_contour_are_those_of_the_averages(chase):
    other = plane(lambda x, u: x + 2 * u)
    front = bh.pareto_front({"a": chase, "b": other}, PLANE, uncontrolled="u")
    assert "u" not in front
    assert front["x"].min() == pytest.approx(0.25, abs=0.05)
    assert np.allclose(front["b_mean"], front["x"] + 0.5, atol=0.03)
    chances = bh.exceedance_probability(
        other, pd.DataFrame({"x": [0.45, 0.55]}), 1, uncontrolled="u"
    )
    assert chances.flatten().round().tolist() == [0, 1]
    criterion = bh.ContourIMSPE(other, PLANE, 1.0, uncontrolled="u")
    runs = bh.optimize_batch(criterion, PLANE, 8, seed=0).X
    assert abs(runs[:, 0].median() - 0.5) < 0.25
    assert runs[:, 1].median() < 0.5


@pytest.mark.parametrize("options", [{}, {"risk": 1.0}, {"target": -0.5}])
def test_runs_go_to_the_level_that_the_average_knows_least_of(device, options):
    space = bh.Space({"x": bh.Real(0, 1), "lot": bh.Choice(["A", "B"], distribution=[1, 4])})
    X = torch.tensor([[x, 0] for x in np.linspace(0, 1, 24)] + [[0, 1], [1, 1]], device=device)
    y = (6 * X[:, 0]).sin() * (1 - X[:, 1]) - 2 * X[:, 1]
    y = y + 0.05 * X.new_tensor(np.random.default_rng(0).normal(size=26))
    model = bh.fit_hetgp(bh.HetGP(X, y, bounds=space))
    criterion = bh.LogKG(model, space, uncontrolled="lot", **options)
    assert bh.optimize_batch(criterion, space, 2, seed=0).X[:, 1].tolist() == [1, 1]
    assert bh.optimize_lookahead(criterion, space, horizon=1, seed=0).X[0, 1] == 1


def test_an_answer_meets_the_rules_at_every_value_of_the_uncontrolled_input():
    model = plane(lambda x, u: x)
    space = bh.Space(PLANE.inputs, [bh.Linear({"x": 1, "u": 0.5}, high=1.2)])
    assert bh.recommend(model, space, uncontrolled="u").setting["x"] == pytest.approx(
        0.69, abs=0.01
    )
    space = bh.Space(PLANE.inputs, [bh.Linear({"x": 1, "u": 1}, high=0.9)])
    with pytest.raises(ValueError, match="every value of the uncontrolled"):
        bh.recommend(model, space, uncontrolled="u")


def test_a_stock_model_is_averaged_too(chase):
    model = SingleTaskGP(chase.runs.X, chase.runs.y[:, None])
    best = bh.recommend(model, PLANE, uncontrolled="u")
    X = torch.stack(
        [best.X[0, 0].expand(500), torch.tensor(stats.beta(2, 6).ppf(np.arange(0.001, 1, 0.002)))],
        -1,
    )
    assert best.mean == pytest.approx(model.posterior(X).mean.mean().item(), abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"uncontrolled": ["deman"]}, "nearest is 'demand'"),
        ({"drift": {"lot": 1}}, "cannot be missed"),
        ({"drift": {"heat": -1}}, "drift of 'heat'"),
        ({"drift": 0.1}, "Map inputs"),
        ({"uncontrolled": "heat", "drift": {"heat": 1}}, "no setting to drift"),
        ({"uncontrolled": list(SPACE.names)}, "nothing to choose"),
    ],
)
def test_a_use_that_cannot_be_is_refused(options, message):
    runs = bh.initial_design(6, SPACE, replicates=1, seed=0)
    model = bh.fit_hetgp(bh.HomGP(runs, np.arange(6.0), bounds=SPACE))
    with pytest.raises((ValueError, TypeError), match=message):
        bh.recommend(model, SPACE, **options)


def test_imspe_and_sensitivity_follow_the_distributions():
    model = plane(lambda x, u: x + 2 * u)
    u = stats.qmc.Sobol(2, rng=0).random(4096)
    X = torch.tensor(np.c_[u[:, 0], stats.beta(2, 6).ppf(u[:, 1])])
    expected = model.posterior(X[:, None]).variance.mean()
    assert float(bh.integrated_variance(model, PLANE)) == pytest.approx(float(expected), rel=0.01)
    effects, of_u = bh.sensitivity(model, PLANE).mean, 4 * stats.beta(2, 6).var()
    assert effects.average == pytest.approx(1.0, abs=0.02)
    assert float(effects.total[1]) == pytest.approx(of_u / (of_u + 1 / 12), abs=0.02)
    ruled = bh.Space(PLANE.inputs, [bh.Linear({"x": 1, "u": 1}, high=1.95)])
    assert torch.allclose(bh.sensitivity(model, ruled).mean.total, effects.total, atol=0.05)
