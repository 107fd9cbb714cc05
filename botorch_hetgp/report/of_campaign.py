"""The report of a campaign."""

from pathlib import Path

import pandas as pd

from botorch_hetgp.campaign.campaign import Campaign
from botorch_hetgp.campaign.sheets.writing import own_columns
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.optim.goal import CONTOURS, OPTIMIZING
from botorch_hetgp.plots import plot_contour, plot_fit, plot_front, plot_progress
from botorch_hetgp.report import sections
from botorch_hetgp.report.page import Section, write_page

# Each stage of the figure of progress costs a fit.
_STAGES = 8


def _runs(study: Study, table: pd.DataFrame) -> Section:
    own = own_columns(study)
    table = table.drop(columns=[own["issued"], own["finished"]])
    return (
        Section("The runs").tabulate(table.dropna(axis=1, how="all"))
        if len(table)
        else Section("The runs").say("There are none yet.")
    )


def write_campaign(
    campaign: Campaign, study: Study, title: str, path: Path, stop_within: float | None
) -> None:
    """That of `Campaign.report`."""
    status, name, bounds = campaign.status(stop_within), study.objective, study.bounds
    opening = Section("The answer").say(status.goal, status.answer, status.sureness, status.advice)
    progress = Section("Progress").say(status.progress)
    found = [opening, progress]
    if status.figures["answer"] is not None:
        models = {output: campaign.model(output) for output in study.sought}
        if study.goal.criterion in CONTOURS:
            caption = "Where the mean crosses the threshold, and where its side is in doubt."
            opening.draw(
                caption, plot_contour, models[name], study.options["threshold"], bounds, y_name=name
            )
        elif study.goal.criterion not in OPTIMIZING:
            opening.draw(f"The predictions of {name}.", plot_fit, models[name], bounds, y_name=name)
        caption = (
            "Above, the answer as the runs came in. Below, which runs repeated an old setting."
        )
        progress.draw(caption, plot_progress, campaign, stages=_STAGES)
        found += [sections.inputs_that_matter(models, bounds), sections.noise(models, bounds)]
        if status.front is not None:
            caption = "Each point is a setting. A larger one is more likely to be on the front."
            found.append(
                Section("The front").draw(caption, plot_front, status.front).tabulate(status.front)
            )
        found += [sections.checks(models), sections.suspect_runs(campaign.suspects())]
    write_page(path, title, [*found, _runs(study, campaign.to_frame())])
