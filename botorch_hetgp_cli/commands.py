"""The commands. Each imports the library only when it runs."""

import json
import shlex
import sys
import textwrap
import warnings
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    import pandas as pd

    from botorch_hetgp import Campaign

_FILE = click.Path(dir_okay=False, path_type=Path)
_COUNT = click.IntRange(min=1)


def _keep_device(context: click.Context, _: Any, device: str | None) -> None:
    if device is not None:
        context.meta["device"] = device


def _chosen_device() -> str | None:
    return click.get_current_context().meta.get("device")


_device = click.option(
    "--device", callback=_keep_device, expose_value=False, help="Where to fit, such as cuda."
)


def _study(command: Any) -> Any:
    return click.argument("study", type=_FILE)(_device(command))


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


def _layout(command: Any) -> Any:
    """The options that say where a file keeps its runs."""
    for option in [
        click.option(
            "--missing", multiple=True, help="A word, such as PENDING, for an empty cell."
        ),
        click.option(
            "--skip-rows",
            type=click.IntRange(min=0),
            default=0,
            help="Rows under the header to skip.",
        ),
        click.option("--all-worksheets", "worksheet", flag_value="*", help="Read every worksheet."),
        click.option("--worksheet", help="The name of the worksheet to read."),
    ]:
        command = option(command)
    return command


def _pairs(values: tuple[str, ...]) -> dict[str, str]:
    if stray := [pair for pair in values if "=" not in pair]:
        raise click.UsageError(f"{stray[0]!r} names no column. Write NAME=VALUE, as in yield=69.")
    return dict(pair.split("=", 1) for pair in values)


def _in_shell(study: Path | None = None) -> None:
    """From here on, the library's remedies are commands."""
    from botorch_hetgp.remedies import SHELL_STUDY

    SHELL_STUDY.set(str(study or ""))


def _mention_edits(campaign: "Campaign", description: Path) -> None:
    try:
        with warnings.catch_warnings(action="ignore"):
            is_edited = bool(campaign.apply_toml(description, dry_run=True))
    except (OSError, TypeError, ValueError):  # `hetgp change` will say what is wrong with it.
        is_edited = True
    if is_edited:
        warnings.warn(
            f"{description} differs from the study, and has no effect until you run "
            f"`{shlex.join(['hetgp', 'change', str(description)])}`.",
            stacklevel=1,
        )


def _open(study: Path, *, compare: bool = True) -> "Campaign":
    if study.suffix == ".toml":
        raise ValueError(
            f"{study} only describes a study. Pass the .db file that `hetgp new` makes of it."
        )
    from botorch_hetgp import Campaign

    _in_shell(study)
    campaign = Campaign(study, device=_chosen_device())
    if compare and (description := study.with_suffix(".toml")).is_file():
        _mention_edits(campaign, description)
    return campaign


def _working(what: str) -> None:
    if sys.stderr.isatty():
        click.echo(f"{what}...", err=True)


def _write(table: "pd.DataFrame", out: Path | None, overwrite: bool, noun: str = "run") -> None:
    from botorch_hetgp.tables.writing import sheet_bytes, write_sheet

    if out is None:
        text = sheet_bytes(table, ".csv").decode("utf-8-sig").replace("\r\n", "\n")
        # Excel needs the mark to read more than ASCII, but it would trouble a tool in a pipe.
        marked = not text.isascii() and sys.stdout.seekable() and not sys.stdout.isatty()
        click.echo("\ufeff" * marked + text, nl=False)
    else:
        write_sheet(table, out, overwrite=overwrite)
        click.echo(f"Wrote {len(table)} {noun}{'s' * (len(table) != 1)} to {out}.")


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
@_device
def hetgp() -> None:
    """Plan and analyse a study whose runs are noisy.

    \b
    hetgp example > study.toml       Then edit it.
    hetgp new study.toml
    hetgp ask study.db 12 --out plate.xlsx
    hetgp tell study.db plate.xlsx   Once it is filled in.
    hetgp report study.db
    hetgp change study.toml          After you have edited it again.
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

    _in_shell(out := out or description.with_suffix(".db"))
    if out.exists():
        raise FileExistsError(
            f"{out} exists already, and may hold results. Choose another name with --out, or "
            "apply your edits with `hetgp change`."
        )
    click.echo(f"Created {out}. {Campaign.from_toml(description, out).status().goal}")


@hetgp.command()
@click.argument("description", type=_FILE)
@click.argument("study", type=_FILE, required=False)
@click.option(
    "--so-far", multiple=True, metavar="NAME=VALUE", help="A new input's value in the runs so far."
)
@click.option("--dry-run", is_flag=True, help="Only say what would change.")
def change(description: Path, study: Path | None, so_far: tuple[str, ...], dry_run: bool) -> None:
    """Apply an edited TOML file to its study.

    The file is the whole truth, so a rule or a limit that it lacks is lifted. All results still
    count. STUDY is by default the same name with the ending .db.
    """
    if description.suffix == ".db":
        raise ValueError(f"{description} is the study itself. Edit its .toml file, and pass that.")
    campaign = _open(study := study or description.with_suffix(".db"), compare=False)
    changes = campaign.apply_toml(description, so_far=_pairs(so_far), dry_run=dry_run)
    outcome = f"{study} is {'not changed, since this is a dry run' if dry_run else 'changed'}."
    click.echo("\n".join([*changes, outcome]) if changes else f"{study} is up to date already.")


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
@_layout
@click.option("--further", is_flag=True, help="Count a row without an id even if it is a repeat.")
def tell(study: Path, sheet: Path, **options: Any) -> None:
    """Store the results in a CSV or xlsx file."""
    from botorch_hetgp.remedies import to_call

    campaign = _open(study)
    click.echo(campaign.tell(sheet, **options))
    # A typo is cheapest to mend now, before the next sheet is chosen by it.
    if campaign.space is not None and len(campaign.data()[0]):
        for run_id in campaign.suspects().iloc[:, 0].unique():
            click.echo(
                f"Warning: Run {run_id} is far from what the others predict. If it has a typo, "
                f"{to_call('correct', run_id, {})} before you ask for more.",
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
@click.argument("settings", metavar="SHEET | NAME=VALUE...", nargs=-1, required=True)
@_sheet
@_overwrite
def predict(study: Path, settings: tuple[str, ...], out: Path | None, overwrite: bool) -> None:
    """Say what the settings of a sheet would give, or one setting as in heat=60 solvent=water."""
    is_sheet = len(settings) == 1 and ("=" not in settings[0] or Path(settings[0]).is_file())
    table = _open(study).predict(settings[0] if is_sheet else _pairs(settings))
    if is_sheet or out:
        _write(table, out, overwrite, "setting")
    else:
        click.echo(_in_words(table))
    *_, allowed, far = (column for _, column in table.items())
    barred = "lies outside a range or between its steps, or breaks a rule"
    for marked, what in [(~allowed, barred), (far, "is far from all runs")]:
        if marked.any():
            rows = f" in row {', '.join(map(str, table.index[marked][:10]))}" * is_sheet
            warnings.warn(f"The setting{rows} {what}.", stacklevel=1)


def _in_words(table: "pd.DataFrame") -> str:
    """The first row of what `Campaign.predict` gives."""
    from botorch_hetgp.tables.frames import shown

    row, lines = table.iloc[0], []
    for name in (label.removesuffix("_run_high") for label in table if label.endswith("_run_high")):
        kinds = "mean", "low", "high", "run_low", "run_high"
        mean, low, high, least, most = (shown(float(row[f"{name}_{kind}"])) for kind in kinds)
        rest = f" With 95% probability, its mean is {low} to {high}, and one run {least} to {most}."
        lines.append(f"{name} = {mean}.{rest * (least != most)}")
    return "\n".join(lines)


@hetgp.command()
@_study
@click.option("--size", type=_COUNT, default=10, show_default=True, help="The most to list.")
@click.option("--out", type=_FILE, help="A .csv or .xlsx file. By default, a table is printed.")
@_overwrite
def ranking(study: Path, size: int, out: Path | None, overwrite: bool) -> None:
    """List the best setting and its runners-up, or for several objectives the front."""
    from botorch_hetgp.tables.frames import shown

    campaign = _open(study)
    _working("Ranking")
    table = campaign.front(size) if len(campaign.objectives) > 1 else campaign.ranking(size)
    if out is None:
        cells = table.round({"probability": 2, "p_feasible": 2}).astype(object)
        click.echo(cells.map(shown).where(cells.notna(), "").to_string(index=False))
    else:
        _write(table, out, overwrite, "setting")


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
@click.option(
    "--study", type=_FILE, help="Also write a .toml file of a study that goes on from it."
)
@_layout
@_device
@_page
@_overwrite
def fit(table: Path, output: str, minimize: bool, out: Path, **options: Any) -> None:
    """Write a report of a table of runs, without a study."""
    _working("Fitting and drawing")
    from botorch_hetgp import write_report

    _in_shell()
    options["device"] = _chosen_device()
    click.echo(
        textwrap.fill(write_report(table, output, out, maximize=not minimize, **options), 100)
    )
    click.echo(f"Wrote {out}.")
    if study := options["study"]:
        layout = [word for each in options["missing"] for word in ("--missing", each)]
        for name in (name for name in ("worksheet", "skip_rows") if options[name]):
            layout += [f"--{name.replace('_', '-')}", options[name]]
        steps = [["new", study], ["tell", study.with_suffix(".db"), table, *layout]]
        first, then = (shlex.join(["hetgp", *map(str, step)]) for step in steps)
        click.echo(f"Wrote {study}. Edit it, and go on with `{first}` and `{then}`.")


@hetgp.command()
@_study
@click.argument("run_id", metavar="ID", type=int)
@click.argument("values", metavar="NAME=VALUE...", nargs=-1, required=True)
def correct(study: Path, run_id: int, values: tuple[str, ...]) -> None:
    """Replace stored values of one run, as in yield=69."""
    pairs = _pairs(values)
    _open(study).correct(run_id, pairs)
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
