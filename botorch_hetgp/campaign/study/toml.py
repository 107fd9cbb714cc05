"""The arguments of a `Campaign`, from a TOML file."""

import math
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botorch_hetgp.campaign.study.options import Options
from botorch_hetgp.optim.horizons import horizon_from_plain
from botorch_hetgp.space.inputs import Choice, Input, Integer, Ordered, Real
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.rules import AtMost, Forbid, Formula, Linear, Rule
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.cells import Unreadable
from botorch_hetgp.tables.sources import text_of
from botorch_hetgp.tables.times import parse_duration

VERSION = 1

_FOR_ANY_INPUT = ("distribution", "when", "otherwise")
_KEYS_BY_KIND = {
    "levels": ["levels", *_FOR_ANY_INPUT],
    "values": ["values", "log", *_FOR_ANY_INPUT],
    "low": ["low", "high", "log", "step", "integer", "zone", *_FOR_ANY_INPUT],
}


def _table(place: str, given: Any, known: Sequence[str] | None = None) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise ValueError(f"{place} is {given!r}. Make it a table of keys and values.")
    for key in given:
        if known is not None and key not in known:
            raise ValueError(
                f"{place} has the unknown key {key!r}. The nearest known one is "
                f"{cells.nearest(key, known)!r}."
            )
    return dict(given)


def _amount(value: Any) -> Any:
    """TOML has dates but no durations, so text with a unit is one."""
    if not isinstance(value, str):
        return value
    if isinstance(seconds := parse_duration(value), Unreadable) or math.isnan(seconds):
        raise ValueError(
            f"{value!r} is text. Write a number or a date without quotation marks, or a duration "
            'such as "90 min".'
        )
    return pd.Timedelta(seconds=seconds)


def _input(name: str, given: Any) -> Input:
    place = f"[inputs.{name}]"
    keys = _table(place, given, [key for each in _KEYS_BY_KIND.values() for key in each])
    kind = next((kind for kind in _KEYS_BY_KIND if kind in keys), None)
    if kind is None or (kind == "low" and "high" not in keys):
        raise ValueError(f"{place} needs low and high, or levels, or values.")
    if stray := [key for key in keys if key not in _KEYS_BY_KIND[kind]]:
        raise ValueError(f"{place} has both {kind} and {stray[0]}. Leave one out.")
    try:
        if "when" in keys:
            keys["when"] = {n: _range(n, term) for n, term in _table("when", keys["when"]).items()}
        if kind != "low":
            return Choice(**keys) if kind == "levels" else Ordered(**keys)
        keys |= {
            key: _amount(keys[key]) for key in ("low", "high", "step", "otherwise") if key in keys
        }
        if not isinstance(whole := keys.pop("integer", False), bool):
            raise ValueError(f"integer is {whole!r}. Write true or false.")
        return (Integer if whole else Real)(**keys)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{place}: {error}") from None


def _range(place: str, given: Any) -> Any:
    if not isinstance(given, Mapping):
        return given
    ends = _table(place, given, ["low", "high"])
    return _amount(ends.get("low")), _amount(ends.get("high"))


def _forbid(given: Any, inputs: dict[str, Input]) -> Forbid:
    terms = {
        n: _range(f"{n} of [[forbid]]", term) for n, term in _table("[[forbid]]", given).items()
    }
    for name, term in terms.items():
        time = getattr(inputs.get(name), "time", None)
        if time and any(
            isinstance(value, int | float) and value for value in np.ravel(np.array(term, object))
        ):
            raise ValueError(
                f"[[forbid]] has a bare number for {name!r}, which is a {time}. Write it as the "
                "input's own limits are written."
            )
    return Forbid(terms)


def _linear(given: Any) -> Linear:
    keys = _table("[[linear]]", given, ["coefficients", "low", "high"])
    return Linear(keys.get("coefficients", {}), _amount(keys.get("low")), _amount(keys.get("high")))


def _at_most(given: Any) -> AtMost:
    keys = _table("[[at_most]]", given, ["k", "inputs"])
    return AtMost(keys.get("k"), keys.get("inputs"))  # type: ignore[arg-type]


def _formula(given: Any) -> Formula:
    return Formula(_table("[[formula]]", given, ["text"]).get("text", ""))


_RULES: dict[str, Callable[[Any], Rule]] = {
    "linear": _linear,
    "at_most": _at_most,
    "formula": _formula,
}


def _listed(document: dict[str, Any], key: str) -> list[Any]:
    return given if isinstance(given := document.get(key, []), list) else [given]


def _goal(given: Any, folder: Path) -> dict[str, Any]:
    goal = _table("[goal]", given, [name for name in Options.checks() if name != "steps"])
    if "limits" in goal:
        limits = _table("limits", goal["limits"])
        goal["limits"] = {name: _range(f"limits.{name}", ends) for name, ends in limits.items()}
    if "drift" in goal:
        goal["drift"] = {name: _amount(sd) for name, sd in _table("drift", goal["drift"]).items()}
    if isinstance(goal.get("horizon"), Mapping):
        goal["horizon"] = horizon_from_plain(goal["horizon"])
    if "candidates" in goal:
        goal["candidates"] = folder / str(goal["candidates"])
    return goal


def read_study(path: Path) -> dict[str, Any]:
    """By the names of the arguments."""
    text = text_of(path)
    try:
        document = tomllib.loads(text)
        if (version := document.get("version", VERSION)) != VERSION:
            raise ValueError(
                f"Its version is {version!r}, but this release reads version {VERSION}. Upgrade "
                "botorch-hetgp."
            )
        document = _table("The file", document, ["version", "inputs", "goal", "forbid", *_RULES])
        if not (inputs := _table("[inputs]", document.get("inputs", {}))):
            raise ValueError("It has no inputs. Add a table [inputs.NAME] for each.")
        inputs = {name: _input(name, given) for name, given in inputs.items()}
        rules: list[Rule] = [_forbid(each, inputs) for each in _listed(document, "forbid")]
        rules += [read(each) for key, read in _RULES.items() for each in _listed(document, key)]
        space = Space(inputs, rules)
        return {"bounds": space} | _goal(document.get("goal", {}), path.parent)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None
