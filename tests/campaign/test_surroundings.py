"""Clusters that change size, the lock, odd errors and workers without the driver's device."""

import multiprocessing
import shutil
import subprocess
import sys
import threading
import time

import pytest
import torch
from distributed import LocalCluster

import botorch_hetgp as bh
from botorch_hetgp.campaign.execution.workers import Job, run_in_worker

BOX = [[0.0], [1.0]]


@pytest.mark.parametrize(("first", "then"), [(0, 3), (3, 1)])
def test_a_campaign_follows_a_cluster_that_grows_or_shrinks(first, then, tmp_path):
    def simulate(x):
        start = time.monotonic()
        time.sleep(0.3)
        return {"y": start % 1, "start": start, "end": time.monotonic()}

    campaign = bh.Campaign(tmp_path / "study.db", BOX, seed=0)
    local = {
        "processes": False,
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(n_workers=first, threads_per_worker=1, **local) as cluster,
        cluster.get_client() as client,
    ):
        timer = threading.Timer(0.7, cluster.scale, [then])
        timer.start()
        try:
            campaign.run(simulate, budget=10, executor=client.get_executor())
        finally:
            timer.join()
    runs = campaign.to_frame()
    assert runs["status"].tolist() == ["done"] * 10
    assert max(((runs["start"] <= t) & (t < runs["end"])).sum() for t in runs["start"]) > 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the second lock")
def test_the_lock_survives_a_copy_of_the_folder_and_no_forked_worker_keeps_it(tmp_path):
    (tmp_path / "live").mkdir()
    path, second = tmp_path / "live" / "study.db", []
    code = "import sys, botorch_hetgp as bh; bh.Campaign(sys.argv[1]).run(lambda x: 0.0, budget=1)"
    worker = multiprocessing.get_context("fork").Process(target=time.sleep, args=(60,), daemon=True)

    def simulate(x):
        worker.start()
        shutil.copytree(path.parent, tmp_path / "backup")
        second.append(
            subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
        )
        # As if the driver had been killed, its file stays behind.
        (tmp_path / "kept").hardlink_to(path.with_name("study.db.lock"))
        return 1.0

    bh.Campaign(path, BOX, seed=0).run(simulate, budget=1)
    assert "Another driver" in second[0].stderr
    (tmp_path / "kept").rename(path.with_name("study.db.lock"))
    bh.Campaign(path).run(lambda x: 2.0, budget=2)
    assert worker.is_alive() and len(bh.Campaign(path).data()[0]) == 2
    worker.kill()


class UnprintableError(Exception):
    def __str__(self):
        raise RuntimeError("no text")


@pytest.mark.parametrize("error", [OSError("caf\udce9"), ValueError("a\0b"), UnprintableError()])
def test_any_error_is_one_failed_run(error, tmp_path):
    campaign, errors = bh.Campaign(tmp_path / "study.db", BOX, seed=0), [error]

    def simulate(x):
        if errors:
            raise errors.pop()
        return float(x + torch.randn(()))

    campaign.run(simulate, budget=3)
    assert len(campaign.data()[0]) == 3 and type(error).__name__ in campaign.failures()[1][0]


def test_a_worker_without_the_drivers_device_uses_its_cpu():
    job = Job(lambda x: float(x.is_cpu), [0.5], f"cuda:{torch.cuda.device_count()}", ("y",), 0)
    assert run_in_worker(job, "another process", "token").told == {"y": 1.0}
