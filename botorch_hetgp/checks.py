"""Turn what users pass into float64 tensors, or say what is wrong with it."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_hetgp.tables import cells
from botorch_hetgp.tables.columns import check_filled, read_numbers
from botorch_hetgp.tables.times import time_kind

ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any] | pd.DataFrame | pd.Series


def _as_array(name: str, value: Any) -> np.ndarray:
    if isinstance(value, pd.Series):
        return read_numbers(name, value)
    if isinstance(value, pd.DataFrame):
        columns = [read_numbers(name, column) for _, column in value.items()]
        return np.stack(columns, -1) if columns else np.empty(value.shape)
    if np.ma.is_masked(value):  # Under its mask, a cell holds any filler.
        return np.where(np.ma.getmaskarray(value), np.nan, _as_array(name, np.ma.getdata(value)))
    try:
        array = np.asarray(value)
        if array.dtype.kind in "mMO" and time_kind(pd.Series(array.ravel())):
            return read_numbers(name, pd.Series(array.ravel())).reshape(array.shape)
        return np.array(value, complex if array.dtype.kind == "c" else float)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} is not an array of numbers ({error}). Pass a tensor or a NumPy array."
        ) from error


def as_double(name: str, value: ArrayLike | float, device: torch.device | None = None) -> Tensor:
    """`value` in float64, on `device` or else where it already is. Gradients pass through.

    Dates become seconds since 1970, and durations seconds.
    """
    if isinstance(value, Sequence) and len(value) and all(isinstance(v, Tensor) for v in value):
        if len({each.shape for each in value}) > 1:
            raise ValueError(f"{name} has tensors of different shapes. Pass one tensor.")
        value = torch.stack(list(value))
    elif not isinstance(value, Tensor):
        value = torch.from_numpy(_as_array(name, value))
    if value.is_complex():
        raise ValueError(f"{name} is complex. Pass real numbers.")
    return value.to(device=device, dtype=torch.float64)


def is_flag(value: Any) -> bool:
    """Whether `value` is True or False, of Python, NumPy or torch."""
    return isinstance(_unwrapped(value), bool)


def name_indices(mask: Tensor, noun: str = "row") -> str:
    """The true entries of `mask` in words, such as `rows 3 and 17`."""
    return cells.listing(noun, mask.nonzero().flatten().tolist())


def check_finite(name: str, rows: Tensor, remedy: str) -> None:
    """Refuse NaN and infinity in a matrix, naming the rows."""
    if not rows.isfinite().all():
        faults = {"NaN": rows.isnan().any(-1), "infinity": rows.isinf().any(-1)}
        found = [f"{kind} in {name_indices(mask)}" for kind, mask in faults.items() if mask.any()]
        raise ValueError(f"{name} has {', and '.join(found)}. {remedy}")


def _unwrapped(value: Any) -> Any:
    """The plain value in a NumPy scalar, or in an array or a tensor without dimensions."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def check_count(name: str, value: Any, least: int) -> int:
    """`value` as an int of at least `least`."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}. Pass a whole number of at least {least}.")
    return int(value)


def as_flag(name: str, value: Any) -> bool:
    """`value` as a plain True or False."""
    if getattr(value, "ndim", 0) or _unwrapped(value) not in (True, False):
        raise ValueError(f"{name} is {value!r}. Pass True or False.")
    return bool(value)


def as_sign(maximize: Any) -> float:
    """1 to maximise, and -1 to minimise."""
    return 1.0 if as_flag("maximize", maximize) else -1.0


def as_seed(seed: int | None, template: Tensor) -> int:
    """`seed`, or else one drawn from torch's generator on the device of `template`."""
    return (
        int(torch.randint(2**31, (), device=template.device))
        if seed is None
        else check_count("seed", seed, 0)
    )


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """`value` as one of `choices`, in a plain string."""
    value = _unwrapped(value)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} is {value!r}. Pass one of {', '.join(map(repr, choices))}.")
    return str(value)


def as_interval(name: str, ends: Any) -> tuple[float | None, float | None]:
    """A limit (low, high), with None for an end that is open."""
    if isinstance(ends, str) or not isinstance(ends, Collection) or len(ends) != 2:
        raise TypeError(f"{name} is {ends!r}. Pass (low, high), with None for an open end.")
    low, high = (
        None if end is None or end == open_end else as_number(name, end)
        for end, open_end in zip(ends, (-math.inf, math.inf))
    )
    if low is None and high is None:
        raise ValueError(f"{name} is open at both ends. Give a low or a high, or leave it out.")
    if low is not None and high is not None and low >= high:
        raise ValueError(f"{name} allows from {low:g} to {high:g}. Pass a low below the high.")
    return low, high


def as_number(name: str, value: Any, *, least: float = -math.inf) -> float:
    """`value` as one finite float of at least `least`."""
    number = as_double(name, value).detach()
    if number.numel() != 1 or not (number.isfinite() & (number >= least)).all():
        limit = "" if least == -math.inf else f" of at least {least:g}"
        raise ValueError(f"{name} is {number.tolist()}. Pass one finite number{limit}.")
    return float(number)


def as_points(name: str, X: ArrayLike, template: Tensor) -> Tensor:
    """Points `... x m x d`, with the device and the d of `template`."""
    X = as_double(name, X, template.device)
    d = template.shape[-1]
    if X.ndim == 1 and d in (1, len(X)):
        return X.reshape(-1, d)
    if X.ndim < 2 or X.shape[-1] != d:
        raise ValueError(
            f"{name} has shape {tuple(X.shape)}, but the number of inputs is {d}. "
            f"Pass one setting per row, with shape (..., m, {d})."
        )
    return X


def as_settings(name: str, X: ArrayLike, template: Tensor) -> Tensor:
    """A finite `m x d` matrix without a graph, with the device and the d of `template`."""
    X = as_points(name, X, template).detach()
    if X.ndim != 2:
        raise ValueError(f"{name} has shape {tuple(X.shape)}. Pass a matrix, with no batch shape.")
    check_finite(name, X, "Pass finite settings.")
    return X


def _as_column(name: str, value: ArrayLike | float, X_name: str, X: Tensor) -> Tensor:
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    if isinstance(value, pd.Series):
        value = check_filled(name, value, read_numbers(name, value))
    value = as_double(name, value, X.device).detach()
    if value.ndim == 2 and len(value) == len(X) and value.shape[1] > 1:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but a model has one output. Use a MultiHetGP, "
            "or ModelListGP(*[HetGP(X, Y[:, [j]]) for j in range(Y.shape[1])]). If "
            "the columns are replicates, pass each as a row and repeat its X."
        )
    if value.numel() != len(X) or value.shape not in ((), (len(X),), (len(X), 1)):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but {X_name} has shape {tuple(X.shape)}. "
            f"Pass one value per run, with shape ({len(X)}, 1)."
        )
    remedy = "Drop failed runs before fitting."
    if name.endswith("Yvar"):
        remedy = (
            "Give a variance for every run, or leave them all out so that the noise is learned."
        )
    check_finite(name, value.reshape(-1, 1), remedy)
    return value.reshape(-1, 1).clone()


def as_runs(
    X: ArrayLike,
    Y: ArrayLike | float,
    Yvar: ArrayLike | float | None = None,
    *,
    template: Tensor | None = None,
    prefix: str = "",
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Checked copies of runs, as `N x d`, `N x 1` and `N x 1`.

    `template` fixes the device and d, and `prefix` goes before the names in messages.
    """
    name = f"{prefix}X"
    X = as_double(name, X) if template is None else as_points(name, X, template)
    if X.ndim == 1:
        X = X.unsqueeze(-1)
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(
            f"{name} has shape {tuple(X.shape)}; expected (N, d). Batched models, which "
            "batch_cross_validation builds, are not supported: fit one model per data set, or "
            "use botorch_hetgp.leave_one_out."
        )
    check_finite(name, X, "Drop those runs before fitting.")
    Y = _as_column(f"{prefix}Y", Y, name, X)
    if Yvar is not None:
        Yvar = as_double(f"{prefix}Yvar", Yvar)
        Yvar = _as_column(f"{prefix}Yvar", Yvar if Yvar.ndim else Yvar.expand(len(X)), name, X)
        if (Yvar < 0).any():
            raise ValueError(
                f"{prefix}Yvar is negative in {name_indices(Yvar[:, 0] < 0)}. "
                "Pass the variance of each run, which is zero or more."
            )
    return X.detach().clone(), Y, Yvar


def as_device(device: Any, otherwise: Any = None) -> torch.device | None:
    """One that can hold float64. By default it is that of `otherwise`, if that is a tensor."""
    if device is None:
        return otherwise.device if isinstance(otherwise, Tensor) else None
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).add(1).cpu().to(device).device
    except Exception as error:  # Each kind of device fails in a way of its own.
        raise ValueError(
            f"device is {device!r}, which cannot be used here: {str(error).splitlines()[0]} Pass "
            "'cpu', or 'cuda' on a machine that has it."
        ) from None
