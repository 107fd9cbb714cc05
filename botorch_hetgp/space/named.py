"""The user's description of a study's inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_hetgp.alerts import warn
from botorch_hetgp.checks import ArrayLike, as_points, as_settings, name_indices
from botorch_hetgp.space.conditions import Conditions, When, with_checked_conditions, written
from botorch_hetgp.space.distributions import Distribution
from botorch_hetgp.space.feasible import check_defined, check_rules, rows_of
from botorch_hetgp.space.grid import Grid
from botorch_hetgp.space.inputs import (
    Choice,
    Input,
    Integer,
    Ordered,
    Real,
    infer_input,
    plain_terms,
)
from botorch_hetgp.space.kinds import Kinds
from botorch_hetgp.space.rules import (
    AtMost,
    Forbid,
    Formula,
    Linear,
    Rule,
    ends_in_zone,
    rule_from_plain,
)
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.frames import as_table, column_places, find_columns, setting_of, shown
from botorch_hetgp.tables.numbers import with_decimal_marks

_CLASSES = {cls.__name__: cls for cls in (Real, Integer, Ordered, Choice)}


def _plain_input(each: Input) -> dict[str, Any]:
    own = {field.name: getattr(each, field.name) for field in fields(each)}
    if (law := own.pop("distribution")) is not None:
        own["distribution"] = law.plain if isinstance(law, Distribution) else law
    if (when := own.pop("when")) is None:
        del own["otherwise"]
    else:
        own["when"] = plain_terms(when)
    listed = {name: list(value) for name, value in own.items() if isinstance(value, tuple)}
    return {"kind": type(each).__name__} | own | listed


class Space:
    """Named inputs with their ranges and constraints. It stands wherever `bounds` does.

    Tables are read by column name, and other columns are ignored. A tensor holds the inputs in this
    order and in their own units, with the index of the level for a `Choice`.

    Example:
        >>> space = Space({"rate": Real(1e-4, 0.1, log=True), "solvent": Choice(["water", "oil"])})

    Args:
        inputs: Maps each name to a `Real`, an `Integer`, an `Ordered` or a `Choice`.
        constraints: `Linear`, `Forbid`, `AtMost` and `Formula` rules that every proposal and design
            meets.

    Attributes:
        names: Of the inputs, in order.
        conditions: Says which inputs apply. A tensor holds one fixed value for each that does not.
    """

    def __init__(self, inputs: Mapping[str, Input], constraints: Sequence[Rule] = ()) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise ValueError(f"inputs is {inputs!r}. Map names to inputs: {{'a': Real(0, 1)}}.")
        for name, each in inputs.items():
            if not isinstance(name, str) or not isinstance(each, Input):
                raise TypeError(
                    f"inputs maps {name!r} to {each!r}. Map a string to Real(low, high), "
                    "Integer(low, high), Ordered(values) or Choice(levels)."
                )
        self.inputs = {str(name): each for name, each in inputs.items()}
        self.names = tuple(self.inputs)
        self.inputs = with_checked_conditions(self.inputs, self._spelled)
        self.conditions = Conditions(self.inputs)
        given = [constraints] if isinstance(constraints, Rule) else constraints or ()
        self.constraints = tuple(map(self._checked, given))
        if not all(isinstance(each, Linear) for each in self.constraints):
            check_defined(self.grid, self.constraints, self.inputs, self.describe)
            check_rules(self.grid, self.constraints, self.inputs)

    @property
    def grid(self) -> Grid:
        """Of its ranges and steps, on the CPU."""
        return Grid(self.bounds, self.steps, self.kinds(self.bounds), self.lists)

    def describe(self, X: Tensor) -> str:
        """A `1 x d` setting, for a message."""
        return ", ".join(f"{name} = {shown(v)}" for name, v in setting_of(self.to_frame(X)).items())

    def _spelled(self, user: str, name: Any) -> str:
        return self.names[self.index(user, name)]

    def _numeric(self, given: Any) -> str:
        if isinstance(self.inputs[name := self._spelled("A constraint", given)], Choice):
            raise ValueError(
                f"A constraint names {name!r}, but the levels of a Choice cannot be added up. "
                "Constrain numbers only, or use Forbid."
            )
        return name

    def _checked(self, constraint: Rule) -> Rule:
        if isinstance(constraint, Forbid):
            names = {name: self._spelled(repr(constraint), name) for name in constraint.terms}
            return constraint.renamed(names).checked(self.inputs)
        if isinstance(constraint, AtMost):
            rule = constraint.renamed({name: self._numeric(name) for name in constraint.inputs})
            lows = [self.box[0][self.names.index(name)] for name in rule.inputs]
            return replace(rule, lows=rule.lows or lows)
        if isinstance(constraint, Formula):
            return constraint
        if not isinstance(constraint, Linear):
            raise TypeError(
                f"constraints has {constraint!r}. Pass a Linear or a Forbid, an AtMost or a "
                "Formula."
            )
        coefficients: dict[str, float] = {}
        for given, value in constraint.coefficients.items():
            name = self._numeric(given)
            coefficients[name] = coefficients.get(name, 0.0) + value
        zones = (getattr(self.inputs[name], "zone", None) for name in coefficients)
        return Linear(coefficients, *ends_in_zone(constraint, next(filter(None, zones), None)))

    def index(self, user: str, name: Any) -> int:
        """The place of the input that `user` calls `name`."""
        found = cells.matches(name, self.names)
        if len(found) != 1:
            raise ValueError(
                f"{user} names {name!r}, which is not one of the inputs {list(self.names)}. The "
                f"nearest is {cells.nearest(name, self.names)!r}."
            )
        return found[0]

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self.as_plain() == other.as_plain()

    def __hash__(self) -> int:
        return hash(self.names)

    def __repr__(self) -> str:
        constraints = f", constraints={list(self.constraints)}" if self.constraints else ""
        return f"Space({self.inputs}{constraints})"

    @property
    def box(self) -> list[list[float]]:
        """The lower and the upper limits, as a tensor would hold them."""
        ends = [
            (0, len(each.levels) - 1) if isinstance(each, Choice) else (each.low, each.high)
            for each in self.inputs.values()
        ]
        return np.array(ends, float).T.tolist()

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` box, on the CPU, for BoTorch's own optimisers."""
        return torch.from_numpy(np.array(self.box))

    def level_counts(self) -> list[int]:
        """For each input, the number of its levels if it is a choice, and else zero."""
        return [len(e.levels) if isinstance(e, Choice) else 0 for e in self.inputs.values()]

    def kinds(self, template: Tensor) -> Kinds:
        """Which inputs are logarithmic and which are choices, on the device of `template`."""
        log = [not isinstance(each, Choice) and each.log for each in self.inputs.values()]
        choice = [isinstance(each, Choice) for each in self.inputs.values()]
        return Kinds(*(template.new_tensor(m).bool() if any(m) else None for m in (log, choice)))

    @property
    def steps(self) -> dict[int, float]:
        """Of the inputs that have one, by their places. A choice has the step 1."""
        return {
            index: 1.0 if isinstance(each, Choice) else float(each.step or 0)
            for index, each in enumerate(self.inputs.values())
            if isinstance(each, Choice) or each.step is not None
        }

    @property
    def lists(self) -> dict[int, list[float]]:
        """The values of each `Ordered`, by its place."""
        inputs = enumerate(self.inputs.values())
        return {index: list(each.values) for index, each in inputs if isinstance(each, Ordered)}

    def rows(self) -> list[list[float]]:
        """For each plain `Linear` constraint, its d coefficients and its two limits."""
        return rows_of(self.constraints, self.inputs)

    def with_inputs(self, inputs: Mapping[str, Input]) -> Self:
        """This space, with some inputs declared anew. Its rules lose the levels that are gone."""
        merged = {**self.inputs, **inputs}
        for name, each in merged.items():
            if each.when is not None:
                merged[name] = replace(each, when=When(each.when).terms_among(merged))
        space = type(self)(merged)
        kept = (r.among(space.inputs) if isinstance(r, Forbid) else r for r in self.constraints)
        space.constraints = tuple(filter(None, kept))
        return space

    def within(self, box: Sequence[Sequence[float]]) -> Self:
        """This space, with the limits of a `2 x d` box."""
        pairs = zip(self.inputs.items(), *box)
        return self.with_inputs(
            {name: each.between(low, high) for (name, each), low, high in pairs}
        )

    def _columns(self, name: str, table: pd.DataFrame) -> list[int]:
        return find_columns(name, table.columns.tolist(), self.names)

    def _with_conditional_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table may lack an input that applies in none of its rows."""
        names = [self.names[k] for k in self.conditions.terms]
        lacking = [n for n, found in zip(names, column_places([*table], names)) if not found]
        return table.assign(**dict.fromkeys(lacking)) if lacking else table

    def read(self, name: str, X: Any) -> Tensor | None:
        """The settings in a table, or in rows that hold levels. None if `X` is plain numbers."""
        table = as_table(name, X, self.names)
        if table is not None:
            table = self._with_conditional_columns(table)
            table = with_decimal_marks(
                table, [n for n, k in zip(self.names, self.level_counts()) if not k]
            ).iloc[:, self._columns(name, table)]
        elif (table := self._rows_with_text(X)) is None:
            return None
        X = torch.from_numpy(np.full((len(table), len(self)), np.nan))
        for k in self.conditions.in_order(len(self)):
            each, rows = self.inputs[self.names[k]], self.conditions.applies(X)[:, k].numpy()
            if rows.any():
                X.numpy()[rows, k] = each.read(name, table.iloc[:, k][rows])
        return self.conditions(X)

    def _rows_with_text(self, X: Any) -> pd.DataFrame | None:
        if not isinstance(X, np.ndarray | list | tuple | pd.Series):
            return None
        rows = np.array(X, object) if getattr(X, "dtype", np.dtype(object)).kind in "OU" else None
        if rows is None or not any(isinstance(cell, str) for cell in rows.flat):
            return None
        if rows.ndim > 2 or (rows.shape[-1] != len(self) and (rows.ndim, len(self)) != (1, 1)):
            return None
        return pd.DataFrame(rows.reshape(-1, len(self)), columns=self.names)

    def check(self, name: str, X: Tensor) -> None:
        """Refuse `... x d` points that no kernel could see: between levels, or without a log."""
        for column, (label, each) in zip(X.detach().unbind(-1), self.inputs.items()):
            if isinstance(each, Choice):
                faulty = (column != column.round()) | (column < 0) | (column >= len(each.levels))
                remedy = (
                    f"In a tensor a level is its index, from 0 to {len(each.levels) - 1}. Pass a "
                    "DataFrame to give levels by name; to search among levels, use optimize_batch "
                    "or BoTorch's optimize_acqf_mixed."
                )
            elif each.log:
                faulty, remedy = column <= 0, "It is on a log scale, so pass positive values."
            else:
                continue
            if faulty.any():
                rows = name_indices(faulty.reshape(-1, faulty.shape[-1]).any(0))
                value = float(column[faulty][0])
                raise ValueError(f"{name} has {value:g} in column {label!r}, {rows}. {remedy}")

    def check_whole(self, name: str, X: Tensor) -> None:
        """Refuse `N x d` runs with a fraction in an `Integer`."""
        for column, (label, each) in zip(X.unbind(-1), self.inputs.items()):
            if isinstance(each, Integer):
                each.read(name, pd.Series(column.cpu().numpy(), name=label))

    def to_tensor(self, table: Any) -> Tensor:
        """The `m x d` settings in a table, on the CPU."""
        read = self.read("The table", table)
        X = self.conditions(as_points("X", table if read is None else read, self.bounds))
        self.check("X", X)
        return X

    def to_frame(self, X: ArrayLike) -> pd.DataFrame:
        """`m x d` settings as a table, with levels by name and whole numbers as integers."""
        X = as_settings("X", self.to_tensor(X), self.bounds)
        columns = map(
            written, self.inputs.values(), X.numpy().T, self.conditions.applies(X).numpy().T
        )
        return pd.DataFrame(dict(zip(self.names, columns)))

    def as_plain(self) -> dict[str, Any]:
        """This space as JSON can hold it. `docs/formats.md` describes the entries."""
        inputs = [{"name": name} | _plain_input(each) for name, each in self.inputs.items()]
        return {
            "inputs": inputs,
            "constraints": [each.as_plain() for each in self.constraints],
            "inferred": isinstance(self, Inferred),
        }

    @staticmethod
    def from_plain(plain: Mapping[str, Any]) -> "Space":
        """The inverse of `as_plain`."""
        inputs = {}
        for entry in map(dict, plain["inputs"]):
            name, kind = entry.pop("name"), entry.pop("kind")
            inputs[name] = _CLASSES[kind](**entry)
        constraints = [rule_from_plain(entry) for entry in plain["constraints"]]
        return (Inferred if plain["inferred"] else Space)(inputs, constraints)


class Inferred(Space):
    """The columns of the table to which a model was fitted without a `Space`."""

    @classmethod
    def of(cls, name: str, table: pd.DataFrame) -> "Inferred | None":
        """With an input for each column, if it has rows and its names differ."""
        names = [str(label) for label in table.columns]
        if repeated := [label for label in names if names.count(label) > 1]:
            warn(
                f"{name} repeats the column {repeated[0]!r}, so tables will be read by position. "
                "Give each column a name of its own."
            )
        if repeated or table.empty:
            return None
        table = with_decimal_marks(table, names)
        return cls({n: infer_input(name, column) for n, (_, column) in zip(names, table.items())})

    def _columns(self, name: str, table: pd.DataFrame) -> list[int]:
        labels = table.columns.tolist()
        if any(column_places(labels, self.names)) or len(labels) != len(self):
            return super()._columns(name, table)
        warn(
            f"{name} has none of the model's columns {list(self.names)}, so it is read by "
            "position. Rename its columns, or pass an array."
        )
        return list(range(len(self)))
