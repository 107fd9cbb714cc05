"""Which inputs a figure should show, when the user has not said."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.space.region import Region

# This many pairs of settings give each total index to within about 0.05, enough to rank them.
_PAIRS = 256

# Noise whose log has this variance over the region is as worth showing as the mean. Its standard
# deviation then varies by a factor of about 3 either way.
_NOTABLE = 1.0

# From a region to a score for each input.
Relevance = Callable[[Region], Tensor]


def _changes(function: Callable[[Tensor], Tensor], region: Region) -> Tensor:
    """Half the mean squared change when each input alone is drawn anew: Jansen's total effect."""
    A = region.sample(_PAIRS, 0)
    B = A[torch.sin(1e4 * torch.arange(len(A), dtype=A.dtype, device=A.device)).argsort()]
    inputs, own = torch.eye(A.shape[1], dtype=torch.bool, device=A.device), function(A)
    return torch.stack([(function(B.where(each, A)) - own).square().mean() / 2 for each in inputs])


def relevance(kriging: Kriging, *, mean: float = 1.0, noise: float = 0.0) -> Relevance:
    """Each input's share in the variation of the mean and of the log noise, with these weights."""

    def score(region: Region) -> Tensor:
        of_mean = _changes(kriging.mean, region)
        of_noise = _changes(lambda X: kriging.noise(X).log(), region)
        share = of_mean / of_mean.sum().clamp_min(torch.finfo(of_mean.dtype).tiny)
        return mean * share + noise * of_noise / of_noise.sum().clamp_min(_NOTABLE)

    return score
