# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Quickstart
#
# Fit the motorcycle data, and ask where the next runs should go.

# %%
from pathlib import Path

import matplotlib.pyplot as plt

from botorch_hetgp import HetGP, datasets, fit_hetgp, optimize_batch, plots, qIMSPE

X, Y = datasets.motorcycle()
model = fit_hetgp(HetGP(X, Y))
print(model)

# %%
acqf = qIMSPE(model, model.bounds)
proposal = optimize_batch(acqf, model.bounds, q=6, seed=0)
print(f"\nThe next runs, in ms after impact:\n{proposal}")

# %%
figure, axes = plt.subplots(
    3, figsize=(7, 7.5), sharex=True, height_ratios=[2, 1, 1], layout="constrained"
)
names = ["time after impact (ms)"]
plots.plot_fit(model, names=names, y_name="acceleration (g)", ax=axes[0])
plots.plot_noise(model, names=names, ax=axes[1]).set_ylabel("noise sd (g)")
plots.plot_criterion(acqf, model.bounds, proposal, names=names, ax=axes[2])
for ax in axes:
    ax.label_outer()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/quickstart.png", dpi=110)
print("\nSaved figures/quickstart.png")
