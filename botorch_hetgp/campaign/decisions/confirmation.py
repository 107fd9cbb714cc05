"""What fresh runs at a recommended setting say of it, without any model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from torch import Tensor

from botorch_hetgp.blocks import Blocks
from botorch_hetgp.campaign.store.records import Run, Setting
from botorch_hetgp.campaign.study.blocks import labels_of
from botorch_hetgp.campaign.study.outputs import with_output
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.posteriors import INTERVAL
from botorch_hetgp.optim.recommendation import Confirmation


def _confirmed(run: Run) -> Setting:
    """The answer that a run confirms. Under real use it is not the run's own setting."""
    return run.x if (marked := run.marks["confirms"]) is True else marked


def confirming_settings(
    study: Study, X: Tensor, count: int, seed: int
) -> tuple[list[Setting], Any]:
    """So many runs at the `1 x d` answer, as real use would make them, and their mark."""
    if (use := study.options.use_in(study.region)) is None:
        return X.tolist() * count, True
    rng = np.random.default_rng([study.options.seed, seed])
    return use.runs_near(X.expand(count, -1), study.region, rng).tolist(), X[0].tolist()


def confirming_runs(study: Study, done: Sequence[Run]) -> list[Run]:
    """Those that `confirm` asked for at the setting that it named last."""
    runs = with_output(study, [run for run in done if run.marks.get("confirms")], study.objective)
    return [run for run in runs if _confirmed(run) == _confirmed(max(runs))]


def confirmation_of(study: Study, runs: Sequence[Run], model: ReplicatedModel) -> Confirmation:
    """Their mean, with Student's interval. One run gives no interval, unless the output is known.

    With blocks, each block's mean counts once. Runs in a single block cannot show its effect, so
    the `model` adds that.
    """
    x = _confirmed(runs[0])
    X = study.as_tensor([x + runs[0].x[len(x) :]])  # Inputs may have been added since.
    if (prices := study.known.get(study.objective)) is not None:
        exact = float(prices(study.settings(runs)).mean())
        return Confirmation(X, len(runs), exact, exact, exact)
    y = pd.Series([run.told[study.objective] for run in runs], dtype=float)
    half, labels = math.inf, labels_of(study, runs)
    blocks = Blocks.of(labels, model.runs.y).index.tolist() if labels else [0]
    y = y.groupby(np.array(blocks)).mean() if max(blocks) else y
    if len(y) > 1:
        half = stats.t.ppf(INTERVAL[1], len(y) - 1) * y.sem()
    if not max(blocks) and (law := model.algebra.kriging.shared):
        response = model.algebra.response
        sd = law.variance.sqrt() * response.slope(response.to_gp(law.variance.new_tensor(y.mean())))
        half = math.hypot(half, stats.norm.ppf(INTERVAL[1]) * float(sd))
    low, high = np.clip([y.mean() - half, y.mean() + half], *study.response(study.objective).ends)
    return Confirmation(X, len(runs), float(y.mean()), float(low), float(high))
