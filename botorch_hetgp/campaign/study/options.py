"""A campaign's options, each declared once, as the plain values that its file keeps."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from botorch_hetgp.campaign.study.candidates import digest_of
from botorch_hetgp.campaign.study.known import plain_known
from botorch_hetgp.checks import as_choice, as_flag, check_count
from botorch_hetgp.goals.options import (
    Check,
    GoalOptions,
    as_inputs,
    as_name,
    by_output,
    one_or_more,
    option,
)
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.response.naming import as_response
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.box import as_bounds
from botorch_hetgp.space.named import Space
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.lists import entry_names

#: Those that are passed on to each output's `HetGP`.
MODEL_OPTIONS = ("response", "kernel", "ard", "warp")

#: Where such an option maps outputs to values, this key stands for all that it does not name.
OTHER_OUTPUTS = ""

Method = TypeVar("Method", bound=Callable[..., Any])


def _for_all_or_by_output(check: Check) -> Check:
    return lambda name, given: (by_output(check) if isinstance(given, Mapping) else check)(
        name, given
    )


def _as_steps(_: str, steps: Mapping[int, float]) -> list[list[Any]]:
    return sorted([int(index), float(step)] for index, step in steps.items())


@dataclass(frozen=True, kw_only=True)
class Options(GoalOptions):
    """The last four follow from `bounds`, and `docs/formats.md` describes them."""

    outputs: list[str] = option([], one_or_more(as_name))
    block: str | None = option(None, as_name)
    known: dict[str, Any] = option({}, by_output(plain_known))
    per_batch: list[Any] = option([], as_inputs)
    candidates: str | None = option(None, lambda _, table: digest_of(table))
    response: Any = option("identity", _for_all_or_by_output(lambda _, name: as_response(name)))
    kernel: Any = option(
        "matern52", _for_all_or_by_output(partial(as_choice, choices=[*FAMILIES, "auto"]))
    )
    ard: Any = option(True, _for_all_or_by_output(as_flag))
    warp: Any = option(True, _for_all_or_by_output(as_flag))
    steps: list[list[Any]] = option([], _as_steps, changes=False)
    initial_sites: int = option(0, partial(check_count, least=2), changes=False)
    replicates: int = option(0, partial(check_count, least=1), changes=False)
    seed: int = option(0, partial(check_count, least=0), changes=False)
    bounds: list[list[float]]
    space: dict[str, Any] | None = None
    region: dict[str, Any] | None = None
    added_levels: list[list[int]] = field(default_factory=list)

    def for_outputs(self, option: str) -> dict[str, Any]:
        """One of the `MODEL_OPTIONS` by output.

        A list's value is that of each entry. A lone `response` is that of all that was observed, or
        else the first objective's.
        """
        if isinstance(value := getattr(self, option), dict):
            listed = ((n, size) for n, size in self.lists.items() if n in value)
            return {e: value[n] for n, size in listed for e in entry_names(n, size)} | value
        if option == "response":
            return dict.fromkeys(self.observations or [next(iter(self.aims))], value)
        return {OTHER_OUTPUTS: value}


def lists_options(*, changing: bool) -> Callable[[Method], Method]:
    """A decorator that shows a method's `**options` by name, to `help` and to editors."""

    def decorated(method: Method) -> Method:
        signature = inspect.signature(method)
        *own, _ = signature.parameters.values()
        names = [
            name for name in Options.checks(changing=changing) if name not in signature.parameters
        ]
        listed = [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=None) for n in names]
        vars(method)["__signature__"] = signature.replace(parameters=[*own, *listed])
        return method

    return decorated


def plain_bounds(bounds: Bounds) -> dict[str, Any]:
    """The options `bounds` and `space`."""
    if isinstance(bounds, Space):
        return {"space": bounds.as_plain() | {"inferred": False}, "bounds": bounds.box}
    return {"bounds": as_bounds(bounds).tolist()}


def given_options(
    options: Mapping[str, Any], bounds: Bounds | None = None, *, changing: bool = False
) -> dict[str, Any]:
    """The plain values of what a user has passed, at the start or when `changing` a study."""
    allowed = [*Options.checks(changing=changing)]
    if unknown := [name for name in options if name not in allowed]:
        raise TypeError(
            f"A campaign cannot take {unknown[0]!r} here. The nearest option is "
            f"{cells.nearest(unknown[0], allowed)!r}, and those for the models are "
            f"{', '.join(MODEL_OPTIONS)}."
        )
    if isinstance(bounds, Space) and options.get("steps"):
        raise ValueError("steps is for plain bounds. In a Space, pass Real(low, high, step=...).")
    given = Options.checked(options)
    if given.get("objectives") and given.keys() & {"objective", "maximize"}:
        raise ValueError("objectives takes the place of objective and maximize. Leave those out.")
    return given if bounds is None else plain_bounds(bounds) | given
