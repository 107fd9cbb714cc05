"""The public signatures of the package. `python -m tests.signatures` prints them for a release."""

import importlib
import inspect
import json

MODULES = ["", ".plots", ".ax", ".datasets", ".test_functions"]


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, each.default is each.empty] for each in found]


def members(name, value):
    if inspect.isfunction(value) or inspect.isclass(value):
        yield name, parameters(value)
    for key, member in (
        inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else ()
    ):
        if not key.startswith("_") and member.__module__.startswith("botorch_hetgp"):
            yield f"{name}.{key}", parameters(member)


def signatures():
    """By dotted name: for each parameter its name, its kind and whether it is required."""
    modules = {name: importlib.import_module(f"botorch_hetgp{name}") for name in MODULES}
    return dict(
        pair
        for prefix, module in modules.items()
        for name in module.__all__
        for pair in members(f"{prefix}.{name}"[1:], getattr(module, name))
    )


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(found)}" for name, found in signatures().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
