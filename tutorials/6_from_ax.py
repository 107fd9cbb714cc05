# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The same study from Ax
#
# The contour of the last tutorial, with Ax keeping the trials. This needs the `ax` extra.

# %%
import logging
import os
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig

from botorch_hetgp.ax import generation_strategy
from botorch_hetgp.test_functions import SIR

QUICK = "HETGP_QUICK" in os.environ  # The tests set this, to run a reduced study.
Path("figures").mkdir(exist_ok=True)
torch.manual_seed(0)
logging.getLogger("ax.api.client").setLevel(logging.WARNING)
epidemic = SIR()


def infections(susceptible, infected):
    return 800 * float(epidemic(torch.tensor([(susceptible - 1200) / 600, infected / 200])))


# %%
client = Client(random_seed=0)
client.configure_experiment(
    [
        RangeParameterConfig("susceptible", (1200, 1800), "int"),
        RangeParameterConfig("infected", (0, 200), "int"),
    ]
)
client.configure_optimization("-infections")
client.set_generation_strategy(
    generation_strategy("contour", threshold=400, initial_sites=12, seed=0)
)

for _ in range(7 if QUICK else 25):
    for index, parameters in client.get_next_trials(4).items():
        client.complete_trial(index, {"infections": infections(**parameters)})

# %% [markdown]
# A replicate is a new trial of the same arm. Ax's own methods read the fitted `HetGP`.

# %%
arms = client.summarize().groupby(["susceptible", "infected"]).size().reset_index(name="trials")
print(f"{arms.trials.sum()} trials of {len(arms)} arms")

across, up = range(1200, 1801, 40), range(0, 201, 10)
found = client.predict([{"susceptible": s, "infected": i} for i in up for s in across])
mean = torch.tensor([p["infections"][0] for p in found]).view(len(up), -1)
figure, ax = plt.subplots(layout="constrained")
figure.colorbar(ax.contourf(across, up, mean, 14), label="predicted infections")
ax.contour(across, up, mean, [400], colors="#D55E00")
ax.scatter(arms.susceptible, arms.infected, 12 * arms.trials, "white", edgecolors="black")
ax.set(xlabel="susceptible", ylabel="infected", title="Arms, larger with more trials")
figure.savefig("figures/6_ax.png")
