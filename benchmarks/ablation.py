"""Each heuristic of the search and of the answer, removed in turn on the real problems."""

from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch

from benchmarks import real
from benchmarks.harness import Options, in_workers, table
from benchmarks.real_methods import Ours
from botorch_hetgp.acquisition.decision_model import DecisionModel, fit_for_optimum
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.acquisition.scalar_utility import ScalarUtility
from botorch_hetgp.fitting.components.product import WEAK
from botorch_hetgp.models.ensemble import _Posterior
from botorch_hetgp.optim.recommendation import assess
from botorch_hetgp.space.region import Region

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


def _about_the_fit(posterior: _Posterior, level=_Posterior._level):
    return replace(variable := level(posterior), centre=variable.start)


# Likewise, for the heuristics of how sure an answer is.
OF_THE_ENSEMBLE: dict[str, dict[str, object]] = {
    "Nothing": {},
    "The ensemble": {f"{_MODEL}.DecisionModel.members": property(_the_fit)},
    "Its tempering": {"models.ensemble.POWER": 1.0},
    "Its own centre for the noise": {"models.ensemble._Posterior._level": _about_the_fit},
}


@contextmanager
def patched(values: dict[str, object]):
    with ExitStack() as stack:
        for path, value in values.items():
            stack.enter_context(patch(f"botorch_hetgp.{path}", value))
        yield


def _sureness(ours: Ours, runs: int, seed: int) -> dict:
    """What each ensemble says of the same answer."""
    model, said = ours.campaign.model(), {}
    utility, region = ScalarUtility(ObjectiveSpec(model), None), Region(model.space, model.reader)
    decision = fit_for_optimum(model, utility, region)
    for removal, values in OF_THE_ENSEMBLE.items():
        with patched(values):
            best = assess(replace(decision), utility, region, ours.best.X)
        said[f"{removal} {runs}"] = best.low, best.high, best.regret
    return said


def study(removal: str, name: str, seed: int, data: Path | None) -> dict:
    if removal == "Nothing":
        return real.study("ours", name, seed, data, _sureness) | {"method": removal}
    # How sure an answer is plays no part here, so that cost is spared.
    with patched(REMOVALS[removal] | OF_THE_ENSEMBLE["The ensemble"]):
        return real.study("ours", name, seed, data, None) | {"method": removal}


def sureness(studies: pd.DataFrame) -> str:
    """Over the answers at all checkpoints of the studies from which nothing was removed."""
    own, regrets = (each[each.method == "Nothing"] for each in (studies, real.as_regrets(studies)))
    usual, rows = regrets.groupby("problem")[real.COLUMNS].transform("mean"), []
    truth, regret, usual = (each[real.COLUMNS].to_numpy() for each in (own, regrets, usual))
    for removal in OF_THE_ENSEMBLE:
        said = own[[f"{removal} {runs}" for runs in real.COLUMNS]].to_numpy().tolist()
        low, high, bound = np.moveaxis(said, -1, 0)
        inside = (low <= truth) & (truth <= high)
        figures = inside.mean(), (regret <= bound).mean(), np.median(bound / usual)
        rows.append([removal, *(f"{value:.2f}" for value in figures)])
    return table(["Removed", "Truth inside", "Regret below bound", "Bound ratio"], rows)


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
    studies = pd.DataFrame(in_workers(study, tasks, jobs=options.jobs))
    yield "ablation", compared(studies)
    yield "ablated_ensemble", sureness(studies)
