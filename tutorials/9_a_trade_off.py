# %% [markdown]
# # How much yield does a cleaner reaction cost?
#
# A hotter reaction gives more product and more waste, and its results scatter more. No setting is
# best in both ways, so we look for the *front*: the settings that no other beats in both.

# %%
import os
import tempfile
from pathlib import Path

import numpy as np

import botorch_hetgp as bh
from botorch_hetgp import plots

PLATES = 2 if os.environ.get("HETGP_QUICK") else 8
rng = np.random.default_rng(0)
Path("figures").mkdir(exist_ok=True)


def measure(sheet):
    heat, hours = sheet["heat"], sheet["hours"]
    product = 100 * (1 - np.exp(-heat * hours / 150))
    waste = (heat / 30) ** 3 + hours**2 / 2
    return sheet.assign(product=rng.normal(product, heat / 25), waste=rng.normal(waste, 0.5))


# %% [markdown]
# The reference says what is of no interest: less than 30 of product, or more than 25 of waste.

# %%
folder = tempfile.TemporaryDirectory()
space = bh.Space({"heat": bh.Real(20, 90), "hours": bh.Real(0.5, 6)})
campaign = bh.Campaign(
    Path(folder.name, "front.db"),
    space,
    objectives={"product": "max", "waste": "min"},
    reference={"product": 30, "waste": 25},
    seed=0,
)
for _ in range(PLATES):
    campaign.tell(measure(campaign.ask(8)))

front = campaign.front(size=12)
print(front.round(2).to_string(index=False))
plots.plot_front(front)[0].figure.savefig("figures/front.png")

# %% [markdown]
# The front bends: the first units of waste buy much product, and the last buy little. Suppose that
# we can live with a waste of 10. We make that a limit, and get one answer from the same runs.

# %%
campaign.change(objective="product", limits={"waste": (None, 10)})
print(campaign.status())
