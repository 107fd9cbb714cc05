"""A risk and limits, in LogKG and in recommend."""

from functools import cache

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from scipy.stats import norm

import botorch_hetgp as bh
from tests.oracles import close, tensor, unit_box
from tests.space.lab import SPACE, lab_model, lab_runs

BOX, GRID = unit_box(1), torch.linspace(0, 1, 2001, dtype=torch.float64)[:, None]


@cache
def models(replicates=4, device="cpu", **options):
    """The mean and the noise both rise with x, and so does the cost, which is x."""
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 12).repeat(replicates)
    y = 5 + 3 * x - x**2 + 0.05 * np.exp(3 * x) * rng.normal(size=len(x))
    cost = 1 + x + 0.1 * rng.normal(size=len(x))
    X = tensor(x[:, None], device)
    return [bh.fit_hetgp(bh.HetGP(X, Y, **options)) for Y in (y, cost)]


def joint(posterior):
    return posterior.mean[:, 0].numpy(), posterior.distribution.covariance_matrix.numpy()


def observe(belief, index, noise, surprise):
    """Dense conditioning on one observation, for `draws x 1` standardised surprises."""
    mean, covariance = belief
    move = covariance[index] / np.sqrt(covariance[index, index] + noise)
    return mean + move * surprise, covariance - np.outer(move, move)


def brute_force(acqf, x, posteriors, noises, utility, pending=None):
    """The best gain per run, over 20,000 draws. The last two points are `pending` and `x`."""
    X = torch.cat([acqf.rivals, x if pending is None else pending, x])
    beliefs = [joint(posterior(X)) for posterior in posteriors]
    if pending is not None:
        drawn = zip(beliefs, noises, acqf.surprises(1)[:, 0].tolist())
        beliefs = [observe(belief, -2, float(noise(pending)), z) for belief, noise, z in drawn]
    rivals = np.arange(len(X)) != len(X) - 2
    incumbent, gains = utility(*beliefs)[rivals].argmax(), []
    Z = np.random.default_rng(0).normal(size=(len(beliefs), 20_000, 1))
    for k in (1, 4, 16, 64):
        drawn = zip(beliefs, noises, Z)
        after = utility(*(observe(b, -1, float(noise(x)) / k, z) for b, noise, z in drawn))[
            :, rivals
        ]
        gains.append((after.max(1) - after[:, incumbent]).mean() / k)
    return max(gains)


@pytest.mark.parametrize("pending", [None, tensor([[0.55]])])
@torch.no_grad()
def test_the_gain_under_a_limit_equals_brute_force(pending):
    model, cost = models()
    baseline = float(model.posterior(GRID).mean.median())

    def utility(objective, other):
        z = (1.8 - other[0]) / np.sqrt(other[1].diagonal())
        return np.maximum(objective[0] - baseline, 0) * norm.cdf(z - 0.5)

    acqf = bh.LogKG(model, BOX, limits=[(cost, None, 1.8)], X_pending=pending)
    parts = [model.posterior, cost.posterior], [model.noise_variance, cost.noise_variance]
    for x in tensor([[[0.5]], [[0.7]], [[0.95]]]):
        close(acqf(x).exp(), brute_force(acqf, x, *parts, utility, pending), rtol=0.25)


@pytest.mark.parametrize("pending", [None, tensor([[0.55]])])
@torch.no_grad()
def test_the_gain_under_a_risk_equals_brute_force(pending):
    model, _ = models()

    def utility(objective, log_noise):
        return objective[0] - 2 * np.exp(log_noise[0] / 2 + log_noise[1].diagonal() / 4)

    acqf = bh.LogKG(model, BOX, risk=2.0, X_pending=pending)
    parts = [model.posterior, model.noise_posterior], [model.noise_variance, lambda x: 2.0]
    for x in tensor([[[0.3]], [[0.6]], [[0.8]]]):
        close(acqf(x).exp(), brute_force(acqf, x, *parts, utility, pending), rtol=0.25)


@pytest.mark.parametrize("response", ["identity", "log", "sqrt"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_risk_counts_against_the_mean_in_either_direction(sign, response):
    model, _ = models(response=response)
    merit = sign * model.posterior(GRID).mean - 2 * model.noise_variance(GRID).sqrt()
    best = bh.recommend(model, BOX, maximize=sign > 0, risk=2.0, guided=False)
    guided = bh.recommend(model, BOX, maximize=sign > 0, risk=2.0)
    close(guided.X, 0.6 if sign > 0 else 0.0, atol=0.1)  # The true optima.
    close(best.X, GRID[merit.argmax()], atol=2e-3)
    close(sign * best.mean - 2 * best.noise_sd, merit.max(), atol=1e-4)


@pytest.mark.parametrize("response", ["identity", "log"])
@pytest.mark.parametrize(
    ("maximize", "low", "high", "edge"),
    [(True, None, 1.7, 0.7), (True, None, 1.2, 0.2), (False, 1.6, 1.9, 0.6), (True, 1.2, 1.5, 0.5)],
)
def test_a_recommendation_stays_just_inside_its_limit(maximize, low, high, edge, response, device):
    model, cost = models(device=device, response=response)
    best = bh.recommend(model, unit_box(1, device), maximize=maximize, limits=[(cost, low, high)])
    assert 0 < (edge - best.X.item()) * (1 if maximize else -1) < 0.12 and best.feasible
    above = [1 if v is None else bh.exceedance_probability(cost, best.X, v) for v in (low, high)]
    close(best.probabilities, above[0] - above[1])
    assert best.to_frame()["p_limit_0"][0] > 0.7 and "p_limit_0=" in repr(best)


def test_an_exact_cost_is_followed_to_a_curved_edge():
    X = bh.initial_design(40, unit_box(2), replicates=1, seed=0)
    model, cost = (bh.fit_hetgp(bh.HetGP(X, Y)) for Y in (X @ tensor([3, 4]), X.square().sum(1)))
    best = bh.recommend(model, unit_box(2), limits=(cost, None, 0.64))
    assert best.X.square().sum() <= 0.64 and best.mean > 3.96


def test_where_nothing_is_feasible_it_says_so_and_looks_where_that_could_change():
    model, cost = models()
    limits = [(cost, None, 0.5)]
    with pytest.warns(UserWarning, match="No setting is likely"):
        best = bh.recommend(model, BOX, limits=limits)
    assert best.X < 0.05 and not best.feasible and "feasible=False" in repr(best)
    assert bh.optimize_batch(bh.LogKG(model, BOX, limits=limits), BOX, 3, seed=0).X.max() < 0.3


@pytest.mark.filterwarnings("ignore:Optimization failed")
def test_every_optimiser_runs_near_the_limit(device):
    (model, cost), box = models(device=device), unit_box(1, device)
    acqf = bh.LogKG(model, box, risk=0.1, limits=[(cost, None, 1.5)])
    for X in (
        bh.optimize_lookahead(acqf, box, horizon=2, seed=0).X,
        bh.optimize_batch(acqf, box, 3, steps={0: 0.05}, seed=0).X,
        optimize_acqf(acqf, box, q=2, num_restarts=2, raw_samples=16, sequential=True)[0],
    ):
        assert (X - 0.48).abs().max() < 0.25
    assert torch.autograd.gradcheck(acqf, tensor([[[0.31]], [[0.52]]], device).requires_grad_())


def test_the_gain_is_in_the_units_of_y_whatever_those_of_the_cost():
    model, cost = models()
    X = model.train_inputs[0]
    scaled = bh.fit_hetgp(bh.HetGP(X, 1e4 * model.train_targets + 1e7))
    cents = bh.fit_hetgp(bh.HetGP(X, 1e-3 * cost.train_targets))
    pairs = [(model, (cost, None, 1.5)), (scaled, (cents, None, 1.5e-3))]
    first, second = (bh.LogKG(m, BOX, True, 1.0, [c])(GRID[::400, None]) for m, c in pairs)
    close(second - first, [np.log(1e4)] * 6, atol=0.02)


def test_the_model_of_a_limit_is_matched_by_name_and_may_lack_inputs():
    table = lab_runs()
    cost = bh.fit_hetgp(bh.HetGP(table[["workers"]], 2.0 * table["workers"]))
    best = bh.recommend(lab_model(), SPACE, limits=[(cost, None, 7)]).to_frame()
    assert (best["workers"][0], best["solvent"][0]) == (3, "ethanol")
    other = bh.Space({"solvent": bh.Choice(["oil", "ethanol", "water"])})
    with pytest.raises(ValueError, match="same bounds"):
        bh.recommend(lab_model(), limits=[(bh.HetGP(table, table["workers"], bounds=other), 0, 1)])


def test_a_stock_model_serves_as_a_limit_and_constant_noise_warns_under_a_risk():
    model, cost = models()
    stock = SingleTaskGP(cost.train_inputs[0], cost.train_targets[:, None])
    assert 0.3 < bh.recommend(model, BOX, limits=[(stock, None, 1.5)]).X < 0.5
    with pytest.warns(UserWarning, match="no model of varying noise"):
        bh.recommend(stock, BOX, risk=1.0)


def test_bad_risks_and_limits_are_refused():
    model, cost = models()
    for options, message in [
        ({"risk": -1.0}, "also when minimising"),
        ({"limits": [(cost, 5.0)]}, "model, low, high"),
        ({"limits": {"cost": (None, 5)}}, "model, low, high"),
        ({"limits": [(cost, None, None)]}, "open at both ends"),
        ({"limits": [(cost, 2, 1)]}, "low below the high"),
        ({"limits": [(cost, None, float("nan"))]}, "finite"),
        ({"limits": [(lab_model(), None, 1)]}, "3 inputs"),
        ({"limits": [(models(response="log")[1], None, 0)]}, "above zero"),
    ]:
        for function in (bh.LogKG, bh.recommend):
            with pytest.raises((TypeError, ValueError), match=message):
                function(model, BOX, **options)
