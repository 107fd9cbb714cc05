"""Remedies that a reader can follow, whether in Python or in a shell."""

import shlex
from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any

#: While the command `hetgp` runs, the file of its study. It is empty if the command has none.
SHELL_STUDY: ContextVar[str | None] = ContextVar("SHELL_STUDY", default=None)


def either(in_python: str, in_shell: str) -> str:
    """The words that suit whoever is calling."""
    return in_python if SHELL_STUDY.get() is None else in_shell


def to_call(method: str, run: int | None = None, values: Mapping[str, Any] | None = None) -> str:
    """How to call a campaign's method on a run, or on any. Empty `values` stand for some."""
    arguments = [] if run is None else [str(run)]
    words = ["hetgp", method, SHELL_STUDY.get() or "STUDY", *(arguments or ["ID"])]
    if values is not None:
        arguments.append(repr(dict(values)) if values else "...")
        words += [f"{name}={value}" for name, value in values.items()] or ["NAME=VALUE"]
    call = f"{method}({', '.join(arguments)})" if arguments else method
    return either(f"call {call}", f"run `{shlex.join(words)}`")


def to_change(call: str, edit: str) -> str:
    """How to change a campaign: by a `call` of its method, or by an `edit` of its study file."""
    return either(f"call change({call})", f"{edit} in the study file, and run `hetgp change` on it")
