"""What CONTRIBUTING.md promises a reader about the code."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "botorch_hetgp"
SOURCES = {path.relative_to(PACKAGE): path.read_text() for path in PACKAGE.rglob("*.py")}


def imports_of(source):
    """The package's modules that a file imports, also inside its functions."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("botorch_hetgp"):
            folder = Path(*node.module.split(".")[1:])
            for each in node.names:
                paths = [folder / f"{each.name}.py", folder / each.name / "__init__.py"]
                paths += [Path(f"{folder}.py"), folder / "__init__.py"]
                found.add(next(path for path in paths if path in SOURCES))
    return found


def layout(heading):
    section = (ROOT / "CONTRIBUTING.md").read_text().split(heading)[1].split("## ")[0]
    return re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)))


@pytest.mark.parametrize(("heading", "folder"), [("## Layout", "."), ("## A campaign", "campaign")])
def test_imports_point_down_the_layout(heading, folder):
    def part(path):
        return path.relative_to(folder).parts[0].removesuffix(".py")

    order = layout(heading)
    for path, source in SOURCES.items():
        if path.is_relative_to(folder) and part(path) != "__init__":
            imported = {part(each) for each in imports_of(source) if each.is_relative_to(folder)}
            assert imported <= set(order[order.index(part(path)) :]), path


def test_no_module_imports_itself_through_others():
    graph = {path: imports_of(source) for path, source in SOURCES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_only_the_goals_know_which_goal_it_is():
    names = {"optimize", "ei", "imspe", "contour", "csur"}
    asking = [
        f"{path}:{node.lineno}"
        for path, source in SOURCES.items()
        for node in ast.walk(ast.parse(source))
        if path.parts[0] not in ("goals", "acquisition")  # KDSK has kinds of its own.
        if isinstance(node, ast.Compare | ast.MatchValue)
        if any(getattr(each, "value", None) in [*names] for each in ast.walk(node))
    ]
    assert not asking


def test_the_code_cites_every_derivation_and_no_other():
    derived = re.findall(r"^    \((D\d+)\)", (ROOT / "docs/derivations.md").read_text(), re.M)
    assert derived == [f"D{number}" for number in range(1, len(derived) + 1)]
    assert set(re.findall(r"\((D\d+)\)", "".join(SOURCES.values()))) == set(derived)


def foreign_private_names(source):
    """Attributes with a leading underscore that are read from anything but the object itself."""
    found = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Attribute)]
    own = {node.attr for node in found if isinstance(node.ctx, ast.Store)}
    own |= set(re.findall(r"def (_\w+)", source))
    return (
        {
            node.attr
            for node in found
            if re.fullmatch(r"_[a-z]\w*", node.attr)
            and ast.unparse(node.value) not in ("self", "cls", "super()")
        }
        - own
        - {"_replace", "_asdict", "_fields", "_make"}
    )


def test_no_layer_above_the_models_reads_their_private_names():
    assert foreign_private_names("x = outputs[0]._sites") == {"_sites"}
    of_models = "".join(text for path, text in SOURCES.items() if path.parts[0] == "models")
    private = set(re.findall(r"(?:self\.|def )(_[a-z]\w*)", of_models))
    for path, source in SOURCES.items():
        if path.parts[0] != "models":
            assert not foreign_private_names(source) & private, path


def test_axs_private_attributes_are_used_in_one_file():
    for path, source in SOURCES.items():
        if path.parts[0] == "ax" and path.name != "private.py":
            made_here = set(
                re.findall(r"(?:def |self\.|^    )(_\w+)(?=\(self|.*? = )", source, re.M)
            )
            inherited = set(re.findall(r"self\.(_[a-z]\w*)", source)) - made_here
            assert not inherited | foreign_private_names(source), path
            assert "__class__" not in source, path
