"""A process that is asked for runs starts from the fits of the last one."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from botorch_hetgp import Campaign, Real, Space

SPACE = Space({"a": Real(0, 1), "b": Real(0, 1)})


def measured(table, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.1, len(table))
    return table.assign(y=np.sin(4 * table["a"]) + table["b"] + noise)


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.fixture
def campaign(tmp_path):
    campaign = Campaign(tmp_path / "a.db", SPACE, "optimize", seed=0)
    settings = pd.DataFrame(np.random.default_rng(1).random((310, 2)), columns=["a", "b"])
    campaign.tell(measured(settings))
    campaign.tell(measured(campaign.ask(4)))
    return campaign


def test_a_new_process_updates_the_fit_as_the_old_one_would(campaign, tmp_path):
    reopened = Campaign(shutil.copy(tmp_path / "a.db", tmp_path / "b.db"))
    pd.testing.assert_frame_equal(reopened.ask(4), campaign.ask(4))
    assert reopened.model().runs_at_restart == 310


@pytest.mark.parametrize("statement", ["DROP TABLE fits", "UPDATE fits SET model = x'00'"])
def test_a_lost_or_damaged_fit_is_made_afresh(campaign, tmp_path, statement):
    execute(tmp_path / "a.db", statement)
    (reopened := Campaign(tmp_path / "a.db")).ask(1)
    assert reopened.model().runs_at_restart == 314


def test_a_corrected_result_is_not_fitted_from_the_stored_fit(campaign, tmp_path):
    campaign.correct(3, {"y": 0.5})
    (reopened := Campaign(tmp_path / "a.db")).ask(1)
    assert reopened.model().runs_at_restart == 314
    assert reopened.model().runs.y[2] == 0.5


def test_a_change_of_options_drops_the_stored_fit(campaign, tmp_path):
    campaign.change(kernel="gaussian")
    (reopened := Campaign(tmp_path / "a.db")).ask(1)
    assert reopened.model().kernel == "gaussian"
