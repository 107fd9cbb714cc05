# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # How do I keep many workers busy, and survive a crash?
#
# A `Campaign` stores every result in one file as it arrives. Calling `run` again goes on from
# whatever the file holds.

# %%
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

import botorch_hetgp as bh
from botorch_hetgp import plots
from botorch_hetgp.test_functions import Toy2D

QUICK = "HETGP_QUICK" in os.environ  # The tests set this, to run a reduced study.
Path("figures").mkdir(exist_ok=True)
torch.manual_seed(0)

simulate = Toy2D()
bounds, budget = simulate.bounds, 48 if QUICK else 240
folder = tempfile.TemporaryDirectory()
path = Path(folder.name) / "study.db"

# %% [markdown]
# Any `concurrent.futures.Executor` serves: threads here, Dask's `client.get_executor()` for a
# cluster, or `ProcessPoolExecutor(8, multiprocessing.get_context("spawn"))` for a simulator in
# Python. Forked workers are not safe after a fit. We stop halfway.

# %%
with ThreadPoolExecutor(8) as workers:
    campaign = bh.Campaign(path, bounds, initial_sites=20)
    campaign.run(simulate, budget // 2, workers)
print(campaign)
plots.plot_design(campaign.data()[0][:40], bounds)[0].figure.savefig("figures/3_design.png")

# %% [markdown]
# Another day, another process. After Ctrl-C or `kill -9` the same call works, and the runs that
# were in flight are issued again.

# %%
with ThreadPoolExecutor(8) as workers:
    campaign = bh.Campaign(path)
    campaign.run(simulate, budget, workers)
model = campaign.model()
print(campaign, model, sep="\n")
folder.cleanup()

# %% [markdown]
# When several workers are free, the campaign asks for a batch. All its runs are optimised
# together. Then near pairs are merged into exact replicates, until the IMSPE starts to rise.

# %%
acqf = bh.qIMSPE(model, bounds)
proposal = bh.optimize_batch(acqf, bounds, q=4 if QUICK else 24)
plots.plot_criterion(acqf, bounds, proposal).figure.savefig("figures/3_batch.png")
plots.plot_backtracking(proposal).figure.savefig("figures/3_backtracking.png")
