import pytest
import torch

from botorch_hetgp import datasets
from botorch_hetgp.test_functions import SIR, Bump, Forrester, Friedman, Toy2D
from tests.oracles import close, tensor


@pytest.mark.parametrize(
    "problem",
    [Forrester(), Bump(negate=True), Toy2D(), Toy2D(noise_std=0.5), Friedman(), SIR()],
    ids=lambda p: type(p).__name__,
)
def test_runs_have_the_stated_mean_and_variance(problem, device):
    X = 0.2 + 0.6 * torch.rand(3, problem.dim, dtype=torch.float64, device=device)
    Y, variance = problem.to(device)(X.expand(4000, -1, -1)), problem.noise_variance(X)
    assert ((Y.mean(0) - problem(X, noise=False)).abs() < 4 * (variance / 4000).sqrt()).all()
    close(Y.var(0), variance, rtol=0.12)


def test_known_values():
    close(Forrester().evaluate_true(tensor([[0.757249]])), -6.02074, rtol=1e-6)
    close(Friedman().evaluate_true(tensor([[1, 0.5, 0.5, 1, 1]])), 25)
    close(Toy2D().noise_variance(tensor([[0.7, 0.7]])), 0.001 + 1 / (2 * torch.pi * 0.02))
    close(Bump().noise_variance(tensor([[0.25]])).sqrt(), torch.e / 3)
    assert SIR()(tensor([[0.5, 0.0]])) == 0
    # One infected among 1,200 is nearly a branching process with 0.6 offspring each.
    close(800 * SIR().evaluate_true(tensor([[0.0, 0.005]])), 0.6 / 0.4, rtol=0.02)


def test_the_motorcycle_data():
    X, Y = datasets.motorcycle()
    assert X.shape == Y.shape == (133, 1) and len(X.unique()) == 94 and Y.min() == -134
