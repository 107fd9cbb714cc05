# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # How do I optimise a simulator on a cluster?
#
# A plant assembles five products to order from eight items. How many of each item should it keep
# in stock? Too few lose orders, and too many cost money to hold. The `ATO` simulator gives the
# profit, with noise. This tutorial needs the `dask` extra.

# %%
import os
import tempfile
from pathlib import Path

import torch
from distributed import LocalCluster

import botorch_hetgp as bh
from botorch_hetgp import plots

QUICK = "HETGP_QUICK" in os.environ  # The tests set this, to run a reduced study.
space = bh.Space({f"item {k}": bh.Integer(1, 20) for k in range(1, 9)})


def simulate(**stocks):
    """The profit per unit of time. `ATO` takes the stocks on a scale from 0 to 1."""
    return float(bh.test_functions.ATO()((torch.tensor([*stocks.values()]) - 1) / 19))


# %% [markdown]
# `run` keeps every worker busy, and stores each result as it arrives. So after a crash or Ctrl-C,
# the same call goes on from where it stopped. We show that by stopping halfway.
#
# `LocalCluster` starts its workers as new processes, which import this script. The `if` keeps them
# from starting a study of their own. For a real cluster, use `distributed.Client(address)`.

# %%
if __name__ == "__main__":
    folder, budget = tempfile.TemporaryDirectory(), 16 if QUICK else 200
    path = Path(folder.name) / "plant.db"
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(processes=not QUICK, **options) as cluster, cluster.get_client() as client:
        sites = 7 if QUICK else 36
        campaign = bh.Campaign(
            path, space, "optimize", objective="profit", initial_sites=sites, seed=0
        )
        campaign.run(simulate, budget // 2, client.get_executor())
        print(campaign)

        campaign = bh.Campaign(path)  # The file holds the options and the results.
        campaign.run(simulate, budget, client.get_executor())
        print(campaign)

# %% [markdown]
# The recommendation comes from the model, and not from the luckiest run. Fresh runs at that
# setting show how well it was predicted.

# %%
if __name__ == "__main__":
    best = campaign.recommend()
    print(best)
    (stocks,) = space.to_frame(best.X).to_dict("records")
    fresh = torch.tensor([simulate(**stocks) for _ in range(2 if QUICK else 50)])
    print(f"Fresh runs: {fresh.mean():.1f} ± {fresh.std() / len(fresh) ** 0.5:.1f}")

    Path("figures").mkdir(exist_ok=True)
    axes = plots.plot_progress(campaign, stages=2 if QUICK else 12)
    axes[0].figure.savefig("figures/6_progress.png")

# %% [markdown]
# Which stocks matter? The figure of a fit shows the two inputs that matter most, and holds the
# others where `at` says.

# %%
if __name__ == "__main__":
    model = campaign.model()
    plots.plot_fit(model, at=stocks, y_name="profit")[0].figure.savefig("figures/6_fit.png")
    folder.cleanup()
