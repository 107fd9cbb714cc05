"""An output that is a list, such as a time series, has a column for each entry."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_ENTRY = re.compile(r"(.+)_[1-9]\d*", re.DOTALL)


def entry_names(name: str, length: int) -> list[str]:
    """The columns of a list, which count from 1."""
    return [f"{name}_{k}" for k in range(1, length + 1)]


def list_name(column: str) -> str:
    """That of the list whose entry a column seems to be, or else its own."""
    return found[1] if (found := _ENTRY.fullmatch(column)) else column


def columns_named(name: str, columns: Sequence[str]) -> list[int]:
    """The places of the column with this name, or else of the entries of such a list."""
    if name in columns:
        return [columns.index(name)]
    return [k for k, column in enumerate(columns) if list_name(column) == name]


def as_array(value: Any) -> np.ndarray:
    """A number, a list, an array or a tensor on any device, with its entries as they are."""
    return np.array(value.tolist() if hasattr(value, "tolist") else value, object)


def with_entries(outputs: Mapping[Any, Any], ndim: int) -> dict[str, Any]:
    """`outputs`, where each that has `ndim` dimensions gives way to its entries along the last."""
    found = dict[str, Any]()
    for name, value in outputs.items():
        if (array := as_array(value)).ndim == ndim:
            found |= zip(
                entry_names(str(name), array.shape[-1]), np.moveaxis(array, -1, 0).tolist()
            )
        else:
            found[str(name)] = value
    return found
