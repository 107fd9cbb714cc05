"""A change of structure leaves what a seeded study says as it is.

A change of method may alter it. Record the studies anew then, in a commit that gives the benchmark.
"""

import json
import re

import pytest

from tests.oracles import DATA
from tests.seeded_studies import STUDIES, study

RECORDED = json.loads((DATA / "seeded_studies.json").read_text())
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[+-]?\d+)?")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", STUDIES)
def test_a_seeded_study_says_what_was_recorded(name, tmp_path):
    found, recorded = json.dumps(study(name, tmp_path)), json.dumps(RECORDED[name])
    assert NUMBER.sub("#", found) == NUMBER.sub("#", recorded)
    # A search ends within its own precision of a peak, and where exactly depends on the processor.
    expected = pytest.approx([*map(float, NUMBER.findall(recorded))], rel=0.02, abs=2e-3)
    assert [*map(float, NUMBER.findall(found))] == expected
