"""Changes to what a campaign already holds. The file keeps whatever they replace."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_hetgp.alerts import warn
from botorch_hetgp.campaign.sheets.reading import as_sheet, has_ids, read_ids
from botorch_hetgp.campaign.sheets.telling import as_used, sites_of, warn_if_outside, with_own_notes
from botorch_hetgp.campaign.store.records import OPEN, Records, Run, Setting, plain_cell, storable
from botorch_hetgp.campaign.study.matching import BySetting
from botorch_hetgp.campaign.study.outputs import check_results, read_output
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.remedies import to_call
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.columns import check_filled, read_numbers


def are_ids(given: Any) -> bool:
    """Whether it is a whole number, or a flat list or a column of them."""
    if isinstance(given, Tensor | pd.DataFrame | Mapping):
        return False
    return np.ndim(given) <= 1 and (np.asarray(given).dtype.kind in "iu" or not np.size(given))


def runs_by_id(study: Study, records: Records, given: Any) -> list[Run]:
    """From one id, several, or the rows of a sheet."""
    sheet = as_sheet(study, given) if has_ids(study, given) else None
    values = given.tolist() if sheet is None and hasattr(given, "tolist") else given
    numbers: list[Any] = np.ravel(values).tolist() if sheet is None else read_ids(study, sheet)
    if not all(type(n) in (int, float) and float(n).is_integer() for n in numbers):
        raise TypeError(f"{numbers[:8]} are not ids. Pass whole numbers from the run column.")
    return [records.run(int(number)) for number in dict.fromkeys(numbers)]


def pending_at(study: Study, records: Records, settings: list[Setting]) -> list[Run]:
    """A pending run for each setting."""
    pending, runs = BySetting[Run](study.tolerance), dict[int, Run]()
    for run in sorted(records.runs("pending"), key=lambda run: run.source != "ask"):
        pending.add(run.x, run)
    for x in settings:
        if not (found := [run for run in pending.at(x) if run.id not in runs]):
            raise ValueError(f"{x} is not pending. Pass rows of pending().")
        runs[found[0].id] = found[0]
    return list(runs.values())


def accept(study: Study, records: Records, run: Run) -> None:
    """Count a run as done, for the outputs that it has."""
    if not run.told.keys() & set(study.outputs):
        raise ValueError(
            f"Run {run.id} has no result to accept. To withdraw a run, {to_call('cancel', run.id)}."
        )
    check_results(study, [run])
    records.update(run, run._replace(status="done", error=None, crashes=0))


def cancel(study: Study, records: Records, run: Run) -> None:
    """Withdraw a run that has no outcome."""
    if run.status not in OPEN:
        raise ValueError(
            f"Run {run.id} is {run.status}, and not pending. To leave it out, "
            f"{to_call('discard', run.id)}."
        )
    if results := [name for name in study.outputs if name in run.told]:
        warn(
            f"Run {run.id} has a result for {results[0]!r}, which now leaves the fit. To keep it, "
            f"{to_call('accept', run.id)}."
        )
    records.update(run, run._replace(status="cancelled"))


def discard(records: Records, run: Run, reason: str | None) -> None:
    """Leave an outcome out from now on."""
    if run.status in OPEN:
        raise ValueError(
            f"Run {run.id} is {run.status}, so it has no result to discard. To withdraw a run, "
            f"{to_call('cancel', run.id)}."
        )
    error = run.error if reason is None else storable(str(reason))
    records.update(run, run._replace(status="discarded", error=error))


def correct(study: Study, records: Records, run: Run, values: Any) -> None:
    """`values` maps columns to their right values, or is the right value of the objective."""
    if run.status in OPEN and not run.told.keys() & set(study.outputs):
        raise ValueError(f"Run {run.id} has no result to correct. You have yet to tell it.")
    values = dict(values) if isinstance(values, Mapping | pd.Series) else {study.outputs[0]: values}
    extras = (name for each in records.runs() for name in each.told)
    known = list(dict.fromkeys([*study.space.names, *study.outputs, *study.carried, *extras]))
    x, told, table = list(run.x), dict(run.told), "The correction"
    for label, value in values.items():
        if len(found := cells.matches(label, known)) != 1:
            raise ValueError(
                f"{table} names {label!r}, which is not one of the columns {known}. The nearest is "
                f"{cells.nearest(label, known)!r}."
            )
        name = known[found[0]]
        column = pd.Series(
            [plain_cell(value) if hasattr(value, "shape") else value], [run.id], name=name
        )
        if name in study.space.inputs:
            x[found[0]] = float(study.space.inputs[name].read(table, column)[0])
        elif name in study.outputs:
            number = read_numbers(table, column)
            hint = f" To do that, {to_call('discard', run.id)}."
            told[name] = float(check_filled(table, column, number, hint)[0])
        else:
            told[name] = plain_cell(value)
    conditions, both = study.space.conditions, study.as_tensor([run.x, x])
    (before, after), x = conditions.applies(both).tolist(), conditions(both)[1].tolist()
    for name, was, is_now in zip(study.space.names, before, after):
        if is_now and not was and not cells.matches(name, [*values]):
            raise ValueError(f"{table} makes {name!r} apply. Give its value too.")
    if x != run.x:
        warn_if_outside(study, [x], [run.id])
        x = as_used(
            x, x, sites_of(study, [each for each in records.runs("done") if each.id != run.id])
        )
    new = with_own_notes(study, run, run._replace(x=x, told=told))
    if told.keys() >= set(study.outputs):
        new = new._replace(status="done", error=None, crashes=0)
    check_results(study, [new])
    records.update(run, new)


def change(old: Study, new: Study, records: Records, so_far: list[float]) -> None:
    """Store new options, if the runs bear them out. `so_far` are their values of any new inputs."""
    if so_far:
        records.add_inputs(so_far)
        for run in records.runs() if len(new.space.conditions) > len(old.space.conditions) else ():
            records.update(
                run, run._replace(x=new.space.conditions(new.settings([run]))[0].tolist())
            )
    if new.options.candidates and new.candidates is not None:
        records.store_candidates(new.options.candidates, new.candidates)
    done = records.runs("done")
    known = sorted({name for run in done for name in run.told})
    for output in new.outputs:
        if done and output not in (*known, *old.outputs, *new.options.outputs):
            raise ValueError(
                f"No run has a value of {output!r}; they have {known}. Correct the name, or also "
                "list it in outputs if it is measured from now on."
            )
        read_output(new, output, done)
    check_results(new, done)
    records.change_options(asdict(new.options))
    for run in records.runs("pending"):
        if run.told.keys() >= set(new.outputs):
            records.update(run, run._replace(status="done"))
    asked = [run for run in records.runs("pending") if run.source == "ask"]
    if barred := [run.id for run in new.disallowed(asked) if not run.told.keys() & {*new.outputs}]:
        warn(
            f"The sheets that were handed out have {cells.listing('run', barred)}, which the new "
            f"bounds and rules do not allow. To withdraw a run, {to_call('cancel')}."
        )
