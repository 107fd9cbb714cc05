# %% [markdown]
# # Which recipe holds up in the plant?
#
# In the lab we choose the humidity, and the oven keeps its heat. In the plant the humidity is what
# the weather brings, and the oven misses its setting by about six degrees. The strength of our
# coating has a high narrow peak at 120 degrees, and a lower broad one near 165.

# %%
import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import botorch_hetgp as bh

PLATES = 2 if os.environ.get("HETGP_QUICK") else 8
rng = np.random.default_rng(0)
Path("figures").mkdir(exist_ok=True)


def measure(sheet):
    heat, damp = sheet["heat"], sheet["humidity"] / 100
    narrow = 52 * np.exp(-(((heat - 120) / 7) ** 2))
    broad = (55 - 20 * damp) * np.exp(-(((heat - 150 - 30 * damp) / 25) ** 2))
    return sheet.assign(strength=rng.normal(narrow + broad, 1 + 3 * damp))


# %% [markdown]
# The humidity is an input that runs may set, but that the answer may not. The campaign chooses it
# too, for what each run teaches of the best average.

# %%
folder = tempfile.TemporaryDirectory()
weather = stats.triang(0.4, loc=20, scale=70)
space = bh.Space({"heat": bh.Real(100, 200), "humidity": bh.Real(20, 90, distribution=weather)})
use = {"uncontrolled": ["humidity"], "drift": {"heat": 6}}
campaign = bh.Campaign(Path(folder.name, "coating.db"), space, objective="strength", seed=0, **use)
campaign.tell(measure(bh.initial_design(32, space, replicates=1, seed=0)))
for _ in range(PLATES):
    campaign.tell(measure(campaign.ask(8)))
print(campaign.status())

# %% [markdown]
# The narrow peak is the higher in the lab, and the lower in the plant.

# %%
model, heat = campaign.model(), np.linspace(100, 200, 101)
curves = {
    "in the lab, at 50% humidity": model.predict({"heat": heat, "humidity": 50 + 0 * heat}),
    "in the plant": model.predict({"heat": heat}, **use),
}
figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
for label, found in curves.items():
    ax.plot(heat, found["mean"], label=label)
    ax.fill_between(
        heat, found["mean"] - 2 * found["sd"], found["mean"] + 2 * found["sd"], alpha=0.3
    )
ax.set(xlabel="heat", ylabel="mean strength")
ax.legend()
figure.savefig("figures/real_use.png")

# %% [markdown]
# A customer does not get the mean, but one part. How often will one be weaker than 35?

# %%
print(bh.run_probability(model, campaign.recommend().setting, below=35, **use).round(2))
