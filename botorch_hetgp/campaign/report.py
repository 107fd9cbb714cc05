"""The report of a campaign."""

from pathlib import Path

from botorch_hetgp.campaign.decisions.fits import CampaignFits
from botorch_hetgp.campaign.decisions.outliers import findings, table_of
from botorch_hetgp.campaign.decisions.replay import replay
from botorch_hetgp.campaign.sheets.writing import frame_of
from botorch_hetgp.campaign.status import status_of
from botorch_hetgp.plots.progress import draw_progress
from botorch_hetgp.report import sections
from botorch_hetgp.report.page import Section, write_page

# Each stage of the figure of progress costs a fit.
_STAGES = 8


def write_campaign(fits: CampaignFits, title: str, path: Path, stop_within: float | None) -> None:
    """Write the page that `Campaign.report` describes."""
    study, (status, answer) = fits.study, status_of(fits, stop_within)
    opening = Section("The answer").say(status.goal, status.answer, status.sureness, status.advice)
    progress = Section("Progress").say(status.progress)
    found = [opening, progress]
    if answer is not None:
        models = {name: fits.model(name) for name in study.separate if name in study.sought}
        bounds, together = study.bounds, study.goal.together
        caption = (
            "Above, the answer as the runs came in. Below, which runs repeated an old setting."
        )
        progress.draw(caption, draw_progress, replay(fits, _STAGES), study.settings(fits.done))
        if models:
            found += [sections.inputs_that_matter(models, bounds), sections.noise(models, bounds)]
        section = opening
        for figure in study.goal.figures(fits, answer, bounds):
            if figure.section:
                found.append(section := Section(figure.section))
            section.draw(figure.caption, figure.draw)
        if answer.table is not None:
            section.tabulate(answer.table)
        found.append(
            sections.joint_check(fits.joint(together)) if together else sections.checks(models)
        )
        if study.separate:
            found.append(sections.suspect_runs(table_of(study, findings(fits))))
    times = [study.own_columns["issued"], study.own_columns["finished"]]
    table = frame_of(study, sorted(fits.runs)).drop(columns=times).dropna(axis=1, how="all")
    runs = Section("The runs")
    write_page(
        path,
        title,
        [*found, runs.tabulate(table) if len(table) else runs.say("There are none yet.")],
    )
