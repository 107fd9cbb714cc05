"""What CONTRIBUTING.md promises a reader about the code."""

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


def test_no_layer_above_the_models_reads_their_private_names():
    for path, source in SOURCES.items():
        if path.parts[0] != "models":
            private = set(re.findall(r"\bmodel\.(_[a-z]\w*)", source))
            # These two are BoTorch's, and a SingleTaskGP has no public way to its raw inputs.
            assert private <= {"_original_train_inputs", "_has_transformed_inputs"}, path


def test_axs_private_attributes_are_used_in_one_file():
    for path, source in SOURCES.items():
        if path.parts[0] == "ax" and path.name != "private.py":
            assert not re.findall(r"(?<!self)(?<!super\(\))\.(?:_[a-z]\w*|__class__)", source), path
