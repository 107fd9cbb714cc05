import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, suppress
from multiprocessing import get_context

import pytest

from botorch_hetgp import Campaign
from tests.campaign.lab import OPTIONS, SPACE
from tests.oracles import DATA, close

BOUNDS = [[0.0], [10.0]]


def deadly(x):
    if x > 8:
        os._exit(1)
    time.sleep(0.05)
    return float(x.sin())


def assert_only_killers_failed(campaign, budget):
    X, errors = campaign.failures()
    assert len(campaign.data()[0]) == budget and len(campaign.pending()) == 0
    assert len(X) > 0 and (X > 8).all() and all("died" in error for error in errors)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning", "ignore:Some replicates")
def test_a_setting_that_kills_its_worker_fails_and_its_companions_do_not(path):
    campaign = Campaign(path, BOUNDS, initial_sites=5, seed=0)
    for _ in range(8):
        with ProcessPoolExecutor(3, get_context("fork")) as pool, suppress(RuntimeError):
            campaign.run(deadly, 12, pool)
    assert_only_killers_failed(campaign, 12)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_setting_that_kills_the_driver_fails(path):
    campaign = Campaign(path, BOUNDS, initial_sites=5, seed=0)
    for _ in range(4):
        driver = get_context("fork").Process(target=campaign.run, args=(deadly, 8))
        driver.start()
        driver.join()
    assert_only_killers_failed(campaign, 8)


@pytest.mark.filterwarnings("ignore:Some replicates")
def test_dask_goes_on_past_a_setting_that_kills_its_worker(path):
    import dask
    from dask.distributed import Client, LocalCluster

    def simulate(x):
        return os._exit(1) if x > 8 else float(x.sin())

    campaign = Campaign(path, BOUNDS, initial_sites=5, seed=0)
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        campaign.run(simulate, 8, client.get_executor())
    assert_only_killers_failed(campaign, 8)


def test_ctrl_c_says_how_to_resume_and_blames_no_setting(path, capsys):
    campaign = Campaign(path, BOUNDS)
    for _ in range(4):
        with pytest.raises(KeyboardInterrupt, match="To resume"):
            campaign.run(lambda x: signal.raise_signal(signal.SIGINT), 3)
    assert f"0 of 3 results stored. To resume, run '{path}' again" in capsys.readouterr().err
    campaign.run(lambda x: 1.0, 3)
    assert campaign.to_frame()["status"].tolist() == ["done"] * 3


def test_any_error_text_is_stored(path):
    def simulate(x):
        raise OSError("caf\udce9")

    with pytest.raises(RuntimeError, match="runs in a row"):
        Campaign(path, BOUNDS).run(simulate, 1, max_failures=1)
    assert r"caf\udce9" in Campaign(path).failures()[1][0]


def dump(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0], list(connection.iterdump())


# The process kills itself before each statement of the migration in turn.
KILLED = """
import os, signal, sqlite3, sys
from botorch_hetgp import Campaign

connect, left = sqlite3.connect, 0

def count(statement):
    global left
    if (left := left - 1) == 0:
        os.kill(os.getpid(), signal.SIGKILL)

def traced(*arguments, **keywords):
    connection = connect(*arguments, **keywords)
    connection.execute("PRAGMA cache_size = 1")  # Changes reach the file before the commit.
    connection.set_trace_callback(count)
    return connection

sqlite3.connect = traced
for left, path in enumerate(sys.argv[1:], 1):
    left *= 3
    if os.fork() == 0:
        Campaign(path)
        os._exit(0)
    os.wait()
"""


def test_the_migration_survives_a_kill_at_any_point(tmp_path):
    paths = [shutil.copy(DATA / "campaign_v1.db", tmp_path / f"{k}.db") for k in range(45)]
    old = dump(paths[0])
    subprocess.run([sys.executable, "-c", KILLED, *paths], check=True)
    assert any(tmp_path.glob("*-journal"))
    new = dump(paths[-1])
    assert (old[0], new[0]) == (1, 4)
    for path in paths:
        assert dump(path) in (old, new)
        frame = Campaign(path).to_frame()
        assert dump(path) == new and frame["run"].tolist() == list(range(17, 24))


def test_version_1_goes_on_with_its_design_and_new_ids(path):
    shutil.copy(DATA / "campaign_v1.db", path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="criterion="):
        Campaign(path, BOUNDS, "ei")
    assert path.read_bytes() == before
    campaign = Campaign(path)
    assert campaign.ask(3).flatten().tolist() == [9.75, 7.0, 0.0]
    campaign.correct(18, 0.5)
    assert campaign.to_frame()["run"].max() == 26 and campaign.data()[1][1] == 0.5


def test_version_1_is_only_read_while_an_older_release_drives_it(path):
    shutil.copy(DATA / "campaign_v1.db", path)
    with closing(sqlite3.connect(f"{path}.lock", isolation_level=None)) as lock:
        lock.execute("BEGIN EXCLUSIVE")
        campaign = Campaign(path)
        with pytest.raises(RuntimeError, match="Another driver"):
            campaign.tell([[1.0]], [1.0])
        assert len(campaign.data()[0]) == 5 and dump(path)[0] == 1
    campaign.tell([[1.0]], [1.0])
    assert len(campaign.data()[0]) == 6 and dump(path)[0] == 4


def test_a_file_of_version_2_opens_whole(path):
    shutil.copy(DATA / "campaign_v2.db", path)
    campaign = Campaign(path, SPACE, "optimize", **OPTIONS)
    frame = campaign.to_frame()
    assert frame["status"].tolist() == [
        *["done"] * 8,
        *["discarded", "failed", "cancelled", "pending"],
    ]
    assert frame["yield"][0] == 4.2 and campaign.history()["yield"][0] == 42
    assert frame["operator"][1] == "Jo" and frame["error"][9] == "spilt"
    close(campaign.bounds[:, 0], [40, 60])
    assert campaign.ask(5)["heat"].between(40, 60).all() and campaign.recommend().feasible
