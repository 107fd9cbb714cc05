import pytest

from botorch_hetgp import Campaign
from tests.campaign.lab import OPTIONS, SPACE


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.db"


@pytest.fixture
def campaign(path):
    return Campaign(path, SPACE, **OPTIONS)
