"""The report of a table of runs that belongs to no campaign."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_hetgp.acquisition.decision_model import DecisionModel, fit_for_optimum
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.acquisition.scalar_utility import ScalarUtility
from botorch_hetgp.alerts import with_progress
from botorch_hetgp.analysis.suspects import find_suspects
from botorch_hetgp.checks import as_device, as_double, check_count
from botorch_hetgp.fitting.entry import fit_hetgp
from botorch_hetgp.goals.optimum import in_words
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.optim.recommendation import assess, best_setting
from botorch_hetgp.optim.runners_up import ranking_table
from botorch_hetgp.remedies import either
from botorch_hetgp.report.inference import TABLE, infer, input_names
from botorch_hetgp.report.study_file import study_text
from botorch_hetgp.space.region import Region
from botorch_hetgp.tables.columns import read_notes, read_numbers
from botorch_hetgp.tables.files import Layout, is_file, is_path, read_table
from botorch_hetgp.tables.frames import find_columns, native_table, side_by_side
from botorch_hetgp.tables.numbers import with_decimal_marks
from botorch_hetgp.tables.writing import check_target, write_whole


def write_report(
    runs: Any,
    output: str,
    path: str | os.PathLike[str],
    *,
    inputs: Sequence[str] | None = None,
    maximize: bool = True,
    block: str | None = None,
    overwrite: bool = False,
    study: str | os.PathLike[str] | None = None,
    worksheet: str | None = None,
    skip_rows: int = 0,
    missing: Sequence[str] | str = (),
    device: torch.device | str | None = None,
    **model_options: Any,
) -> str:
    """Fit a `HetGP` to a table of runs, and write what it shows as one HTML file.

    Its answer is a setting that could be run. Columns that always add up still do, a column that
    another fixes stays with that, and an input that spans decades is on a log scale.

    Example:
        >>> write_report("runs.csv", "yield", "report.html")

    Args:
        runs: A table, or the path of a CSV file or a workbook.
        output: The column to explain. Rows in which it is empty are left out.
        path: The file to write.
        inputs: The columns that explain it. By default they are all that vary, but for counters,
            seeds and notes. The report names them.
        maximize: Whether the best setting is that with the highest mean, or the lowest.
        block: A column whose equal labels mark runs that share a random effect.
        overwrite: Whether to replace a file that exists.
        study: A `.toml` file to write, which describes a study that goes on from the table.
        worksheet: As for `Campaign.tell`, and so are `skip_rows` and `missing`.
        device: On which the model is built, such as `"cuda"`.
        **model_options: As for `HetGP`.

    Returns:
        What it has inferred of the table, in words.
    """
    # Matplotlib is slow to import, so it waits for the first report.
    from botorch_hetgp.report import sections
    from botorch_hetgp.report.page import Section, write_page

    path = check_target(path, (".html", ".htm"), overwrite)
    if study is not None:
        check_target(study, (".toml",), overwrite, "--study")
    if is_file(runs, layout := Layout(worksheet, check_count("skip_rows", skip_rows, 0), missing)):
        whole = read_table(runs, {output: "result"}, raw=True, layout=layout)
    else:
        whole = with_decimal_marks(pd.DataFrame(native_table(runs)).rename(columns=str), [output])
    named = [
        output,
        *filter(None, [block]),
        *([inputs] if isinstance(inputs, str) else inputs or ()),
    ]
    output, *rest = whole.columns[find_columns(TABLE, [*whole], named)]
    block = rest.pop(0) if block else None
    y = read_numbers(TABLE, whole[output])
    kept = ~np.isnan(y) & (whole["status"] != "discarded" if "status" in whole else True)
    table, others = whole[kept], [name for name in whole if name not in (output, block)]
    if not (names := rest or input_names(table, whole, others)):
        raise ValueError(
            f"{TABLE} has no input that varies among its rows with {output!r}. Add runs, or name "
            "the inputs."
        )
    inference, blocks = infer(table[names]), table[block] if block else None
    space = inference.space
    X = as_double("X", inference.X[list(space.names)].to_numpy(), as_device(device))
    model = fit_hetgp(HetGP(X, y[kept], bounds=space, blocks=blocks, **model_options))
    used = (
        f"The fit explains {output} by {', '.join(space.names)}, from {len(table)} runs at "
        f"{len(model.replicates.sites)} settings."
    )
    if not rest:
        remedy = either("inputs=", "--input")
        used += f" If one of those is itself a result, name the true inputs with {remedy}."
    if unused := [name for name in others if name not in names]:
        used += f" It does not use {', '.join(unused)}."
    if len(whole) > len(table):
        used += (
            f" Rows that are discarded or lack a result are left out: {len(whole) - len(table)}."
        )
    used = " ".join([used, *inference.said])

    region, models = Region(space, model.reader), {output: model}
    allowed = None if inference.is_library else region
    utility = ScalarUtility(ObjectiveSpec(model, maximize), None)
    decision = fit_for_optimum(model, utility, allowed)
    best = assess(decision, utility, allowed, best_setting(decision, utility, allowed))
    opening = Section("The answer").say(
        sections.lack_of_skill(models),
        f"The goal is a {'high' if maximize else 'low'} {output}, within the ranges of the table.",
        *in_words(best, output, fixed=inference.with_fixed(best.X[0].tolist())),
        used,
    )
    ranking = ranking_table(decision, utility, allowed, best.X, sections.RUNNERS_UP)
    fixed = pd.DataFrame(map(inference.with_fixed, space.to_tensor(ranking).tolist()))
    ranking = pd.concat(
        [ranking.iloc[:, : len(space)], fixed, ranking.iloc[:, len(space) :]], axis=1
    )
    decisions = {output: DecisionModel.believing(model)}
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
    makers = [
        partial(sections.around_answer, opening, decisions, region, best, output, ranking),
        partial(sections.inputs_that_matter, decisions, region),
        partial(sections.noise, models, space),
        partial(sections.checks, models),
    ]
    found = [make() for make in with_progress(makers, "Report")]
    found += [sections.suspect_runs(outliers), Section("The runs").tabulate(whole)]
    write_page(path, Path(runs).stem if is_path(runs) else output, [opening, *found])
    if study is not None:
        goal = {"objective": output, "maximize": maximize, "block": block}
        goal["response"] = None if model.options.response == "identity" else model.options.response
        write_whole(Path(study), study_text(inference, goal).encode(errors="replace"))
    return used
