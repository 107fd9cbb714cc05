"""The least variance of a run.

Where runs are exactly equal, the likelihood grows without limit as their noise goes to zero, and a
fit would give up anything else to get there. A floor under the noise takes that reward away.
"""

import numpy as np
from torch import Tensor

from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.response.scales import Response

# Two equal responses can be chance, also in six printed digits. Three are a tie.
_TIE = 3

# Noise that is 30 times smaller than usual in standard deviation is believed only on evidence.
_SHARE_OF_CONSTANT = 1e-3

# Where some sites have noise and others none at all, the noise has a step. A smooth log noise would
# follow it down, and be far too low beside it. A higher floor makes the step shallow.
_SHARE_BESIDE_STEP = 1e-2

# Evidence of small noise is sample variances: enough for a low quantile to mean something, and a
# margin below it, since a variance from two runs is very uncertain.
_EVIDENCE_SITES, _EVIDENCE_QUANTILE, _EVIDENCE_MARGIN = 5, 0.2, 10


def rounding_variance(y: Tensor, site_index: Tensor, response: Response) -> float:
    """δ²/12, the variance of rounding to steps of δ, if some of the `N` responses tie.

    δ is the gap from the commonest response to its nearest neighbour. It is at most the median gap,
    so that an isolated code, such as 0 for a run that did not start, is not taken for a step.
    The result is on the scale of the GPs.
    """
    responses, sites = y.cpu().numpy(), site_index.cpu().numpy()
    ordered = np.sort(responses)
    if not (ordered[_TIE - 1 :] == ordered[: 1 - _TIE]).any() or ordered[0] == ordered[-1]:
        return 0.0
    values, value_index, counts = np.unique(responses, return_inverse=True, return_counts=True)
    n = sites.max() + 1
    pairs = np.unique(value_index * n + sites)
    if len(pairs) == n:
        # No site's runs differ, so replicates tie because there is no noise. Only sites count.
        counts = np.bincount(pairs // n)
    if counts.max() < _TIE:
        return 0.0
    gaps, commonest = np.diff(values), counts.argmax()
    nearest = gaps[max(commonest - 1, 0) : commonest + 1].min()
    ends = y.new_tensor(values[commonest] + np.array([0, min(nearest, np.median(gaps))]))
    return float(response.to_gp(ends).diff()) ** 2 / 12


def latent_floor(data: SiteData, constant_noise: float) -> float:
    """The floor for noise that varies, given the variance that a constant noise would have."""
    floor = _SHARE_OF_CONSTANT * constant_noise
    variances = (data.within_ss / (data.counts - 1))[data.within_ss > 0]
    if len(variances) >= _EVIDENCE_SITES:
        if ((data.within_ss == 0) & (data.counts >= _TIE)).any():
            floor = _SHARE_BESIDE_STEP * constant_noise
        floor = min(floor, float(variances.quantile(_EVIDENCE_QUANTILE)) / _EVIDENCE_MARGIN)
    return max(floor, data.floor)
