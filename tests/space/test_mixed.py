"""Logarithmic, integer, categorical and constrained inputs, against enumeration."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.autograd import gradcheck

import botorch_hetgp as bh
from botorch_hetgp.space.region import Region
from tests.fitting.test_objective import TERMS, as_function, jittered
from tests.oracles import (
    FAMILY,
    KERNELS,
    average,
    close,
    correlation,
    dense_posterior,
    problem_of,
    tensor,
)
from tests.space.lab import MIXTURE, SOLVENTS, SPACE, assay, lab_model, lab_runs, mixture_model


def enumerated(function, device="cpu", rates=(1e-4, 1e-1), workers=range(1, 9), levels=(0, 1, 2)):
    """The average over every count and level, with quadrature in the log of the rate."""

    def along(count, level):
        rest = tensor([count, level], device)
        return lambda t: function(torch.cat([t.exp(), rest.expand(len(t), 2)], -1)).flatten()

    logs = tensor(rates, device).log().view(2, 1)
    return torch.stack([average(along(w, k), logs, 40) for w in workers for k in levels]).mean()


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_choice_is_a_factor_in_which_all_levels_are_equally_far_apart(kernel):
    table, lengthscale = lab_runs(), tensor([2.0, 3.0, 1.5])
    fixed = {"lengthscale": lengthscale, "outputscale": 2.0, "noise": 0.1, "warp": False}
    model = bh.HomGP(table, table["yield"], bounds=SPACE, kernel=kernel, **fixed)

    def covariance(A, B):
        A, B = A[:, None], B[None]
        gaps = [(A[..., 0] / B[..., 0]).log(), A[..., 1] - B[..., 1], 1.0 * (A != B)[..., 2]]
        return 2 * correlation(kernel, torch.stack(gaps, -1).abs() / lengthscale).prod(-1)

    X, y = model.train_inputs[0], model.train_targets
    new = tensor([[0.002, 3, 0], [0.002, 3, 2], [0.05, 8, 1]])
    mean, variance, likelihood = dense_posterior(covariance, X, y, 0.1 + 0 * y, new)
    close(model.posterior(new).mean, mean)
    close(model.posterior(new).distribution.covariance_matrix, variance, atol=1e-9)
    close(model.log_likelihood, likelihood)


@pytest.mark.parametrize("term", ["constant", "laplace", "joint"])
def test_the_objective_passes_gradcheck_with_a_choice(term, device):
    problem = problem_of(lab_model(device=device))
    make, names = TERMS[term]
    raw = jittered(problem, names)
    function = as_function(problem.objective(make(problem.data.counts, None)), list(raw))
    assert gradcheck(function, [value.requires_grad_() for value in raw.values()], atol=1e-4)


@pytest.mark.parametrize("cls", FAMILY)
def test_the_order_of_the_levels_changes_no_fit(cls):
    table, other = (
        lab_runs(),
        SPACE.with_inputs({"solvent": bh.Choice(["oil", "ethanol", "water"])}),
    )
    model = bh.fit_hetgp(cls(table, table["yield"], bounds=other))
    pd.testing.assert_frame_equal(model.predict(table), lab_model(cls).predict(table), atol=1e-3)


def test_the_noise_differs_by_level():
    noise = lab_model().predict({"rate": 0.003, "workers": 4, "solvent": SOLVENTS})["noise_sd"]
    close(noise.to_numpy().copy(), [0.1, 0.8, 0.1], rtol=0.35)


def test_a_logarithmic_input_is_the_plain_fit_to_its_log():
    space = bh.Space({"rate": bh.Real(1e-4, 0.1, log=True)})
    table = lab_runs()
    model = bh.fit_hetgp(bh.HetGP(table, table["yield"], bounds=space))
    plain = bh.fit_hetgp(bh.HetGP(np.log(table["rate"]), table["yield"], bounds=space.bounds.log()))
    x = tensor([2e-4, 5e-3, 0.2])
    close(model.posterior(x).mean, plain.posterior(x.log()).mean, rtol=1e-5)
    close(bh.integrated_variance(model, space), bh.integrated_variance(plain, plain.bounds), 1e-5)


REGIONS = {
    "whole": ({}, {}),
    "narrower": (
        {"workers": bh.Integer(2, 6, step=2), "solvent": bh.Choice(["ethanol", "water"])},
        {"workers": (2, 4, 6), "levels": (0, 2)},
    ),
    "beyond the data": (
        {"rate": bh.Real(1e-5, 0.5, log=True), "workers": bh.Integer(1, 10)},
        {"rates": (1e-5, 0.5), "workers": range(1, 11)},
    ),
}


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", REGIONS)
def test_imspe_equals_enumeration_with_quadrature(name, kernel, device):
    (inputs, values), model = REGIONS[name], lab_model(device=device, kernel=kernel)
    space, X = SPACE.with_inputs(inputs), tensor([[0.002, 4, 0], [0.05, 2, 2]], device)
    after = model.condition_on_observations(X, [0.0, 0.0])
    before, after = (
        enumerated(lambda u, each=each: each.posterior(u).variance, device, **values)
        for each in (model, after)
    )
    close(bh.integrated_variance(model, space), before, rtol=1e-4)
    close(bh.qIMSPE(model, space)(X).exp(), before - after, rtol=1e-3)


def test_imspe_of_a_mixture_is_its_average_over_the_simplex():
    model, X = mixture_model(), tensor(np.random.default_rng(0).dirichlet([1, 1, 1], 40_000))
    close(bh.integrated_variance(model, MIXTURE), model.posterior(X).variance.mean(), rtol=0.02)


def test_sensitivity_to_a_choice_equals_enumeration():
    model = lab_model()

    def mean(X):
        return model.posterior(X).mean

    by_level = torch.stack([enumerated(mean, levels=[k]) for k in range(3)])
    variance = enumerated(lambda X: (mean(X) - by_level.mean()).square())
    effects = bh.sensitivity(model, SPACE).mean
    close(effects.first_order[2], by_level.var(correction=0) / variance, rtol=1e-4)
    close(effects.main_effects[:, 2], by_level[effects.grid[:, 2].long()], rtol=1e-4)


def test_sensitivity_of_a_mixture_stays_on_the_simplex_and_says_how():
    result, X = (
        bh.sensitivity(mixture_model(), MIXTURE),
        np.random.default_rng(0).dirichlet([1] * 3, 10**5),
    )
    y = 3 * X[:, 0] + 4 * X[:, 1] * X[:, 2]
    given_a = 3 * X[:, 0] + 4 * (1 - X[:, 0]) ** 2 / 6
    close([result.mean.average, result.mean.sd], [y.mean(), y.std()], rtol=0.05)
    close(result.mean.first_order[0], given_a.var() / y.var(), atol=0.04)
    assert "quadrature" in repr(result)


CRITERIA = {
    "imspe": lambda model, space: bh.qIMSPE(model, space),
    "optimize": lambda model, space: bh.LogKG(model, space),
    "contour": lambda model, space: bh.ContourIMSPE(model, space, -1.0),
    "ei": lambda model, space: bh.PlugInLogEI(model),
}


@pytest.mark.parametrize("name", CRITERIA)
def test_a_search_finds_the_best_of_all_levels_and_counts(name, device):
    acqf = CRITERIA[name](lab_model(device=device), SPACE)
    axes = np.geomspace(1e-4, 0.1, 60), range(1, 9), range(3)
    grid = torch.cartesian_prod(*(tensor(list(axis), device) for axis in axes))
    proposal = bh.optimize_lookahead(acqf, SPACE, horizon=-1, seed=0)
    searched = acqf.sketch()
    assert searched(proposal.X) > searched(grid.unsqueeze(1)).max() - 0.05


@pytest.mark.parametrize("name", CRITERIA)
def test_a_batch_keeps_to_a_narrower_space_and_its_replicates_are_exact(name):
    inputs = {"solvent": bh.Choice(["ethanol", "oil"]), "rate": bh.Real(2e-4, 0.01, log=True)}
    limit = bh.Linear({"rate": 1000, "workers": 1}, high=7)
    space = bh.Space(dict(reversed((SPACE.inputs | inputs).items())), [limit])
    model = lab_model()
    proposal = bh.optimize_batch(CRITERIA[name](model, space), space, 4, seed=0)
    table = proposal.frame
    assert table["solvent"].isin(["ethanol", "oil"]).all() and table["workers"].dtype == np.int64
    assert table["rate"].between(2e-4, 0.01).all()
    assert (1000 * table["rate"] + table["workers"] <= 7 + 1e-8).all()
    updated = bh.update_hetgp(model, table, assay(table), refit=False)
    assert len(updated.replicates.sites) == 30 + (~proposal.is_replicate).sum()


@pytest.mark.parametrize("name", ["imspe", "optimize"])
def test_proposals_for_a_mixture_sum_to_one(name):
    X = bh.optimize_batch(CRITERIA[name](mixture_model(), MIXTURE), MIXTURE, 3, seed=0).X
    close(X.sum(-1), [1.0] * 3, atol=1e-8)
    assert (X >= 0).all() and bh.recommend(mixture_model(), MIXTURE).X[0, 0] > 0.95


@given(n=st.integers(3, 30), seed=st.integers(0, 99))
def test_a_design_balances_levels_and_spreads_over_the_decades(n, seed):
    table = bh.initial_design(n, SPACE, method="lhs", replicates=2, seed=seed)
    assert len(table.drop_duplicates()) == n and table["workers"].between(1, 8).all()
    assert np.ptp(table["solvent"].value_counts()) <= 2
    assert sorted(set(((np.log10(table["rate"]) + 4) / 3 * n).astype(int))) == list(range(n))


@given(parts=st.integers(2, 12), step=st.sampled_from([None, 0.05]), seed=st.integers(0, 99))
def test_a_mixture_design_sums_to_one_on_its_steps(parts, step, seed):
    names = [f"p{k}" for k in range(parts)]
    space = bh.Space(
        dict.fromkeys(names, bh.Real(0, 1, step=step)), [bh.Linear(dict.fromkeys(names, 1), 1, 1)]
    )
    X = space.to_tensor(bh.initial_design(10, space, replicates=1, seed=seed))
    close(X.sum(-1), [1.0] * 10, atol=1e-8)
    assert len(X.unique(dim=0)) == 10 and (X >= 0).all()
    assert step is None or torch.equal(X, (20 * X).round() / 20)


@pytest.mark.parametrize("parts", [3, 10])
def test_draws_on_a_simplex_are_uniform(parts):
    names = [f"p{k}" for k in range(parts)]
    space = bh.Space(
        dict.fromkeys(names, bh.Real(0, 1)), [bh.Linear(dict.fromkeys(names, 1), 1, 1)]
    )
    for column in Region(space).spread(2048, 0).T:
        assert stats.kstest(column, stats.beta(1, parts - 1).cdf).statistic < 0.04


def test_constraints_that_nothing_meets_are_refused():
    with pytest.raises(ValueError, match="No setting"):
        bh.initial_design(4, bh.Space(MIXTURE.inputs, [bh.Linear({"a": 1, "b": 1}, low=3)]))


@pytest.mark.parametrize("seed", range(3))
def test_levels_with_the_same_mean_may_differ_in_noise(seed):
    space = bh.Space({"x": bh.Real(0, 1), "rig": bh.Choice(["new", "old"])})
    table = bh.initial_design(16, space, replicates=3, seed=seed)
    sd = table["rig"].map({"new": 0.1, "old": 0.5})
    y = 10 * (table["x"] - 0.3) ** 2 + sd * np.random.default_rng(seed).normal(size=48)
    new, old = bh.fit_hetgp(bh.HetGP(table, y, bounds=space)).noise_variance([[0.5, 0], [0.5, 1]])
    assert 2.5 < (old / new).sqrt() < 10
