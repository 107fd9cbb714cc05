"""A campaign's SQLite file: its creation and its transactions."""

import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from botorch_hetgp.campaign import schema
from botorch_hetgp.campaign.lock import sole_driver
from botorch_hetgp.campaign.records import Records, Setting

# Waiting long for another writer is better than losing a result.
_WAIT_SECONDS = 600


class Store:
    """The file. Each transaction has its own connection, so threads and processes may share it.

    Args:
        path: The file.
        create: Gives the options and the planned runs, if the file is missing or empty.
        check: May refuse the file, before an old one is upgraded.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        create: Callable[[], tuple[dict[str, Any], list[Setting]]],
        check: Callable[[Records], None],
    ) -> None:
        self.path = Path(path).resolve()
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise FileNotFoundError(
                f"{path} is not a file in an existing folder. Pass the path of one."
            )
        try:
            if not self.path.exists() or self._is_blank():
                self._create(*create())
            with self.transaction() as records:
                check(records)
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode not in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
                raise
            raise ValueError(
                f"{self.path} is not a campaign file, or is damaged ({error}). Pass another path."
            ) from error
        # A file that is read-only, or that an older release is driving, can still be read.
        with suppress(sqlite3.OperationalError, RuntimeError, PermissionError):
            self.upgrade()

    def upgrade(self) -> None:
        """Bring the file to the present version, in one transaction."""
        with self._connect(write=False) as connection:
            outdated = self._is_outdated(connection)
        if outdated:
            with self.transaction(write=True):
                pass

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

    def _create(self, options: dict[str, Any], planned: list[Setting]) -> None:
        with self._connect(write=True, mode="rwc") as connection:
            # Another process may have been first.
            if not connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                schema.create(connection, options, planned)

    def _is_outdated(self, connection: sqlite3.Connection) -> bool:
        if connection.execute("PRAGMA application_id").fetchone()[0] != schema.APPLICATION_ID:
            raise ValueError(f"{self.path} is not a campaign file. Pass another path.")
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > schema.VERSION:
            raise ValueError(
                f"{self.path} has schema version {version}, which is newer than this release "
                f"reads ({schema.VERSION}). Upgrade botorch-hetgp."
            )
        return version < schema.VERSION

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[Records]:
        """All of a block's changes are stored, or none. An old file is upgraded first."""
        with self._connect(write=write) as connection:
            if not self._is_outdated(connection):
                yield Records(connection)
            elif write:
                with self.driving():  # An older release could not store its runs in flight.
                    schema.upgrade(connection)
                yield Records(connection)
            else:
                with closing(sqlite3.connect(":memory:", isolation_level=None)) as copy:
                    connection.backup(copy)
                    schema.upgrade(copy)
                    yield Records(copy)

    def driving(self) -> AbstractContextManager[None]:
        """Be the only driver."""
        return sole_driver(self.path)
