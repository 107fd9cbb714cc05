from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from torch.autograd import gradcheck

from botorch_hetgp.kernels.averages import KernelAverages
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kernels.matrices import correlation
from botorch_hetgp.kernels.moments import moments
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kernels.warp import Warp
from botorch_hetgp.space.region import Region
from tests import oracles
from tests.oracles import KERNELS, average, close, tensor, unit_box


def warped(name, lengthscale, curvature):
    return ProductKernel(
        FAMILIES[name], tensor(lengthscale), unit_box(len(curvature)), Warp(tensor(curvature))
    )


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("m", [3, 700])
def test_correlations_and_their_gradients_equal_plain_autograd(name, m, device):
    A = torch.rand(2, m, 3, dtype=torch.float64, device=device, requires_grad=True)
    B = torch.rand(90, 3, dtype=torch.float64, device=device, requires_grad=True)
    family = FAMILIES[name]
    actual = correlation(family, A * family.scale, B * family.scale)
    expected = oracles.correlation(name, (A[:, :, None] - B).abs()).prod(-1)
    close(actual, expected)
    weights = torch.randn_like(actual)
    for ours, plain in zip(*(torch.autograd.grad(C, (A, B), weights) for C in (actual, expected))):
        close(ours, plain, atol=1e-12)


@pytest.mark.parametrize("name", KERNELS)
def test_the_correlation_passes_gradcheck_also_at_equal_points(name):
    A = torch.rand(4, 2, dtype=torch.float64, requires_grad=True)
    B = A.detach()[:3].clone().requires_grad_()
    assert gradcheck(lambda a, b: correlation(FAMILIES[name], a, b), (A, B))


def test_far_points_in_many_dimensions_have_no_correlation():
    z = torch.zeros(1, 80, dtype=torch.float64)
    assert correlation(FAMILIES["matern52"], z, z + 1e6).item() == 0


@pytest.mark.parametrize("rate", [-300.0, -2.01, -1.99, -1e-9, 0.0, 1e-5, 1.99, 2.01, 8.0])
def test_moments_equal_quadrature_at_any_rate(rate):
    expected = [
        quad(lambda s, k=k: s**k * np.exp(rate * s), 0, 1, epsabs=0, epsrel=1e-13)[0]
        for k in range(5)
    ]
    close(moments(tensor([1.0]), tensor([rate]), 5), expected, rtol=1e-12)
    assert gradcheck(
        lambda length: moments(length, tensor([rate]), 5), tensor([0.3, 1.1]).requires_grad_()
    )


@pytest.mark.parametrize("name", KERNELS)
@given(
    lengthscale=st.sampled_from([0.03, 0.3, 5**0.5, 3**0.5, 40.0]),
    # With the lengthscales above, 1 and 2 make a total rate vanish.
    curvature=st.sampled_from([0.0, 1.0, 2.0, -2.0, -7.0, 5.0]),
    lower=st.floats(-0.6, 1.1),
    width=st.floats(0.01, 1.5),
)
def test_averages_equal_adaptive_quadrature(name, lengthscale, curvature, lower, width):
    kernel, upper = warped(name, [lengthscale], [curvature]), lower + width
    places = [-0.3, 0.0, 0.4, 0.9, 1.2, lower, upper]
    z = kernel.coordinates(tensor(places)[:, None])
    averages = KernelAverages(kernel, Region(tensor([[lower], [upper]])))
    single, square, features = averages.describe(z)

    def products(X):
        k = kernel.correlation(kernel.coordinates(X), z)
        return torch.cat([k, (k[:, :, None] * k[:, None]).flatten(1)], 1)

    # Under a steep warp the kernel is a spike, so the panels narrow towards each point and edge.
    edges = [v + gap for v in [*places, 1.0] for gap in (-1e-2, -1e-3, 0, 1e-3, 1e-2)]
    cuts = sorted({v for v in places + edges if lower <= v <= upper})
    expected = sum(
        (b - a) / width * average(products, tensor([[a], [b]]), 400) for a, b in pairwise(cuts)
    )
    close(single, expected[:7], rtol=1e-6, atol=1e-10)
    close(averages.pairs(features, features), expected[7:], rtol=1e-6, atol=1e-10)
    close(square, expected[7:].view(7, 7).diagonal(), rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("name", KERNELS)
def test_pair_averages_pass_gradcheck_at_ties_and_edges(name):
    kernel = warped(name, [0.4, 0.7], [1.5, -3.0])
    averages = KernelAverages(kernel, Region(tensor([[0.1, -0.3], [0.8, 1.2]])))

    def pairs(X):
        single, square, features = averages.describe(kernel.coordinates(X))
        return single, square, averages.pairs(features, features)

    X = tensor([[0.1, 0.5], [0.1, 0.5], [0.8, 1.1], [0.5, -0.2], [0.95, 0.3]])
    assert gradcheck(pairs, X.requires_grad_(), atol=1e-5)


@pytest.mark.parametrize("name", KERNELS)
def test_averages_keep_double_precision(name):
    """IMSPE multiplies their error by the inverse of the sites' covariance."""
    kernel = warped(name, [1.3], [0.1])
    z = kernel.coordinates(tensor([[0.0], [0.5], [1.0]]))
    averages = KernelAverages(kernel, Region(unit_box(1)))
    single, _, features = averages.describe(z)

    def products(X):
        k = kernel.correlation(kernel.coordinates(X), z)
        return torch.cat([k, (k[:, :, None] * k[:, None]).flatten(1)], 1)

    found = torch.cat([single, averages.pairs(features, features).flatten()])
    close(found, average(products, unit_box(1)), rtol=1e-13)
