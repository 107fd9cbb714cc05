"""Tables, executors and optimisers of other libraries."""

import enum
import io
import os
import signal
import sqlite3
import sys
import threading
import time

import dask
import distributed
import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import UnsupportedError

import botorch_hetgp as bh

LAB = bh.Space({"heat": bh.Real(20, 80), "solvent": bh.Choice(["water", "oil"])})
SQUARE = bh.Space({"a": bh.Real(0, 1), "b": bh.Real(0, 1)})


def foreign_table(library, columns):
    module = pytest.importorskip(library)
    if library == "narwhals":
        return module.from_native(pd.DataFrame(columns))
    return module.DataFrame(columns) if library == "polars" else module.table(columns)


def test_the_runs_of_a_campaign_can_be_written_to_excel(path):
    campaign = bh.Campaign(path, SQUARE, seed=0)
    sheet, file = campaign.ask(2), io.BytesIO()
    campaign.to_frame().to_excel(file)
    assert pd.read_excel(file)["a"].tolist() == pytest.approx(sheet["a"].tolist())


@pytest.mark.parametrize("library", ["polars", "pyarrow", "narwhals"])
def test_a_table_of_another_library_is_read_by_name(library, path):
    table = foreign_table(library, {"b": [0.9], "a": [0.1]})
    campaign = bh.Campaign(path, SQUARE, seed=0)
    campaign.tell(table, [1.0])
    assert campaign.to_frame().loc[0, ["a", "b"]].tolist() == [0.1, 0.9]


def test_a_duration_that_went_through_excel_is_not_read_as_seconds(path):
    space = bh.Space({"soak": bh.Real(pd.Timedelta(0), pd.Timedelta(hours=8))})
    campaign = bh.Campaign(path, space, seed=0)
    sheet, file = campaign.ask(3).assign(y=1.0), io.BytesIO()
    sheet.to_excel(file)
    with pytest.raises(ValueError, match="seems to count days"):
        campaign.tell(pd.read_excel(file))


def test_dates_between_limits_with_a_time_zone_come_back_with_one():
    low, high = (pd.Timestamp(f"2024-01-01 {hour}:00-05:00") for hour in ("09", "17"))
    starts = bh.initial_design(4, bh.Space({"start": bh.Real(low, high)}), seed=0)["start"]
    assert starts.dt.tz is not None, f"hours {sorted(set(starts.dt.hour))} for 9 to 17"
    assert starts.between(low, high).all()


def test_a_long_whole_number_in_another_column_may_change(path):
    campaign = bh.Campaign(path, SQUARE, seed=0)
    sheet = campaign.ask(1).assign(y=1.0, lot=202412240001)
    campaign.tell(sheet)
    campaign.tell(sheet.assign(lot=202412240002))
    assert campaign.to_frame()["lot"].tolist() == [202412240002]


def test_a_masked_response_is_not_fitted_as_its_fill_value():
    responses = np.ma.masked_values([1.0, 2.0, -999.0], -999.0)
    with pytest.raises(ValueError):
        bh.HomGP(np.array([[0.0], [0.5], [1.0]]), responses)


class Grade(enum.IntEnum):
    COARSE = 1
    FINE = 2


def test_a_model_whose_levels_are_an_int_enum_loads_again(tmp_path):
    space = bh.Space({"a": bh.Real(0, 1), "grade": bh.Choice(list(Grade))})
    runs = bh.initial_design(6, space, method="lhs", seed=0)
    bh.save_model(bh.HomGP(runs, runs["a"], bounds=space), tmp_path / "model.pt")
    assert bh.load_model(tmp_path / "model.pt").space == space


@pytest.mark.skipif(sys.platform == "win32", reason="It needs pthread_kill.")
def test_ctrl_c_ends_the_wait_for_another_writer(path):
    campaign = bh.Campaign(path, SQUARE, seed=0)
    other = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
    other.execute("BEGIN IMMEDIATE")
    timers = [
        threading.Timer(0.5, signal.pthread_kill, [threading.get_ident(), signal.SIGINT]),
        threading.Timer(4, other.close),
    ]
    handler, start = signal.signal(signal.SIGINT, signal.default_int_handler), time.monotonic()
    try:
        for timer in timers:
            timer.start()
        with pytest.raises(KeyboardInterrupt):
            campaign.ask(1)
        waited = time.monotonic() - start
    finally:
        for timer in timers:
            timer.cancel()
        other.close()
        signal.signal(signal.SIGINT, handler)
    assert waited < 3


def test_an_adaptive_dask_cluster_gets_more_than_one_run_at_a_time(path):

    def simulate(a, b):
        began = time.time()
        time.sleep(0.4)
        return {"y": a + np.random.rand(), "began": began, "ended": time.time()}

    campaign = bh.Campaign(path, SQUARE, seed=0)
    options = {"threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with distributed.LocalCluster(n_workers=0, **options) as cluster:
        cluster.adapt(minimum=0, maximum=4, interval="100ms", target_duration="100ms")
        with distributed.Client(cluster) as client:
            campaign.run(simulate, 8, client.get_executor(), progress=False)
    runs = campaign.to_frame().sort_values("began")
    overlaps = runs["began"].to_numpy()[1:] < runs["ended"].to_numpy()[:-1]
    assert overlaps.any()


@pytest.mark.skipif(sys.platform != "linux", reason="Forked workers keep it quick.")
def test_a_run_that_shares_a_dask_worker_with_a_killer_does_not_fail(path, tmp_path):
    campaign = bh.Campaign(path, SQUARE, seed=0)
    deadly = float(bh.Campaign(tmp_path / "twin.db", SQUARE, seed=0).ask(1).loc[0, "a"])

    def simulate(a, b):
        if a == deadly:
            time.sleep(0.2)
            os._exit(1)
        time.sleep(0.5)
        return a + np.random.rand()

    options = {"threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "fork"}),
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        campaign.run(simulate, 2, client.get_executor(), workers=2, progress=False)
    assert set(campaign.failures()[0][:, 0].tolist()) == {deadly}


def test_a_mixture_of_whole_numbers_prints_nothing(capfd):
    names = list("abcdefgh")
    space = bh.Space(
        {name: bh.Integer(0, 30) for name in names},
        constraints=[bh.Linear(dict.fromkeys(names, 1), low=30, high=30)],
    )
    runs = bh.initial_design(20, space, seed=0)
    assert (runs.sum(axis=1) == 30).all()
    assert capfd.readouterr().out == ""


def test_an_assigned_kernel_is_used():
    X, Y = bh.datasets.motorcycle()
    plain, model = bh.fit_hetgp(bh.HetGP(X, Y)), bh.HetGP(X, Y)
    model.covar_module = gpytorch.kernels.LinearKernel()
    assert not torch.allclose(bh.fit_hetgp(model).posterior(X).mean, plain.posterior(X).mean)


def test_botorchs_mixed_optimiser_is_pointed_to_qimspe_for_a_batch():
    from botorch.optim import optimize_acqf_mixed

    runs = bh.initial_design(10, LAB, replicates=2, seed=0)
    y = runs["heat"] / 10 + np.random.default_rng(0).normal(size=len(runs))
    model, levels = bh.fit_hetgp(bh.HetGP(runs, y, bounds=LAB)), [{1: 0.0}, {1: 1.0}]
    with pytest.raises(UnsupportedError, match="qIMSPE"):
        optimize_acqf_mixed(bh.IMSPE(model, LAB), LAB.bounds, 2, 2, levels, raw_samples=16)
    X, _ = optimize_acqf_mixed(bh.qIMSPE(model, LAB), LAB.bounds, 2, 2, levels, raw_samples=16)
    assert X.shape == (2, 2) and set(X[:, 1].tolist()) <= {0, 1}
