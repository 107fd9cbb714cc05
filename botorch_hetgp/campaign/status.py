"""Where a campaign stands, in figures and in plain words."""

import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

from botorch_hetgp.campaign.decisions.evidence import missing_evidence
from botorch_hetgp.campaign.decisions.fits import CampaignFits
from botorch_hetgp.campaign.decisions.outliers import findings
from botorch_hetgp.campaign.decisions.stopping import as_tolerance, design_end, is_enough
from botorch_hetgp.campaign.store.records import count_sites, having
from botorch_hetgp.goals.answer import Answer
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.frames import shown

# A status fits on a screen: lines of this width, and this many settings of a front.
_WIDTH, _PRINTED = 100, 12

_STATUSES = ("done", "pending", "failed", "discarded")


@dataclass(frozen=True, repr=False)
class Status:
    """What `Campaign.status` gives. It prints as a few sentences.

    Attributes:
        goal: What the campaign is after, in words.
        answer: Its answer so far.
        sureness: How sure that is.
        advice: Whether to go on.
        figures: The same for scripts, as values that JSON can hold.
        front: With several objectives, the table of `Campaign.front`.
    """

    goal: str
    answer: str
    sureness: str
    advice: str
    figures: dict[str, Any]
    front: pd.DataFrame | None = None

    @property
    def progress(self) -> str:
        """The numbers of runs, in words."""
        runs = self.figures["runs"]
        rest = "".join(f", {runs[status]} {status}" for status in _STATUSES[1:] if runs[status])
        return f"Runs: {runs['done']} done at {self.figures['sites']} settings{rest}."

    def __repr__(self) -> str:
        parts = [self.goal, self.progress, self.answer, self.sureness, self.advice]
        lines = [textwrap.fill(part, _WIDTH) for part in parts if part]
        if self.front is not None:
            some = self.front[:: -(-len(self.front) // _PRINTED)]
            if len(some) < len(self.front):
                lines.append(f"These are {len(some)} of them.")
            lines.append(some.to_string(index=False, float_format=shown))
        return "\n\n".join(lines)


def status_of(fits: CampaignFits, stop_within: float | None) -> tuple[Status, Answer | None]:
    """What `Campaign.status` gives, and the answer that it reads if there is one yet."""
    study, goal = fits.study, fits.study.goal.describe()
    within = None if stop_within is None else as_tolerance(study.goal, stop_within)
    figures: dict[str, Any] = {
        "criterion": study.goal.name,
        "runs": {status: len(having(fits.runs, status)) for status in _STATUSES},
        "sites": count_sites(fits.done),
        "first_design_done": design_end(fits) is not None,
        "answer": None,
        "suspects": [],
        "enough": None if within is None else False,
    }
    advice = "Go on: the first design is not finished."
    is_lacking = min(figures["sites"], fits.fewest_sites()) < 2
    if is_lacking and figures["first_design_done"]:
        advice = f"Go on: each of {list(study.sought)} needs results at two settings or more."
    if is_lacking or not (figures["first_design_done"] or fits.trusts_model()):
        return Status(goal, "There are too few results for an answer.", "", advice, figures), None
    answer = fits.answer()
    statement, figures["answer"] = answer.statement, dict(answer.figures)
    best = None if study.options.uncontrolled else answer.recommendation
    if best and any(found := study.notes(best.X[0].tolist())):
        listed = (
            ", ".join(f"{name} = {shown(value)}" for name, value in notes.items())
            for notes in found
        )
        statement += f" Among the candidates, it has {'; or '.join(listed)}."
        figures["answer"]["candidate"] = found[0]
    if figures["first_design_done"]:
        advice = answer.advice
        if within is not None:
            figures["enough"] = is_enough(fits, within, answer)
            advice = f"Go on: more than {within:g} may be left."
        if missing := missing_evidence(study, fits.runs):
            advice = f"Go on: {missing}."
        if figures["enough"]:
            advice = f"You can stop: at most {within:g} is left."
    if suspects := sorted({each.run.id for each in findings(fits)}):
        figures["suspects"] = suspects
        advice = (
            f"First check {cells.listing('run', suspects)}, which the other runs do not bear out. "
            f"If that is a typo, this answer may be wrong. {advice}"
        )
    return Status(goal, statement, answer.sureness, advice, figures, answer.table), answer
