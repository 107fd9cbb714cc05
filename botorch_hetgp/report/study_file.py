"""The study file that goes on from a table of runs."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from botorch_hetgp.report.inference import Inference
from botorch_hetgp.space.inputs import Choice, Input, Integer, Ordered
from botorch_hetgp.space.rules import Linear


def _value(value: Any) -> str:
    """JSON's numbers, strings and lists are TOML's too, once one control character is escaped."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_value(k)} = {_value(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _lines(each: Input) -> list[str]:
    if isinstance(each, Choice):
        return [f"levels = {_value(each.levels)}"]
    flags = ["log = true"] * each.log + ["integer = true"] * isinstance(each, Integer)
    if isinstance(each, Ordered):
        return [f"values = {_value(each.values)}", *flags]
    ends = [_value(f"{end!r} s" if each.time else end) for end in (each.low, each.high)]
    if each.time == "date":
        ends = [end.isoformat() for end in pd.Series(each.write(np.array([each.low, each.high])))]
    return [f"low = {ends[0]}", f"high = {ends[1]}", *flags]


def study_text(inference: Inference, goal: Mapping[str, Any]) -> str:
    """With the options of its `goal` that are not None."""
    lines = ["# Inferred from a table of runs. Edit it, and then run `hetgp new` on it."]
    lines += [f"# {' '.join(filter(str.isprintable, each.split()))}" for each in inference.said]
    lines.append("version = 1")
    for name, each in inference.space.inputs.items():
        lines += ["", f"[inputs.{_value(name)}]", *_lines(each)]
    lines += ["", "[goal]", *(f"{key} = {_value(v)}" for key, v in goal.items() if v is not None)]
    for rule in inference.space.constraints:
        assert isinstance(rule, Linear)
        lines += ["", "[[linear]]", *(f"{key} = {_value(v)}" for key, v in rule.as_plain().items())]
    return "\n".join([*lines, ""])
