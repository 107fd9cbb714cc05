"""When failures and crashes are put down to the simulator, and when to a setting."""

from botorch_hetgp.campaign.store.records import Run

# So many failures in a row are more likely a broken simulator than a bad part of the region.
MAX_FAILURES = 12

# A crash ends all the runs in flight, and may be the fault of none. So after this many a run is
# made alone, and one more counts as its failure.
SUSPECT = 2


def is_killer(run: Run) -> bool:
    """Whether it failed by ending the process that made it."""
    return run.status == "failed" and run.crashes > SUSPECT
