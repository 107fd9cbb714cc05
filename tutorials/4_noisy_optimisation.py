# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Where is the best setting, and the best safe one?
#
# The bump has its maximum near 0.28, where the noise is largest, and a lower one near 0.71, where
# the noise is smallest.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import botorch_hetgp as bh
from botorch_hetgp import plots
from botorch_hetgp.test_functions import Bump

QUICK = "HETGP_QUICK" in os.environ  # The tests set this, to run a reduced study.
Path("figures").mkdir(exist_ok=True)
torch.manual_seed(0)

simulate = Bump()
bounds, added = simulate.bounds, 1 if QUICK else 30
X = bh.initial_design(12, bounds, replicates=5)
start = bh.fit_hetgp(bh.HetGP(X, simulate(X), bounds=bounds))

# %% [markdown]
# `LogKG` values a run by how much it improves the setting that we finally choose. It repeats a
# setting when that helps as much as a new one, which keeps the model small.

# %%
neutral = start
for _ in range(added):
    x = bh.optimize_lookahead(bh.LogKG(neutral, bounds), bounds).X
    neutral = bh.update_hetgp(neutral, x, simulate(x))
print("Best mean:", bh.recommend(neutral, bounds))
print(f"{len(neutral.train_targets)} runs at {len(neutral.replicates.sites)} sites")

# %% [markdown]
# If a single run must be good, count two standard deviations of the noise against the mean. Give
# the same `risk` to the criterion and to the recommendation.

# %%
averse = start
for _ in range(added):
    x = bh.optimize_lookahead(bh.LogKG(averse, bounds, risk=2.0), bounds).X
    averse = bh.update_hetgp(averse, x, simulate(x))
print("Best steady setting:", bh.recommend(averse, bounds, risk=2.0))

# %% [markdown]
# The problem is a test function, so the figure can show the truth beside each answer.

# %%
figure, axes = plt.subplots(1, 2, figsize=(11, 4.6), sharey=True, layout="constrained")
grid = torch.linspace(0, 1, 1001, dtype=torch.float64).unsqueeze(-1)
truth, sd = simulate.evaluate_true(grid), simulate.noise_variance(grid).sqrt().flatten()
for fit, ax, risk in [(neutral, axes[0], 0.0), (averse, axes[1], 2.0)]:
    plots.plot_fit(fit, ax=ax).set_title(f"risk = {risk:g}", pad=22)
    best, found = (truth - risk * sd).argmax(), bh.recommend(fit, bounds, risk=risk)
    marks = ax.plot(grid, truth, "k--", linewidth=1, label="true mean")
    marks += ax.plot(
        grid[best], truth[best], "*", color="#009E73", markersize=16, label="true best"
    )
    marks += ax.plot(found.X, found.mean, "D", color="#D55E00", label="recommended")
figure.legend(handles=marks, loc="outside lower center", ncols=3, frameon=False)
figure.savefig("figures/4_optimisation.png")
