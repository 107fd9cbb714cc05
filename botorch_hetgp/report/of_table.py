"""The report of a table of runs that belongs to no campaign."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botorch_hetgp import cells
from botorch_hetgp.analysis.suspects import find_suspects
from botorch_hetgp.files.reading import Kind, is_path, read_table
from botorch_hetgp.files.values import looks_numeric
from botorch_hetgp.files.writing import check_target
from botorch_hetgp.fitting.entry import fit_hetgp
from botorch_hetgp.goals.optimum import in_words
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.optim.recommendation import recommend
from botorch_hetgp.space.inputs import Choice, Input, Integer, Real, plain_level
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.tables import find_columns, native_table, side_by_side

_TABLE = "The table"

# Unless they are asked for, columns with these names are no inputs.
_RECORDS = {
    "run",
    "id",
    "seed",
    "status",
    "issued",
    "finished",
    "error",
    "note",
    "notes",
    "comment",
    "comments",
    "replicate",
    "rep",
}


def _read(runs: Any, response: str) -> pd.DataFrame:
    if not is_path(runs):
        return pd.DataFrame(native_table(runs)).rename(columns=str)
    kinds: dict[str, Kind] = {response: "result"}
    table = read_table(runs, kinds)
    # One typo must not turn a column of numbers into levels.
    numeric = [
        n
        for n, column in table.items()
        if cells.folded(n) not in _RECORDS and looks_numeric([*column])
    ]
    return read_table(runs, dict.fromkeys(numeric, "number") | kinds)


def _is_input(column: pd.Series) -> bool:
    name, distinct = str(column.name), column.nunique()
    if cells.folded(name) in _RECORDS or name.startswith("Unnamed: ") or distinct < 2:
        return False
    return (
        column.infer_objects().dtype.kind in "iufmM"
        or distinct <= column.count() / 2
        or looks_numeric([*column])
    )


def _input(column: pd.Series) -> Input:
    if cells.is_empty(column).any():
        cells.refuse(
            _TABLE,
            column,
            cells.is_empty(column),
            "an empty cell",
            "Fill it in, or name the inputs without it.",
        )
    column = column.infer_objects()
    if column.dtype.kind not in "iufmM":
        return Choice(
            [plain_level(str(c) if hasattr(c, "isoformat") else c) for c in column.unique()]
        )
    return (Integer if column.dtype.kind in "iu" else Real)(column.min(), column.max())


def write_report(
    runs: Any,
    output: str,
    path: str | os.PathLike[str],
    *,
    inputs: Sequence[str] | None = None,
    maximize: bool = True,
    block: str | None = None,
    overwrite: bool = False,
    **model_options: Any,
) -> None:
    """Fit a `HetGP` to a table of runs, and write what it shows as one HTML file.

    Example:
        >>> write_report("runs.csv", "yield", "report.html")

    Args:
        runs: A table, or the path of a CSV file or a workbook.
        output: The column to explain. Rows in which it is empty are left out.
        path: The file to write.
        inputs: The columns that explain it. By default they are all that vary, but for ids, seeds
            and notes. The report names them.
        maximize: Whether the best setting is that with the highest mean, or the lowest.
        block: A column whose equal labels mark runs that share a random effect.
        overwrite: Whether to replace a file that exists.
        **model_options: As for `HetGP`.
    """
    # Matplotlib is slow to import, so it waits for the first report.
    from botorch_hetgp.report import sections
    from botorch_hetgp.report.page import Section, write_page

    path, whole = check_target(path, (".html", ".htm"), overwrite), _read(runs, output)
    named = [
        output,
        *filter(None, [block]),
        *([inputs] if isinstance(inputs, str) else inputs or ()),
    ]
    output, *rest = whole.columns[find_columns(_TABLE, [*whole], named)]
    block = rest.pop(0) if block else None
    y = cells.read_numbers(_TABLE, whole[output])
    kept = ~np.isnan(y) & (whole["status"] != "discarded" if "status" in whole else True)
    table, others = whole[kept], [name for name in whole if name not in (output, block)]
    if not (names := rest or [name for name in others if _is_input(table[name])]):
        raise ValueError(
            f"{_TABLE} has no input that varies among its rows with {output!r}. Add runs, or name "
            "the inputs."
        )
    space = Space({name: _input(table[name]) for name in names})
    blocks = table[block] if block else None
    model = fit_hetgp(HetGP(table[names], y[kept], bounds=space, blocks=blocks, **model_options))

    unused = [name for name in others if name not in names]
    opening = Section("The answer").say(
        f"The goal is a {'high' if maximize else 'low'} {output}, within the ranges of the table.",
        *in_words(recommend(model, space, maximize=maximize), output),
        f"The fit explains {output} by {', '.join(names)}, from {len(table)} runs at "
        f"{len(model.replicates.sites)} settings."
        + f" It does not use {', '.join(unused)}." * bool(unused)
        + f" Rows without a result are left out: {len(whole) - len(table)}."
        * (len(whole) > len(table)),
    )
    suspects = find_suspects(model)
    opening.say(
        "Some runs look like typos, which can make this answer wrong; see below." * bool(suspects)
    )
    figures = {
        name: [getattr(each, name) for each in suspects] for name in ("predicted", "sd", "sds")
    }
    doubted = table[[*names, output]].iloc[[each.row for each in suspects]]
    doubted = side_by_side(doubted.reset_index(drop=True), {"row": doubted.index} | figures)
    models = {output: model}
    found = [
        sections.inputs_that_matter(models, space),
        sections.noise(models, space),
        sections.checks(models),
    ]
    found += [sections.suspect_runs(doubted), Section("The runs").tabulate(whole)]
    write_page(path, Path(runs).stem if is_path(runs) else output, [opening, *found])
