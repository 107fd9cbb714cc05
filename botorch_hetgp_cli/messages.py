"""Run a command, and turn whatever goes wrong into a line for the shell."""

import os
import signal
import sys
import warnings
from typing import Any

import click

from botorch_hetgp_cli.commands import hetgp

# As a shell reports a program that Ctrl-C has ended.
_INTERRUPTED = 130


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).split())
    click.echo(f"{kind}: {''.join(c if c.isprintable() else '?' for c in text)}", err=True)


def _show_warning(message: object, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, UserWarning):
        _say("Warning", message)


def main() -> None:
    """The entry point. With HETGP_TRACEBACK set, an error shows where it arose."""
    os.environ["MPLBACKEND"] = "Agg"
    warnings.showwarning = _show_warning
    for stream in (sys.stdout, sys.stderr):
        # A code page would lose the characters of a level that it lacks.
        encoding = None if stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    try:
        sys.exit(hetgp.main(prog_name="hetgp", standalone_mode=False))
    except (click.Abort, KeyboardInterrupt):
        sys.exit(_INTERRUPTED)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        _say("Error", f"{error.format_message()} See --help.")
        sys.exit(error.exit_code)
    except Exception as error:
        if os.environ.get("HETGP_TRACEBACK"):
            raise
        _say("Error", error if str(error) else repr(error))
        sys.exit(1)
