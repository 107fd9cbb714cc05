"""Keep away from settings at which runs fail."""

from itertools import groupby

import torch
from torch import Tensor

from botorch_hetgp.campaign.records import Run
from botorch_hetgp.space.region import Region

# So many failures in a row are more likely a broken simulator than a bad part of the region.
MAX_FAILURES = 12

# A crash ends all the runs in flight, and may be the fault of none. So after this many a run is
# made alone, and one more counts as its failure.
SUSPECT = 2


def is_killer(run: Run) -> bool:
    """Whether it failed by ending the process that made it."""
    return run.status == "failed" and run.crashes > SUSPECT


def _informative(finished: list[Run]) -> list[Run]:
    """Failures before any success, or in a long streak, blame the simulator and not the setting."""
    kept: list[Run] = []
    for status, group in groupby(finished, lambda run: run.status):
        streak = list(group)
        if status == "done" or (kept and len(streak) < MAX_FAILURES):
            kept += streak
    return kept


def avoided(X: Tensor, finished: list[Run], region: Region) -> Tensor:
    """Whether the two runs nearest to each of `m x d` settings both failed.

    `finished` is in order of arrival, and the latest run wins a tie. A killer counts twice.
    """
    latest = [run for run in _informative(finished)[::-1] for _ in range(1 + is_killer(run))]
    failed = X.new_tensor([run.status == "failed" for run in latest]).bool()
    if failed.sum() < 2:
        return torch.zeros_like(X[:, 0]).bool()
    distances = region.distances(X, X.new_tensor([run.x for run in latest]))
    return failed[distances.argsort(dim=-1, stable=True)[:, :2]].all(-1)
