"""Problems with inputs that real use does not hold, and with rules. All are maximised."""

from functools import cache

import numpy as np
from scipy import stats

from benchmarks import real_problems

# Uncontrolled inputs

DEMAND = stats.triang(0.25, loc=60, scale=160)
INVENTORY = {"reorder_at": (0, 2000), "order_more": (10, 1500), "demand": (60, 220)}


def inventory(reorder_at, order_more, demand, seed):
    """Minus the daily cost of SimOpt's (s, S) inventory, at a mean `demand`."""
    simulator = real_problems.Simulator("SSCONT-1", [(0, 1)] * 2)
    simulator.problem.model.factors["demand_mean"] = float(demand)
    simulator.high = np.array([reorder_at, order_more], float)
    return simulator.run(np.ones(2), seed)


def inventory_truth(reorder_at, order_more, checks=300):
    demands = DEMAND.ppf((np.arange(checks) + 0.5) / checks)
    return np.mean([inventory(reorder_at, order_more, u, 10**7 + k) for k, u in enumerate(demands)])


# Drift

DRIFT = 0.06
_PEAKS = np.array([[0.2, 0.75, 0.3], [0.7, 0.3, 0.6]]), np.array([0.08, 0.25]), np.array([1.5, 1.0])


def peaks(X, drift=0.0):
    """A high narrow peak and a low broad one in the unit cube, averaged over a normal drift."""
    centres, widths, heights = _PEAKS
    spread = widths**2 + drift**2
    squares = ((np.asarray(X)[..., None, :] - centres) ** 2).sum(-1)
    return (heights * (widths**2 / spread) ** 1.5 * np.exp(-squares / spread / 2)).sum(-1)


def peaks_run(X, rng):
    return rng.normal(peaks(X), 0.03 + 0.15 * np.asarray(X)[..., 1])


# The chance of one run

OUTBREAK = {"contact": (0.3, 2.5), "recovery": (0.3, 1.0)}


def outbreak(contact, recovery, rng):
    """How many of 1,000 catch a disease from one case, for arrays of rates."""
    well, ill = np.full(np.shape(contact), 999), np.full(np.shape(contact), 1)
    while ill.any():
        caught = (ill > 0) & (
            rng.random(ill.shape) < contact * well / (contact * well + 1000 * recovery)
        )
        well, ill = well - caught, np.where(ill > 0, ill + 2 * caught - 1, 0)
    return 1000.0 - well


# Conditional inputs: the range or the levels, whether it is logarithmic, and when the input applies

CLASSIFIER = {
    "model": (["svm", "tree", "neighbours"], False, None),
    "cost": ((1e-3, 1e3), True, {"model": ["svm"]}),
    "kernel": (["rbf", "poly"], False, {"model": ["svm"]}),
    "gamma": ((1e-6, 1.0), True, {"kernel": ["rbf"]}),
    "degree": ((1, 8), False, {"kernel": ["poly"]}),
    "depth": ((1, 20), False, {"model": ["tree"]}),
    "features": ((0.02, 1.0), False, {"model": ["tree"]}),
    "count": ((1, 40), False, {"model": ["neighbours"]}),
    "weights": (["uniform", "distance"], False, {"model": ["neighbours"]}),
}


@cache
def _digits():
    from sklearn.datasets import load_digits

    return load_digits(return_X_y=True)


def classifier(setting, seed):
    """The accuracy on 300 random digits after training on 150 others."""
    from sklearn.neighbors import KNeighborsClassifier
    from sklearn.svm import SVC
    from sklearn.tree import DecisionTreeClassifier

    s, (X, y) = setting, _digits()
    if s["model"] == "svm":
        shape = {"gamma": s["gamma"]} if s["kernel"] == "rbf" else {"degree": int(s["degree"])}
        model = SVC(C=s["cost"], kernel=s["kernel"], **shape)
    elif s["model"] == "tree":
        model = DecisionTreeClassifier(
            max_depth=int(s["depth"]), max_features=s["features"], random_state=0
        )
    else:
        model = KNeighborsClassifier(int(s["count"]), weights=s["weights"])
    train, test = np.split(np.random.default_rng(seed).permutation(len(y))[:450], [150])
    return model.fit(X[train], y[train]).score(X[test], y[test])


def classifier_truth(setting):
    return np.mean([classifier(setting, 10**7 + k) for k in range(100)])


# At most 3 of 12 parts that add up to 1


def blend(X, case):
    """Scheffé's quadratic, drawn for each `case`. A run adds normal noise of sd 0.3."""
    rng = np.random.default_rng(case)
    alone, pairs = (
        rng.normal(size=12),
        np.triu(6 * rng.normal(size=(12, 12)) * (rng.random((12, 12)) < 0.2), 1),
    )
    return X @ alone + (X @ pairs * X).sum(-1)


# An optimum on a curved boundary

REACTOR = {"heat": (20, 120), "time": (1, 60), "catalyst": (0.1, 5)}
REACTOR_RULE = "time * exp(heat / 40) * sqrt(catalyst) <= 150"


def reactor(heat, time, catalyst):
    """The mean yield. A run adds normal noise of sd 0.5 + heat / 30."""
    rate = 0.012 * np.exp(heat / 45) * catalyst / (0.7 + catalyst)
    return 100 * (1 - np.exp(-rate * time)) * np.exp(-(((heat - 70) / 90) ** 2))
