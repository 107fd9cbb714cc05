"""A short seeded study of each goal. `python -m tests.seeded_studies` prints what they say.

Results depend on the settings only through their first digits, so that rounding on another machine
cannot grow from one sheet to the next.
"""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import botorch_hetgp as bh

BOX = {"a": bh.Real(0, 1), "b": bh.Real(0.1, 10, log=True)}
MIXED = {"a": bh.Real(0, 1), "b": bh.Ordered([0.1, 1, 3, 10]), "c": bh.Choice(["p", "q"])}
GRID = {"a": bh.Real(0, 1, step=0.1), "b": bh.Ordered([0.1, 0.3, 1, 3, 10], log=True)}
WITHIN = {"limits": {"cost": (None, 0.5)}}
PRICED = {"known": {"cost": {"a": 1.0}}}
BOTH = {"objectives": {"y": "max", "cost": "min"}}

STUDIES = {
    "prediction": (BOX, {}),
    "prediction on a grid": (GRID, {}),
    "contour": (BOX, {"criterion": "contour", "threshold": -0.1}),
    "csur": (MIXED, {"criterion": "csur", "threshold": -0.1}),
    "ei": (BOX, {"criterion": "ei"}),
    "optimum": (BOX, {"criterion": "optimize"}),
    "optimum on a grid": (GRID, {"maximize": False}),
    "optimum by plates": (MIXED, {"criterion": "optimize", "per_batch": "b"}),
    "optimum of a log": (BOX, {"criterion": "optimize", "objective": "size", "response": "log"}),
    "risk": (BOX, {"risk": 1.0}),
    "limit": (MIXED, WITHIN),
    "target": (BOX, {"objectives": {"y": -0.1}}),
    "known limit": (BOX, WITHIN | PRICED),
    "front": (BOX, BOTH),
    "front on a grid": (GRID, BOTH),
    "front with a known cost": (BOX, BOTH | PRICED),
}


def filled(sheet):
    """The sheet at rounded settings, with its results. A run fails in one corner."""
    sheet = sheet.round({"a": 1, "b": 1})
    a, log_b = sheet["a"], np.log10(sheet["b"])
    noise = np.array([np.random.default_rng(run).normal(size=2) for run in sheet["run"]]).T
    y = -((a - 0.7) ** 2) - (log_b - 0.2) ** 2 / 3 + (0.01 + 0.05 * a) * noise[0]
    results = {"y": y, "size": np.exp(3 * y), "cost": a + 0.02 * noise[1]}
    failed = (a < 0.15) & (log_b < 0)
    empty = [name for name in results if name in sheet and sheet[name].isna().all()]
    sheet = sheet.assign(**{name: results[name].mask(failed) for name in empty})
    return sheet.assign(error=np.where(failed, "boiled over", None))


def plain(table):
    return json.loads(table.to_json(orient="split", index=False, double_precision=9))


def study(name, folder):
    inputs, options = STUDIES[name]
    campaign = bh.Campaign(Path(folder) / f"{name}.db", bh.Space(inputs), seed=1, **options)
    sheets = []
    for size in (12, 12, 4, 1):
        sheets.append(campaign.ask(size))
        campaign.tell(filled(sheets[-1]))
    status = campaign.status(stop_within=0.05)
    return {
        "sheets": plain(pd.concat(sheets)[list(inputs)]),
        "answer": plain(campaign.front(8) if "front" in name else campaign.recommend().to_frame()),
        "replay": plain(campaign.replay(2)),
        "figures": {key: value for key, value in status.figures.items() if key != "answer"},
        "keys of the answer": sorted(status.figures["answer"]),
        "status": [status.goal, status.progress, status.answer, status.sureness, status.advice],
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        lines = [f"{json.dumps(name)}: {json.dumps(study(name, folder))}" for name in STUDIES]
    print("{\n" + ",\n".join(lines) + "\n}")
