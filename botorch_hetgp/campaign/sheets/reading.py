"""Read the table of results that a user tells a campaign."""

import difflib
import math
import os
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from botorch_hetgp.alerts import warn
from botorch_hetgp.blocks import read_labels
from botorch_hetgp.campaign.store.records import Records, Run, Setting, Told, as_outcome, plain_cell
from botorch_hetgp.campaign.study.blocks import SEED, seed_of
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.checks import as_double
from botorch_hetgp.remedies import either, to_change
from botorch_hetgp.space.inputs import Choice
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.reader import is_reordered
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.columns import TRUTHS, read_numbers
from botorch_hetgp.tables.files import Kind, Layout, read_table
from botorch_hetgp.tables.frames import as_table, column_places, find_columns, native_table
from botorch_hetgp.tables.lists import as_array, with_entries
from botorch_hetgp.tables.numbers import with_decimal_marks

_SHEET = "The sheet"

# `read_csv` gives this name to the index that `to_csv` wrote.
_SAVED_INDEX = re.compile(r"Unnamed: 0(\.\d+)*")

# A column this much like a missing name is taken for a misspelling of it, as "yeild" is of "yield".
_ALIKE = 0.75

# What a box under `error` holds when it is not ticked, as `cells.folded` gives it.
_UNTICKED = {"false", "no", *(word for word, truth in TRUTHS.items() if not truth)}

# Stands for the campaign's own column of statuses, and is no name that a sheet could have.
_STATUS = " status"


class Row(NamedTuple):
    """One row of a sheet. `told` leaves out its empty cells, and `run` is None without an id.

    A row from `to_frame` has a `status`.
    """

    label: Any
    run: Run | None
    x: Setting
    told: Told
    error: str | None
    status: str | None = None


def kinds_of(space: Space) -> dict[str, Kind]:
    """What a file's column holds for each input."""
    return {
        n: each.levels if isinstance(each, Choice) else "value" for n, each in space.inputs.items()
    }


def read_sheet_file(study: Study, path: str | os.PathLike[str], layout: Layout) -> pd.DataFrame:
    """The cells of a sheet of runs."""
    own = study.own_columns
    results: dict[str, Kind] = {**dict.fromkeys(study.outputs, "result"), own["run"]: "id"}
    return read_table(
        path, results | kinds_of(study.space) | {own["error"]: "reason"}, layout=layout
    )


def _resembles(label: str, name: str) -> bool:
    label, name = cells.folded(label), cells.folded(name)
    with_unit = re.match(rf"{re.escape(name)}\s*[(\[]", label)
    return bool(with_unit) or difflib.SequenceMatcher(None, label, name).ratio() >= _ALIKE


def _in_step(study: Study, X: Any, Y: Any) -> Any:
    """`Y` in the order of `X` and without ids, if both have ids. Labels out of step are refused."""
    table = native_table(Y)
    if isinstance(table, pd.Series) and cells.matches(table.index.name, [study.own_columns["run"]]):
        table = table.to_frame()
    if isinstance(table, pd.DataFrame | Mapping) and has_ids(study, table, positional=False):
        if not has_ids(study, X):
            raise ValueError("Y has the ids of runs, but X has none. Pass Y alone, as a sheet.")
        sheets: Any = [as_sheet(study, each) for each in (X, table)]
        wanted, given = (read_ids(study, sheet) for sheet in sheets)
        if sorted(map(str, wanted)) != sorted(map(str, given)) or len(set(given)) < len(given):
            raise ValueError("X and Y have different ids. Pass Y alone, as a sheet.")
        places = {number: k for k, number in enumerate(given)}
        results = sheets[1].iloc[[places[number] for number in wanted]]
        return results.drop(columns=study.own_columns["run"])
    if is_reordered(X, Y):
        raise ValueError(
            "X and Y have the same index in different orders, so nothing was stored. Pass "
            "Y.loc[X.index] to pair them by label, or Y.to_numpy() to pair them by position."
        )
    return table


def _with_entries(study: Study, given: Any) -> Any:
    """A table or a mapping with a column for each entry, in place of any column of lists."""
    if isinstance(given, list | tuple) and given and isinstance(given[0], Mapping):
        given = pd.DataFrame(list(given)) if study.options.lists else given
    if not isinstance(given, Mapping | pd.DataFrame):
        return given
    for name, size in study.options.lists.items():
        if name not in given:
            continue
        rows = as_array(
            given[name] if isinstance(given, Mapping) else [*map(as_array, given[name])]
        )
        if rows.shape[-1:] != (size,):
            raise ValueError(
                f"{name!r} does not have {size} entries in every run, as what was observed has, so "
                "nothing was stored. Give each run a whole list, or its reason under 'error'."
            )
        entries = with_entries({name: rows}, rows.ndim)
        rest = (
            given.drop(columns=name)
            if isinstance(given, pd.DataFrame)
            else {n: v for n, v in given.items() if n != name}
        )
        given = rest.assign(**entries) if isinstance(rest, pd.DataFrame) else rest | entries
    return given


def _read_responses(study: Study, X: Any, Y: Any, q: int) -> np.ndarray:
    """`q x outputs`. They may come as a table."""
    count, Y = len(study.outputs), _in_step(study, X, _with_entries(study, Y))
    named = (
        count > 1
        or isinstance(Y, Mapping)
        or (isinstance(Y, pd.DataFrame) and Y.shape[1] > 1 and q == len(Y))
    )
    if named and (table := as_table("Y", Y, study.outputs)) is not None:
        Y = table.iloc[:, find_columns("Y", list(table), study.outputs)]
    values = as_double("Y", Y).detach().cpu().numpy()
    if values.size != q * count or values.shape not in ((), (q * count,), (q, count)):
        wanted = "one response" if count == 1 else f"the outputs {list(study.outputs)}"
        raise ValueError(f"Y has shape {values.shape}, but X has {q} rows. Pass {wanted} per row.")
    return values.reshape(q, count)


def read_pair(study: Study, X: Any, Y: Any) -> list[Row]:
    """Settings and their responses, as two arguments."""
    table, settings = as_table("X", X, study.space.names), study.reader.settings("X", X)
    study.space.check_whole("X", settings)
    values = _read_responses(study, X, Y, len(settings)).tolist()
    outcomes = [as_outcome(dict(zip(study.outputs, y)), study.outputs) for y in values]
    if study.block and table is not None and (found := cells.matches(study.block, [*table])):
        for outcome, label in zip(outcomes, read_labels(table.iloc[:, found[0]], len(table))):
            outcome.told[study.block] = label
    return [Row(k, None, x, *each) for k, (x, each) in enumerate(zip(settings.tolist(), outcomes))]


def has_ids(study: Study, given: Any, *, positional: bool = True) -> bool:
    """Whether it is a table with a `run` column.

    With plain bounds, a `positional` table of d columns is settings whatever they are called.
    """
    name = study.own_columns["run"]
    table = as_table(_SHEET, _with_entries(study, given), [name, *study.space.names])
    if table is None or (
        positional and study.reader.space is None and table.shape[1] == len(study.space)
    ):
        return False
    return bool(cells.matches(name, [*table, table.index.name]))


def _is_missing(study: Study, column: pd.Series) -> np.ndarray:
    """Which cells are empty. Outside notes, so is a word such as NA, unless it is a level."""
    name, own = column.name, study.own_columns
    if name not in (*study.space.names, *study.outputs, own["run"], own["error"]):
        return cells.is_empty(column)
    levels = getattr(study.space.inputs.get(name), "levels", ())
    return np.array(
        [
            cells.is_missing(c) and not (isinstance(c, str) and cells.matches(c, levels))
            for c in column.tolist()
        ],
        bool,
    )


def as_sheet(study: Study, given: Any, Y: Any = None) -> pd.DataFrame | None:
    """`given` without blank rows, and with the campaign's spelling of the columns that it knows.

    `Y` fills in its outputs. None if `given` is no table.
    """
    own = study.own_columns
    known = [
        own["run"],
        own["error"],
        *study.space.names,
        *study.outputs,
        *study.carried,
        *study.known,
    ]
    if (table := as_table(_SHEET, _with_entries(study, given), known)) is None:
        return None
    table = with_decimal_marks(
        table, [*study.outputs, *(n for n, k in kinds_of(study.space).items() if k == "value")]
    )
    if cells.matches(table.index.name, known[:1]) and not cells.matches(known[0], table.columns):
        table = table.reset_index()
    labels = [str(label) for label in table.columns]
    names = [name for name, found in zip(known, column_places(labels, known)) if found]
    spelling = dict(zip(find_columns(_SHEET, labels, names), names))
    labels = [spelling.get(place, label.strip()) for place, label in enumerate(labels)]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"{_SHEET} repeats the column {repeated[0]!r}. Keep only one of them.")
    # A table from `to_frame` has all the campaign's own columns. Its times tell nothing.
    derived = [own[role] for role in ("status", "issued", "finished")]
    whole = set(derived) <= set(labels)
    skipped = [*study.known, *derived[1:] * whole]
    labels = [_STATUS if whole and label == derived[0] else label for label in labels]
    kept = [label for label in labels if label not in skipped and not _SAVED_INDEX.fullmatch(label)]
    table = table.set_axis(labels, axis=1)[kept]
    if Y is not None:
        table = table.assign(
            **dict(zip(study.outputs, _read_responses(study, given, Y, len(table)).T))
        )
    filled = np.zeros(len(table), bool)
    for name in kept:
        filled |= ~_is_missing(study, table[name])
    return table[filled]


def read_ids(study: Study, sheet: pd.DataFrame) -> list[int | None]:
    """The id in each row, if any."""
    if (name := study.own_columns["run"]) not in sheet:
        return [None] * len(sheet)
    values = read_numbers(_SHEET, sheet[name])
    if (faulty := ~np.isnan(values) & (np.isinf(values) | (values != values.round()))).any():
        remedy = f"Restore the id that {either('ask()', '`hetgp ask`')} gave."
        cells.refuse(_SHEET, sheet[name], faulty, f"the id {values[faulty][0]}", remedy)
    return [None if math.isnan(value) else int(value) for value in values]


def _check_twins(each: Choice, column: pd.Series, asked: np.ndarray, told: np.ndarray) -> None:
    """A spreadsheet turns the level 3.10 into 3.1, which may be another level."""
    names = [cells.folded(level) for level in each.levels]
    twins = [a == a and a != b and names[int(a)] == names[int(b)] for a, b in zip(asked, told)]
    if any(twins):
        first = twins.index(True)
        fault = f"{column.iloc[first]!r} where {each.levels[int(asked[first])]!r} was asked for"
        remedy = (
            "A spreadsheet may have changed it. Restore it as text; or if it is right, leave the "
            "id empty."
        )
        cells.refuse(_SHEET, column, twins, fault, remedy)


def read_settings(study: Study, sheet: pd.DataFrame, runs: list[Run | None], idle: Any) -> Any:
    """`m x d`. A run keeps its value where the column is absent, or is empty in an `idle` row."""
    X = np.array([run.x if run else [math.nan] * len(study.space) for run in runs])
    X = X.reshape(-1, len(study.space))
    if None in runs:
        find_columns(_SHEET, list(sheet), study.space.names)
    conditions, asked = study.space.conditions, torch.from_numpy(X.copy())
    for k in conditions.in_order(len(study.space)):
        name, each = study.space.names[k], study.space.inputs[study.space.names[k]]
        applies = conditions.applies(torch.from_numpy(X))[:, k].numpy()
        # An input that the row has made apply has no value yet.
        is_new = applies & ~conditions.applies(asked)[:, k].numpy()
        X[is_new, k] = math.nan
        if is_new.any():
            find_columns(_SHEET, list(sheet), [name])
        if name in sheet:
            lost = isinstance(each, Choice) and np.isin(
                X[:, k], [j for j, level in enumerate(each.levels) if level in cells.READ_AS_EMPTY]
            )
            given = ~(_is_missing(study, sheet[name]) & ~np.isnan(X[:, k]) & (idle | lost))
            if (given := given & applies).any():
                told = each.read(_SHEET, sheet[name][given])
                if isinstance(each, Choice):
                    _check_twins(each, sheet[name][given], X[given, k], told)
                X[given, k] = told
    return conditions(torch.from_numpy(X)).numpy()


def read_told(study: Study, sheet: pd.DataFrame) -> list[Told]:
    """The outputs and further columns of each row."""
    told: list[Told] = [{} for _ in range(len(sheet))]
    for name in sheet.columns.drop(
        [study.own_columns["run"], _STATUS, *study.space.names], errors="ignore"
    ):
        column = values = sheet[name]
        if name in study.outputs:
            values = read_numbers(_SHEET, column)
            if np.isinf(values).any():
                remedy = "To record a failure, leave it empty and give the reason under 'error'."
                cells.refuse(_SHEET, column, np.isinf(values), "infinity", remedy)
        for row, cell, empty in zip(told, values.tolist(), _is_missing(study, column)):
            if not empty:
                row[name] = plain_cell(cell)
    return told


def _check_columns(study: Study, sheet: pd.DataFrame, told: list[Told]) -> None:
    """A column may be left out, unless it seems to be there under another name."""
    known = [*study.space.names, *study.outputs]
    own = study.own_columns
    others = [
        label
        for label in sheet
        if label not in (*known, own["run"], own["error"], *study.carried, SEED, _STATUS)
    ]
    missing = [name for name in known if name not in sheet]
    if misspelled := [name for name in missing if any(_resembles(o, name) for o in others)]:
        find_columns(_SHEET, others, misspelled)
    if not any(name in sheet for name in (*study.outputs, own["error"])):
        try:
            find_columns(_SHEET, others, study.outputs)
        except ValueError as error:
            remedy = to_change("objective=...", "correct it")
            raise ValueError(f"{error} If the campaign has the wrong name, {remedy}.") from None
    filled = {name: cell for row in told for name, cell in row.items()}
    numeric = [name for name in others if isinstance(filled.get(name), float)]
    if numeric and not filled.keys() & set(study.outputs):
        warn(
            f"{_SHEET} has numbers under {numeric[0]!r} but none under {list(study.outputs)}, so "
            "its runs stay pending. Fill in the campaign's outputs."
        )


def _runs_of(study: Study, sheet: pd.DataFrame, records: Records) -> list[Run | None]:
    """The run of each row, by its id. The ids of another study's export mean nothing here."""
    ids, own = read_ids(study, sheet), {run.id: run for run in records.runs()}
    named, none = [k for k in ids if k is not None], list[Run | None]([None] * len(ids))
    if _STATUS in sheet and named and set(study.space.names) <= set(sheet):
        if not own.keys() >= set(named):
            return none
        X = read_settings(study, sheet, [own.get(k or 0) for k in ids], False).tolist()
        same = [study.tolerance.is_same(x, own[k].x) for x, k in zip(X, ids) if k is not None]
        if 2 * sum(same) < len(same) > 1:
            return none
    return [None if number is None else records.run(number) for number in ids]


def read_sheet(study: Study, sheet: pd.DataFrame, records: Records) -> list[Row]:
    """Text under `error` reports a failure if the row lacks an output, and else is a note."""
    told, column = read_told(study, sheet), study.own_columns["error"]
    _check_columns(study, sheet, told)
    statuses = sheet[_STATUS].tolist() if _STATUS in sheet else [None] * len(sheet)
    errors: list[str | None] = []
    for row, status in zip(told, statuses):
        if column in row and cells.folded(row[column]) in _UNTICKED:
            del row[column]
        is_reason = column in row and (
            status == "discarded" or not row.keys() >= set(study.outputs)
        )
        errors.append(str(row.pop(column)) if is_reason else None)
    runs = _runs_of(study, sheet, records)
    for row, run in zip(told, runs):
        if run and SEED not in run.told and row.get(SEED) == seed_of(study, run):
            del row[SEED]  # It only came from `to_frame`.
    idle = np.array([not row.keys() & set(study.outputs) for row in told], bool)
    X = read_settings(study, sheet, runs, idle).tolist()
    return [Row(*row) for row in zip(sheet.index, runs, X, told, errors, statuses)]
