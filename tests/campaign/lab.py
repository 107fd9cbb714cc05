"""A campaign that is kept by sheets."""

import io

import numpy as np
import pandas as pd

import botorch_hetgp as bh

SPACE = bh.Space(
    {
        "heat": bh.Real(20, 80),
        "rate": bh.Real(1e-4, 1e-1, log=True),
        "workers": bh.Integer(1, 8),
        "additive": bh.Choice(["None", "salt"]),
    }
)
OPTIONS = {"objective": "yield", "limits": {"cost": (None, 5)}, "initial_sites": 8, "seed": 0}


def assay(heat, rate, workers, additive, seed=0):
    """Within the limit on cost, the yield is best at a heat of 50, with 4 workers and salt."""
    noise = np.random.default_rng(seed).normal(size=2).tolist()
    mean = workers + (additive == "salt") - ((heat - 50) / 15) ** 2
    return {"yield": mean + 0.1 * noise[0], "cost": workers + 0.5 + 0.05 * noise[1]}


def filled(sheet):
    results = [
        assay(**x, seed=n)
        for n, x in zip(sheet["run"], sheet[list(SPACE.names)].to_dict("records"))
    ]
    return sheet.assign(**pd.DataFrame(results, index=sheet.index))


def through_csv(sheet, **options):
    return pd.read_csv(io.StringIO(sheet.to_csv(**options)))
