"""Designs in the unit cube whose closest pair is far apart."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

# Moves shrink over the rounds from the spacing of the sites to this share of it. Most trials are
# near the site, and a few anywhere, to fill gaps.
_ROUNDS, _LAST_REACH, _NEAR, _ANYWHERE = 40, 0.01, 24, 8


def maximin_design(n: int, d: int, rng: np.random.Generator) -> np.ndarray:
    """`n x d` sites. Each in turn moves to the trial point that is farthest from the others."""
    X = qmc.LatinHypercube(d, rng=rng).random(n)
    for reach in np.geomspace(1, _LAST_REACH, _ROUNDS if n > 1 else 0) * n ** (-1 / d):
        for row in range(n):
            near = (X[row] + reach * rng.normal(size=(_NEAR, d))).clip(0, 1)
            trials = np.concatenate([X[row : row + 1], near, rng.random((_ANYWHERE, d))])
            X[row] = trials[cdist(trials, np.delete(X, row, 0)).min(1).argmax()]
    return X
