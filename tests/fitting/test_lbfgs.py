import warnings

import numpy as np
import pytest
import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from torch.distributions import Exponential, Gamma, HalfCauchy, HalfNormal, LogNormal, Uniform

import botorch_hetgp as bh
from botorch_hetgp import Estimate, HetGP, HetTP, fit_hetgp
from botorch_hetgp.fitting.lbfgs import Ending, Variable, maximize
from tests.oracles import close, runs, tensor


def search(function, start, max_iterations=200):
    def objective(raw):
        with torch.inference_mode(False), torch.enable_grad():
            x = tensor(raw["x"].tolist()).requires_grad_()
            value = function(x)
            return value.detach(), {"x": torch.autograd.grad(value, x)[0]}

    variables = {"x": Variable(np.array(start), 1.0)}
    options = {"max_iterations": max_iterations, "tolerance": 1e-6, "on_evaluation": lambda: None}
    return maximize(objective, variables, tensor([0.0]), **options)


def test_a_search_backs_away_from_nan_and_reaches_the_optimum():
    found = search(lambda x: (x.log() - 1000 * x).sum(), [0.01, 0.5])
    assert found.ending is Ending.CONVERGED
    close(found.raw["x"], [1e-3, 1e-3], rtol=0.02)


def test_a_search_that_is_walled_in_does_not_report_success():
    found = search(lambda x: -100 * (x + 1).square().sum() + 0 * x[0].sqrt(), [0.0001, 5.0])
    assert found.ending is not Ending.CONVERGED


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_a_search_ends_when_the_start_is_not_finite(value):
    assert search(lambda x: x.sum() + value, [0.0]).value == -np.inf


def test_a_fit_whose_objective_is_not_finite_is_refused():
    with pytest.raises(ModelFittingError, match="not finite"):
        fit_hetgp(HetGP(*runs(), mean=1e200))


@pytest.mark.parametrize(
    "prior",
    [
        HalfNormal(0.1),
        HalfCauchy(0.1),
        Exponential(5.0),
        Gamma(2.0, 10.0),
        LogNormal(-2.0, 1.0),
        Uniform(0.5, 1.0),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_under_a_prior_of_bounded_support_the_other_hyperparameters_converge(prior):
    X, Y = bh.datasets.motorcycle()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit_hetgp(HetGP(X, Y, warp=Estimate(prior=prior)))
    low = getattr(prior, "low", 0.0)
    assert found.warp > low
    assert ["edge" in str(w.message) for w in caught] == [True] * bool(found.warp < low + 1e-6)
    close(found.log_likelihood, fit_hetgp(HetGP(X, Y, warp=found.warp)).log_likelihood, atol=0.5)


@pytest.mark.parametrize("cls", [HetGP, bh.HomGP])
def test_a_fit_that_starts_and_stays_on_a_plateau_warns(cls):
    with pytest.warns(OptimizationWarning, match="flat"):
        fit_hetgp(cls(*runs(), lengthscale=Estimate(start=1e-5, prior=Uniform(1e-7, 10.0))))
    found = fit_hetgp(cls(*runs(), lengthscale=Estimate(start=0.3, prior=Uniform(1e-7, 10.0))))
    assert 0.1 < found.lengthscale[0] < 2


def test_priors_that_leave_no_optimum_are_refused():
    with pytest.raises(ValueError, match="infinite density"):
        HetGP(*runs(), warp=Estimate(prior=Gamma(0.5, 1.0)))
    with pytest.raises(ValueError, match="allows no value"):
        HetTP(*runs(), df=Estimate(prior=Uniform(0.0, 1.5)))


def test_a_search_that_starts_at_its_optimum_ends_after_one_line_search():
    calls = []
    found = search(lambda x: calls.append(x) or -(x - 1e-5).square().sum() / 2, [0.0, 0.0])
    assert found.ending is Ending.CONVERGED and len(calls) <= 3


def test_the_first_step_of_a_steep_search_moves_each_variable_by_about_its_step():
    calls = []
    search(lambda x: calls.append(x.detach()) or -1e6 * (x - 5).square().sum(), [0.0] * 4)
    close(calls[1], [1.0] * 4)
