"""A campaign's runs as tables."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from botorch_hetgp.campaign.store.records import Run
from botorch_hetgp.campaign.study.blocks import SEED, seed_of
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.tables.frames import side_by_side


def as_times(times: Sequence[str | None]) -> Any:
    """In UTC, and without a zone, which a workbook could not hold."""
    return pd.to_datetime(times, utc=True, format="ISO8601").tz_localize(None)


def _column(values: list[Any]) -> Any:
    """Floats would round long whole numbers, as pandas makes them beside an empty cell."""
    long = any(isinstance(value, int) and abs(value) > 2**53 for value in values)
    return pd.Series(values, dtype=object) if long else values


def sheet_of(study: Study, runs: Sequence[Run]) -> pd.DataFrame:
    """The id, the inputs, what goes with them, and the outputs, which are NaN until told."""
    sheet = study.space.to_frame(study.settings(runs))
    sheet.insert(0, study.own_columns["run"], pd.Series([run.id for run in runs], dtype="int64"))
    for name in study.carried:
        sheet[name] = pd.Series([run.told.get(name) for run in runs], dtype=object)
    for name, prices in study.known.items():
        sheet[name] = prices(study.settings(runs)).cpu().numpy()
    told = pd.DataFrame([run.told for run in runs], columns=list(study.outputs), dtype=object)
    return pd.concat([sheet, told.apply(pd.to_numeric, errors="coerce").astype(float)], axis=1)


def frame_of(study: Study, runs: Sequence[Run]) -> pd.DataFrame:
    """`sheet_of`, and then all else that is known of each run."""
    own, frame = study.own_columns, sheet_of(study, runs)
    frame[own["status"]] = [run.status for run in runs]
    frame[own["issued"]] = as_times([run.issued for run in runs])
    frame[own["finished"]] = as_times([run.finished for run in runs])
    frame[own["error"]] = [run.error or run.told.get(own["error"]) for run in runs]
    shown = (*study.outputs, *study.carried, own["error"])
    names = dict.fromkeys(name for run in runs for name in run.told if name not in shown)
    extras: dict[str, Any] = {name: _column([run.told.get(name) for run in runs]) for name in names}
    if study.block != SEED:
        seeds = [
            run.told.get(SEED, None if run.source == "tell" else seed_of(study, run))
            for run in runs
        ]
        whole = all(isinstance(seed, int | None) and (seed or 0) < 2**63 for seed in seeds)
        extras[SEED] = pd.Series(seeds, dtype="Int64" if whole else object)
    return side_by_side(frame, extras)
