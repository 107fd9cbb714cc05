"""The options of a goal, each declared once: with its default, and with the check of its value."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

from botorch_hetgp.acquisition.objective import as_risk
from botorch_hetgp.checks import as_choice, as_flag, as_interval, as_number, is_flag
from botorch_hetgp.optim.horizons import plain_horizon

# From an option's name and the user's value, to that value as JSON can hold it.
Check = Callable[[str, Any], Any]


def option(default: Any, check: Check, *, changes: bool = True) -> Any:
    """A field that users may pass, and if it `changes` also in mid-study."""
    metadata = {"check": check, "changes": changes}
    return field(default_factory=partial(copy.copy, default), metadata=metadata)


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

    @property
    def targets(self) -> list[str]:
        """The objectives that have a target."""
        return [name for name, aim in self.aims.items() if not isinstance(aim, str)]
