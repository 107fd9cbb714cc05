"""From a user's tables and arrays to tensors in a model's order of inputs, and back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_hetgp.alerts import warn
from botorch_hetgp.checks import ArrayLike, as_double, as_points, as_runs, as_settings
from botorch_hetgp.space.grid import ROUNDING, as_input_index
from botorch_hetgp.space.named import Inferred, Space
from botorch_hetgp.tables.frames import as_table, column_places, default_names

# pandas' CSV reader can change a number by this share, which would make a replicate a new site.
_CSV_ERROR = 1e-12

# No date or duration reaches this many seconds, which are 3,000 years.
_MOST_SECONDS = 1e11

Triple = tuple[Tensor, Tensor, Tensor | None]


def is_reordered(X: Any, Y: Any) -> bool:
    """Whether both have the same labels on their rows, in different orders."""
    labelled = isinstance(X, pd.DataFrame | pd.Series) and isinstance(Y, pd.DataFrame | pd.Series)
    return labelled and not X.index.equals(Y.index) and set(X.index) == set(Y.index)


def warn_if_reordered(X: Any, Y: Any) -> None:
    """Rows are paired by position, which their labels may not suggest."""
    if is_reordered(X, Y):
        warn(
            "X and Y have the same index in different orders, but rows are paired by position. "
            "Pass Y.loc[X.index] to pair them by label."
        )


def _onto_values(X: Tensor, sites: Tensor) -> Tensor:
    """`X`, where a cell that is a reading error from a value of the sites becomes that value."""
    known, values = sites.mT.sort().values.contiguous(), X.mT.contiguous()
    slack = torch.minimum(_CSV_ERROR * values.abs(), ROUNDING * (known[:, -1:] - known[:, :1]))
    above = known.gather(1, torch.searchsorted(known, values - slack).clamp_max(len(sites) - 1))
    own = known.gather(1, torch.searchsorted(known, values).clamp_max(len(sites) - 1))
    return torch.where(((above - values).abs() <= slack) & (own != values), above, values).mT


@dataclass(frozen=True, eq=False)
class Reader:
    """Reads settings for a model or a region.

    Attributes:
        template: Gives the device and the number of inputs. A model's are its sites.
        space: Gives the names and the levels. Without one, tables are read by position.
        stand_ins: For the answers of real use: by place, the value that a tensor holds for each
            uncontrolled input. Tables go without those inputs.
    """

    template: Tensor
    space: Space | None = None
    stand_ins: Mapping[int, float] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the inputs."""
        return default_names(self.template.shape[-1]) if self.space is None else self.space.names

    def index(self, user: str, key: Any) -> int:
        """The place of an input that the argument `user` gives by name or by number."""
        if isinstance(key, str) and self.space is not None:
            return self.space.index(user, key)
        return as_input_index(user, key, self.template.shape[-1])

    def indices(self, user: str, keys: Any) -> list[int]:
        """The places of none, one or several inputs."""
        keys = [] if keys is None else [keys] if isinstance(keys, str | int) else keys
        return sorted({self.index(user, key) for key in keys})

    def value(self, user: str, key: Any, value: Any) -> tuple[int, float]:
        """The place of an input and its value in a tensor. Under a name, a level is by name too."""
        place = self.index(user, key)
        if self.space is None or not (isinstance(key, str) or isinstance(value, str)):
            return place, float(as_double(user, value))
        name, value = self.names[place], value.item() if isinstance(value, Tensor) else value
        return place, float(self.space.inputs[name].read(user, pd.Series([value], name=name))[0])

    def _as_counted_before(self, X: Any) -> Any:
        """Models in files of version 1 counted times in their resolution, and not in seconds."""
        if not isinstance(X, pd.DataFrame | pd.Series | np.ndarray):
            return X
        if np.asarray(X).dtype.kind not in "mM" or self.template.abs().max() < _MOST_SECONDS:
            return X
        warn(
            "The model holds times in a finer unit than seconds, so these are read in their own "
            "resolution, which must be that of its runs. Fit it anew to be free of this."
        )
        return np.array(X, float)

    def placed(self, X: Tensor) -> Tensor:
        """`... x d` settings, with the stand-ins."""
        if not self.stand_ins:
            return X
        X = X.clone()
        X[..., [*self.stand_ins]] = X.new_tensor([*self.stand_ins.values()])
        return X if self.space is None else self.space.conditions(X)

    def _completed(self, name: str, X: Any) -> Any:
        """A table with the stand-ins for any values of the uncontrolled inputs."""
        if self.space is None or (table := as_table(name, X, self.names)) is None:
            return X
        names = [self.names[k] for k in self.stand_ins]
        usual = [
            self.space.inputs[n].write(np.array([v]))[0]
            for n, v in zip(names, self.stand_ins.values())
        ]
        given = {k for found in column_places([*table], names) for k in found}
        table = table.iloc[:, [k for k in range(table.shape[1]) if k not in given]]
        return table.assign(**dict(zip(names, usual)))

    def points(self, name: str, X: ArrayLike) -> Tensor:
        """Points `... x m x d`. Gradients pass through."""
        if self.stand_ins:
            return self.placed(
                Reader(self.template, self.space).points(name, self._completed(name, X))
            )
        if self.space is None:
            return as_points(name, self._as_counted_before(X), self.template)
        read = self.space.read(name, X)
        X = as_points(name, X if read is None else read, self.template)
        if read is None:
            X = self.space.conditions(X)
            self.space.check(name, X)
        return X

    def settings(self, name: str, X: ArrayLike) -> Tensor:
        """A finite `m x d` matrix without a graph."""
        points = as_settings(name, self.points(name, X), self.template)
        named = self.space is not None and not isinstance(X, Tensor)
        return _onto_values(points, self.template) if named else points

    def runs(self, X: ArrayLike, Y: ArrayLike | float, Yvar: Any = None) -> Triple:
        """Checked copies of further runs, as `as_runs` gives them."""
        warn_if_reordered(X, Y)
        if self.space is None:
            return as_runs(self._as_counted_before(X), Y, Yvar, template=self.template)
        runs = as_runs(self.settings("X", X), Y, Yvar, template=self.template)
        self.space.check_whole("X", runs[0])
        return runs

    def frame(self, X: Tensor) -> pd.DataFrame:
        """`m x d` settings as a table."""
        if self.space is None:
            table = pd.DataFrame(X.detach().cpu().numpy(), columns=self.names, copy=True)
        else:
            table = self.space.to_frame(X)
        return table.drop(columns=[self.names[k] for k in self.stand_ins])

    def describe(self, X: Tensor) -> list[str]:
        """Each of `m x d` settings on one line, with the names if there are any."""
        if self.space is None and not self.stand_ins:
            return [", ".join(f"{value:.6g}" for value in x) for x in X.tolist()]
        return [
            ", ".join(
                f"{n}={v:.6g}" if isinstance(v, float) else f"{n}={v}"
                for n, v in x.items()
                if not pd.isna(v)
            )
            for x in self.frame(X).to_dict("records")
        ]


def first_runs(X: Any, Y: Any, Yvar: Any, space: Space | None) -> tuple[Triple, Space | None]:
    """A model's own runs, and the space by which it will read tables."""
    warn_if_reordered(X, Y)
    if space is None and (table := as_table("train_X", X)) is not None:
        space = Inferred.of("train_X", table)
    if space is None:
        return as_runs(X, Y, Yvar, prefix="train_"), None
    # A table has no device, so the responses may lend theirs.
    device = next((each.device for each in (X, Y) if isinstance(each, Tensor)), None)
    X = Reader(space.bounds.to(device), space).points("train_X", X)
    runs = as_runs(X, Y, Yvar, prefix="train_")
    space.check_whole("train_X", runs[0])
    return runs, space
