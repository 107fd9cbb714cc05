"""What every report says of its fits."""

from collections.abc import Mapping

import pandas as pd
import torch

from botorch_hetgp.analysis.diagnostics import leave_one_out
from botorch_hetgp.analysis.sensitivity import sensitivity
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.multi import MultiHetGP
from botorch_hetgp.plots import plot_calibration, plot_main_effects, plot_noise
from botorch_hetgp.report.page import Section
from botorch_hetgp.space.alignment import Bounds

Models = Mapping[str, ReplicatedModel]

# An input with a smaller share of the variation is not named.
_MATTERS = 0.05

# Noise whose sd varies by a smaller factor is called even.
_EVEN = 1.2

# Intervals that hold a smaller share of the runs are called too narrow.
_TOO_NARROW = 0.85


def inputs_that_matter(models: Models, bounds: Bounds | None) -> Section:
    """Their shares of the variation, and their main effects."""
    section = Section("The inputs that matter")
    for name, model in models.items():
        result = sensitivity(model, bounds)
        shares = result.mean.to_frame()["total"].sort_values(ascending=False)
        listed = ", ".join(
            f"{n} ({min(share, 1):.0%})" for n, share in shares.items() if share >= _MATTERS
        )
        section.say(
            f"The mean of {name} depends on {listed}. Each figure is the share of its variation in "
            "which that input has a part, so the shares can add up to more than 100%."
            if listed
            else f"The runs show no effect of any input on the mean of {name}."
        )
        caption = (
            f"The effect of each input on the mean of {name} and on its noise, averaged over the "
            "other inputs."
        )
        section.draw(caption, plot_main_effects, result, y_name=name)
    return section


@torch.no_grad()
def noise(models: Models, bounds: Bounds | None) -> Section:
    """Its range over the sites."""
    section = Section("The noise")
    for name, model in models.items():
        low, high = map(float, model.noise_variance(model.replicates.sites).sqrt().aminmax())
        if high < _EVEN * low:
            section.say(
                f"Single runs of {name} scatter by about {(low + high) / 2:.2g}, as a standard "
                "deviation. The runs do not show that this depends on the setting."
            )
            continue
        section.say(
            f"Single runs of {name} scatter by {low:.2g} at the steadiest setting that was tried, "
            f"and by {high:.2g} at the noisiest, as standard deviations."
        )
        section.draw(
            f"The scatter of single runs of {name}.", plot_noise, model, bounds, y_name=name
        )
    return section


def checks(models: Models) -> Section:
    """Each site, predicted from the others."""
    section = Section("Checks of the fit")
    for name, model in models.items():
        scores, spread = leave_one_out(model).scores, float(model.runs.y.std())
        section.say(
            f"When each setting is predicted from the others, a run of {name} is missed by "
            f"{scores.rmse:.3g} typically, while all runs have a standard deviation of "
            f"{spread:.3g}. The 95% intervals hold {scores.coverage:.0%} of the runs."
            + " They are too narrow, so treat the answer with care."
            * (scores.coverage < _TOO_NARROW)
        )
        caption = f"If the fit of {name} is sound, the points of both panels follow the line."
        section.draw(caption, plot_calibration, model, y_name=name)
    return section


def joint_check(model: MultiHetGP) -> Section:
    """`checks`, for all the outputs of one model."""
    coverage = leave_one_out(model).scores.coverage
    return Section("Checks of the fit").say(
        f"When each setting is predicted from the others, the 95% intervals hold {coverage:.0%} of "
        "the outputs of its runs."
        + " They are too narrow, so treat the answer with care."
        * (coverage < _TOO_NARROW)
    )


def suspect_runs(table: pd.DataFrame) -> Section:
    """From a table like that of `Campaign.suspects`."""
    section = Section("Suspect runs")
    if table.empty:
        return section.say("No run is far from what the others predict.")
    return section.say(
        "These runs are far from what the others predict. They count in the answer, so check them "
        "for typos."
    ).tabulate(table)
