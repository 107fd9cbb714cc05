# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Can I train my own kernel with Adam?
#
# This response jumps, and its noise grows from left to right. A stationary kernel has to choose
# between following the jump and being smooth beside it. A *deep kernel* first sends the inputs
# through a small network, which can learn to pull the two sides apart. Any GPyTorch kernel can be
# the `covar_module` of a `HetGP`, and `ReplicatedMLL` trains it together with the noise.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel

import botorch_hetgp as bh
from botorch_hetgp import plots

QUICK = "HETGP_QUICK" in os.environ  # The tests set this, to run a reduced study.
Path("figures").mkdir(exist_ok=True)
torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"


def simulate(X):
    return X.sign() + 0.3 * (3 * X).sin() + 0.08 * X.exp() * torch.randn_like(X)


X = torch.linspace(-1, 1, 60, dtype=torch.float64, device=device).repeat(5).unsqueeze(-1)
Y = simulate(X)


class DeepKernel(Kernel):
    def __init__(self):
        super().__init__()
        self.network = torch.nn.Sequential(
            torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2), torch.nn.Tanh()
        )
        self.base = ScaleKernel(RBFKernel())

    def forward(self, x1, x2, **options):
        # The gain lets the first layer begin with steep steps.
        return self.base.forward(self.network(10 * x1), self.network(10 * x2), **options)


# %% [markdown]
# The loop is GPyTorch's usual one. Each step costs as much as the 60 sites, and not the 300 runs.
# The kernel sees X and Y as they are, and Adam needs both to be of about unit size. For other
# data, pass BoTorch's `Normalize` and `Standardize` to the model.

# %%
model = bh.HetGP(X, Y, covar_module=DeepKernel())  # This moves the kernel to the device of X.
mll = bh.ReplicatedMLL(model.likelihood, model)
optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
model.train()
for step in range(20 if QUICK else 400):
    optimizer.zero_grad()
    loss = -mll(model(*model.train_inputs), model.train_targets)
    loss.backward()
    optimizer.step()
    if step % 100 == 0:
        print(f"step {step}: loss {loss.item():.3f}")
model.eval()

# %% [markdown]
# The trained model is like any other. Here it is scored on new runs beside the default one, where
# a higher score is better, and then it chooses the next runs.

# %%
models = {"Default kernel": bh.fit_hetgp(bh.HetGP(X, Y)), "Deep kernel": model}
new = 2 * torch.rand(2000, 1, dtype=torch.float64, device=device) - 1
new_Y = simulate(new)
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, each) in zip(axes, models.items()):
    print(name, bh.evaluate(each, new, new_Y))
    plots.plot_fit(each, ax=ax).set_title(name, pad=28)
figure.savefig("figures/deep_kernel.png")
print(bh.optimize_batch(bh.qIMSPE(model, model.bounds), model.bounds, q=4, seed=0))

# %% [markdown]
# A saved model holds the parameters and no code, so loading needs a kernel to fill:
# `bh.load_model(path, covar_module=DeepKernel())`.
