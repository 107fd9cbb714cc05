"""Campaigns with a `Space` on the device that the user names."""

import numpy as np
import pytest
import torch

import botorch_hetgp as bh
from botorch_hetgp.kriging.predictor import Kriging
from tests.conftest import NO_CUDA

SPACE = bh.Space(
    {
        "kind": bh.Choice(["p", "q"], distribution=[3, 1]),
        "a": bh.Real(0, 1),
        "b": bh.Real(0, 1, when={"kind": "q"}, otherwise=0),
        "rate": bh.Real(0.1, 10, log=True),
    },
    [bh.AtMost(1, ["a", "b"]), bh.Formula("rate * a <= 5")],
)
PLAIN = bh.Space({"a": bh.Real(0, 1), "b": bh.Integer(0, 3), "kind": bh.Choice(["p", "q"])})
ELSEWHERE = pytest.mark.parametrize("device", [pytest.param("cuda", marks=NO_CUDA)])


@ELSEWHERE
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("space", "options"),
    [
        (SPACE, {"criterion": "imspe"}),
        (SPACE, {"limits": {"cost": (None, 3)}, "known": {"cost": "rate * (1 + a)"}}),
        (PLAIN, {"uncontrolled": "kind", "drift": {"a": 0.05}, "risk": 1.0}),
        (PLAIN, {"criterion": "contour", "threshold": 0.5, "uncontrolled": "b", "response": "log"}),
        (PLAIN, {"objectives": {"y": "max", "z": "min"}}),
        (PLAIN, {"criterion": "ei"}),
        (PLAIN, {"observed": {"y": 1.5, "z": 0.3}}),
    ],
)
def test_every_goal_runs_there_and_its_file_opens_on_the_cpu(tmp_path, device, space, options):
    path, rng = tmp_path / "s.db", np.random.default_rng(0)
    campaign = bh.Campaign(path, space, device=device, seed=0, initial_sites=8, **options)
    for q in (16, 2):
        sheet = campaign.ask(q)
        y = 0.3 + sheet["a"] + sheet["b"] / 3 + 0.03 * rng.normal(size=q)
        campaign.tell(sheet.assign(y=y, z=sheet["a"] ** 2 + 0.03 * rng.normal(size=q)))
    assert campaign.model().bounds.device.type == device
    there, here = campaign.predict(sheet), bh.Campaign(path).predict(sheet)
    assert np.allclose(there["y_mean"], here["y_mean"], atol=0.05)
    if space is SPACE:
        campaign.report(tmp_path / "r.html")
    assert campaign.status().figures["answer"] is not None


@ELSEWHERE
def test_a_table_is_reported_there(tmp_path, device):
    runs = bh.initial_design(12, PLAIN, replicates=2, seed=0)
    runs["y"] = runs["a"] + 0.05 * np.random.default_rng(0).normal(size=24)
    assert "24 runs" in bh.write_report(runs, "y", tmp_path / "r.html", device=device)


@ELSEWHERE
def test_a_planted_stray_tensor_is_caught(device, monkeypatch):
    X = torch.linspace(0, 1, 9, device=device).unsqueeze(-1)
    model, sound = bh.fit_hetgp(bh.HomGP(X, X.sin())), Kriging.prior_covariance
    model.posterior(X)
    monkeypatch.setattr(Kriging, "prior_covariance", lambda *a: sound(*a) + torch.zeros(9))
    with pytest.raises(RuntimeError, match="device"):
        model.posterior(X)


@pytest.mark.parametrize("name", ["gpu", "meta", "cuda:99"])
def test_a_device_that_cannot_be_used_is_refused_before_a_file_is_made(tmp_path, name):
    with pytest.raises(ValueError, match="cannot be used here"):
        bh.Campaign(tmp_path / "s.db", PLAIN, device=name)
    assert not (tmp_path / "s.db").exists()
