"""A program as the simulator."""

import json
import math
import os
import re
import shutil
import subprocess
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from typing import Any

import pandas as pd

from botorch_hetgp.campaign.execution.processes import Process
from botorch_hetgp.campaign.execution.workers import FailedRunError
from botorch_hetgp.checks import as_number
from botorch_hetgp.tables import cells

# So many characters of a failed run's standard error are kept.
_KEPT = 2000

# Many programs take a signed 32-bit seed, and some treat all larger ones as the same.
_SEEDS = 2**31

_PLACE = re.compile(r"\{([^{}]+)\}")

# An argument that is only a word in braces, perhaps after an option, must be meant as a place.
_ONLY_PLACE = re.compile(r"(?:[\w-]+=)?\{(\w[\w ]*)\}")


def _argument(value: Any) -> str:
    if value is None:  # An input that does not apply.
        return ""
    if isinstance(value, pd.Timedelta):
        return repr(value.total_seconds())
    return value.isoformat() if isinstance(value, pd.Timestamp) else str(value)


def _unboxed(value: Any) -> Any:
    """R has no scalars, so it writes an array of one, and "NA" for a missing number."""
    if isinstance(value, list):
        return _unboxed(value[0]) if len(value) == 1 else [*map(_unboxed, value)]
    return math.nan if value == "NA" else value


def _result(line: str) -> Any:
    """A number, also as R prints it, or a JSON object or list of numbers. Otherwise None."""
    with suppress(ValueError):
        if "_" not in line:  # Python would take a date such as 2025_03_02 for a number.
            return float(line.removeprefix("[1] "))
    with suppress(ValueError, RecursionError):
        if isinstance(found := _unboxed(json.loads(line)), dict):
            return {name: _unboxed(value) for name, value in found.items()}
        if all(
            type(each) in (int, float)
            for each in (found if found and isinstance(found, list) else [found])
        ):
            return found
    return None


class Program:
    """A simulator for `Campaign.run` that starts a program for each run, without a shell.

    The last line that the program prints must be a number, or a JSON object of the outputs. For a
    calibration, an output may be a list. A run
    fails if it is not, if the program exits with an error, or if it takes too long; the end of its
    standard error is then kept. With `workers`, `run` starts that many at a time by itself.

    Example:
        >>> program = Program(["./simulate", "--heat", "{heat}", "--seed", "{seed}"])
        >>> campaign.run(program, 100, workers=4)

    Args:
        command: The program and its arguments. `{name}` stands for the value of an input, and
            `{seed}` for the run's seed modulo 2³¹. A value never splits its argument. Dates are in
            ISO 8601, and durations in seconds.
        timeout: The most seconds for one run.
    """

    def __init__(
        self, command: Sequence[str | os.PathLike[str]], *, timeout: float | None = None
    ) -> None:
        if isinstance(command, str) or not command:
            raise TypeError(
                f"command is {command!r}. Pass a list, as in ['./simulate', '{{heat}}']."
            )
        self.command = [os.fspath(part) for part in command]
        self.timeout = None if timeout is None else as_number("timeout", timeout)
        if self.timeout is not None and self.timeout <= 0:
            raise ValueError(f"timeout is {timeout}. Pass a positive number of seconds.")
        self._lock = threading.Lock()
        self._running = set[Process]()
        self._stopped = False

    def __getstate__(self) -> dict[str, Any]:
        return {"command": self.command, "timeout": self.timeout}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Program.__init__(self, **state)

    def check(self, names: Sequence[str] | None) -> None:
        """Refuse a command that could not make runs with these inputs."""
        if names is None:
            raise TypeError("A Program needs named inputs. Make the campaign with a Space.")
        known = [*names, "seed"]
        for part in self.command:
            if (found := _ONLY_PLACE.fullmatch(part)) and found[1] not in known:
                raise ValueError(
                    f"The command has {{{found[1]}}}, which is not one of {known}. The nearest is "
                    f"{cells.nearest(found[1], known)!r}."
                )
        used = {name for part in self.command for name in _PLACE.findall(part)}
        if missing := [name for name in names if name not in used]:
            raise ValueError(
                f"The command never gets the input {missing[0]!r}. Add {{{missing[0]}}} to its "
                "arguments."
            )
        if (
            os.sep in self.command[0]
            and os.path.isfile(self.command[0])
            and not os.access(self.command[0], os.X_OK)
        ):
            raise PermissionError(
                f"{self.command[0]!r} may not be executed. Allow that with chmod +x, or put its "
                "interpreter first."
            )
        if shutil.which(self.command[0]) is None:
            raise FileNotFoundError(
                f"There is no program {self.command[0]!r}. Give its "
                "path, such as ./simulate; for a script, put its interpreter first."
            )

    @contextmanager
    def watched(self, threads: Executor | None = None) -> Iterator[None]:
        """When this ends, so do any `threads` and the runs of this process, as if never made."""
        try:
            yield
        finally:
            with self._lock:
                self._stopped = True
                while self._running:
                    self._running.pop().end()
            try:
                if threads is not None:
                    threads.shutdown()
            finally:
                self._stopped = False

    def _make(self, arguments: list[str]) -> tuple[str | None, list[str]]:
        """Why it failed, if it did, and what it has `printed`."""
        with self._lock:
            if self._stopped:
                raise KeyboardInterrupt
            self._running.add(process := Process(arguments))
        try:
            code = process.wait(self.timeout)
            fault = f"The program exited with the code {code}." if code else None
        except subprocess.TimeoutExpired:
            fault = f"The program took more than {self.timeout:g} seconds."
        finally:
            with self._lock:
                process.end()
                was_stopped = process not in self._running
                self._running.discard(process)
            process.wait()
        if was_stopped:
            raise KeyboardInterrupt
        return fault, process.printed()

    def __call__(self, /, seed: Any = 0, **setting: Any) -> Any:
        """Make one run."""
        seed = seed % _SEEDS if isinstance(seed, int) and seed >= _SEEDS else seed
        values = {name: _argument(value) for name, value in {"seed": seed, **setting}.items()}
        arguments = [
            _PLACE.sub(lambda found: values.get(found[1], found[0]), part) for part in self.command
        ]
        fault, (output, errors) = self._make(arguments)
        line = output.replace("\r", "\n").rpartition("\n")[-1]
        if fault is None and (result := _result(line)) is not None:
            return result
        fault = (
            fault or f"The program's last line, {line[-80:]!r}, is no number and no JSON object."
        )
        raise FailedRunError(f"{fault}\n{errors[-_KEPT:]}".strip())
