"""A process whose output is collected, and which ends with all that it has started."""

import os
import subprocess
import threading
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from typing import IO

import psutil

# So many bytes of each stream are kept, from its end. They are read in pieces of a pipe's size.
_LAST_BYTES, _PIECE = 2**20, 2**16

# A daemon that has escaped may hold a pipe open for ever, so the rest is awaited so many seconds.
_PATIENCE = 5.0


class _Tail(threading.Thread):
    """Drains a pipe. A file would not do, since a log to /dev/stdout would write over its start."""

    def __init__(self, pipe: IO[bytes] | None) -> None:
        super().__init__(daemon=True)
        self._pipe, self._kept = pipe, bytearray()
        self.start()

    def run(self) -> None:
        assert self._pipe is not None
        with self._pipe as pipe:
            while piece := pipe.read(_PIECE):
                self._kept += piece
                del self._kept[:-_LAST_BYTES]

    def text(self) -> str:
        self.join(_PATIENCE)
        return bytes(self._kept).decode("utf-8-sig", errors="replace").strip()


class Process(subprocess.Popen[bytes]):
    """It starts at once, in a session of its own and with no input."""

    def __init__(self, arguments: Sequence[str]) -> None:
        nothing, pipe = subprocess.DEVNULL, subprocess.PIPE
        super().__init__(
            arguments, bufsize=0, stdin=nothing, stdout=pipe, stderr=pipe, start_new_session=True
        )
        self._tails = _Tail(self.stdout), _Tail(self.stderr)

    def printed(self) -> list[str]:
        """The end of its standard output and of its standard error, once it has ended."""
        return [tail.text() for tail in self._tails]

    def _family(self) -> set[int]:
        """Its session, which keeps orphans, and the descendants, which may have left that."""
        members = {self.pid} if self.returncode is None else set()
        for pid in psutil.pids() if hasattr(os, "getsid") else ():
            with suppress(OSError):
                if os.getsid(pid) == self.pid:
                    members.add(pid)
        for pid in list(members):
            with suppress(psutil.Error):
                members.update(child.pid for child in psutil.Process(pid).children(recursive=True))
        return members

    def end(self) -> None:
        """Kill it and whatever it has started, also while this is under way."""
        killed = set[int]()
        while living := self._family() - killed:
            # All are suspended first, or a script could go on to its next line when a child dies.
            for action, pid in product((psutil.Process.suspend, psutil.Process.kill), living):
                with suppress(psutil.Error):
                    action(psutil.Process(pid))
            killed |= living
