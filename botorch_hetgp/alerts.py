"""Warnings that point at the user's own line, and signs of life from long work."""

import inspect
import warnings
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

#: Work shows a bar on a terminal once it has taken this long.
QUIET_SECONDS = 3

# Frames of these packages are ours, or those of the decorators that we use.
_SKIPPED = ("botorch_hetgp", "torch", "contextlib", "functools")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _SKIPPED:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def with_progress(steps: Iterable[T], what: str) -> Iterable[T]:
    """The steps of some work, with a bar if it is long."""
    return tqdm(steps, what, leave=False, disable=None, delay=QUIET_SECONDS, unit=" steps")
