# %% [markdown]
# # How contagious was the influenza at a boarding school?
#
# In 1978, influenza spread among the 763 pupils of an English boarding school. The British Medical
# Journal (1978, volume 1, page 587) gave the number in bed on each of 14 days. We look for the
# rates of contact and of recovery with which a random epidemic could have done the same.

# %%
import os
import tempfile
from pathlib import Path

import numpy as np

import botorch_hetgp as bh
from botorch_hetgp import plots

BUDGET = 40 if os.environ.get("HETGP_QUICK") else 150
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
Path("figures").mkdir(exist_ok=True)


def epidemic(contact, recovery, seed):
    rng, well, ill, counts = np.random.default_rng(seed), 760, 3, []
    for _ in range(14):
        counts.append(ill)
        for _ in range(8):  # Steps of three hours
            caught = rng.binomial(well, 1 - np.exp(-contact * ill / 763 / 8))
            well, ill = well - caught, ill + caught - rng.binomial(ill, 1 - np.exp(-recovery / 8))
    return {"in_bed": counts}


# %% [markdown]
# The real epidemic was one run of chance too, which a calibration assumes unless it is told
# otherwise. But real pupils do not recover at a constant rate, so we allow the simulator to be off
# by 15% and five pupils. Counts are fitted best by their roots.

# %%
folder = tempfile.TemporaryDirectory()
space = bh.Space({"contact": bh.Real(1, 3), "recovery": bh.Real(0.2, 0.8)})
campaign = bh.Campaign(
    Path(folder.name, "school.db"),
    space,
    observed={"in_bed": IN_BED},
    discrepancy={"in_bed": [5 + 0.15 * count for count in IN_BED]},
    response="sqrt",
    seed=0,
)
campaign.run(epidemic, BUDGET, progress=False)
print(campaign.status())

found = campaign.calibration()
plots.plot_posterior(found)[0, 0].figure.savefig("figures/posterior.png")
plots.plot_observations(found)[0].figure.savefig("figures/observations.png")

# %% [markdown]
# The draws carry their uncertainty into anything that you compute from them. The basic reproduction
# number is how many others one ill pupil would infect at first.

# %%
reproduction = found.draws["contact"] / found.draws["recovery"]
print(reproduction.quantile([0.05, 0.5, 0.95]).round(1))

# %% [markdown]
# Suppose that the last count had been mistyped as 400. No epidemic of this kind has a second peak,
# and the calibration says so. The runs are already there, so this costs no further ones.

# %%
campaign.change(observed={"in_bed": [*IN_BED[:-1], 400]})
print(campaign.status().answer)
folder.cleanup()
