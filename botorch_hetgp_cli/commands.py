"""The commands. Each imports the library only when it runs."""

import json
import sys
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    import pandas as pd

    from botorch_hetgp import Campaign

_FILE = click.Path(dir_okay=False, path_type=Path)
_COUNT = click.IntRange(min=1)

_study = click.argument("study", type=_FILE)
_ids = click.argument("ids", type=int, nargs=-1, required=True)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace that file if it exists.")
_sheet = click.option("--out", type=_FILE, help="A .csv or .xlsx file. By default, CSV is printed.")
_page = click.option(
    "--out", type=_FILE, default="report.html", show_default=True, help="The file to write."
)
_stop_within = click.option(
    "--stop-within",
    type=float,
    help="How little must be left to gain: in the units of the objective, or as a "
    "share for a contour or a front.",
)


def _open(study: Path) -> "Campaign":
    if study.suffix == ".toml":
        raise ValueError(
            f"{study} only describes a study. Pass the .db file that `hetgp new` makes of it."
        )
    from botorch_hetgp import Campaign

    return Campaign(study)


def _working(what: str) -> None:
    if sys.stderr.isatty():
        click.echo(f"{what}...", err=True)


def _write(table: "pd.DataFrame", out: Path | None, overwrite: bool) -> None:
    from botorch_hetgp.tables.writing import sheet_bytes, write_sheet

    if out is None:
        text = sheet_bytes(table, ".csv").decode("utf-8-sig").replace("\r\n", "\n")
        # Excel needs the mark to read more than ASCII, but it would trouble a tool in a pipe.
        marked = not text.isascii() and sys.stdout.seekable() and not sys.stdout.isatty()
        click.echo("\ufeff" * marked + text, nl=False)
    else:
        write_sheet(table, out, overwrite=overwrite)
        click.echo(f"Wrote {len(table)} run{'s' * (len(table) != 1)} to {out}.")


def _to_fill_in(sheet: "pd.DataFrame") -> "pd.DataFrame":
    return sheet if "error" in map(str.casefold, sheet) else sheet.assign(error=None)


def _hand_out(study: Path, method: str, count: int, out: Path | None, overwrite: bool) -> None:
    """No run stays pending unless its sheet was written."""
    from botorch_hetgp.tables.writing import SUFFIXES, check_target

    campaign = _open(study)
    if campaign.space is None:
        raise ValueError(f"{study} has no named inputs, so it has no sheets. Use it from Python.")
    if out is not None:
        check_target(out, SUFFIXES, overwrite)
    _working("Choosing the runs")
    sheet = getattr(campaign, method)(count)
    try:
        _write(_to_fill_in(sheet), out, overwrite)
    except BaseException:
        campaign.cancel(sheet)
        raise


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="botorch-hetgp")
def hetgp() -> None:
    """Plan and analyse a study whose runs are noisy.

    \b
    hetgp example > study.toml       Then edit it.
    hetgp new study.toml
    hetgp ask study.db 12 --out plate.xlsx
    hetgp tell study.db plate.xlsx   Once it is filled in.
    hetgp report study.db
    """


@hetgp.command()
def example() -> None:
    """Print a study file to start from."""
    click.echo(files(__package__).joinpath("example.toml").read_text(encoding="utf-8"), nl=False)


@hetgp.command()
@click.argument("description", type=_FILE)
@click.option("--out", type=_FILE, help="By default, the same name with the ending .db.")
def new(description: Path, out: Path | None) -> None:
    """Create a study from a TOML file."""
    from botorch_hetgp import Campaign

    out = out or description.with_suffix(".db")
    if out.exists():
        raise FileExistsError(
            f"{out} exists already, and may hold results. Choose another name with --out."
        )
    click.echo(f"Created {out}. {Campaign.from_toml(description, out).status().goal}")


@hetgp.command()
@_study
@click.argument("count", type=_COUNT, default=1)
@_sheet
@_overwrite
def ask(study: Path, count: int, out: Path | None, overwrite: bool) -> None:
    """Choose the next COUNT runs, as a sheet to fill in."""
    _hand_out(study, "ask", count, out, overwrite)


@hetgp.command()
@_study
@click.argument("count", type=_COUNT)
@_sheet
@_overwrite
def confirm(study: Path, count: int, out: Path | None, overwrite: bool) -> None:
    """Ask for COUNT fresh runs at the best setting."""
    _hand_out(study, "confirm", count, out, overwrite)


@hetgp.command()
@_study
@click.argument("sheet", type=_FILE)
def tell(study: Path, sheet: Path) -> None:
    """Store the results in a CSV or xlsx file."""
    campaign = _open(study)
    click.echo(campaign.tell(sheet))
    # A typo is cheapest to mend now, before the next sheet is chosen by it.
    if campaign.space is not None and len(campaign.data()[0]):
        for run_id in campaign.suspects().iloc[:, 0].unique():
            click.echo(
                f"Warning: Run {run_id} is far from what the others predict. If it has a typo, "
                "mend it with `hetgp correct` before you ask for more.",
                err=True,
            )


@hetgp.command()
@_study
@click.option(
    "--budget", type=_COUNT, required=True, help="How many results the study should have in all."
)
@click.option("--workers", type=_COUNT, default=1, help="How many runs to make at a time.")
@click.option("--timeout", type=float, help="The most seconds for one run.")
@click.option("--max-failures", type=_COUNT, help="Give up after this many failures in a row.")
@_stop_within
@click.argument("command", nargs=-1, required=True)
def run(study: Path, command: tuple[str, ...], timeout: float | None, **options: Any) -> None:
    """Make runs with a program, which follows after --.

    In its arguments, {NAME} stands for an input and {seed} for the run's seed. Its last line of
    output must be a number, or a JSON object of the outputs. After Ctrl-C, the same command
    resumes.
    """
    from botorch_hetgp import Program

    campaign = _open(study)
    given = {name: value for name, value in options.items() if value is not None}
    campaign.run(Program(command, timeout=timeout), **given)
    if failed := len(campaign.failures()[1]):
        click.echo(f"Failed runs: {failed}. `hetgp export` shows why, under 'error'.", err=True)
    click.echo(campaign.status(options["stop_within"]))


@hetgp.command()
@_study
@click.option("--json", "as_json", is_flag=True, help="Print figures for a script.")
@_stop_within
def status(study: Path, as_json: bool, stop_within: float | None) -> None:
    """Show the progress, the answer and how sure it is."""
    found = _open(study).status(stop_within)
    click.echo(json.dumps(found.figures, indent=2, allow_nan=False) if as_json else found)


@hetgp.command()
@_study
@_page
@_overwrite
@_stop_within
def report(study: Path, out: Path, overwrite: bool, stop_within: float | None) -> None:
    """Write what the study has found, as one HTML file."""
    _working("Fitting and drawing")
    _open(study).report(out, overwrite=overwrite, stop_within=stop_within)
    click.echo(f"Wrote {out}.")


@hetgp.command()
@click.argument("table", type=_FILE)
@click.option("--response", "output", required=True, help="The column to explain.")
@click.option(
    "--input",
    "inputs",
    multiple=True,
    help="A column that explains it; repeat for each. By default, all that vary.",
)
@click.option("--minimize", is_flag=True, help="A lower response is better.")
@click.option(
    "--block", help="A column, such as the day, that marks runs which share a random effect."
)
@_page
@_overwrite
def fit(table: Path, output: str, minimize: bool, out: Path, **options: Any) -> None:
    """Write a report of a table of runs, without a study."""
    _working("Fitting and drawing")
    from botorch_hetgp import write_report

    write_report(table, output, out, maximize=not minimize, **options)
    click.echo(f"Wrote {out}.")


@hetgp.command()
@_study
@click.argument("run_id", metavar="ID", type=int)
@click.argument("values", metavar="NAME=VALUE...", nargs=-1, required=True)
def correct(study: Path, run_id: int, values: tuple[str, ...]) -> None:
    """Replace stored values of one run, as in yield=69."""
    if stray := [pair for pair in values if "=" not in pair]:
        raise click.UsageError(f"{stray[0]!r} names no column. Write NAME=VALUE, as in yield=69.")
    _open(study).correct(run_id, dict(pair.split("=", 1) for pair in values))
    click.echo(f"Corrected run {run_id}.")


@hetgp.command()
@_study
@_ids
@click.option("--reason", help="It is kept with the runs.")
def discard(study: Path, ids: tuple[int, ...], reason: str | None) -> None:
    """Leave runs out of the fit. They stay in the file."""
    _open(study).discard(list(ids), reason)
    click.echo(f"Discarded: {', '.join(map(str, ids))}.")


@hetgp.command()
@_study
@_ids
def accept(study: Path, ids: tuple[int, ...]) -> None:
    """Count runs that lack some outputs as done."""
    _open(study).accept(list(ids))
    click.echo(f"Accepted: {', '.join(map(str, ids))}.")


@hetgp.command()
@_study
@_ids
def cancel(study: Path, ids: tuple[int, ...]) -> None:
    """Withdraw pending runs that will not be made."""
    _open(study).cancel(list(ids))
    click.echo(f"Cancelled: {', '.join(map(str, ids))}.")


@hetgp.command()
@_study
@click.option(
    "--pending", is_flag=True, help="Only the runs that await results, as a sheet to fill in."
)
@_sheet
@_overwrite
def export(study: Path, pending: bool, out: Path | None, overwrite: bool) -> None:
    """Write the table of all runs."""
    campaign = _open(study)
    _write(_to_fill_in(campaign.pending()) if pending else campaign.to_frame(), out, overwrite)
