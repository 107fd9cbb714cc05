"""BoTorch's transforms that make several points of each."""

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.risk_measures import CVaR, Expectation
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    InputPerturbation,
    Warp,
)
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

import botorch_hetgp as bh

RNG = np.random.default_rng(0)
X = torch.tensor(RNG.random((25, 2)))
Y = -(X - 0.4).square().sum(-1, keepdim=True) + 0.02 * torch.tensor(RNG.normal(size=(25, 1)))
SHIFTS, FEATURES = torch.tensor(0.05 * RNG.normal(size=(6, 2))), torch.tensor(RNG.random((6, 1)))


def with_transform(transform, assigned, device="cpu"):
    if not assigned:
        return bh.fit_hetgp(bh.HetGP(X, Y, input_transform=transform)).to(device)
    model = bh.fit_hetgp(bh.HetGP(X, Y))
    model.input_transform = transform
    return model.to(device)


@pytest.mark.parametrize("assigned", [False, True])
@pytest.mark.parametrize("chained", [False, True])
def test_the_posterior_is_that_at_the_perturbed_points(device, assigned, chained):
    transform = InputPerturbation(SHIFTS)
    if chained:
        transform = ChainedInputTransform(first=transform, second=Normalize(2))
    model, plain = with_transform(transform, assigned, device), bh.fit_hetgp(bh.HetGP(X, Y))
    expected = plain.posterior((X[:3, None] + SHIFTS).flatten(0, 1))
    assert torch.allclose(model.posterior(X[:3].to(device)).mean.cpu(), expected.mean)
    assert np.allclose(model.predict(X[:3]), plain.predict(X[:3]))
    assert model.state_dict().keys() == plain.state_dict().keys()


@pytest.mark.parametrize("assigned", [False, True])
@pytest.mark.parametrize("measure", [Expectation(n_w=6), CVaR(0.5, n_w=6)])
@pytest.mark.parametrize("d", [1, 2])
def test_botorchs_risk_measures_find_the_robust_optimum(assigned, measure, d):
    model = with_transform(
        InputPerturbation(SHIFTS) if d == 2 else AppendFeatures(FEATURES), assigned
    )
    acqf = qLogNoisyExpectedImprovement(model, X[:, :d], objective=measure, prune_baseline=True)
    box = torch.tensor([[0.0] * d, [1.0] * d]).double()
    found, _ = optimize_acqf(acqf, box, q=1, num_restarts=2, raw_samples=32)
    assert (found - 0.4).abs().max() < 0.25


def test_a_fantasy_is_of_the_run_itself_and_keeps_the_transform():
    model = with_transform(InputPerturbation(SHIFTS), assigned=True)
    fantasy = model.fantasize(X[None, :2] + 0.01, SobolQMCNormalSampler(torch.Size([3])))
    assert fantasy.train_inputs[0].shape == (3, 1, 27, 2)
    assert fantasy.posterior(X[:4]).mean.shape == (3, 1, 24, 1)


@pytest.mark.parametrize("assigned", [False, True])
@pytest.mark.parametrize(
    "transform",
    [
        Warp(2, [0, 1]),
        InputPerturbation(SHIFTS, transform_on_train=True),
        ChainedInputTransform(first=Normalize(2), second=InputPerturbation(SHIFTS)),
    ],
)
def test_a_transform_that_cannot_work_is_refused(assigned, transform):
    with pytest.raises(UnsupportedError, match="input_transform"):
        with_transform(transform, assigned)


def test_an_assigned_outcome_transform_is_not_ignored():
    with pytest.raises(UnsupportedError, match="constructor"):
        bh.HetGP(X, Y.exp()).outcome_transform = Log()


def test_what_would_ignore_the_transform_refuses_it_until_it_is_removed(tmp_path):
    model = with_transform(InputPerturbation(SHIFTS), assigned=True)
    for use in (bh.recommend, lambda model: bh.save_model(model, tmp_path / "m.pt")):
        with pytest.raises(UnsupportedError, match="input_transform = None"):
            use(model)
    model.input_transform = None
    assert model.posterior(X[:3]).mean.shape == (3, 1)
