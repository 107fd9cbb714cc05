# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Where does the response cross a threshold?
#
# Which starts of an epidemic lead to more than 400 infections on average? Only runs near that
# contour matter.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import botorch_hetgp as bh
from botorch_hetgp import plots
from botorch_hetgp.test_functions import SIR

QUICK = "HETGP_QUICK" in os.environ  # The tests set this, to run a reduced study.
Path("figures").mkdir(exist_ok=True)
torch.manual_seed(0)

simulate, threshold = SIR(), 400 / 800
bounds, names = simulate.bounds, ["susceptible (scaled)", "infected (scaled)"]
X = bh.initial_design(15, bounds, replicates=3)
first = model = bh.fit_hetgp(bh.HetGP(X, simulate(X), bounds=bounds))

# %% [markdown]
# `ContourIMSPE` scores a run by the share of the variance that it removes wherever the side of the
# contour is in doubt.

# %%
for _ in range(1 if QUICK else 25):
    acqf = bh.ContourIMSPE(model, bounds, threshold)
    X = bh.optimize_batch(acqf, bounds, q=4).X
    model = bh.update_hetgp(model, X, simulate(X))

# %% [markdown]
# The band in which the side is in doubt narrows around the true contour.

# %%
points = torch.rand(500 if QUICK else 20_000, 2, dtype=torch.float64)
means = simulate.evaluate_true(points)
truth = means > threshold
figure, axes = plt.subplots(1, 2, figsize=(11, 4.8), layout="constrained")
for fit, ax in zip([first, model], axes):
    above = bh.exceedance_probability(fit, points, threshold)[:, 0] > 0.5
    title = f"{len(fit.train_targets)} runs: {(above != truth).double().mean():.1%} misclassified"
    print(title)
    plots.plot_contour(fit, threshold, names=names, ax=ax).set_title(title, pad=22)
    ax.tricontour(*points.T, means, [threshold], colors="#00E0A0", linewidths=2)
marks = ax.plot([], [], color="#00E0A0", linewidth=2, label="true contour")
figure.legend(handles=marks, loc="outside lower center", frameon=False)
figure.savefig("figures/5_contour.png")
