"""The runs that a study must have made before a model's word on what is left can be trusted."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from botorch_hetgp.acquisition.decision_model import HANDFUL
from botorch_hetgp.campaign.store.records import Run, having
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.space.inputs import Choice

#: A search that has not found a peak yet can look finished. This is the usual size of a design.
RUNS_PER_INPUT = 10

# Among a handful of policies, each one's own runs are all that tells of it. Two can agree by luck,
# so each needs this many to show its scatter.
_RUNS_PER_POLICY = 3


class Shortfall(NamedTuple):
    """A `level` of the input in this `column` that has fewer `runs` than it `needs`."""

    column: int
    level: float
    runs: int
    needs: int


def is_selection(study: Study) -> bool:
    """Whether the study chooses among a handful of policies, which are the levels of one input."""
    varies = (study.searched.bounds[0] < study.searched.bounds[1]).tolist()
    kinds = [type(each) for each, free in zip(study.space.inputs.values(), varies) if free]
    return kinds == [Choice] and study.searched.size <= HANDFUL


def shortfalls(study: Study, settings: list[list[float]]) -> list[Shortfall]:
    """The levels that runs at these `settings` leave short, with the least tried first."""
    needs, found = _RUNS_PER_POLICY if is_selection(study) else 1, []
    X = study.as_tensor(settings)
    for column, levels in study.levels.items():
        counts = Counter(X[study.region.conditions.applies(X)[:, column], column].tolist())
        found += [Shortfall(column, each, counts[each], needs) for each in levels]
    return sorted((each for each in found if each.runs < needs), key=lambda each: each.runs)


def missing_evidence(study: Study, runs: list[Run]) -> str:
    """Why the study may not stop yet, however little seems left. It is empty if it may."""
    if short := shortfalls(study, [run.x for run in having(runs, "done", "failed")]):
        column, level, count, needs = short[0]
        name = study.space.names[column]
        (value,) = study.space.inputs[name].write(np.array([level]))
        said = f"has had {count} of the {needs} runs that show its scatter"
        return f"{name} = {value} {said if count else 'has never been tried'}"
    inputs = int((study.searched.bounds[0] < study.searched.bounds[1]).sum())
    least = min(RUNS_PER_INPUT * inputs, _RUNS_PER_POLICY * study.searched.size)
    if len(having(runs, "done")) < least:
        return f"with fewer than {least:g} runs, a peak is easily missed"
    return ""
