"""The report of a table of runs that belongs to no campaign."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botorch_hetgp.analysis.suspects import find_suspects
from botorch_hetgp.fitting.entry import fit_hetgp
from botorch_hetgp.goals.optimum import in_words
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.optim.recommendation import recommend
from botorch_hetgp.space.inputs import infer_input
from botorch_hetgp.space.named import Space
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.columns import read_notes, read_numbers
from botorch_hetgp.tables.files import is_path, read_table
from botorch_hetgp.tables.frames import find_columns, native_table, side_by_side
from botorch_hetgp.tables.numbers import looks_numeric, with_decimal_marks
from botorch_hetgp.tables.times import time_kind
from botorch_hetgp.tables.writing import check_target

_TABLE = "The table"

# Unless they are asked for, columns with these names are no inputs.
_RECORDS = re.compile(
    "run|id|seed|status|issued|finished|error|notes?|comments?|rep(licate)?|unnamed: .*"
)


def _is_input(column: pd.Series) -> bool:
    distinct = column.nunique()
    if _RECORDS.fullmatch(cells.folded(column.name)) or distinct < 2:
        return False
    return bool(time_kind(column)) or looks_numeric(column) or distinct <= column.count() / 2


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

    path = check_target(path, (".html", ".htm"), overwrite)
    if is_path(runs):
        whole = read_table(runs, {output: "result"}, raw=True)
    else:
        whole = with_decimal_marks(pd.DataFrame(native_table(runs)).rename(columns=str), [output])
    named = [
        output,
        *filter(None, [block]),
        *([inputs] if isinstance(inputs, str) else inputs or ()),
    ]
    output, *rest = whole.columns[find_columns(_TABLE, [*whole], named)]
    block = rest.pop(0) if block else None
    y = read_numbers(_TABLE, whole[output])
    kept = ~np.isnan(y) & (whole["status"] != "discarded" if "status" in whole else True)
    table, others = whole[kept], [name for name in whole if name not in (output, block)]
    if not (names := rest or [name for name in others if _is_input(table[name])]):
        raise ValueError(
            f"{_TABLE} has no input that varies among its rows with {output!r}. Add runs, or name "
            "the inputs."
        )
    space = Space({name: infer_input(_TABLE, table[name], guess=True) for name in names})
    blocks = table[block] if block else None
    model = fit_hetgp(HetGP(table[names], y[kept], bounds=space, blocks=blocks, **model_options))

    unused = [name for name in others if name not in names]
    used = (
        f"The fit explains {output} by {', '.join(names)}, from {len(table)} runs at "
        f"{len(model.replicates.sites)} settings."
    )
    if unused:
        used += f" It does not use {', '.join(unused)}."
    if len(whole) > len(table):
        used += f" Rows without a result are left out: {len(whole) - len(table)}."
    opening = Section("The answer").say(
        f"The goal is a {'high' if maximize else 'low'} {output}, within the ranges of the table.",
        *in_words(recommend(model, space, maximize=maximize), output),
        used,
    )
    if suspects := find_suspects(model):
        opening.say("Some runs look like typos, which can make this answer wrong; see below.")
    figures = {
        name: [getattr(each, name) for each in suspects] for name in ("predicted", "sd", "sds")
    }
    if is_path(runs):
        whole = whole.apply(
            lambda column: pd.Series(read_notes(column), column.index, dtype=object)
        )
    outliers = whole[kept][[*names, output]].iloc[[each.row for each in suspects]]
    outliers = side_by_side(outliers.reset_index(drop=True), {"row": outliers.index} | figures)
    models = {output: model}
    found = [
        sections.inputs_that_matter(models, space),
        sections.noise(models, space),
        sections.checks(models),
    ]
    found += [sections.suspect_runs(outliers), Section("The runs").tabulate(whole)]
    write_page(path, Path(runs).stem if is_path(runs) else output, [opening, *found])
