"""Turn the near-replicates of a batch into exact ones.

After Zhang, Gramacy, Johnson, Rose and Smith, "Batch-sequential design and heteroskedastic
surrogate modeling for delta smelt conservation", section 4.
"""

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.space.region import Region

# The paper fits a quartic to the rising part of the curve.
_TERMS = 5

# A quartic fits a short curve exactly, so merging is also held to this share of the batch's gain.
MAX_LOSS = 0.01


def merge_sequence(X: Tensor, sites: Tensor, region: Region) -> Tensor:
    """The `q x d` batch after 0, 1, 2, ... merges of the nearest pair, stacked.

    Two new settings meet midway, and a new setting moves onto a site.
    """
    batches = [X]
    groups = [[row] for row in range(len(X))]
    while len(groups) + min(len(sites), 1) > 1:
        X = X.clone()
        movable = X[[rows[0] for rows in groups]]
        targets = torch.cat([sites, movable])
        distances = region.distances(movable, targets)
        distances[:, len(sites) :].fill_diagonal_(torch.inf)
        first, second = divmod(int(distances.argmin()), len(targets))
        if second < len(sites):
            X[groups[first]] = sites[second]
        else:
            groups[second - len(sites)] += groups[first]
            X[groups[second - len(sites)]] = region.settle(
                region.kinds.lerp(movable[first], targets[second], 0.5)
            )
        del groups[first]
        batches.append(X)
    return torch.stack(batches)


def change_point(gains: Tensor, tolerance: float) -> int:
    """How many merges to keep, from the gain of the batch after each number of them.

    The curve is split where a constant followed by a quartic fits it best. Merges that cost less
    than `tolerance` are kept in any case, which also settles curves too short to split.
    """
    loss = (1 - gains / gains.max()).cpu().numpy()
    errors = []
    for last in range(len(loss)):
        flat, rest = loss[: last + 1], loss[last + 1 :]
        powers = np.vander(np.linspace(-1, 1, len(rest)), _TERMS)
        misfit = (
            rest - powers @ np.linalg.lstsq(powers, rest)[0] if len(rest) > _TERMS else rest[:0]
        )
        errors.append(flat.var() * len(flat) + misfit @ misfit)
    affordable = np.flatnonzero(loss[: int(np.argmin(errors)) + 1] <= MAX_LOSS)
    return int(max(np.flatnonzero(loss <= tolerance).max(), affordable.max(initial=0)))
