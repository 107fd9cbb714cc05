"""The interval of one run, beside that of the mean."""

import numpy as np
import pytest
import torch

import botorch_hetgp as bh
from botorch_hetgp.acquisition.decision_model import DecisionModel
from botorch_hetgp.analysis.intervals import intervals
from tests.oracles import unit_box

FIXED = {"lengthscale": 0.1, "outputscale": 1.0, "noise": 0.1, "warp": False}


def test_a_run_reaches_beyond_the_mean_at_both_ends_although_its_noise_is_skewed(device):
    X = torch.linspace(0, 0.3, 10, dtype=torch.double, device=device).repeat(12).unsqueeze(-1)
    y = X.new_tensor(np.random.default_rng(0).exponential(0.3, len(X)))
    model = bh.HomGP(X, y, bounds=unit_box(1, device), **FIXED)
    found = intervals(DecisionModel.believing(model), X.new_tensor([[0.1], [1.0]]))
    assert (found["run_low"] < found["low"]).all() and (found["high"] < found["run_high"]).all()


def test_without_doubt_about_the_fit_a_log_normal_run_has_its_own_quantiles(device):
    X = torch.linspace(0, 0.3, 10, dtype=torch.double, device=device).repeat(3).unsqueeze(-1)
    y = X.new_tensor(np.random.default_rng(0).lognormal(0, 0.3, len(X)))
    model = bh.HomGP(X, y, bounds=unit_box(1, device), response="log", **FIXED)
    far = X.new_tensor([[1.0]])
    found = intervals(DecisionModel.believing(model, averages=False), far)
    ends = [found["run_low"].item(), found["run_high"].item()]
    assert ends == pytest.approx(bh.quantile(model, far, [0.025, 0.975])[0].tolist())
