"""Whether a fit predicts better than the plain average does."""

from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.space.region import Region

# Pure noise passes the test with this probability, which so many permutations resolve.
_LEVEL, _PERMUTATIONS = 0.05, 399

# So many runs show any effect that a fit could catch.
_MOST_RUNS = 400

# The test looks for effects of these shares of a range, and of pairs among at most so many inputs.
_REACHES, _MOST_PAIRED = (0.1, 0.5), 10


def _is_related(X: Tensor, y: Tensor, region: Region) -> bool:
    """Whether runs that are near each other are more alike than shuffled ones.

    The statistic is the largest of yᵀ K y over some kernels, each scaled by its own permutations.
    """
    rng, d = np.random.default_rng(0), X.shape[1]
    T = region.kinds.linearize(X) / region.width
    gaps = (T.unsqueeze(1) - T).square()
    gaps = region.kinds.with_levels(gaps, gaps.sign()).permute(2, 0, 1)
    ranks = (y.unsqueeze(1) - y).sign().sum(1)
    Y = ranks[
        np.array([np.arange(len(y)), *(rng.permutation(len(y)) for _ in range(_PERMUTATIONS))])
    ]
    pairs = combinations(range(d), 2) if 2 < d <= _MOST_PAIRED else ()
    scores = []
    for inputs in [*([k] for k in range(d)), *map(list, pairs), list(range(d))]:
        for reach in _REACHES:
            K = (-gaps[inputs].mean(0) / (2 * reach**2 / len(inputs) ** 0.5)).exp()
            own = (Y @ K * Y).sum(-1)
            scores.append(((own - own.mean()) / own.std()).nan_to_num())
    largest = torch.stack(scores).amax(0)
    return bool((largest >= largest[0]).double().mean() <= _LEVEL)


@torch.no_grad()
def has_skill(model: ReplicatedModel) -> bool:
    """Whether the fit predicts each run from the others better than their average does.

    Its hyperparameters have seen those runs, so it often seems to even for pure noise. A test that
    fits nothing must therefore find an effect too.
    """
    algebra = model.algebra
    runs, y = algebra.runs.replicates, algebra.runs.y - algebra.shifts
    counts = runs.counts[runs.index]
    # Where a site has further runs, they predict too.
    siblings = (counts * algebra.gaussian.means[runs.index] - y) / (counts - 1).clamp_min(1)
    others = algebra.gaussian.leave_one_out()[0][runs.index]
    errors = [(each - y).square().mean() for each in (others, siblings.where(counts > 1, others))]
    if not min(map(float, errors)) < y.var():
        return False
    rows = np.random.default_rng(0).permutation(len(y))[:_MOST_RUNS]
    return _is_related(
        algebra.runs.X[rows], y[rows], Region(model.space or model.bounds, model.reader)
    )
