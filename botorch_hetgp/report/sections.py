"""What every report says of its fits."""

from collections.abc import Mapping

import pandas as pd
import torch

from botorch_hetgp.acquisition.decision_model import DecisionModel
from botorch_hetgp.analysis.diagnostics import leave_one_out
from botorch_hetgp.analysis.intervals import intervals
from botorch_hetgp.analysis.sensitivity import grid_of, mean_effects
from botorch_hetgp.analysis.skill import has_skill
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.multi import MultiHetGP
from botorch_hetgp.optim.recommendation import Recommendation
from botorch_hetgp.plots import plot_calibration, plot_noise
from botorch_hetgp.plots.profiles import Curves, draw_curves
from botorch_hetgp.report.page import Section
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region
from botorch_hetgp.tables.frames import shown as cell

Models = Mapping[str, ReplicatedModel]
Decisions = Mapping[str, DecisionModel]

#: A report lists so many settings, with the answer among them.
RUNNERS_UP = 6

# A curve has so many points.
_GRID = 17

# An input matters if its share of the variation is known to be above this, and does not if below.
_MATTERS = 0.05

# Noise whose sd varies by a smaller factor is called even.
_EVEN = 1.2

# Intervals that hold a smaller share of the runs are called too narrow.
_TOO_NARROW = 0.85


def _varying(region: Region) -> list[int]:
    return (region.bounds[0] < region.bounds[1]).nonzero().flatten().tolist()


def _has_a_sum(region: Region) -> bool:
    return bool((region.constraints.low == region.constraints.high).any())


def _listed(shares: pd.DataFrame) -> str:
    return ", ".join(
        f"{row.Index} ({row.total:.0%}, from {row.total_low:.0%} to {row.total_high:.0%})"
        for row in shares.itertuples()
    )


def lack_of_skill(models: Models) -> str:
    """What must be said before any answer, if a fit has no skill."""
    if not (names := [name for name, model in models.items() if not has_skill(model)]):
        return ""
    return (
        f"So far the runs show no clear effect of any input on {' or on '.join(names)}: the fit "
        "does not predict a new setting better than the plain average does. Do not rely on what "
        "follows before you have made more runs."
    )


def inputs_that_matter(decisions: Decisions, region: Region) -> Section:
    """Their shares of the variation, and their main effects, as far as the runs show them."""
    section, curves = Section("The inputs that matter"), {}
    for name, decision in decisions.items():
        model = decision.reported
        assert isinstance(model, ReplicatedModel)
        if not has_skill(model):
            section.say(f"The runs show no effect of any input on the mean of {name}.")
            continue
        effects = mean_effects(model, decision.members, region, _GRID)
        assert effects.main_effects_interval is not None
        curves[name] = Curves(effects.grid, effects.main_effects, *effects.main_effects_interval)
        shares = effects.to_frame().iloc[_varying(region)].sort_values("total", ascending=False)
        large, small = shares["total_low"] >= _MATTERS, shares["total_high"] < _MATTERS
        kinds = [
            (f"The mean of {name} depends on {{}}.", large),
            (f"The runs cannot tell yet whether {name} depends much on {{}}.", ~large & ~small),
            (f"For {name}, little depends on {{}}.", small),
        ]
        said = (
            _listed(shares[rows]).join(text.rsplit("{}", 1)) for text, rows in kinds if rows.any()
        )
        section.say(" ".join(said))
    if curves:
        section.say(
            "Each figure is the share of the variation in which that input has a part, with its "
            "90% interval. Inputs can act together, so the shares can add up to more than 100%."
            + " The parts of a fixed sum cannot vary alone, so they share one figure."
            * _has_a_sum(region)
        )
        caption = "The effect of each input, averaged over all others, with its 90% interval."
        section.draw(caption, draw_curves, curves, region, _varying(region))
    return section


@torch.no_grad()
def around_answer(
    section: Section,
    decisions: Decisions,
    region: Region,
    best: Recommendation,
    objective: str,
    ranking: pd.DataFrame,
) -> Section:
    """Add every output at the `best` setting, and give a section of its runners-up and profile."""
    (x,) = best.X
    grid, inputs, rows, curves = grid_of(region, _GRID), _varying(region), [], {}
    columns = torch.eye(len(x), dtype=torch.bool, device=x.device)
    X = region.conditions(grid.unsqueeze(1).where(columns, x))  # g x d x d
    if is_mixture := _has_a_sum(region):
        X = region.rebalanced(X, columns.expand_as(X))
    shown = region.meets_rules(X) & region.conditions.applies(x)
    inputs = [k for k in inputs if shown[:, k].any()]
    for name, decision in decisions.items():
        found = intervals(decision, torch.cat([x[None], X.flatten(0, 1)]))
        there = {kind: float(each[0]) for kind, each in found.items()}
        if name == objective:  # The answer's own interval also knows the surrogate.
            there |= {"low": best.low, "high": best.high}
        mean, low, high, least, most = map(cell, there.values())
        rows.append([name, mean, f"{low} to {high}", f"{least} to {most}"])
        parts = (found[kind][1:].view_as(grid) for kind in ("mean", "low", "high"))
        curves[name] = Curves(grid, *(part.where(shown, torch.nan) for part in parts))
    titles = ["output", "predicted mean", "95% for the mean", "95% for one run"]
    section.tabulate(pd.DataFrame(rows, columns=titles))
    near = Section("Around the answer").say(
        "These are the answer and its runners-up, with the mean, its 95% interval and the "
        "probability of being the best. With a continuous input, that is the best of these rows."
    )
    if "p_feasible" in ranking:
        near.say("The probability of keeping the limits is p_feasible.")
    near.tabulate(ranking.round({"probability": 2, "p_feasible": 2}))
    caption = (
        "Each output along each input through the answer, which is dotted, with a 95% interval for "
        "its mean. Settings that break a rule are left out."
        + " The other parts of a sum give way in proportion."
        * is_mixture
    )
    return near.draw(caption, draw_curves, curves, region, inputs, x) if inputs else near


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
