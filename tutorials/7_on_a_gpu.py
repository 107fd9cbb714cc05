# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Does a GPU pay?
#
# A model lives on the device of its data, and so does everything computed from it. This times
# each device that is present. We have timed no GPU. All algebra is in float64, which many
# consumer cards run slowly, and below a few hundred sites the time goes to Python. So this study
# has 100,000 sites, whose passes through 1,000 inducing sites are large matrix products.

# %%
import os
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import botorch_hetgp as bh
from botorch_hetgp.test_functions import Friedman

QUICK = "HETGP_QUICK" in os.environ  # The tests set this, to run a reduced study.
Path("figures").mkdir(exist_ok=True)
torch.manual_seed(0)

# HETGP_DEVICE names another device, such as a second GPU.
gpu = os.environ.get("HETGP_DEVICE", "cuda" if torch.cuda.is_available() else None)
devices = [gpu, "cpu"] if gpu else ["cpu"]
problem = Friedman()
X = torch.rand(60 if QUICK else 100_000, 5, dtype=torch.float64)
Y, points = problem(X), torch.rand(100 if QUICK else 50_000, 5, dtype=torch.float64)


def time_study(device):
    def clock():
        if device.startswith("cuda"):
            torch.cuda.synchronize(device)
        return time.perf_counter()

    bounds, times = problem.bounds.to(device), [clock()]
    model = bh.fit_hetgp(bh.HetGP(X.to(device), Y.to(device), bounds=bounds, inducing=1000))
    times.append(clock())
    model.posterior(points.to(device), observation_noise=True)
    times.append(clock())
    bh.optimize_batch(bh.qIMSPE(model, bounds), bounds, q=2 if QUICK else 12)
    times.append(clock())
    return dict(
        zip(
            ["fit", "prediction", "batch search"],
            torch.tensor(times, dtype=torch.float64).diff().tolist(),
        )
    )


# %%
figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
for device in devices:
    seconds = time_study(device)
    print(device, {step: round(value, 2) for step, value in seconds.items()})
    ax.barh([f"{step}, {device}" for step in seconds], seconds.values())
ax.set_xlabel("seconds")
ax.invert_yaxis()
figure.savefig("figures/7_devices.png")
