# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # How do I run a study in the lab?
#
# We have a table of old experiments on a reaction, and time for a few dozen more. We want a high
# yield that is also steady from run to run, and the mean impurity must stay below 2%.

# %%
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import botorch_hetgp as bh
from botorch_hetgp import plots

QUICK = "HETGP_QUICK" in os.environ  # The tests set this, to run a reduced study.
Path("figures").mkdir(exist_ok=True)
rng = np.random.default_rng(0)


def lab(table):
    """Stands in for the bench. Toluene gives the best mean, but is erratic."""
    heat, dose = (table["temperature"] - 20) / 80, np.log10(table["catalyst"])
    peak = table["solvent"].map({"water": 62, "ethanol": 78, "toluene": 83}).astype(float)
    sd = table["solvent"].map({"water": 1.5, "ethanol": 1.5, "toluene": 8.0}).astype(float)
    mean = peak - 60 * (heat - 0.75) ** 2 - 12 * (dose - 0.2) ** 2
    impurity = 0.5 + 4 * heat**2 + 0.15 * rng.normal(size=len(table))
    results = {"yield": mean + sd * rng.normal(size=len(table)), "impurity": impurity}
    return table.assign(**{name: values.round(1) for name, values in results.items()})


# %% [markdown]
# A `Space` says what each input is. The catalyst spans two decades, so it gets a log scale. The
# thermostat has whole degrees.

# %%
space = bh.Space(
    {
        "temperature": bh.Integer(20, 100),
        "catalyst": bh.Real(0.1, 10, log=True),
        "solvent": bh.Choice(["water", "ethanol", "toluene"]),
    }
)
old = lab(bh.initial_design(16, space, replicates=2, seed=0))  # You would use pd.read_csv here.
print(old.head(4))

# %% [markdown]
# A `Campaign` keeps the study in one file. `risk=1.5` counts one and a half standard deviations of
# a single run against a setting's mean yield.

# %%
folder = tempfile.TemporaryDirectory()
path, csv = Path(folder.name) / "reaction.db", Path(folder.name) / "sheet.csv"
aims = {"objective": "yield", "risk": 1.5, "limits": {"impurity": (None, 2.0)}}
campaign = bh.Campaign(path, space, "optimize", seed=0, **aims)
campaign.tell(old)

campaign.ask(6).to_csv(csv, index=False)
print(csv.read_text())

# %% [markdown]
# That *sheet* goes to the bench, and comes back with its results filled in. This one has a slipped
# decimal point, which stands out beside what the model had expected.

# %%
sheet = lab(pd.read_csv(csv))
right = sheet.loc[0, "yield"]
sheet.loc[0, "yield"] = right / 10
campaign = bh.Campaign(path)  # This could be another day, in another process.
expected = campaign.model().predict(sheet)
campaign.tell(sheet)
print(sheet[["run", "yield"]].join(expected.round(1)))

# %% [markdown]
# `correct` mends a run by its id. The file keeps the old value, and the models are refitted.

# %%
campaign.correct(sheet.loc[0, "run"], {"yield": right})
print(campaign.history()[["run", "yield"]])

# %% [markdown]
# After a few more sheets, the progress figure tells us whether to go on. Once its line is level and
# its band is narrower than a difference that matters, further runs will change little. The
# line falls early on, when the study learns that toluene is erratic and leaves it.

# %%
for _ in range(1 if QUICK else 7):
    campaign.tell(lab(campaign.ask(6)))
print(campaign.recommend())
plots.plot_progress(campaign, stages=2 if QUICK else 16)[0].figure.savefig("figures/3_progress.png")

# %% [markdown]
# The true answer is ethanol with 1.6 of catalyst at 68 degrees, the hottest that keeps the limit.
# Its mean yield is 76.6. The fit shows why toluene lost.

# %%
best = campaign.recommend().to_frame().iloc[0]
at = {"catalyst": best["catalyst"]}
axes = plots.plot_fit(campaign.model(), inputs=["temperature", "solvent"], at=at, y_name="yield")
axes[0].figure.savefig("figures/3_fit.png")
folder.cleanup()
