"""What fresh runs at a recommended setting say of it, without any model."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from botorch_hetgp.campaign.records import Run
from botorch_hetgp.campaign.study import Study
from botorch_hetgp.models.posteriors import INTERVAL
from botorch_hetgp.optim.recommendation import Confirmation


def confirming_runs(study: Study, done: Sequence[Run]) -> list[Run]:
    """Those that `confirm` asked for at the setting that it named last."""
    runs = [run for run in done if run.marks.get("confirms") and study.objective in run.told]
    return [run for run in runs if run.x == max(runs).x]


def confirmation_of(study: Study, runs: Sequence[Run]) -> Confirmation:
    """Their mean, with Student's interval. One run gives no interval."""
    y = np.array([run.told[study.objective] for run in runs], float)
    half = math.inf
    if len(y) > 1:
        half = stats.t.ppf(INTERVAL[1], len(y) - 1) * y.std(ddof=1) / math.sqrt(len(y))
    low, high = np.clip([y.mean() - half, y.mean() + half], *study.response(study.objective).ends)
    return Confirmation(study.settings(runs[:1]), len(y), float(y.mean()), float(low), float(high))
