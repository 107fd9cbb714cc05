"""Find the columns of a user's table by name, and label the tables of results."""

import json
from collections.abc import Container, Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from torch import Tensor

from botorch_hetgp.tables import cells


def default_names(d: int) -> tuple[str, ...]:
    """For inputs that the user has not named."""
    return ("x",) if d == 1 else tuple(f"x{k}" for k in range(d))


def native_table(X: Any) -> Any:
    """A table or a column of polars, Arrow or their like as one of pandas. Else `X` itself."""
    if isinstance(
        X, Tensor | np.ndarray | pd.DataFrame | pd.Series | list | tuple | Mapping | None
    ):
        return X
    found = nw.from_native(X, pass_through=True, allow_series=True)
    if isinstance(found, nw.LazyFrame):
        found = found.collect()
    if isinstance(found, nw.DataFrame):
        return pd.DataFrame({name: native_table(found[name]) for name in found.columns})
    if not isinstance(found, nw.Series):
        return X
    # Going through lists needs no Arrow, and keeps long whole numbers beside empty cells.
    values, is_level = found.to_list(), found.dtype in (nw.Categorical, nw.Enum)
    kind = "category" if is_level else "Int64" if found.dtype.is_signed_integer() else None
    return pd.Series(values, name=found.name or None, dtype=kind)


def as_table(name: str, X: Any, names: Sequence[str] = ()) -> pd.DataFrame | None:
    """`X` as a frame if it has labels, and else None.

    That covers a frame, a mapping from names to values or to columns, a list of such rows, a Series
    that is one row with some of `names`, and a named Series that is one column.
    """
    if isinstance(X := native_table(X), pd.DataFrame):
        return X
    if isinstance(X, pd.Series):
        if X.index.inferred_type == "string" and any(cells.matches(n, X.index) for n in names):
            return pd.DataFrame([X]).infer_objects()
        return X.to_frame() if X.name is not None and len(names) <= 1 else None
    if isinstance(X, Mapping):
        X = {n: v.detach().cpu().numpy() if isinstance(v, Tensor) else v for n, v in X.items()}
        try:
            return pd.DataFrame(dict(X) if any(np.ndim(v) for v in X.values()) else [dict(X)])
        except ValueError as error:
            raise ValueError(
                f"{name} is no table ({error}). Pass columns of one length."
            ) from error
    if isinstance(X, list | tuple) and X and all(isinstance(row, Mapping) for row in X):
        return pd.DataFrame(list(X))
    return None


def column_places(labels: Sequence[Any], names: Sequence[str]) -> list[list[int]]:
    """For each of `names`, the labels that match it. A label that equals one matches no other."""
    spelled = [str(label) for label in labels]
    return [
        [k for k in cells.matches(name, spelled) if spelled[k] == name or spelled[k] not in names]
        for name in names
    ]


def find_columns(table: str, labels: Sequence[Any], names: Sequence[str]) -> list[int]:
    """The place of each of `names` among the `labels` of a table's columns."""
    places = column_places(labels, names)
    claimed = [k for found in places for k in found]
    for name, found in zip(names, places):
        if len(found) > 1:
            repeats = cells.listing("column", [repr(labels[k]) for k in found])
            raise ValueError(f"{table} repeats {name!r}, in the {repeats}. Keep only one of them.")
        if found and claimed.count(found[0]) > 1:
            raise ValueError(
                f"The column {labels[found[0]]!r} of {table} is ambiguous: it could be {name!r} or "
                "another name that differs only in case or spaces. Spell it exactly."
            )
    if missing := [name for name, found in zip(names, places) if not found]:
        others = [label for k, label in enumerate(labels) if k not in claimed]
        remedy = "Add what is missing."
        if others:
            remedy = (
                f"Add what is missing, or rename a column: the nearest to {missing[0]!r} is "
                f"{cells.nearest(missing[0], others)!r}."
            )
        if len(labels) == 1 and any(mark in str(labels[0]) for mark in ";\t"):
            remedy = "Its columns were not split: pass sep=';' or sep='\\t' to read_csv."
        lacking = cells.listing("column", [repr(name) for name in missing])
        raise ValueError(f"{table} is missing the {lacking}. {remedy}")
    return claimed


def free_name(name: str, taken: Container[str]) -> str:
    """`name`, with underscores after it until it is not `taken`."""
    return free_name(f"{name}_", taken) if name in taken else name


def side_by_side(left: pd.DataFrame, results: Mapping[str, Any]) -> pd.DataFrame:
    """`left` with more columns. A result whose name is taken gets an underscore after it."""
    joined = left.copy()
    for name, values in results.items():
        joined[free_name(name, joined)] = values
    return joined


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """Plain text for a `repr`. The first column is aligned left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def input_names(names: Sequence[str] | str | None, own: tuple[str, ...]) -> tuple[str, ...]:
    """The labels that the user asked for, or else the inputs' `own` names."""
    if names is None:
        return own
    names, d = [names] if isinstance(names, str) else names, len(own)
    if len(names) != d:
        raise ValueError(
            f"names has {len(names)} entries, but the number of inputs is {d}. Pass one for each."
        )
    return tuple(map(str, names))


def shown(value: Any) -> str:
    """A number to four digits, but without an exponent up to a billion; and else its text."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def as_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows of a table, as JSON can hold them."""
    return json.loads(table.to_json(orient="records", date_format="iso", double_precision=15))


def index_of(X: Any, names: Sequence[str], rows: int) -> pd.Index | None:
    """The labels of the rows of settings `X`, for a table of so many `rows` of results."""
    table = as_table("X", X, names)
    index = getattr(X if table is None else table, "index", None)
    return index if isinstance(index, pd.Index) and len(index) == rows else None


def setting_of(table: pd.DataFrame) -> dict[str, Any]:
    """Its first row by name, with None for an empty cell."""
    (row,) = table.head(1).to_dict("records")
    return {str(name): None if pd.isna(value) else value for name, value in row.items()}
