# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Replicate or explore?
#
# An epidemic can die out early or take off, so its noise depends strongly on the start. We spend
# runs one at a time, to predict the mean well everywhere. The criterion for that is the *IMSPE*,
# the variance of the predicted mean as an average over all settings. A *site* is a setting that has
# runs, and a *replicate* is one more run there. The *horizon* is how many runs the search looks
# ahead, and a longer one leads to more replicates.

# %%
import os
from pathlib import Path

import torch

import botorch_hetgp as bh
from botorch_hetgp import plots
from botorch_hetgp.test_functions import SIR

QUICK = "HETGP_QUICK" in os.environ  # The tests set this, to run a reduced study.
Path("figures").mkdir(exist_ok=True)
torch.manual_seed(0)

epidemic, names = SIR(), ["susceptible", "infected"]
bounds = torch.tensor([[1200.0, 0.0], [1800.0, 200.0]], dtype=torch.float64)


def simulate(X):
    """The number of infections, from the numbers of people at the start."""
    return 800 * epidemic((X - bounds[0]) / (bounds[1] - bounds[0]))


# %% [markdown]
# People come in whole numbers, so both inputs have a step of 1. `TargetHorizon(0.3)` looks
# further ahead, and so replicates more, whenever more than 30% of the runs are at distinct sites.

# %%
steps = {0: 1, 1: 1}
X = bh.initial_design(12, bounds, replicates=3, steps=steps)
model = bh.fit_hetgp(bh.HetGP(X, simulate(X), bounds=bounds))
horizon = bh.TargetHorizon(0.3, initial_runs=len(X))
for _ in range(3 if QUICK else 150):
    proposal = bh.optimize_lookahead(bh.IMSPE(model, bounds), bounds, horizon=horizon, steps=steps)
    model = bh.update_hetgp(model, proposal.X, simulate(proposal.X))
print(model)
plots.plot_fit(model, names=names, y_name="infections")[0].figure.savefig("figures/2_fit.png")

# %% [markdown]
# The noise differs tenfold over the box. Which input drives the mean, and which the noise?

# %%
result = bh.sensitivity(model, bounds, names=names, intervals=True)
print(result)
plots.plot_main_effects(result, y_name="infections")[0, 0].figure.savefig("figures/2_effects.png")
plots.plot_indices(result, y_name="infections")[0].figure.savefig("figures/2_indices.png")
