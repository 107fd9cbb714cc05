"""What a campaign's file holds, as seen within one transaction."""

import json
import math
import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from botorch_hetgp.campaign.store.schema import write_options
from botorch_hetgp.remedies import either
from botorch_hetgp.tables.lists import as_array, entry_names

Setting = list[float]

#: A run's outputs and any further columns, by name, as plain values.
Told = dict[str, Any]

STATUSES = ("pending", "done", "failed", "cancelled", "discarded")

#: A run with one of these statuses has no outcome yet.
OPEN = ("pending", "cancelled")


class Run(NamedTuple):
    """A line of the table `runs`. `marks` are the campaign's own notes on it."""

    id: int
    x: Setting
    status: str
    source: str
    told: Told
    error: str | None
    issued: str | None
    finished: str | None
    crashes: int
    marks: Mapping[str, Any] = MappingProxyType({})


def having(runs: Iterable[Run], *statuses: str) -> list[Run]:
    """Those with one of these statuses."""
    return [run for run in runs if run.status in statuses]


def count_sites(runs: Iterable[Run]) -> int:
    """The number of their distinct settings."""
    return len({tuple(run.x) for run in runs})


class Outcome(NamedTuple):
    """What a run gave, and the reason if it failed."""

    told: Told
    error: str | None = None


class Candidates(NamedTuple):
    """The `k x d` settings that exist, and k values for each further column of the user's table."""

    settings: np.ndarray
    notes: dict[str, list[Any]]


def storable(text: str) -> str:
    """`text` without what UTF-8 cannot hold, such as the undecodable bytes of a file's name."""
    return text.encode(errors="backslashreplace").decode()


def plain_cell(cell: Any) -> Any:
    """A value as JSON can hold it: a finite number, a truth value, or else text."""
    if getattr(cell, "shape", None) is not None and math.prod(cell.shape) == 1:
        cell = cell.item()
    if isinstance(cell, int) or (isinstance(cell, float) and math.isfinite(cell)):
        return cell
    return storable(str(cell.tolist() if hasattr(cell, "tolist") else cell))


def _as_number(value: Any) -> float:
    return math.nan if value is None or value is np.ma.masked else float(plain_cell(value))


def _by_name(returned: Any, wanted: list[str], lists: Mapping[str, int]) -> dict[str, Any] | None:
    """What a simulator has returned, or None if it is one number or list without a name."""
    is_row = isinstance(returned, pd.Series) and (len(returned) > 1 or len(wanted) > 1)
    if isinstance(returned, Mapping) or (
        is_row and (not lists or returned.index.inferred_type == "string")
    ):
        return {str(name): value for name, value in returned.items()}
    return None


def as_outcome(
    returned: Any, outputs: Sequence[str], lists: Mapping[str, int] | None = None
) -> Outcome:
    """An output that is missing, NaN or infinite is a failure, and so is a list of another length.

    `lists` has the lengths of those whose entries are among the `outputs`.
    """
    lists = lists or {}
    owners = {entry: name for name, size in lists.items() for entry in entry_names(name, size)}
    wanted = [*dict.fromkeys(owners.get(name, name) for name in outputs)]
    named = _by_name(returned, wanted, lists)
    given = {wanted[0]: returned} if named is None else dict(named)
    for name in lists.keys() & given.keys():
        if (entries := np.atleast_1d(as_array(given.pop(name)).squeeze())).shape != (lists[name],):
            has = (
                f"the length {len(entries)}" if entries.ndim == 1 else f"the shape {entries.shape}"
            )
            fault = f"The output {name!r} has {has}, but {lists[name]} entries were observed."
            return Outcome({}, fault)
        given |= zip(entry_names(name, lists[name]), entries)
    told = {name: plain_cell(v) for name, v in given.items() if name not in outputs}
    error = None
    for name in outputs:
        if name not in given:
            error = (
                f"The simulator returned {'one number' if named is None else list(named)}, but the "
                f"campaign needs {owners.get(name, name)!r}. Return a dictionary with the "
                f"keys {wanted}."
            )
        elif math.isfinite(value := _as_number(given[name])):
            told[name] = value
        else:
            error = f"The {'response' if len(outputs) == 1 else f'output {name!r}'} was {value}."
    return Outcome(told, error)


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


class Records:
    """The options, the runs and what they once were."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection, self._execute = connection, connection.execute

    def options(self) -> dict[str, Any]:
        """As they stand."""
        return {name: json.loads(value) for name, value in self._execute("SELECT * FROM settings")}

    def change_options(self, options: dict[str, Any]) -> None:
        """Store `options`, and keep the values that they replace."""
        old = {name: value for name, value in self.options().items() if options[name] != value}
        if old:
            self._remember(None, old)
            write_options(self._connection, options)
            self._execute("DROP TABLE IF EXISTS fits")

    def earlier_options(self) -> list[dict[str, Any]]:
        """For each change, the values that it replaced."""
        found = self._execute("SELECT old FROM history WHERE run IS NULL")
        return [json.loads(old) for (old,) in found]

    def candidates(self, digest: str | None) -> Candidates | None:
        """The table with this digest, if any."""
        query = "SELECT inputs, settings, notes FROM candidates WHERE digest = ?"
        if (found := self._execute(query, [digest]).fetchone()) is None:
            return None
        return Candidates(
            np.frombuffer(found[1], "<f8").reshape(-1, found[0]).copy(), json.loads(found[2])
        )

    def store_candidates(self, digest: str, candidates: Candidates) -> None:
        """Add or replace one table."""
        X, notes = candidates
        values = [digest, X.shape[1], X.astype("<f8").tobytes(), json.dumps(notes)]
        self._execute("INSERT OR REPLACE INTO candidates VALUES (?, ?, ?, ?)", values)

    def fits(self) -> list[tuple[str, bytes]]:
        """Any that were stored since the options last changed: their outputs, and a saved model."""
        is_there = self._execute("SELECT 1 FROM sqlite_master WHERE name = 'fits'").fetchone()
        return self._execute("SELECT * FROM fits").fetchall() if is_there else []

    def store_fit(self, outputs: str, model: bytes) -> None:
        """Add or replace one."""
        self._execute("CREATE TABLE IF NOT EXISTS fits (outputs TEXT PRIMARY KEY, model BLOB)")
        self._execute("INSERT OR REPLACE INTO fits VALUES (?, ?)", [outputs, model])

    def add_inputs(self, values: list[float]) -> None:
        """Append these to every stored setting of a run, past or planned."""
        for table, column in [("runs", "x"), ("planned", "x"), ("history", "old")]:
            for key, text in self._execute(f"SELECT id, {column} FROM {table}").fetchall():
                stored = json.loads(text)
                (stored.get("x", []) if table == "history" else stored).extend(values)
                self._execute(
                    f"UPDATE {table} SET {column} = ? WHERE id = ?", [json.dumps(stored), key]
                )

    def last_issued(self) -> int | None:
        """The id of the latest run that the campaign has handed out."""
        return self._execute("SELECT max(id) FROM runs WHERE source != 'tell'").fetchone()[0]

    def planned(self) -> dict[int, Setting]:
        """What is left of the initial design, in order."""
        return {key: json.loads(x) for key, x in self._execute("SELECT * FROM planned ORDER BY id")}

    def unplan(self, key: int) -> None:
        """Take a setting off that list."""
        self._execute("DELETE FROM planned WHERE id = ?", [key])

    def _select(self, condition: str, values: Any) -> list[Run]:
        query = f"SELECT {', '.join(Run._fields)} FROM runs WHERE {condition} ORDER BY arrival, id"
        return [
            Run(number, json.loads(x), status, source, json.loads(told), *rest)._replace(
                marks=json.loads(marks)
            )
            for number, x, status, source, told, *rest, marks in self._execute(query, values)
        ]

    def runs(self, *statuses: str) -> list[Run]:
        """Those with these statuses, or all, in order of arrival and then of creation."""
        statuses = statuses or STATUSES
        return self._select(f"status IN ({', '.join('?' * len(statuses))})", statuses)

    def run(self, number: int) -> Run:
        """The run with this id."""
        if not (found := self._select("id = ?", [min(number, 2**62)])):
            raise ValueError(
                f"The campaign has no run {number}. Take the id from the run column of "
                f"{either('ask() or to_frame()', 'a sheet or an export')}, and leave it empty "
                "for a run that was not asked for."
            )
        return found[0]

    def count(self, status: str) -> int:
        """How many runs have this status."""
        return self._execute("SELECT count(*) FROM runs WHERE status = ?", [status]).fetchone()[0]

    def add(self, x: Setting, source: str, *, told: Told | None = None) -> Run:
        """A new pending run."""
        issued = None if source == "tell" else _now()
        cursor = self._execute(
            "INSERT INTO runs (x, status, source, issued, told) VALUES (?, 'pending', ?, ?, ?)",
            [json.dumps(x), source, issued, json.dumps(told or {})],
        )
        return Run(cursor.lastrowid or 0, x, "pending", source, told or {}, None, issued, None, 0)

    def mark(self, run: Run, **marks: Any) -> Run:
        """Add to a run's marks."""
        marks = {**self.run(run.id).marks, **marks}
        self._execute("UPDATE runs SET marks = ? WHERE id = ?", [json.dumps(marks), run.id])
        return run._replace(marks=marks)

    def _remember(self, number: int | None, old: dict[str, Any]) -> None:
        values = [_now(), number, json.dumps(old)]
        self._execute("INSERT INTO history (time, run, old) VALUES (?, ?, ?)", values)

    def update(self, old: Run, new: Run) -> None:
        """Store a run anew. If that overwrites anything, the old version is kept."""
        if new == old:
            return
        concluded = old.status not in OPEN and (new.status, new.error) != (old.status, old.error)
        if concluded or new.x != old.x or new.told | old.told != new.told:
            self._remember(old.id, old._asdict() | {"marks": dict(old.marks)})
        self._execute(
            "UPDATE runs SET x = ?, status = ?, told = ?, error = ?, crashes = ? WHERE id = ?",
            [json.dumps(new.x), new.status, json.dumps(new.told), new.error, new.crashes, old.id],
        )
        if old.status in OPEN and new.status not in OPEN:
            self._execute(
                "UPDATE runs SET finished = ?, "
                "arrival = (SELECT coalesce(max(arrival), 0) + 1 FROM runs) WHERE id = ?",
                [_now(), old.id],
            )

    def earlier_runs(self) -> list[tuple[str, Run]]:
        """The versions of runs that were overwritten, each with the time at which it was."""
        found = self._execute("SELECT time, old FROM history WHERE run IS NOT NULL ORDER BY id")
        return [(time, Run(**json.loads(old))) for time, old in found]

    def finish(self, number: int, outcome: Outcome) -> None:
        """Store a run's outcome. A second outcome for the same run is dropped."""
        run, status = self.run(number), "done" if outcome.error is None else "failed"
        # A run that was given up for the crashes of its replicate may yet succeed.
        if run.status in OPEN or (run.status == "failed" and run.crashes and status == "done"):
            told = run.told | outcome.told
            self.update(run, run._replace(status=status, told=told, error=outcome.error, crashes=0))
