"""The one rule by which results enter a campaign: none is lost, and none counts twice.

A row goes to the run with its id. Without one, it is skipped if a stored run at its setting already
has its results. Else it goes to a run that waits at that setting, or becomes a new run.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_hetgp.alerts import warn
from botorch_hetgp.campaign.sheets.reading import Row
from botorch_hetgp.campaign.store.records import OPEN, Records, Run, Setting, Told
from botorch_hetgp.campaign.study.blocks import new_labels
from botorch_hetgp.campaign.study.matching import BySetting
from botorch_hetgp.campaign.study.outputs import check_results
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.remedies import either, to_call
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.frames import setting_of

# A spreadsheet saves nine or ten digits, so two results are the same within this share.
_SAME_RESULT = 1e-8

# Reading a CSV file can change the last digits of a setting by this share.
_READING_ERROR = 1e-12

# A setting that moved by this share of a range was not merely rounded.
_FAR = 0.1


@dataclass(frozen=True, repr=False)
class Receipt:
    """What `tell` did. It prints as a few lines.

    Attributes:
        stored: The ids of the runs that now have all their results.
        failed: Of those that were stored as failed.
        updated: Of those that had ended before, and got a new value in another column.
        pending: Of those that still wait for a result.
        skipped: The labels of the rows that added nothing.
        discarded: The ids of the runs that an export marks as discarded. They are not fitted.
    """

    stored: tuple[int, ...] = ()
    failed: tuple[int, ...] = ()
    updated: tuple[int, ...] = ()
    pending: tuple[int, ...] = ()
    skipped: tuple[Any, ...] = ()
    discarded: tuple[int, ...] = ()

    def __repr__(self) -> str:
        parts = [
            ("Stored", "run", self.stored),
            ("Stored as failed", "run", self.failed),
            ("Stored as discarded", "run", self.discarded),
            ("Updated", "run", self.updated),
            ("Left pending", "run", self.pending),
            ("Skipped, with nothing new", "row", self.skipped),
        ]
        lines = [
            f"{title} ({len(items)}): {cells.listing(noun, items)}"
            for title, noun, items in parts
            if items
        ]
        return "\n".join(lines) or "Stored nothing: there were no rows."


def _equal(left: Any, right: Any, *, measured: bool) -> bool:
    if isinstance(left, str) or isinstance(right, str):
        return cells.folded(left) == cells.folded(right)
    if not measured and left % 1 == right % 1 == 0:  # Such as the number of a lot.
        return left == right
    return math.isclose(left, right, rel_tol=_SAME_RESULT)


def warn_if_outside(study: Study, settings: Sequence[Setting], labels: Sequence[Any]) -> None:
    """`labels` name the rows."""
    if outside := [(label, x) for label, x in zip(labels, settings) if study.is_outside(x)]:
        rows = cells.listing("row", [label for label, _ in outside])
        (first,) = study.reader.describe(study.as_tensor([outside[0][1]]))
        warn(
            f"The setting is outside the campaign's bounds in {rows}, as in [{first}]. It is "
            f"stored and fitted all the same. If it has a typo or other units, "
            f"{to_call('correct', values={})}."
        )


def sites_of(study: Study, runs: Sequence[Run]) -> BySetting[Setting]:
    """The settings of some runs, each filed once under itself."""
    sites = BySetting[Setting](study.tolerance)
    for x in map(list, dict.fromkeys(tuple(run.x) for run in runs)):
        sites.add(x, x)
    return sites


def as_used(x: Setting, asked: Setting, sites: BySetting[Setting]) -> Setting:
    """A told setting, free of the rounding that would part it from its replicates."""
    if found := sites.at(x):
        return found[0]
    return np.where(np.isclose(x, asked, rtol=_READING_ERROR, atol=0), asked, x).tolist()


def with_own_notes(study: Study, old: Run, new: Run) -> Run:
    """A run that has moved to another candidate gets that one's notes, unless it was given some."""
    columns = study.candidates.notes if study.candidates else ()
    given = {n: new.told[n] for n in columns if n in new.told and new.told[n] != old.told.get(n)}
    if not given and (not columns or study.tolerance.is_same(old.x, new.x)):
        return new
    there = study.notes(new.x)
    fitting = [
        notes for notes in there if all(cells.matches(v, [notes.get(n)]) for n, v in given.items())
    ]
    if there and not fitting:
        warn(
            f"Run {new.id} has {given}, but its setting is that of the candidate {there[0]}. The "
            "setting is what is fitted, so correct it if the run was of another candidate."
        )
    rest = {name: value for name, value in new.told.items() if name not in columns}
    return new._replace(told=(fitting[0] if fitting else {}) | rest | given)


class _Telling:
    """The rows of one call, in turn. If they are `further` runs, none is skipped as known."""

    def __init__(self, study: Study, records: Records, rows: list[Row], further: bool) -> None:
        self._study, self._records, self._further = study, records, further
        runs = records.runs()
        self._sites = sites_of(study, [run for run in runs if run.status == "done"])
        self._known, self._waiting = (BySetting[Run](study.tolerance) for _ in range(2))
        if any(row.run is None for row in rows):
            for run in [] if further else [*runs, *(run for _, run in records.earlier_runs())]:
                self._known.add(run.x, run)
            for run in runs:
                if run.status == "pending" and run.source != "run":
                    self._waiting.add(run.x, run)
        self._claimed = {row.run.id for row in rows if row.run}
        # A tensor has no place for a label, so there the runs of one call share a new block.
        unnamed = study.block is not None and study.reader.space is None
        self._label = {str(study.block): new_labels(study, runs, [[]])[0]} if unnamed else {}
        self.notes: dict[str, list[Any]] = {"repeated": [], "empty": []}

    def _results(self, told: Told) -> Told:
        return {name: value for name, value in told.items() if name in self._study.outputs}

    def differing(self, told: Told, other: Told) -> list[str]:
        """The columns that both have, with other values."""
        outputs = self._study.outputs
        return [
            n
            for n, v in told.items()
            if n in other and not _equal(v, other[n], measured=n in outputs)
        ]

    def identify(self, row: Row) -> Run | None:
        """The run of a row, or None if the row adds nothing."""
        if row.run is not None:
            return self._records.run(row.run.id)
        results = self._results(row.told)
        waiting = [run for run in self._waiting.at(row.x) if run.id not in self._claimed]
        waiting = [run for run in waiting if not self.differing(results, run.told)]
        if not results and row.error is None:
            self.notes["empty"] += [] if waiting or row.status else [row.label]
            return None
        telling = results | {n: v for n, v in row.told.items() if n == self._study.block}
        for run in self._known.at(row.x):
            same = results.keys() <= run.told.keys() and not self.differing(telling, run.told)
            if same and run.id not in self._claimed and row.error in (None, run.error):
                self._claimed.add(run.id)
                self.notes["repeated"].append(row.label)
                return None
        if not waiting:
            return self._records.add(as_used(row.x, row.x, self._sites), "tell", told=self._label)
        run = max(waiting, key=lambda run: len(run.told.keys() & results.keys()))
        self._claimed.add(run.id)
        return run

    def _refuse_if_different(self, run: Run, row: Row) -> None:
        results, concluded = self._results(row.told), run.status not in OPEN
        if names := self.differing(results, run.told):
            fault = f"{names[0]} = {run.told[names[0]]!r}, but the sheet says {results[names[0]]!r}"
            right = {names[0]: results[names[0]]}
        elif run.status == "failed" and not results.keys() <= run.told.keys():
            fault, right = "been stored as failed, but the sheet has a result", results
        elif concluded and results and not self._study.tolerance.is_same(row.x, run.x):
            both = [setting_of(self._study.space.to_frame([x])) for x in (run.x, row.x)]
            old, new = ({n: v for n, v in x.items() if both[0][n] != both[1][n]} for x in both)
            fault, right = f"the setting {old}, but the sheet says {new}", new
            right = {name: value for name, value in right.items() if value is not None}
        elif run.status == "done" and row.error is not None and row.status is None:
            raise ValueError(
                f"Run {run.id} already has a result, but the sheet says that it failed, so nothing "
                f"was stored. If the sheet is right, {to_call('discard', run.id)}."
            )
        else:
            return
        raise ValueError(
            f"Run {run.id} already has {fault}, so nothing was stored. If the sheet is right, "
            f"{to_call('correct', run.id, right)}; otherwise mend the sheet."
        )

    def apply(self, run: Run, row: Row) -> Run:
        """Store what is new in a row."""
        self._refuse_if_different(run, row)
        differing = self.differing(row.told, run.told)
        fresh = {n: v for n, v in row.told.items() if n in differing or n not in run.told}
        new = run._replace(told=run.told | fresh)
        has_news = self._results(fresh) or row.error is not None
        if run.status in OPEN and has_news:
            # An export keeps the status of a run that was accepted without all its outputs.
            complete = new.told.keys() >= set(self._study.outputs) or (
                row.status == "done" and run.source == "tell"
            )
            status = "done" if complete else "pending" if row.error is None else "failed"
            new = new._replace(status=status, error=None if complete else row.error, crashes=0)
            if row.status == "discarded":
                new = new._replace(status=row.status, error=row.error)
        # A row without an id was matched by its setting, so that has only been rounded.
        moved = not self._study.tolerance.is_same(row.x, run.x)
        if run.status in OPEN and (
            moved or (has_news and run.source != "tell" and not self._further)
        ):
            new = new._replace(x=as_used(row.x, run.x, self._sites))
        new = with_own_notes(self._study, run, new)
        if new.status == "done" and not self._sites.at(new.x):
            self._sites.add(new.x, new.x)
        self._records.update(run, new)
        return new


def _repeated_ids(telling: _Telling, study: Study, rows: list[Row]) -> list[int]:
    """Refuse rows that say different things of one run. Those that say the same are returned."""
    first, repeated = dict[int, Row](), []
    for row in rows:
        if row.run is None or (other := first.setdefault(row.run.id, row)) is row:
            continue
        if telling.differing(row.told, other.told) or not study.tolerance.is_same(row.x, other.x):
            raise ValueError(
                f"The sheet has the id {row.run.id} in "
                f"{cells.listing('row', [other.label, row.label])}, which differ, so nothing was "
                "stored. If one is a further run, leave its id empty."
            )
        if row.told.keys() & other.told.keys() & set(study.outputs):
            repeated.append(row.run.id)
        first[row.run.id] = row._replace(told=other.told | row.told)
    return list(dict.fromkeys(repeated))


_NOTES = {
    "moved": "The sheet's settings are far from those asked for in {runs}. They are stored as "
    "told; check that the ids are this campaign's, and in step.",
    "unfinished": "The sheet lacks one of {outputs} in {rows}. Such a run is stored as pending "
    "until you tell the rest. The outputs that it has are fitted already. If there is no rest, "
    "{accept}.",
    "repeated": "Stored runs already say what the sheet says, without an id, in {rows}, so that is "
    "skipped. If it is a further run, {further}. To change a note, give the run's id.",
    "empty": "The sheet has neither an id nor an output in {rows}, so that is skipped. To record a "
    "failure, give its reason under 'error'.",
    "copied": "The sheet has several equal rows for {runs}, which count once. If they are further "
    "runs, leave their ids empty.",
}


def tell_rows(study: Study, records: Records, rows: list[Row], *, further: bool) -> Receipt:
    """Store them all, or raise."""
    fitted = [row for row in rows if row.status != "discarded"]
    warn_if_outside(study, [row.x for row in fitted], [row.label for row in fitted])
    telling = _Telling(study, records, rows, further)
    notes = telling.notes | {
        "copied": _repeated_ids(telling, study, rows),
        "moved": [],
        "unfinished": [],
    }
    outcomes, changed, skipped = dict[int, str](), [], []
    for row in rows:
        run = telling.identify(row)
        new = run and telling.apply(run, row)
        if run is None or new is None or (new == run and new.status != "pending"):
            skipped.append(row.label)
            continue
        changed.append(new)
        outcomes[new.id] = new.status if run.status in OPEN else outcomes.get(new.id, "updated")
        if new.x != run.x and study.tolerance.gap(new.x, run.x) > _FAR:
            notes["moved"].append(run.id)
        if new != run and (new.source, new.status) == ("tell", "pending"):
            notes["unfinished"].append(row.label)
    check_results(study, changed)
    if len(notes["moved"]) <= max(1, len(rows) / 2):
        notes["moved"] = []
    for kind, items in notes.items():
        if items:
            listed = {f"{noun}s": cells.listing(noun, items) for noun in ("run", "row")}
            listed["accept"] = to_call("accept")
            listed["further"] = either("pass it as tell(X, Y)", "tell it with --further")
            warn(_NOTES[kind].format(outputs=list(study.outputs), **listed))

    def ids(*kinds: str) -> tuple[int, ...]:
        return tuple(k for k, outcome in outcomes.items() if outcome in kinds)

    return Receipt(
        stored=ids("done"),
        failed=ids("failed"),
        updated=ids("updated", "cancelled"),
        pending=ids("pending"),
        skipped=tuple(skipped),
        discarded=ids("discarded"),
    )
