"""The block, the seed and the candidate of each of a campaign's runs."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from botorch_hetgp.blocks import fresh_label
from botorch_hetgp.campaign.store.records import Records, Run, Setting, Told
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.cells import Level

#: The name of the column of seeds, and the `block` under which runs share them.
SEED = "seed"

#: Under `run`, at least this many runs are chosen together and share a seed: a usual batch.
SEED_GROUP = 8


def _seed(study: Study, *entropy: int) -> int:
    return int(np.random.SeedSequence([study.options.seed, *entropy]).generate_state(1)[0])


def seed_of(study: Study, run: Run) -> int:
    """The number from which a run that the campaign issued draws its randomness."""
    shared = study.block == SEED and isinstance(run.told.get(SEED), int | float)
    return int(run.told[SEED]) if shared else _seed(study, run.id)


def new_labels(study: Study, runs: Sequence[Run], X: Sequence[Setting]) -> list[Level]:
    """For the settings of one sheet. A repeat under one seed would only repeat its result."""
    if study.block != SEED:
        used = [run.told[study.block] for run in runs if study.block in run.told]
        return [fresh_label(used)] * len(X)
    last, seen, labels = max((run.id for run in runs), default=0), Counter[tuple[float, ...]](), []
    for x in map(tuple, X):
        seen[x] += 1
        labels.append(_seed(study, last, seen[x]))
    return list(labels)


def _candidates_in_turn(study: Study, records: Records, X: list[Setting]) -> list[Told]:
    """The notes for each setting. Candidates that share one take turns, the least run first."""
    found = [study.notes(x) or [{}] for x in X]
    if all(len(twins) == 1 for twins in found):
        return [notes for (notes,) in found]
    issued = [(run.x, run.told) for run in records.runs() if run.status != "cancelled"]
    for x, twins in zip(X, found):
        uses = [
            sum(at == x and notes.items() <= told.items() for at, told in issued) for notes in twins
        ]
        issued.append((x, twins[uses.index(min(uses))]))
    return [notes for _, notes in issued[-len(X) :]]


def add_runs(
    study: Study, records: Records, X: list[Setting], source: str, label: Level | None = None
) -> list[Run]:
    """Record pending runs, in the block `label` or else in a new one."""
    told = _candidates_in_turn(study, records, X)
    if study.block is not None:
        labels = new_labels(study, records.runs(), X) if label is None else [label] * len(X)
        told = [notes | {study.block: own} for notes, own in zip(told, labels)]
    return [records.add(x, source, told=notes) for x, notes in zip(X, told)]


def labels_of(study: Study, runs: Sequence[Run]) -> list[Level] | None:
    """The block of each of some runs that have results, if the campaign has blocks."""
    if study.block is None:
        return None
    if missing := [run.id for run in runs if study.block not in run.told]:
        raise ValueError(
            f"There is no {study.block!r} for {cells.listing('run', missing)}, but the campaign "
            "takes that column for its blocks. Fill it in. If a run shared its effect with no "
            "other, give it a label of its own."
        )
    return [run.told[study.block] for run in runs]
