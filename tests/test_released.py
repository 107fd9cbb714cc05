"""Every call that a released signature allowed still binds to the same names."""

import functools
import inspect
import json

import pytest

import botorch_hetgp
import botorch_hetgp.ax
import botorch_hetgp.plots
from tests.oracles import DATA

BY_POSITION, BY_NAME = (
    ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"),
    ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY"),
)


def fault(function, released):
    positional = [name for name, kind, _ in released if kind in BY_POSITION]
    named = {name: name for name, kind, _ in released if kind in BY_NAME}
    fewest = {name: name for name, kind, required in released if required and kind in BY_NAME}
    only = [name for name, kind, _ in released if kind == "POSITIONAL_ONLY"]
    try:
        bound = inspect.signature(function).bind_partial(*positional).arguments
        for keywords in (named, fewest):
            inspect.signature(function).bind(*only, **keywords)
    except TypeError as error:
        return str(error)
    moved = [name for name, value in bound.items() if isinstance(value, str) and name != value]
    return f"{moved} moved" if moved else None


def test_the_check_sees_a_moved_a_lost_and_a_newly_required_argument():
    released = [["a", "POSITIONAL_OR_KEYWORD", True], ["b", "POSITIONAL_OR_KEYWORD", False]]
    assert not fault(lambda a, b=0, c=0: 0, released)
    broken = [lambda a, c=0, b=0: 0, lambda a, *, b=0: 0, lambda a: 0, lambda a, b: 0]
    assert all(fault(function, released) for function in broken)


@pytest.mark.parametrize("release", [1, 2, 3])
def test_released_calls_still_bind(release):
    faults = {}
    for name, released in json.loads((DATA / f"signatures_{release}.json").read_text()).items():
        function = functools.reduce(
            lambda of, key: getattr(of, key, None), name.split("."), botorch_hetgp
        )
        faults[name] = fault(function, released) if function else "it is gone"
    assert not {name: found for name, found in faults.items() if found}
