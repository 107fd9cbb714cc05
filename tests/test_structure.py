"""What CONTRIBUTING.md promises a reader about the code."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "botorch_hetgp"
SOURCES = {path.relative_to(PACKAGE): path.read_text() for path in PACKAGE.rglob("*.py")}


def test_imports_point_down_the_layout():
    layout = (ROOT / "CONTRIBUTING.md").read_text().split("## Layout")[1].split("## ")[0]
    order = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| (`.*?) \|", layout, re.MULTILINE)))
    for path, source in SOURCES.items():
        part = path.parts[0].removesuffix(".py")
        if part != "__init__":
            imported = set(re.findall(r"^from botorch_hetgp\.(\w+)", source, re.MULTILINE))
            assert imported <= set(order[order.index(part) :]), path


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
