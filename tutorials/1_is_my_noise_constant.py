# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Is my noise constant?
#
# The motorcycle data are calm before the impact and wild after it. A model with one noise level
# has to be wrong in both parts.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

import botorch_hetgp as bh
from botorch_hetgp import plots

Path("figures").mkdir(exist_ok=True)
X, Y = bh.datasets.motorcycle()
held = torch.arange(len(X)) % 4 == 0

# %% [markdown]
# `HetGP` takes the place of `SingleTaskGP` with no other change. On held-out runs, a higher score
# is better: it rewards intervals that are narrow and still right.

# %%
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
times = torch.linspace(2.4, 57.6, 300, dtype=torch.float64).unsqueeze(-1)
for cls, ax in zip([SingleTaskGP, bh.HetGP], axes):
    model = cls(X[~held], Y[~held], input_transform=Normalize(1))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    print(cls.__name__, bh.evaluate(model, X[held], Y[held]))
    with torch.no_grad():
        posterior = model.posterior(times, observation_noise=True)
        low, middle, high = posterior.quantile(torch.tensor([0.025, 0.5, 0.975]))[..., 0]
    ax.fill_between(times[:, 0], low, high, color="#E69F00", alpha=0.3, linewidth=0)
    ax.plot(times, middle, color="#0072B2")
    ax.plot(X, Y, ".", color="black", markersize=3)
    ax.set(title=f"{cls.__name__}: mean and 95% of runs", xlabel="time after impact (ms)")
axes[0].set_ylabel("acceleration (g)")
figure.savefig("figures/1_fits.png")

# %% [markdown]
# `compare_models` answers the question directly. It prefers the simpler model unless the other
# predicts clearly better.

# %%
print(bh.compare_models([bh.HomGP(X, Y), bh.HetGP(X, Y)]))

# %% [markdown]
# Last, check the chosen model. Its standardised residuals should follow the diagonal.

# %%
model = bh.fit_hetgp(bh.HetGP(X, Y))
print(bh.leave_one_out(model))
plots.plot_calibration(model, y_name="acceleration")[0].figure.savefig("figures/1_calibration.png")
