"""The options of a goal, each declared once: with its default, and with the check of its value."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import pandas as pd

from botorch_hetgp.acquisition.objective import as_risk
from botorch_hetgp.checks import as_choice, as_flag, as_interval, as_number, is_flag
from botorch_hetgp.optim.horizons import plain_horizon
from botorch_hetgp.space.inputs import plain_level
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.use import RealUse
from botorch_hetgp.tables.lists import as_array, with_entries

# From an option's name and the user's value, to that value as JSON can hold it.
Check = Callable[[str, Any], Any]


def option(default: Any, check: Check, *, changes: bool = True) -> Any:
    """A field that users may pass, and if it `changes` also in mid-study."""
    metadata = {"check": check, "changes": changes}
    return field(default_factory=partial(copy.copy, default), metadata=metadata)


def one_or_more(check: Check) -> Check:
    """The check of a list of values that pass `check`, or of a single one."""
    return lambda name, given: [
        check(name, each) for each in ([given] if isinstance(given, str | int) else given)
    ]


#: The check of inputs, by name or by number.
as_inputs = one_or_more(lambda _, key: plain_level(key))


def _as_drift(name: str, given: Any) -> list[list[Any]]:
    """Pairs of an input and its sd, since JSON has no numbers as keys."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} is {given!r}. Map inputs to their sds, as in {{'heat': 2.0}}.")
    return [[plain_level(k), as_number(f"The drift of {k!r}", v)] for k, v in given.items()]


def as_name(option: str, name: Any) -> str:
    """Check the name of an output."""
    if not isinstance(name, str) or not name.strip():
        raise TypeError(f"{option} has {name!r}. Pass the name of an output, such as 'yield'.")
    return str(name)


def by_output(check: Check) -> Check:
    """The check of a mapping from the names of outputs to values that pass `check`."""

    def checked(option: str, given: Any) -> dict[str, Any]:
        if not isinstance(given, Mapping):
            raise TypeError(f"{option} is {given!r}. Map outputs to values, as in {{'cost': ...}}.")
        return {as_name(option, n): check(f"{option}[{n!r}]", v) for n, v in given.items()}

    return checked


def _as_aim(name: str, aim: Any) -> str | float:
    if isinstance(aim, str) or is_flag(aim):
        return as_choice(f"{name}, which is no target,", aim, ["max", "min"])
    return as_number(name, aim)


def _as_numbers(name: str, given: Any) -> Any:
    """A number or a list of them, with None for any that is missing."""
    array = as_array(given)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}. Pass a number, or a list of numbers.")
    numbers = [None if pd.isna(each) else as_number(name, each) for each in array.ravel()]
    return numbers if array.ndim else numbers[0]


def _as_errors(name: str, given: Any) -> Any:
    return (by_output(_as_numbers) if isinstance(given, Mapping) else _as_numbers)(name, given)


@dataclass(frozen=True, kw_only=True)
class GoalOptions:
    """As plain values. The docstring of `Campaign` says what they mean."""

    criterion: str = option("imspe", lambda _, name: str(name))
    objective: str = option("y", as_name)
    maximize: bool = option(True, as_flag)
    objectives: dict[str, str | float] = option({}, by_output(_as_aim))
    reference: dict[str, float] = option({}, by_output(as_number))
    risk: float = option(0.0, lambda _, risk: as_risk(risk))
    limits: dict[str, list[Any]] = option({}, by_output(lambda n, ends: [*as_interval(n, ends)]))
    threshold: float | None = option(None, as_number)
    horizon: int | dict[str, Any] | None = option(None, lambda _, given: plain_horizon(given))
    observed: dict[str, Any] = option({}, by_output(_as_numbers))
    error: Any = option(0.0, _as_errors)
    discrepancy: Any = option(0.0, _as_errors)
    run_noise: bool = option(True, as_flag)
    uncontrolled: list[Any] = option([], as_inputs)
    drift: list[list[Any]] = option([], _as_drift)

    @classmethod
    def checks(cls, *, changing: bool = False) -> dict[str, Check]:
        """Of the options that users may pass, at the start or else when `changing` a study."""
        given = {each.name: each.metadata for each in fields(cls) if each.metadata}
        return {name: of["check"] for name, of in given.items() if of["changes"] or not changing}

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """The plain values of those of the `given` options that are not None."""
        checks = cls.checks()
        return {
            name: checks[name](name, value) for name, value in given.items() if value is not None
        }

    @property
    def aims(self) -> dict[str, Any]:
        """For each objective, `"max"`, `"min"` or its target."""
        return self.objectives or {self.objective: "max" if self.maximize else "min"}

    def use_in(self, region: Region) -> RealUse | None:
        """How the inputs of a region vary in real use, if any do."""
        return RealUse.of(region, self.uncontrolled, dict(map(tuple, self.drift)))

    @property
    def lists(self) -> dict[str, int]:
        """The length of each observed output that is a list."""
        return {name: len(each) for name, each in self.observed.items() if isinstance(each, list)}

    @property
    def observations(self) -> dict[str, float | None]:
        """What was `observed`, with a column for each entry of a list."""
        return with_entries(self.observed, 1)

    @property
    def targets(self) -> list[str]:
        """The objectives that have a target."""
        return [name for name, aim in self.aims.items() if not isinstance(aim, str)]
