"""How the time of a campaign's work grows, and what the commands cost after the import."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import botorch_hetgp as bh
from benchmarks.harness import Options, isolated, table, timed

SPACE = bh.Space(dict.fromkeys("abc", bh.Real(0, 1)))


def measured(runs: pd.DataFrame) -> pd.DataFrame:
    noise = np.random.default_rng(0).normal(size=(2, len(runs)))
    y = np.sin(5 * runs["a"]) + runs["b"] * runs["c"] + (0.05 + 0.3 * runs["b"]) * noise[0]
    return runs.assign(y=y, cost=runs["a"] + runs["b"] + 0.05 * noise[1])


def old_runs(count: int) -> pd.DataFrame:
    return measured(bh.initial_design(count // 2, SPACE, replicates=2, seed=0))


def telling(count: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        campaign = bh.Campaign(
            Path(folder, "a.db"), SPACE, initial_sites=50, replicates=count // 50, seed=0
        )
        return timed(campaign.tell, measured(campaign.ask(count)))[1]


def batch(q: int, kind: str) -> float:
    torch.manual_seed(0)
    runs = old_runs(60)
    model, cost = (
        bh.fit_hetgp(bh.HetGP(runs[[*"abc"]], runs[n], bounds=SPACE)) for n in ("y", "cost")
    )
    options = {"risk": 1.0, "limits": [(cost, None, 0.7)]} if kind == "safe" else {}
    criterion = bh.IMSPE(model, SPACE) if kind == "imspe" else bh.LogKG(model, SPACE, **options)
    return timed(bh.optimize_batch, criterion, SPACE, q)[1]


def command(name: str, count: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.db")
        bh.Campaign(path, SPACE, "optimize", seed=0).tell(old_runs(count))
        import botorch_hetgp.report.sections  # noqa: F401

        bh.Campaign(path).recommend()  # The first call of anything in torch is slow.
        arguments = {"ask": [12], "report": [Path(folder, "a.html")]}.get(name, [])
        return timed(getattr(bh.Campaign(path), name), *arguments)[1]


def run(options: Options):
    rows, q, count = [], options.size(96, 2), options.size(200, 16)
    for title, *tasks in [
        (
            "Telling 4,000 rows by id, over 1,000",
            (telling, options.size(4000, 50)),
            (telling, options.size(1000, 50)),
        ),
        ("A batch of 384 by IMSPE, over one of 96", (batch, 4 * q, "imspe"), (batch, q, "imspe")),
        (
            "A batch of 96 with a risk and a limit, over a plain one",
            (batch, q, "safe"),
            (batch, q, "plain"),
        ),
        *(
            (
                f"`{name}` at 200 runs, over a fit and a recommendation",
                (command, name, count),
                (command, "recommend", count),
            )
            for name in ("ask", "status", "report")[: options.size(3, 1)]
        ),
    ]:
        more, less = (
            np.median([isolated(*task) for _ in range(options.size(3, 1))]) for task in tasks
        )
        rows.append([title, f"{more:.2f}", f"{less:.2f}", f"{more / less:.1f}"])
    yield "costs", table(["Work", "s", "Against, s", "Ratio"], rows)
