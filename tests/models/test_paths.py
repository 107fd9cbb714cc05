"""Pathwise sampling, and what BoTorch builds on it."""

from functools import partial

import pytest
import torch
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths

import botorch_hetgp as bh
from tests.fitting.test_large import rough
from tests.oracles import KERNELS, close, fitted, runs, unit_box
from tests.space.lab import lab_model

X, Y = runs()
POINTS = torch.cat([runs(5, seed=7, counts=(1, 1))[0], X[:1], X[:1] + 1.5])
MODELS = {
    **{kernel: partial(fitted, kernel=kernel) for kernel in KERNELS},
    "student": partial(fitted, bh.HetTP),
    "log": lambda: bh.fit_hetgp(bh.HetGP(X, (Y / 3).exp(), response="log")),
    "inducing": lambda: fitted(inducing=6).condition_on_observations(POINTS[:1], [[1.0]]),
    "neighbours": rough,
    "choice": lab_model,
    "fantasy": lambda: fitted(bh.HomTP).condition_on_observations(POINTS[None, :2], Y[None, :2]),
}


@pytest.mark.parametrize("name", MODELS)
def test_paths_have_the_posteriors_mean_and_covariance(name):
    model = MODELS[name]()
    points = model.replicates.sites[:7].flip(0).clone() if name == "choice" else POINTS
    if name == "choice":
        points[:, 2] = points[:, 2].roll(1)
    draws = torch.cat([draw_matheron_paths(model, torch.Size([400]))(points) for _ in range(6)])
    normal = model.posterior(points).distribution
    sd = normal.variance.flatten().sqrt()
    scaled = (draws.view(-1, 7) - normal.mean.flatten()) / sd
    close(scaled.mean(0), 0 * sd, atol=0.08)
    close(scaled.T.cov(), normal.covariance_matrix / sd.outer(sd), atol=0.15)


def test_a_path_is_one_function_with_botorchs_shapes(device):
    paths, points = draw_matheron_paths(fitted(device=device), torch.Size([3])), POINTS.to(device)
    close(paths(points)[:, 2:], paths(points[2:]))
    close(paths(points[:3, None]), paths(points[:3]).diagonal())
    assert paths(points.expand(5, 1, -1, -1)).shape == (5, 3, 7)
    assert torch.autograd.gradcheck(paths, points[:2].clone().requires_grad_(), atol=1e-4)
    pair = draw_matheron_paths(ModelListGP(fitted(), fitted(bh.HomGP)), torch.Size([3]))
    assert [values.shape for values in pair(POINTS)] == [(3, 7)] * 2
    fantasy = fitted().condition_on_observations(X[:1], torch.randn(4, 1, 1))
    assert draw_matheron_paths(fantasy, torch.Size([3]))(POINTS).shape == (3, 4, 7)


@pytest.mark.filterwarnings("ignore:Optimization failed")
def test_thompson_sampling_and_entropy_search_find_the_peak():
    model, box = bh.fit_hetgp(bh.HetGP(*runs(40))), unit_box(2)
    found, _ = optimize_acqf(
        PathwiseThompsonSampling(model), box, 2, num_restarts=2, raw_samples=64
    )
    optima, values = get_optimal_samples(model, box, 4, raw_samples=128, num_restarts=2)
    assert ((torch.cat([found, optima]) - box.new_tensor([0.31, 1])).abs() < 0.2).all()
    near, far = qJointEntropySearch(model, optima, values)(torch.stack([optima[:1], box[:1]]))
    assert near > far


def test_the_number_of_features_is_taken_and_other_samplers_are_refused():
    sampler = partial(draw_kernel_feature_paths, num_features=8)
    assert draw_matheron_paths(fitted(warp=False), torch.Size([]), sampler)._weights.shape == (8,)
    with pytest.raises(UnsupportedError, match="its own features"):
        draw_matheron_paths(fitted(), torch.Size([]), update_strategy=lambda **_: None)
