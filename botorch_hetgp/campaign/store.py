"""A campaign's SQLite file. `docs/formats.md` describes the schema."""

import json
import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

APPLICATION_ID = int.from_bytes(b"HGPc")
VERSION = 1

# Waiting long for another writer is better than losing a result.
_WAIT_SECONDS = 600

_SCHEMA = [
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        x TEXT NOT NULL,
        status TEXT NOT NULL CHECK (status IN ('planned', 'pending', 'done', 'failed')),
        source TEXT CHECK (source IN ('ask', 'run', 'tell')),
        y REAL,
        error TEXT,
        arrival INTEGER UNIQUE
    )""",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
]

Setting = list[float]


class Row(NamedTuple):
    """A line of the table `runs`."""

    id: int
    x: Setting
    status: str
    source: str | None
    y: float | None
    error: str | None


class Outcome(NamedTuple):
    """A response, or else the reason why there is none."""

    y: float | None
    error: str | None = None


class Table:
    """The runs, within one transaction."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._execute = connection.execute

    def rows(self, *statuses: str) -> list[Row]:
        """The runs with these statuses, in order of arrival and then of creation."""
        marks = ", ".join("?" * len(statuses))
        query = f"SELECT id, x, status, source, y, error FROM runs WHERE status IN ({marks})"
        found = self._execute(f"{query} ORDER BY arrival, id", statuses)
        return [Row(number, json.loads(x), *rest) for number, x, *rest in found]

    def count(self, status: str) -> int:
        """How many runs have this status."""
        return self._execute("SELECT count(*) FROM runs WHERE status = ?", [status]).fetchone()[0]

    def add(self, x: Setting, source: str | None) -> Row:
        """A pending run, or without a source a planned one."""
        status = "pending" if source else "planned"
        cursor = self._execute(
            "INSERT INTO runs (x, status, source) VALUES (?, ?, ?)", [json.dumps(x), status, source]
        )
        return Row(cursor.lastrowid or 0, x, status, source, None, None)

    def remove(self, row: Row) -> None:
        """Forget a run that has no result."""
        self._execute("DELETE FROM runs WHERE id = ? AND arrival IS NULL", [row.id])

    def finish(self, row: Row, outcome: Outcome) -> None:
        """Store a pending run's outcome. A second outcome for the same run is dropped."""
        self._execute(
            "UPDATE runs SET status = ?, y = ?, error = ?, "
            "arrival = (SELECT coalesce(max(arrival), 0) + 1 FROM runs) "
            "WHERE id = ? AND status = 'pending'",
            ["failed" if outcome.y is None else "done", *outcome, row.id],
        )


class Store:
    """The file. Each transaction has its own connection, so threads and processes may share it.

    Args:
        path: The file.
        create: Gives the options and the planned runs, if the file is missing or empty.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        create: Callable[[], tuple[dict[str, Any], Sequence[Setting]]],
    ) -> None:
        self.path = Path(path).resolve()
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise FileNotFoundError(
                f"{path} is not a file in an existing folder. Pass the path of one."
            )
        try:
            if not self.path.exists() or self._is_blank():
                self._create(*create())
            self.options = self._read_options()
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode not in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
                raise
            raise ValueError(
                f"{self.path} is not a campaign file, or is damaged ({error}). Pass another path."
            ) from error

    @contextmanager
    def _connect(self, *, write: bool, mode: str = "rw") -> Iterator[sqlite3.Connection]:
        uri = f"{self.path.as_uri()}?mode={mode}"
        with closing(
            sqlite3.connect(uri, timeout=_WAIT_SECONDS, isolation_level=None, uri=True)
        ) as connection:
            connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            yield connection
            connection.execute("COMMIT")

    def _is_blank(self) -> bool:
        """A crash during creation leaves a file of no bytes, once SQLite has rolled it back."""
        with self._connect(write=False) as connection:
            connection.execute("SELECT count(*) FROM sqlite_master")
            return self.path.stat().st_size == 0

    def _create(self, options: dict[str, Any], planned: Sequence[Setting]) -> None:
        with self._connect(write=True, mode="rwc") as connection:
            if connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                return  # Another process was first.
            for statement in _SCHEMA:
                connection.execute(statement)
            connection.executemany(
                "INSERT INTO settings VALUES (?, ?)",
                [(k, json.dumps(v)) for k, v in options.items()],
            )
            for x in planned:
                Table(connection).add(x, None)

    def _read_options(self) -> dict[str, Any]:
        with self._connect(write=False) as connection:
            if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise ValueError(f"{self.path} is not a campaign file. Pass another path.")
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > VERSION:
                raise ValueError(
                    f"{self.path} has schema version {version}, which is newer than this release "
                    f"reads ({VERSION}). Upgrade botorch-hetgp."
                )
            return {
                name: json.loads(value)
                for name, value in connection.execute("SELECT * FROM settings")
            }

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[Table]:
        """All of a block's changes are stored, or none."""
        with self._connect(write=write) as connection:
            yield Table(connection)

    @contextmanager
    def driving(self) -> Iterator[None]:
        """Be the only driver.

        The lock is SQLite's own, on an empty file beside the campaign. The system releases it
        when the process dies, and forked workers do not inherit it.
        """
        path = self.path.with_name(f"{self.path.name}.lock")
        with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as lock:
            try:
                inode = path.stat().st_ino
                lock.execute("PRAGMA journal_mode = MEMORY")
                lock.execute("BEGIN EXCLUSIVE")
                if path.stat().st_ino != inode:
                    raise FileNotFoundError(path)
            except (sqlite3.OperationalError, FileNotFoundError) as error:
                raise RuntimeError(
                    f"Another driver is running {self.path}. Wait for it or stop it; meanwhile "
                    "data(), model() and tell() are safe."
                ) from error
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()
