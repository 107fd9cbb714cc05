import heapq
import random

import pytest
import torch
from botorch.exceptions import UnsupportedError

from botorch_hetgp import datasets
from botorch_hetgp.test_functions import ATO, SIR, Bump, Forrester, Friedman, Toy2D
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


def stepped_ato(stocks, duration, rng):
    """The plant as a queue of events, with its stock counted as it goes."""
    times = [0.15, 0.40, 0.25, 0.15, 0.25, 0.08, 0.13, 0.40]
    products = [(1, 4, 6, 7), (1, 5, 6, 7), (2, 4, 6), (3, 4, 6, 8), (3, 5, 6, 7)]
    stock, free, events, now, profit = list(stocks), [0.0] * 8, [(0.0, 0)], 0.0, 0.0
    while now < duration:
        time, made = heapq.heappop(events)
        profit -= 2 * sum(stock) * max(0, min(time, duration) - max(now, 20))
        now = time
        if made:
            stock[made - 1] += 1
            continue
        heapq.heappush(events, (now + rng.expovariate(12), 0))
        (items,) = rng.choices(products, [3.6, 3.0, 2.4, 1.8, 1.2])
        if all(stock[item - 1] for item in items if item <= 6):
            for item in filter(lambda item: stock[item - 1], items):
                stock[item - 1] -= 1
                profit += item * (20 < now < duration)
                free[item - 1] = max(now, free[item - 1]) + times[item - 1] * rng.gauss(1, 0.15)
                heapq.heappush(events, (free[item - 1], item))
    return profit / (duration - 20)


@pytest.mark.parametrize("stocks", [[1] * 8, [20] * 8, [4, 9, 2, 12, 3, 5, 1, 1]])
def test_ato_has_the_law_of_a_plain_event_simulation(stocks, device):
    rng = random.Random(0)
    expected = tensor([stepped_ato(stocks, 70, rng) for _ in range(100)])
    found = ATO(duration=70)(((tensor(stocks, device) - 1) / 19).expand(100, 8))
    assert abs(found.mean().cpu() - expected.mean()) < 4 * expected.std() * (2 / 100) ** 0.5
    close(found.std(), expected.std(), rtol=0.3)


def test_ato_refuses_what_it_cannot_know():
    with pytest.raises(ValueError, match=r"\(..., 8\) in \[0, 1\]"):
        ATO()(tensor([[5.0] * 8]))
    with pytest.raises(UnsupportedError, match="no closed form"):
        ATO().evaluate_true(tensor([[0.5] * 8]))


def test_the_motorcycle_data():
    X, Y = datasets.motorcycle()
    assert X.shape == Y.shape == (133, 1) and len(X.unique()) == 94 and Y.min() == -134
