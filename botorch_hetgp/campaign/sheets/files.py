"""What a campaign expects in the columns of a file."""

import os

import pandas as pd

from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.files.reading import Kind, read_table
from botorch_hetgp.space.inputs import Choice
from botorch_hetgp.space.named import Space


def kinds_of(space: Space) -> dict[str, Kind]:
    """For each input."""
    return {
        name: each.levels if isinstance(each, Choice) else each.time or "number"
        for name, each in space.inputs.items()
    }


def read_sheet_file(study: Study, path: str | os.PathLike[str]) -> pd.DataFrame:
    """A sheet of runs."""
    own = study.own_columns
    results: dict[str, Kind] = dict.fromkeys([*study.outputs, own["run"]], "result")
    return read_table(path, results | kinds_of(study.space) | {own["error"]: "reason"})
