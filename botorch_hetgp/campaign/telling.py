"""The rules by which results enter a campaign: none is lost, and none counts twice."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from botorch_hetgp import cells
from botorch_hetgp.campaign.blocking import new_labels
from botorch_hetgp.campaign.outputs import check_results
from botorch_hetgp.campaign.records import OPEN, Outcome, Records, Run, Setting, Told
from botorch_hetgp.campaign.sheets import Report
from botorch_hetgp.campaign.study import Study

# A spreadsheet saves nine or ten digits, so two results are the same within this share.
_SAME_RESULT = 1e-8

# Reading a CSV file can change the last digits of a setting by this share.
_READING_ERROR = 1e-12

# A setting that moved by this share of a range was not merely rounded.
_FAR = 0.1


def _equal(left: Any, right: Any) -> bool:
    if isinstance(left, str) or isinstance(right, str):
        return cells.folded(left) == cells.folded(right)
    return math.isclose(left, right, rel_tol=_SAME_RESULT)


def _differing(told: Told, run: Run) -> list[str]:
    return [name for name, v in told.items() if name in run.told and not _equal(v, run.told[name])]


def warn_if_outside(study: Study, settings: Sequence[Setting], labels: Sequence[Any]) -> None:
    """`labels` name the rows."""
    if outside := [label for label, x in zip(labels, settings) if study.is_outside(x)]:
        warnings.warn(
            f"X is outside the campaign's bounds in {cells.listing('row', outside)}. It is stored "
            "and fitted all the same; check its units.",
            stacklevel=4,
        )


def tell_outcomes(
    study: Study, records: Records, settings: list[Setting], outcomes: list[Outcome]
) -> None:
    """Each is a further result: of a run that was asked for at its setting, or of a new one."""
    warn_if_outside(study, settings, range(len(settings)))
    asked = [run for run in records.runs("pending") if run.source == "ask"]
    # A tensor has no place for a label, so there the runs of one call share a new block.
    unnamed = study.block and study.reader.space is None
    told = (
        {study.block: new_labels(study, records.runs(), settings)[0]}
        if study.block and unnamed and settings
        else {}
    )
    for x, outcome in zip(settings, outcomes):
        found = study.same(x, [run.x for run in asked])
        run = asked.pop(found[0]) if len(found) else records.add(x, "tell", told=told)
        records.finish(run.id, outcome)
    check_results(study, records.runs("done")[-len(outcomes) :])


def as_used(study: Study, x: Setting, asked: Setting, sites: list[Setting]) -> Setting:
    """A told setting, free of the rounding that would part it from its replicates."""
    if len(found := study.same(x, sites)):
        return sites[found[0]]
    return np.where(np.isclose(x, asked, rtol=_READING_ERROR, atol=0), asked, x).tolist()


class _Telling:
    """The rows of one sheet, in turn."""

    def __init__(self, study: Study, records: Records, reports: list[Report]) -> None:
        self._study, self._records = study, records
        self._versions = records.runs() + [run for _, run in records.earlier_runs()]
        self._settings = np.array([run.x for run in self._versions])
        self._sites = [run.x for run in records.runs("done")]
        self._claimed = {report.run.id for report in reports if report.run}
        self.repeated: list[Any] = []
        self.empty: list[Any] = []

    def _results(self, told: Told) -> Told:
        return {name: value for name, value in told.items() if name in self._study.outputs}

    def identify(self, report: Report) -> Run | None:
        """The run of a row without an id, or None if the row adds nothing."""
        near = (self._versions[k] for k in self._study.same(report.x, self._settings))
        fitting = [r for r in near if r.id not in self._claimed and not _differing(report.told, r)]
        results = self._results(report.told)
        waiting = [r for r in fitting if r.source != "run" and r == self._records.run(r.id)]
        waiting = [r for r in waiting if r.status == "pending"]
        if not results and report.error is None:
            self.empty += [] if waiting else [report.label]
            return None
        for run in fitting:
            if results.keys() <= run.told.keys() and report.error in (None, run.error):
                self._claimed.add(run.id)
                self.repeated.append(report.label)
                return None
        if not waiting:
            return self._records.add(report.x, "tell")
        run = max(waiting, key=lambda run: len(run.told.keys() & results.keys()))
        self._claimed.add(run.id)
        return run

    def _refuse_if_different(self, run: Run, report: Report) -> None:
        results, concluded = self._results(report.told), run.status not in OPEN
        if names := _differing(results, run):
            fault = f"{names[0]} = {run.told[names[0]]!r}, but the sheet says {results[names[0]]!r}"
            remedy = f"{{{names[0]!r}: {results[names[0]]!r}}}"
        elif run.status == "failed" and not results.keys() <= run.told.keys():
            fault, remedy = "been stored as failed, but the sheet has a result", repr(results)
        elif concluded and results and not len(self._study.same(report.x, run.x)):
            both = self._study.space.to_frame([run.x, report.x]).to_dict("records")
            old, new = ({n: v for n, v in x.items() if both[0][n] != both[1][n]} for x in both)
            fault, remedy = f"the setting {old}, but the sheet says {new}", repr(new)
        elif run.status == "done" and report.error is not None:
            raise ValueError(
                f"Run {run.id} already has a result, but the sheet says that it failed, so nothing "
                f"was stored. If the sheet is right, call discard({run.id})."
            )
        else:
            return
        raise ValueError(
            f"Run {run.id} already has {fault}, so nothing was stored. If the sheet is right, call "
            f"correct({run.id}, {remedy}); otherwise mend the sheet."
        )

    def apply(self, run: Run, report: Report) -> Run:
        """Store what is new in a row."""
        self._refuse_if_different(run, report)
        differing = _differing(report.told, run)
        fresh = {n: v for n, v in report.told.items() if n in differing or n not in run.told}
        new = run._replace(told=run.told | fresh)
        if run.status in OPEN and (self._results(fresh) or report.error is not None):
            complete = new.told.keys() >= set(self._study.outputs)
            status = "done" if complete else "pending" if report.error is None else "failed"
            new = new._replace(status=status, error=None if complete else report.error, crashes=0)
            if run.source != "tell":
                new = new._replace(x=as_used(self._study, report.x, run.x, self._sites))
                self._sites += [new.x] * complete
        self._records.update(run, new)
        return new


def tell_sheet(study: Study, records: Records, reports: list[Report]) -> None:
    """Rows with an id go to that run. Those without one are matched by what they say."""
    warn_if_outside(study, [each.x for each in reports], [each.label for each in reports])
    telling, changed, moved, unfinished = _Telling(study, records, reports), [], [], []
    for report in reports:
        run = records.run(report.run.id) if report.run else telling.identify(report)
        if run is not None and (new := telling.apply(run, report)) != run:
            changed.append(new)
            moved += [run.id] * bool(study.gaps(new.x, run.x)[0] > _FAR)
            unfinished += [report.label] * (new.source == "tell" and new.status == "pending")
    check_results(study, changed)
    notes = []
    if len(moved) > max(1, len(reports) / 2):
        notes.append(
            f"The sheet's settings are far from those asked for in {cells.listing('run', moved)}. "
            "They are stored as told; check that the ids are this campaign's, and in step."
        )
    if unfinished:
        notes.append(
            f"The sheet lacks one of {list(study.outputs)} in {cells.listing('row', unfinished)}. "
            "Such a run is stored as pending, and is not fitted until you tell the rest."
        )
    if telling.repeated:
        notes.append(
            f"Stored runs already say what the sheet says, without an id, in "
            f"{cells.listing('row', telling.repeated)}, so that is skipped. If it is a further "
            "run, pass it as tell(X, Y)."
        )
    if telling.empty:
        notes.append(
            f"The sheet has neither an id nor an output in {cells.listing('row', telling.empty)}, "
            "so that is skipped. To record a failure, give its reason under 'error'."
        )
    for note in notes:
        warnings.warn(note, stacklevel=3)
