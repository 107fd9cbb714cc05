"""Keep away from settings at which runs fail."""

from itertools import groupby

import torch
from torch import Tensor

from botorch_hetgp.campaign.store import Row
from botorch_hetgp.space.region import Region

# So many failures in a row are more likely a broken simulator than a bad part of the region.
MAX_FAILURES = 12


def _informative(finished: list[Row]) -> list[Row]:
    """Failures before any success, or in a long streak, blame the simulator and not the setting."""
    kept: list[Row] = []
    for status, group in groupby(finished, lambda row: row.status):
        streak = list(group)
        if status == "done" or (kept and len(streak) < MAX_FAILURES):
            kept += streak
    return kept


def avoided(X: Tensor, finished: list[Row], region: Region) -> Tensor:
    """Whether the two runs nearest to each of `m x d` settings both failed.

    `finished` is in order of arrival, and the latest run wins a tie.
    """
    latest = _informative(finished)[::-1]
    failed = X.new_tensor([row.status == "failed" for row in latest]).bool()
    if failed.sum() < 2:
        return torch.zeros_like(X[:, 0]).bool()
    distances = region.distances(X, X.new_tensor([row.x for row in latest]))
    return failed[distances.argsort(dim=-1, stable=True)[:, :2]].all(-1)
