"""A campaign's table of the only settings that exist."""

import hashlib
from collections.abc import Collection
from typing import Any

import pandas as pd
from torch import Tensor

from botorch_hetgp.alerts import warn
from botorch_hetgp.campaign.store.records import Candidates, plain_cell
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.frames import as_table


def digest_of(given: Any) -> str:
    """By which a file knows the user's table again."""
    table = as_table("candidates", given)
    if table is None:
        table = pd.DataFrame(given.cpu().numpy() if isinstance(given, Tensor) else given)
    text = table.to_csv(index=False, float_format="%.12g", lineterminator="\n")
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def read_candidates(given: Any, reader: Reader, taken: Collection[str]) -> Candidates:
    """Columns that are neither inputs nor `taken`, such as a name, go with the settings."""
    X, table = reader.settings("candidates", given), as_table("candidates", given)
    if reader.space is None or table is None:
        return Candidates(X.cpu().numpy(), {})
    reader.space.check_whole("candidates", X)
    notes = {
        str(label): [
            None if empty else plain_cell(v) for v, empty in zip(column, cells.is_empty(column))
        ]
        for label, column in table.items()
        if not cells.matches(label, [*reader.names, *taken])
    }
    if (twins := pd.DataFrame(X.cpu().numpy()).duplicated(keep=False).to_numpy()).any() and notes:
        warn(
            f"The candidates in {cells.listing('row', table.index[twins])} share their settings "
            "with others, so no fit can tell them apart. They are run in turn, and count as "
            "replicates. If they may differ, add an input in which they do."
        )
    return Candidates(X.cpu().numpy(), notes)
