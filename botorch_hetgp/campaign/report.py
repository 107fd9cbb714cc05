"""The report of a campaign."""

from collections.abc import Iterator
from pathlib import Path

from botorch_hetgp.alerts import with_progress
from botorch_hetgp.campaign.decisions.fits import CampaignFits
from botorch_hetgp.campaign.decisions.outliers import findings, table_of
from botorch_hetgp.campaign.decisions.predictions import each_output
from botorch_hetgp.campaign.decisions.replay import replay
from botorch_hetgp.campaign.sheets.writing import frame_of
from botorch_hetgp.campaign.status import status_of
from botorch_hetgp.campaign.study.blocks import SEED
from botorch_hetgp.fitting.approximation import USUAL_EXACT_SITES
from botorch_hetgp.goals.answer import Answer
from botorch_hetgp.goals.optimum import Optimum
from botorch_hetgp.plots.progress import draw_progress
from botorch_hetgp.report import sections
from botorch_hetgp.report.page import Section, write_page

# Each stage of the figure of progress costs a fit, so a study with many sites goes without.
_STAGES = 5


def _findings(fits: CampaignFits, answer: Answer, opening: Section) -> Iterator[Section]:
    """All that needs a fit. It may add to the `opening`."""
    study, goal, section = fits.study, fits.study.goal, opening
    region = study.unlisted
    if (best := answer.recommendation) is not None:
        assert isinstance(goal, Optimum)
        ranking = goal.ranking(fits, study.searched, sections.RUNNERS_UP)
        use = goal.use(fits)
        answers = region if use is None else region.projected(use.reader_of_answers(region.reader))
        yield sections.around_answer(
            opening, each_output(fits, use), answers, best, study.objective, ranking
        )
    for figure in goal.figures(fits, answer, study.bounds):
        if figure.section:
            yield (section := Section(figure.section))
        section.draw(figure.caption, figure.draw)
    if answer.table is not None:
        section.tabulate(answer.table)
    if models := _models(fits):
        decisions = each_output(fits, None)
        yield sections.inputs_that_matter({name: decisions[name] for name in models}, region)
        yield sections.noise(models, study.bounds)
    yield (
        sections.joint_check(fits.joint(goal.together))
        if goal.together
        else sections.checks(models)
    )
    if study.separate:
        yield sections.suspect_runs(table_of(study, findings(fits)))


def _models(fits: CampaignFits) -> sections.Models:
    return {name: fits.model(name) for name in fits.study.separate if name in fits.study.sought}


def _runs(fits: CampaignFits) -> Section:
    """Without the columns that say nothing, such as seeds that no simulator has used."""
    study, own, runs = fits.study, fits.study.own_columns, fits.runs
    unwanted = [own["issued"], own["finished"], *[own["status"]] * (len(fits.done) == len(runs))]
    if not any(run.source == "run" or SEED in run.told for run in runs):
        unwanted += [SEED] * (SEED not in (*study.space.names, *study.outputs))
    table = frame_of(study, sorted(runs)).drop(columns=unwanted, errors="ignore")
    section = Section("The runs")
    return (
        section.tabulate(table.dropna(axis=1, how="all"))
        if runs
        else section.say("There are none yet.")
    )


def write_campaign(fits: CampaignFits, title: str, path: Path, stop_within: float | None) -> None:
    """Write the page that `Campaign.report` describes."""
    status, answer = status_of(fits, stop_within)
    opening = Section("The answer").say(sections.lack_of_skill(_models(fits)) if answer else "")
    opening.say(status.goal, status.answer, status.sureness, status.advice)
    found, progress = list[Section](), Section("Progress").say(status.progress)
    if answer is not None:
        found += with_progress(_findings(fits, answer, opening), "Report")
    if answer is not None and status.figures["sites"] <= USUAL_EXACT_SITES:
        caption = (
            "Above, the answer as the runs came in. Below, which runs repeated an old setting."
        )
        if answer.recommendation:
            caption += " An earlier answer is the best of the settings that had been run by then."
        stages = replay(fits, _STAGES, among_sites=bool(answer.recommendation))
        progress.draw(caption, draw_progress, stages, fits.study.settings(fits.done))
    write_page(path, title, [opening, *found, progress, _runs(fits)])
