"""Designs in the unit cube whose pairwise distances, over √d, follow a Beta distribution.

After Zhang, Cole and Gramacy, "Distance-distributed design for Gaussian process surrogates",
algorithms 1 and 2. Here each step weighs many moves at once and takes the best. A move is judged
from the O(n) distances it changes, by their effect on a histogram whose bins are equally likely
under the target. The misfit is a high power of the gaps between the two distribution functions:
unlike the Kolmogorov-Smirnov distance, it also rewards closing a gap that is not the largest.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import stats

# The bins resolve gaps of 0.002, and a table from distance to bin is 32 times finer still. Weighing
# this many moves at once spreads the cost of a NumPy call.
_BINS, _TABLE, _MOVES = 512, 2**14, 32

# Steps for each coordinate of the design, and at most: by then few moves still help.
_STEPS_PER_COORDINATE, _MOST_STEPS = 10, 4500

# A move redraws at least about this share of a site's coordinates, so that few moves are empty.
_LEAST_SHARE = 0.2

# From a design: for each of several moves, the rows it changes (moves x r) and their new values.
Moves = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]]


def default_shape(d: int) -> tuple[float, float]:
    """The paper's Beta(2.5, 4) up to two inputs, and a narrower one beyond.

    Distances shrink toward their mean as d grows, and only strongly correlated columns could keep
    them as spread out. So the concentration grows with d, while the mean square stays at the 1/6
    that every Latin hypercube has.
    """
    if d <= 2:
        return 2.5, 4.0
    total = 6.5 * (d - 1) / 2
    first = (math.sqrt(1 + 2 / 3 * total * (total + 1)) - 1) / 2
    return first, total - first


def _redraw(X: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Redraw one site: in all its coordinates, or in a share of them."""
    rows = rng.integers(len(X), size=(_MOVES, 1))
    chance, fresh = rng.random((2, _MOVES, 1, X.shape[1]))
    return rows, np.where(chance < rng.random((_MOVES, 1, 1)) + _LEAST_SHARE, fresh, X[rows])


def _swap(X: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Swap two sites' Latin strata along one input, and jitter them within the strata."""
    n, d = X.shape
    first, gap, column, *jitter = rng.random((5, _MOVES))
    rows = (np.stack([first * n, (first * n).astype(int) + 1 + gap * (n - 1)], 1) % n).astype(int)
    new, moves, column = X[rows], np.arange(_MOVES), (column * d).astype(int)
    new[moves, :, column] = (np.floor(new[moves, ::-1, column] * n) + np.transpose(jitter)) / n
    return rows, new


def _improve(
    X: np.ndarray,
    moves: Moves,
    shape: tuple[float, float],
    iterations: int,
    rng: np.random.Generator,
) -> np.ndarray:
    n, d = X.shape
    below = stats.beta.cdf((np.arange(_TABLE + 1) + 0.5) / _TABLE, *shape)
    table = np.minimum(below * _BINS, _BINS - 1).astype(np.intp)

    def bins(points: np.ndarray) -> np.ndarray:
        squared = np.square(points).sum(-1, keepdims=True) + np.square(X).sum(-1) - 2 * points @ X.T
        return table[(np.sqrt(np.abs(squared) / d) * _TABLE).astype(np.intp)]

    def misfit(gaps: np.ndarray) -> np.ndarray:
        squares = np.square(gaps)
        return np.einsum("...i,...i", squares, squares)

    current = bins(X)
    counts = np.bincount(current[np.triu_indices(n, 1)], minlength=_BINS)
    gaps = counts.cumsum() - counts.sum() * np.arange(1, _BINS + 1) / _BINS
    best, each = misfit(gaps), np.arange(_MOVES)
    offsets = _BINS * each[:, None, None]
    for _ in range(iterations):
        rows, new = moves(X, rng)
        old, changed = current[rows], bins(new.reshape(-1, d)).reshape(*rows.shape, n)
        # Distances among the moved sites cancel, but for the one between a swapped pair.
        for column in rows.T:
            changed[each, :, column] = old[each, :, column]
        if rows.shape[1] == 2:
            between = np.sqrt(np.square(new[:, 0] - new[:, 1]).mean(-1))
            changed[each, 0, rows[:, 1]] = table[(between * _TABLE).astype(np.intp)]
        gained, lost = (
            np.bincount((b + offsets).ravel(), minlength=_MOVES * _BINS) for b in (changed, old)
        )
        trials = (gained - lost).reshape(_MOVES, _BINS).cumsum(1) + gaps
        misfits = misfit(trials)
        move = misfits.argmin()
        if misfits[move] < best:
            best, gaps, moved = misfits[move], trials[move], rows[move]
            X[moved] = new[move]
            current[moved] = changed[move]
            current[moved[-1], moved[0]] = changed[move, 0, moved[-1]]
            current[:, moved] = current[moved].T
    return X


def beta_design(
    n: int, d: int, shape: tuple[float, float], *, latin: bool, rng: np.random.Generator
) -> np.ndarray:
    """`n x d` sites. If `latin`, they are also a Latin hypercube."""
    X = stats.qmc.LatinHypercube(d, rng=rng).random(n) if latin else rng.random((n, d))
    steps = min(_STEPS_PER_COORDINATE * n * d, _MOST_STEPS)
    return X if n < 2 else _improve(X, _swap if latin else _redraw, shape, steps, rng)
