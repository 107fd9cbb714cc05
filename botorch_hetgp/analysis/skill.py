"""Whether a fit predicts better than the plain average does."""

import torch
from scipy import stats

from botorch_hetgp.models.base import ReplicatedModel

# A fit's hyperparameters have seen the sites that are left out, which flatters it. So its skill
# must be significant at this level, and not at the usual one.
_LEVEL = 0.01


@torch.no_grad()
def has_skill(model: ReplicatedModel) -> bool:
    """Whether the runs show that the mean varies in a way that the fit has caught.

    Either it predicts each site from the others better than their average does, or the sites differ
    by more than their own replicates scatter, by the F-test.
    """
    algebra = model.algebra
    runs, means = algebra.runs.replicates, algebra.gaussian.means
    n, N = len(runs.sites), len(runs.index)
    if n < N and (between := float(runs.counts.double() @ (means - means.mean()).square())):
        ratio = between / (n - 1) / max(float(runs.within_ss.sum()) / (N - n), 1e-300)
        if stats.f.sf(ratio, n - 1, N - n) < _LEVEL:
            return True
    errors = (algebra.gaussian.leave_one_out()[0] - means).square().sum()
    plain = ((means - means.mean()) * n / (n - 1)).square().sum()
    return n > 2 and bool(errors * (1 + stats.f.isf(_LEVEL, 1, n - 2) / (n - 2)) < plain)
