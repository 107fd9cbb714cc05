"""Simulators whose inputs are to be found from observed outputs.

`simulate(theta, rng)` takes m x d inputs. The first four are tasks of sbibm (Lueckmann et al.
2021), written from their formulas.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats


class Problem(NamedTuple):
    prior: list
    simulate: Callable
    response: str | None = None


def _path(slope, state, step, steps, count):
    """`count` states of an ODE, `steps` Runge-Kutta steps apart."""
    states = [state]
    for _ in range(count - 1):
        for _ in range(steps):
            a = slope(state)
            b = slope(state + step / 2 * a)
            c = slope(state + step / 2 * b)
            state = state + step / 6 * (a + 2 * b + 2 * c + slope(state + step * c))
        states.append(state)
    return np.array(states)


def sir(theta, rng):
    """Positives among 1,000 tests, on ten days of a smooth epidemic."""
    contact, recovery = theta.T

    def slope(u):
        return np.array([-contact * u[0] * u[1], (contact * u[0] - recovery) * u[1]])

    start = np.array([[1 - 1e-6], [1e-6]]) + 0 * contact
    return rng.binomial(1000, _path(slope, start, 0.25, 68, 10)[:, 1].T.clip(0, 1)).astype(float)


def lotka_volterra(theta, rng):
    """Ten noisy counts of prey, and then ten of predators."""
    birth, eaten, death, growth = theta.T

    def slope(u):
        return np.array([(birth - eaten * u[1]) * u[0], (growth * u[0] - death) * u[1]])

    path = _path(slope, np.array([[30.0], [1.0]]) + 0 * birth, 0.025, 84, 10)
    counts = np.nan_to_num(path.transpose(2, 1, 0).reshape(-1, 20), nan=1e4).clip(1e-10, 1e4)
    return counts * np.exp(0.1 * rng.normal(size=counts.shape))


def slcp(theta, rng):
    """Four points in the plane. Three of the five inputs act only on the noise."""
    first, other = rng.normal(size=(2, len(theta), 4))
    rho = np.tanh(theta[:, 4:])
    errors = np.stack([first, rho * first + np.sqrt(1 - rho**2) * other], -1)
    return (theta[:, None, :2] + theta[:, None, 2:4] ** 2 * errors).reshape(-1, 8)


def two_moons(theta, rng):
    """Two modes, and noise that lies on an arc."""
    angle = rng.uniform(-np.pi / 2, np.pi / 2, len(theta))
    radius, (a, b) = rng.normal(0.1, 0.01, len(theta)), theta.T / np.sqrt(2)
    return np.stack([radius * np.cos(angle) + 0.25 - abs(a + b), radius * np.sin(angle) + b - a], 1)


def school(theta, rng):
    """Pupils in bed on 14 days of a random epidemic among 763. A run that is early stays early."""
    contact, recovery = theta.T
    well, ill, counts = np.full(len(theta), 760), np.full(len(theta), 3), []
    for _ in range(14):
        counts.append(ill)
        for _ in range(8):
            caught = rng.binomial(well, -np.expm1(-contact * ill / 763 / 8))
            well, ill = well - caught, ill + caught - rng.binomial(ill, -np.expm1(-recovery / 8))
    return np.array(counts, float).T


def _lognormal(medians, sds):
    return [stats.lognorm(sd, scale=median) for median, sd in zip(medians, sds)]


PROBLEMS = {
    "sir": Problem(_lognormal([0.4, 0.125], [0.5, 0.2]), sir, "sqrt"),
    "lotka_volterra": Problem(
        _lognormal(np.exp([-0.125, -3, -0.125, -3]), [0.5] * 4), lotka_volterra, "log"
    ),
    "slcp": Problem([stats.uniform(-3, 6)] * 5, slcp),
    "two_moons": Problem([stats.uniform(-1, 2)] * 2, two_moons),
    "school": Problem([stats.uniform(1, 2), stats.uniform(0.2, 0.6)], school, "sqrt"),
}


def case(name, k, data: Path):
    """The observed outputs, and draws of the inputs given them."""
    seen, draws = (
        pd.read_csv(data / "calibration" / f"{name}.{part}.csv")
        for part in ("observations", "posterior")
    )
    seen, draws = seen[seen.observation == k], draws[draws.observation == k]
    return seen.filter(like="x_").to_numpy(float)[0], draws.filter(like="theta").to_numpy(float)


def school_cases(count=20, runs=10**6, nearest=500):
    """Made-up observations, with their true inputs and the draws of rejection ABC on roots."""
    rng, prior = np.random.default_rng(0), PROBLEMS["school"].prior
    theta = np.stack([law.rvs(runs + count, random_state=rng) for law in prior], 1)
    counts = school(theta, rng)
    roots = np.sqrt(counts[count:])
    for true, observed in zip(theta[:count], counts[:count]):
        order = ((roots - np.sqrt(observed)) ** 2).sum(1).argsort()
        yield true, observed, theta[count + order[:nearest]]


def c2st(exact, draws):
    """How often a classifier tells the two apart. One half is best."""
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    assert len(exact) == len(draws), "With unequal samples, guessing beats one half."
    X = (np.r_[exact, draws] - exact.mean(0)) / exact.std(0)
    labels = np.arange(len(X)) < len(exact)
    net = MLPClassifier((10 * X.shape[1],) * 2, max_iter=1000, random_state=1)
    return cross_val_score(net, X, labels, cv=KFold(5, shuffle=True, random_state=1)).mean()
