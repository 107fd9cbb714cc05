"""The stopping rule: whether little enough is left to gain."""

import warnings

from botorch_hetgp.campaign.decisions.evidence import missing_evidence
from botorch_hetgp.campaign.decisions.fits import CampaignFits
from botorch_hetgp.checks import as_number
from botorch_hetgp.goals.answer import Answer
from botorch_hetgp.goals.base import Goal


def design_end(fits: CampaignFits) -> int | None:
    """After how many results the first design was over, or None if it still goes on."""
    options, told, asked = fits.study.options, set[tuple[float, ...]](), 0
    for size, run in enumerate(fits.done, 1):
        if run.source == "tell":
            told.add(tuple(run.x))
        else:
            asked += 1
        if (
            len(told) >= options.initial_sites
            or asked >= options.initial_sites * options.replicates
        ):
            return size
    return None


def as_tolerance(goal: Goal, stop_within: float) -> float:
    """Check that argument."""
    within = as_number("stop_within", stop_within)
    if goal.left_is_share_of and not 0 < within < 1:
        raise ValueError(
            f"stop_within is {within:g}, but for this goal it is a share of "
            f"{goal.left_is_share_of}. Pass a number between 0 and 1, such as 0.05."
        )
    if within <= 0:
        raise ValueError(
            f"stop_within is {within:g}. Pass a positive amount of {goal.objective!r}, or None to "
            "spend the whole budget."
        )
    return within


def is_enough(fits: CampaignFits, within: float, answer: Answer | None = None) -> bool:
    """Whether the runs are evidence enough, and the `answer` has at most `within` left."""
    if (
        design_end(fits) is None
        or not fits.trusts_model()
        or missing_evidence(fits.study, fits.runs)
    ):
        return False
    with warnings.catch_warnings(action="ignore"):  # A poor answer so far is no news.
        answer = answer or fits.answer()
    return answer.left <= within
