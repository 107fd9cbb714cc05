"""A campaign's SQLite file: its creation and its transactions."""

import os
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any, NamedTuple
from urllib.parse import quote

from botorch_hetgp.campaign.store import schema
from botorch_hetgp.campaign.store.lock import sole_driver
from botorch_hetgp.campaign.store.records import Candidates, Records, Setting

# Waiting long for another writer is better than losing a result.
_WAIT_SECONDS = 600

# SQLite itself waits only this long at a time, since Ctrl-C cannot end its wait.
_TURN_SECONDS = 0.2


class Contents(NamedTuple):
    """What a new file holds."""

    options: dict[str, Any]
    planned: list[Setting]
    candidates: Candidates | None


def uri_of(path: PurePath) -> str:
    """SQLite takes no host in a URI, so that of a Windows network path goes into the path."""
    return f"file:///{quote(os.fsencode(path.as_posix().removeprefix('/')), safe='/:')}"


def _patiently(connection: sqlite3.Connection, statement: str) -> None:
    """Execute a statement that may have to wait for another process."""
    end = time.monotonic() + _WAIT_SECONDS
    while True:
        try:
            connection.execute(statement)
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > end:
                raise


class Store:
    """The file. Each transaction has its own connection, so threads and processes may share it.

    Args:
        path: The file.
        create: Gives the contents, if the file is missing or empty.
        check: May refuse the file, before an old one is upgraded.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        create: Callable[[], Contents],
        check: Callable[[Records], None],
    ) -> None:
        self.path = Path(path).resolve()
        if not self.path.parent.is_dir() or self.path.is_dir():
            raise FileNotFoundError(
                f"{path} is not a file in an existing folder. Pass the path of one."
            )
        try:
            if not self.path.exists() or self._is_blank():
                self._create(create())
            with self.transaction() as records:
                check(records)
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode not in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
                raise
            raise ValueError(
                f"{self.path} is not a campaign file, or is damaged. Pass another path."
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
        uri = f"{uri_of(self.path)}?mode={mode}"
        try:
            with closing(
                sqlite3.connect(uri, timeout=_TURN_SECONDS, isolation_level=None, uri=True)
            ) as connection:
                _patiently(connection, "BEGIN IMMEDIATE" if write else "BEGIN")
                _patiently(connection, "PRAGMA schema_version")  # A reader locks at its first read.
                yield connection
                _patiently(connection, "COMMIT")
        except sqlite3.Error as error:
            remedy = "Check that it is there, that it may be written, and that the disk has room."
            error.args = (f"{self.path}: {error}. {remedy}",)
            raise

    def _is_blank(self) -> bool:
        """A crash during creation leaves a file of no bytes, once SQLite has rolled it back."""
        with self._connect(write=False) as connection:
            connection.execute("SELECT count(*) FROM sqlite_master")
            return self.path.stat().st_size == 0

    def _create(self, contents: Contents) -> None:
        with self._connect(write=True, mode="rwc") as connection:
            # Another process may have been first.
            if not connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                schema.create(connection, contents.options, contents.planned)
                if contents.candidates is not None:
                    digest = contents.options["candidates"]
                    Records(connection).store_candidates(digest, contents.candidates)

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
