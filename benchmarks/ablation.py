"""Each heuristic of the search and of the answer, removed in turn on the real problems."""

from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch

from benchmarks import real
from benchmarks.harness import Options, in_workers, table
from botorch_hetgp.acquisition.decision_model import DecisionModel
from botorch_hetgp.fitting.components.product import WEAK

_MODEL = "acquisition.decision_model"
_GRADIENT = "acquisition.knowledge.KnowledgeGradient"


# What is removed, and the values that remove it, by their paths in the package.
REMOVALS: dict[str, dict[str, object]] = {
    "Nothing": {},
    "Compression": {f"{_MODEL}.compressed": lambda z, *_: (z, torch.ones_like(z))},
    "The margin at its knee": {f"{_MODEL}._CLOSE": 0},
    "Firm priors": {f"{_MODEL}.FIRM": WEAK},
    "The search of a flat response": {f"{_MODEL}._FAINT": 0},
    "Gains of several runs": {f"{_GRADIENT}._RUNS": (1,)},
    "The bias to replicate": {f"{_GRADIENT}.replicate_tolerance": 0.0},
    "Wariness": {"optim.recommendation.WARINESS": 0.0},
}


def _the_fit(decision: DecisionModel) -> list:
    return [decision.reported.algebra.kriging]


def study(removal: str, name: str, seed: int, data: Path | None) -> dict:
    with ExitStack() as stack:
        # How sure an answer is plays no part here, so that cost is spared.
        stack.enter_context(patch.object(DecisionModel, "members", property(_the_fit)))
        for path, value in REMOVALS[removal].items():
            stack.enter_context(patch(f"botorch_hetgp.{path}", value))
        return real.study("ours", name, seed, data, checked=False) | {"method": removal}


def compared(studies: pd.DataFrame) -> str:
    """Each problem's regrets are summed over the checkpoints, in units of their mean there."""
    regrets = real.as_regrets(studies)
    units = regrets.groupby("problem")[real.COLUMNS].transform("mean")
    regrets["regret"] = (regrets[real.COLUMNS] / units).mean(axis=1)
    by, rows = dict(iter(regrets.groupby("method", sort=False))), []
    whole = by.pop("Nothing").groupby("problem")["regret"]
    for removal, found in by.items():
        own = found.groupby("problem")["regret"]
        ratios, errors = own.mean() / whole.mean(), np.hypot(own.sem(), whole.sem())
        error = np.sqrt((errors**2).sum()) / whole.mean().sum()
        excess = (own.mean() - whole.mean()) / errors
        ratio = f"{own.mean().sum() / whole.mean().sum():.2f} ± {error:.2f}"
        rows.append([removal, ratio, f"{excess.idxmax()}, {ratios[excess.idxmax()]:.1f}"])
    return table(["Removed", "Regret ratio", "Clearest loss, and its ratio"], rows)


def run(options: Options):
    if not (names := real.available(options)):
        return
    tasks = [
        (removal, name, options.first_seed + seed, options.data)
        for removal in list(REMOVALS)[: options.size(len(REMOVALS), 2)]
        for name in names
        for seed in options.seeds(5)
    ]
    yield "ablation", compared(pd.DataFrame(in_workers(study, tasks, jobs=options.jobs)))
