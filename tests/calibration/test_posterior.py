import copy
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import special, stats

import botorch_hetgp as bh
from botorch_hetgp import plots
from botorch_hetgp.calibration.sampling import sample_posterior
from botorch_hetgp.space.region import Region
from tests.oracles import close

PRIOR = stats.norm(0, 0.5)
SPACE = bh.Space({name: bh.Real(-2, 2, distribution=PRIOR) for name in "ab"})
MAP = np.array([[1.0, 0.0], [1.0, 1.0], [0.5, -1.0], [0.0, 2.0]])
NOISE = 0.2**2 * (0.3 * np.eye(4) + 0.7)
OBSERVED = MAP @ [0.4, -0.3] + [0.1, 0.15, 0.05, 0.1]


def linear_runs(size=200):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.5, 1.5, (size, 2))
    return X, X @ MAP.T + rng.multivariate_normal(np.zeros(4), NOISE, size)


@pytest.fixture(scope="module")
def model():
    return bh.fit_hetgp(bh.MultiHetGP(*linear_runs(), bounds=SPACE))


def exact(covariance, seen=slice(None)):
    gain = MAP[seen].T @ np.linalg.inv(covariance[seen][:, seen])
    posterior = np.linalg.inv(gain @ MAP[seen] + np.eye(2) / PRIOR.var())
    return posterior @ gain @ OBSERVED[seen], np.sqrt(posterior.diagonal())


@pytest.mark.parametrize(
    ("options", "covariance", "seen"),
    [
        ({}, NOISE, [0, 1, 2, 3]),
        ({}, NOISE, [1, 3]),
        (
            {"error": 0.3, "discrepancy": [0.4, 0, 0, 0]},
            NOISE + np.diag([0.25, *[0.09] * 3]),
            [0, 1, 2, 3],
        ),
        ({"error": 0.2, "run_noise": False}, 0.04 * np.eye(4), [0, 1, 2, 3]),
    ],
)
def test_a_linear_simulator_has_the_conjugate_posterior(model, options, covariance, seen, device):
    observed = {f"y_{k + 1}": OBSERVED[k] for k in seen}
    found = bh.calibrate(copy.deepcopy(model).to(device), SPACE, observed, **options)
    (mean, sd), summary = exact(covariance, seen), found.summary()
    close((summary["mean"] - mean) / sd, [0, 0], atol=0.4)
    close(summary["sd"], sd, rtol=0.2)
    assert found.fits and found.effective_draws == 2000 and found.X.device.type == device
    close(found.predict()["mean"], MAP @ mean, atol=0.1)


@pytest.mark.parametrize("components", [None, 3])
def test_the_likelihood_is_that_of_dense_algebra(components):
    model = bh.fit_hetgp(bh.MultiHetGP(*linear_runs(60), bounds=SPACE, components=components))
    observed, seen = np.where([1, 1, 0, 1], OBSERVED, np.nan), [0, 1, 3]
    found = bh.calibrate(model, SPACE, observed, 0.1, draws=16, guided=False)
    (stage,), algebra, X = found.likelihood.stages, model.algebra, found.X[:4]
    stage.scatter = scatter = replace(stage.scatter, pull=0.6, power=0.5)
    reduction, expected, usual = model.reduction, [], algebra.left_out.noise.mean(0)
    fixed = (0.01 + reduction.dropped_mean + reduction.dropped_noise)[seen].diag()
    for mean, variance, noise in zip(*algebra.factors(X)):
        spread = reduction.loadings[seen] * (variance + (noise * usual).sqrt()).sqrt()
        centres = (reduction.centre + reduction.loadings @ mean)[
            seen
        ] + 0.6 * scatter.residuals @ spread.mT
        law = stats.multivariate_normal(
            OBSERVED[seen], 0.64 * spread @ scatter.correlation @ spread.mT + fixed
        )
        expected.append(
            special.logsumexp(law.logpdf(centres)) - np.log(60) + 1.5 * np.log(2 * np.pi)
        )
    close(found.likelihood(X), expected, atol=1e-4)


def test_implausibility_is_the_largest_miss_in_standard_deviations(model):
    found, X = (
        bh.calibrate(model, SPACE, OBSERVED, 0.1, draws=16, guided=False),
        [[0.4, -0.3], [1, 1]],
    )
    runs = model.posterior(X, observation_noise=True)
    misses = (runs.mean - torch.tensor(OBSERVED)).abs() / (runs.variance + 0.01).sqrt()
    close(found.implausibility(X), misses.amax(-1), rtol=1e-4)
    assert misses[0].max() < 3 < found.cutoff < misses[1].max()


@pytest.mark.parametrize("shift", [1.9, 2.0, 50.0])
def test_it_says_when_no_setting_fits_and_leaves_the_culprit_out(model, shift):
    with pytest.warns(UserWarning, match="No setting fits.*y_2"):
        found = bh.calibrate(model, SPACE, np.add(OBSERVED, [0, shift, 0, 0]))
    assert not found.fits and [*found.disagreeing] == ["y_2"] and "No setting fits" in repr(found)
    mean, sd = exact(NOISE, [0, 2, 3])
    close((found.summary()["mean"] - mean) / sd, [0, 0], atol=0.5)
    close(found.summary()["sd"], sd, rtol=0.2)
    assert plots.plot_posterior(found)[0, 0].get_title() == "No setting fits"
    assert "disagrees" in plots.plot_observations(found)[0].get_legend_handles_labels()[1]
    plt.close("all")


def test_a_model_of_one_output_gives_both_roots():
    X = np.linspace(-1, 1, 40)
    model = bh.fit_hetgp(bh.HetGP(X, X**2 + 0.01 * np.random.default_rng(0).normal(size=40)))
    draws = bh.calibrate(model, [-1, 1], 0.36).draws
    close([(draws > 0).double().mean(), draws.abs().mean()], [0.5, 0.6], atol=0.06)


def test_an_input_that_only_sets_the_noise_is_found_from_the_scatter():
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, 120)
    model = bh.fit_hetgp(bh.MultiHetGP(X, np.exp(X)[:, None] * rng.normal(size=(120, 6))))
    observed, grid = np.exp(-1) * np.array([1, -1, 0.5, -0.5, 1.4, -1.2]), np.linspace(-2, 2, 400)
    weights = special.softmax(stats.norm(0, np.exp(grid)[:, None]).logpdf(observed).sum(1))
    draws, mean = bh.calibrate(model, [-2, 2], observed).draws, weights @ grid
    close([draws.mean(), draws.std()], [mean, np.sqrt(weights @ (grid - mean) ** 2)], atol=0.15)


def test_the_sampler_weighs_narrow_modes_and_finds_a_peak_beside_a_plateau():
    region = Region([[0.0] * 4, [1.0] * 4])
    centres = region.bounds.new_tensor([[0.2] * 4, [0.8, 0.2, 0.5, 0.7], [0.5, 0.9, 0.1, 0.3]])
    shares = centres.new_tensor([0.6, 0.3, 0.1])

    def likelihood(X):
        peaks = (shares.log() - torch.cdist(X, centres).square() / (2 * 0.01**2)).logsumexp(-1)
        return peaks.clamp_min(-25)

    sites = centres.repeat(7, 1) + 0.02 * torch.randn(21, 4)
    sample = sample_posterior(likelihood, region, sites, 2000, 0)
    distances, nearest = torch.cdist(sample.X, centres).min(-1)
    close(nearest.bincount() / 2000, shares, atol=0.04)
    close(distances.median(), 0.01 * stats.chi(4).median(), rtol=0.05)


@pytest.mark.parametrize(
    "rule", [bh.Linear({"a": 1, "b": 1}, high=0), bh.Linear({"a": 1, "b": 1}, 0, 0)]
)
def test_every_draw_keeps_the_rules(model, rule):
    found = bh.calibrate(model, bh.Space(SPACE.inputs, [rule]), OBSERVED, 0.2, draws=200)
    sums = found.X.sum(-1)
    assert sums.max() < 1e-8 and sums.median() > -0.2 and len(found.X.unique(dim=0)) > 100


def test_too_few_effective_draws_are_reported():
    X = np.random.default_rng(0).dirichlet(np.ones(5), 40)
    space = bh.Space(
        {n: bh.Real(0, 1) for n in "abcde"}, [bh.Linear(dict.fromkeys("abcde", 1), 1, 1)]
    )
    model = bh.fit_hetgp(bh.MultiHetGP(X, X[:, :4], bounds=space))
    with pytest.warns(UserWarning, match="are worth only"):
        bh.calibrate(model, space, [0.2] * 4, 0.02)


def test_the_criterion_is_the_fall_in_variance_and_its_runs_go_to_the_posterior(model):
    criterion = bh.CalibrationIMSPE(model, SPACE, OBSERVED, guided=False)
    draws, x = criterion.promising[:128], criterion.promising[:1]
    after = model.condition_on_observations(x, model.posterior(x).mean)
    fall = model.algebra.factors(draws).variance - after.algebra.factors(draws).variance
    weights = criterion._likelihood.stages[0].information(draws)
    close(criterion(x).exp(), (fall * weights).sum(-1).mean(), rtol=1e-4)
    mean, sd = exact(NOISE)
    for X in (bh.optimize_batch(criterion, SPACE, 8).X, bh.optimize_lookahead(criterion, SPACE).X):
        assert (np.abs(X.numpy() - mean) < 7 * sd).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1, 2, 3],), "3 values for 4 outputs"),
        ((1.0,), "1 values for 4 outputs"),
        (({"y_9": 1},), "not one of the outputs"),
        (([np.nan] * 4,), "no value at all"),
        ((OBSERVED, -1), "error is negative"),
        ((OBSERVED, 0, {"y": [1, 2]}), "2 values for 4 outputs"),
    ],
)
def test_bad_input_is_refused_with_its_cause(model, arguments, words):
    with pytest.raises(ValueError, match=words):
        bh.calibrate(model, SPACE, *arguments)
