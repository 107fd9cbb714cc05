"""Only one driver may run a campaign at a time."""

import os
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

# The descriptors on which this process holds a lock.
_held: set[int] = set()


def _close_held() -> None:
    """A forked worker must not keep its driver's lock alive."""
    while _held:
        os.close(_held.pop())


if sys.platform == "linux":
    import fcntl

    os.register_at_fork(after_in_child=_close_held)


@contextmanager
def _lasting_lock(path: Path) -> Iterator[None]:
    """SQLite's lock ends when its process closes the file anywhere, as a copy of the folder does.

    This one does not. Other systems treat the two kinds of lock as one, so they have only SQLite's.
    """
    if sys.platform != "linux":
        yield
        return
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    _held.add(descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.fstat(descriptor).st_ino != path.stat().st_ino:
            raise FileNotFoundError(path)
        yield
    finally:
        if descriptor in _held:
            _held.remove(descriptor)
            os.close(descriptor)


@contextmanager
def sole_driver(campaign: Path) -> Iterator[None]:
    """Lock an empty file beside the campaign. The system releases it when the process dies."""
    path = campaign.with_name(f"{campaign.name}.lock")
    with ExitStack() as stack:
        try:
            stack.enter_context(_lasting_lock(path))
            # Older releases know only this lock.
            lock = stack.enter_context(
                closing(sqlite3.connect(path, timeout=0, isolation_level=None))
            )
            inode = path.stat().st_ino
            lock.execute("PRAGMA journal_mode = MEMORY")
            lock.execute("BEGIN EXCLUSIVE")
            if path.stat().st_ino != inode:
                raise FileNotFoundError(path)
        except (sqlite3.OperationalError, FileNotFoundError, BlockingIOError) as error:
            raise RuntimeError(
                f"Another driver is running {campaign}. Wait for it or stop it. Meanwhile it is "
                "safe to read the campaign, and to tell it unless that driver is of an older "
                "release."
            ) from error
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
