"""Runs that each gave several outputs, and how a user's table of them is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd
import torch
from torch import Tensor

from botorch_hetgp.checks import as_double, check_finite, name_indices
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.frames import as_table, find_columns
from botorch_hetgp.tables.lists import columns_named, entry_names, with_entries


@dataclass(frozen=True, eq=False)
class MultiRuns:
    """Settings `N x d`, outputs `N x m`, and any given variances `N x m`."""

    X: Tensor
    Y: Tensor
    variance: Tensor | None

    blocks: ClassVar[None] = None

    def extended(self, X: Tensor, Y: Tensor, variance: Tensor | None) -> "MultiRuns":
        """These runs followed by more."""
        old = self.variance
        both = None if old is None or variance is None else torch.cat([old, variance])
        return MultiRuns(torch.cat([self.X, X]), torch.cat([self.Y, Y]), both)

    def select(self, rows: Tensor) -> "MultiRuns":
        """Some of these runs."""
        variance = None if self.variance is None else self.variance[rows]
        return MultiRuns(self.X[rows], self.Y[rows], variance)


def _table(name: str, Y: Any) -> pd.DataFrame | None:
    return as_table(name, with_entries(Y, 2) if isinstance(Y, Mapping) else Y)


def output_names(Y: Any) -> tuple[str, ...]:
    """The labels of a table's columns, or else y_1, y_2 and so on."""
    if (table := _table("train_Y", Y)) is None:
        shape = as_double("train_Y", Y).shape
        return tuple(entry_names("y", shape[1] if len(shape) == 2 else 1))
    names = [str(label) for label in table.columns]
    if repeated := [label for label in names if names.count(label) > 1]:
        raise ValueError(f"train_Y repeats the column {repeated[0]!r}. Give each its own name.")
    return tuple(names)


def read_outputs(name: str, Y: Any, names: Sequence[str]) -> Tensor:
    """A checked `N x m` copy. A table is read by the `names` of the outputs."""
    if (table := _table(name, Y)) is not None:
        Y = table.iloc[:, find_columns(name, table.columns.tolist(), names)]
    values = as_double(name, Y).detach().clone()
    if values.ndim == 1 and len(names) in (1, len(values)):
        values = values.view(-1, len(names))
    if values.ndim != 2 or values.shape[1] != len(names):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}. Pass a row for each run and a column for "
            f"each output, with shape (N, {len(names)})."
        )
    check_finite(name, values, "Drop those runs, or the outputs that they lack.")
    return values


def read_variances(name: str, given: Any, names: Sequence[str], Y: Tensor) -> Tensor | None:
    """The same for the variances of `Y`, if there are any. One number serves for all."""
    if given is None:
        return None
    given = torch.full_like(Y, given) if isinstance(given, int | float) else given
    values = read_outputs(name, given, names).to(Y)
    if len(values) != len(Y):
        raise ValueError(f"{name} has {len(values)} rows for {len(Y)} runs. Pass one for each.")
    if (values < 0).any():
        raise ValueError(
            f"{name} is negative in {name_indices((values < 0).any(-1))}. Pass the variance of "
            "each output in each run, which is zero or more."
        )
    return values


def by_column(option: str, given: Mapping[Any, Any], names: Sequence[str]) -> dict[int, Any]:
    """The values of a mapping by the places of the outputs. A list's name covers its entries."""
    found = dict[int, Any]()
    for name, value in sorted(given.items(), key=lambda item: str(item[0]) in names):
        if not (places := columns_named(str(name), names)):
            raise ValueError(
                f"{option} names {name!r}, which is not one of the outputs. The nearest is "
                f"{cells.nearest(str(name), names)!r}."
            )
        found |= dict.fromkeys(places, value)
    return found
