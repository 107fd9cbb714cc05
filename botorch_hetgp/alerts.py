"""Warnings that point at the user's own line, however deep in the package they arise."""

import inspect
import warnings

# Frames of these packages are ours, or those of the decorators that we use.
_SKIPPED = ("botorch_hetgp", "torch", "contextlib", "functools")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first frame outside the package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _SKIPPED:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
