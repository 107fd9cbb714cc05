import os
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing, suppress
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_hetgp import Campaign, TargetHorizon, recommend
from tests.oracles import DATA, close

BOUNDS = [[0.0], [10.0]]


def simulate(x):
    return float(x.sin()) + 0.1 * float(torch.randn(()))


def test_ask_and_tell_work_across_openings(path, device):
    campaign = Campaign(path, torch.tensor(BOUNDS, device=device), initial_sites=4)
    assert [part.shape for part in campaign.data()] == [(0, 1), (0, 1)]
    X = campaign.ask(8)
    assert (
        X.device.type == device
        and len(X.unique()) == 4
        and torch.equal(Campaign(path).pending(), X.cpu())
    )
    Campaign(path).tell(X[:7].float(), X[:7].sin())
    campaign.cancel(X[7:])
    with pytest.warns(UserWarning, match="outside the campaign's bounds in row 0"):
        campaign.tell([[12.0], [3.0]], [0.5, float("nan")])
    assert torch.equal(campaign.data()[0][:7], X[:7]) and len(campaign.pending()) == 0
    assert campaign.failures()[1] == [
        "The response was nan."
    ] and "8 done, 0 pending, 1 failed" in repr(campaign)
    first, second = campaign.ask(), Campaign(path).ask()
    assert torch.equal(campaign.pending().cpu(), torch.cat([first.cpu(), second]))
    assert len(campaign.model().train_targets) == 8


@pytest.mark.parametrize("wrap", [np.float32, np.atleast_1d, pd.Series, torch.tensor, str])
def test_a_simulator_may_return_its_number_in_any_wrapper(path, wrap):
    campaign = Campaign(path, BOUNDS)
    campaign.run(lambda x: wrap(1.5), 1)
    assert campaign.data()[1].tolist() == [[1.5]]


def test_a_bad_tell_stores_nothing(path):
    campaign = Campaign(path, BOUNDS)
    for X, Y in [
        ([[1.0], [2.0]], [1.0]),
        ([[1.0], [float("nan")]], [1.0, 2.0]),
        ([[1.0, 2.0]], [1.0]),
    ]:
        with pytest.raises(ValueError):
            campaign.tell(X, Y)
    assert len(campaign.data()[0]) == 0


def test_old_data_replace_the_initial_design_and_many_workers_extend_it(path, tmp_path):
    campaign = Campaign(path, BOUNDS, "ei", maximize=False)
    X = torch.linspace(0, 10, 12)
    campaign.tell(X, (X - 3).square())
    assert abs(campaign.ask() - 3) < 0.5
    assert len(Campaign(tmp_path / "wide.db", BOUNDS).ask(40).unique()) == 8 + 24


@pytest.mark.parametrize(
    "options",
    [
        {"horizon": TargetHorizon(0.4)},
        {"criterion": "ei", "steps": {0: 0.5}},
        {"criterion": "contour", "threshold": 0.5},
        {"criterion": "csur", "threshold": 0.5},
        {"criterion": "optimize", "steps": {0: 0.5}},
    ],
)
def test_run_meets_the_budget_and_leaves_the_generators_alone(path, options):
    campaign = Campaign(path, BOUNDS, seed=0, **options)
    state = torch.get_rng_state()
    campaign.run(simulate, 20)
    Campaign(path, BOUNDS, **options).run(simulate, 24)
    X, Y = campaign.data()
    assert len(Y.unique()) == len(X) == 24 and torch.equal(state, torch.get_rng_state())
    assert recommend(campaign.model()).X.sin() > 0.8 and os.listdir(path.parent) == [path.name]
    assert "steps" not in options or (X % 0.5 == 0).all()


def test_failures_are_recorded_and_their_region_is_left(path):
    def fragile(x):
        if x > 7:
            raise OverflowError("too hot")
        return float("nan") if x < 1 else simulate(x)

    campaign = Campaign(path, BOUNDS, seed=0)
    campaign.run(fragile, 35)
    failed, errors = campaign.failures()
    assert len(campaign.data()[0]) == 35 and 4 <= len(failed) < 20
    assert all(("too hot" if x > 7 else "nan") in error for x, error in zip(failed, errors))


def test_a_simulator_that_always_fails_stops_the_run_with_its_error(path):
    campaign = Campaign(path, BOUNDS)
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        campaign.run(lambda x: 1 / 0, 30)
    campaign.run(simulate, 24)
    X, _ = campaign.data()
    # Once it is mended, the old failures keep no part of the box out of reach.
    assert len(X) == 24 and (X.flatten().histc(4, 0, 10) > 0).all()


def test_a_fit_that_fails_loses_nothing(path):
    with pytest.raises(ValueError, match="Rescale Y"):
        Campaign(path, BOUNDS).run(lambda x: 1e200 * simulate(x), 30)
    assert len(Campaign(path).data()[0]) == 16


def test_every_worker_is_kept_busy(path):
    barrier = threading.Barrier(4, timeout=60)

    def together(x):
        barrier.wait()
        return simulate(x)

    with ThreadPoolExecutor(4) as pool:
        Campaign(path, BOUNDS).run(together, 24, pool)
    assert len(Campaign(path).data()[0]) == 24 and not Campaign(path).failures()[1]


def from_torch(x):
    time.sleep(0.02)
    return torch.rand((), dtype=torch.float64)


def from_numpy(x):
    time.sleep(0.02)
    return np.random.rand()


def from_seed(x, seed):
    return random.Random(seed).random()


def from_one_generator(x):
    return random.Random(0).random()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("simulator", [from_torch, from_numpy, from_seed])
def test_forked_workers_do_not_share_a_stream(path, simulator):
    for budget in (9, 18):
        with ProcessPoolExecutor(3, get_context("fork")) as pool:
            Campaign(path, BOUNDS).run(simulator, budget, pool)
    assert len(Campaign(path).data()[1].unique()) == 18


def test_identical_replicates_from_workers_warn(path):
    with ThreadPoolExecutor(2) as pool, pytest.warns(RuntimeWarning, match="named seed"):
        Campaign(path, BOUNDS).run(from_one_generator, 16, pool)


def test_a_broken_executor_is_not_taken_for_a_failed_run(path):
    campaign = Campaign(path, BOUNDS)
    with ProcessPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="pickle"):
        campaign.run(lambda x: 0.0, 3, pool)
    assert not campaign.failures()[1] and len(campaign.pending()) == 1


def test_a_dask_cluster_makes_the_runs(path):
    from dask.distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(lambda: np.random.seed(0))
        Campaign(path, BOUNDS).run(lambda x: np.random.rand(), 22, client.get_executor())
    assert len(Campaign(path).data()[1].unique()) == 22


DRIVER = """
import os, sys, time, torch
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from botorch_hetgp import Campaign

def simulate(x):
    time.sleep(0.05)
    return float(x.sin() + 0.1 * torch.randn(()))

torch.manual_seed(0)
with ProcessPoolExecutor(2, get_context("fork")) as pool:
    Campaign(sys.argv[1], [[0.0], [10.0]]).run(simulate, 10_000, pool)
"""


def test_a_killed_or_interrupted_driver_resumes(path):
    campaign, kept = Campaign(path, BOUNDS), None
    for results, stop in [(3, signal.SIGKILL), (19, signal.SIGKILL), (24, signal.SIGINT)]:
        in_flight = campaign.pending()
        driver = subprocess.Popen(
            [sys.executable, "-c", DRIVER, str(path)],
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            deadline = time.monotonic() + 180
            while len(campaign.data()[0]) < results:
                assert driver.poll() is None and time.monotonic() < deadline
                time.sleep(0.01)
            with pytest.raises(RuntimeError, match="Another driver"):
                campaign.run(simulate, 100)
            # Ctrl-C reaches the whole group. A kill leaves the workers behind.
            (os.killpg if stop == signal.SIGINT else os.kill)(driver.pid, stop)
            driver.wait(60)
            with campaign._session.store.driving():
                X, Y = campaign.data()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(driver.pid, signal.SIGKILL)
        assert kept is None or torch.equal(Y[: len(kept)], kept)
        assert all(x in X[len(kept) :] for x in in_flight)
        kept = Y
    campaign.run(simulate, len(kept) + 4)
    assert len(campaign.data()[1].unique()) == len(kept) + 4
    assert len(campaign.pending()) == 0 and not campaign.failures()[1]


def test_files_that_do_not_match_are_refused_and_left_untouched(path, tmp_path):
    Campaign(path, BOUNDS)
    text, foreign, newer = (tmp_path / name for name in ("text.db", "foreign.db", "newer.db"))
    text.write_text("x,y\n1,2\n")
    shutil.copy(path, newer)
    for file, statement in [(foreign, "CREATE TABLE runs (x)"), (newer, "PRAGMA user_version = 9")]:
        with closing(sqlite3.connect(file)) as connection:
            connection.execute(statement)
    for file, bounds, message in [
        (path, [0, 9], "bounds="),
        (text, BOUNDS, "not a campaign"),
        (foreign, BOUNDS, "not a campaign"),
        (newer, BOUNDS, "Upgrade"),
    ]:
        before = file.read_bytes()
        with pytest.raises(ValueError, match=f"{file.name}.*{message}"):
            Campaign(file, bounds)
        assert file.read_bytes() == before
    for options in (
        {},
        {"bounds": BOUNDS, "criterion": "contour"},
        {"bounds": BOUNDS, "criterion": "imspe", "maximize": False},
    ):
        with pytest.raises((FileNotFoundError, ValueError)):
            Campaign(tmp_path / "new.db", **options)
        assert not (tmp_path / "new.db").exists()


@pytest.mark.parametrize("sign", [1, -1])
def test_maximize_alone_means_optimize(path, sign):
    campaign, X = Campaign(path, BOUNDS, maximize=sign > 0), torch.linspace(0, 10, 12).repeat(2)
    campaign.tell(X, -sign * (X - 3).square() + torch.randn(24))
    assert "optimize" in repr(Campaign(path, BOUNDS, maximize=sign > 0))
    assert (campaign.ask(4) - 3).abs().max() < 2


def test_a_file_that_maximize_alone_once_made_keeps_imspe(path):
    Campaign(path, BOUNDS, "imspe", maximize=True)
    assert "imspe" in repr(Campaign(path, BOUNDS, maximize=True))


def test_a_file_of_version_1_opens_whole(path):
    shutil.copy(DATA / "campaign_v1.db", path)
    campaign = Campaign(
        path, BOUNDS, "contour", threshold=0.5, horizon=TargetHorizon(0.3), steps={0: 0.25}
    )
    X, Y = campaign.data()
    close(Y, X.sin() + 0.01 * torch.arange(5).double()[:, None])
    assert len(campaign.pending()) == 1 and campaign.failures()[1] == ["The response was nan."]
    campaign.run(simulate, 20)
    assert len(campaign.data()[0]) == 20
