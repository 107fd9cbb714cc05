"""Where a campaign stands, in figures and in plain words."""

import json
import math
import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

from botorch_hetgp import cells
from botorch_hetgp.campaign.decisions import answers
from botorch_hetgp.campaign.decisions.fits import Fits
from botorch_hetgp.campaign.decisions.outliers import findings
from botorch_hetgp.campaign.decisions.stopping import (
    as_tolerance,
    design_end,
    is_enough,
    shortfall,
    standing,
)
from botorch_hetgp.campaign.store.records import Run, having
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.optim.goal import CONTOURS, OPTIMIZING
from botorch_hetgp.optim.recommendation import Recommendation

# A status fits on a screen: lines of this width, and this many settings of a front.
_WIDTH, _PRINTED = 100, 12

_STATUSES = ("done", "pending", "failed", "discarded")


def shown(value: Any) -> str:
    """A number to four digits, but without an exponent up to a billion; and else its text."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def _records(table: pd.DataFrame) -> Any:
    return json.loads(table.to_json(orient="records", date_format="iso", double_precision=15))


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
            lines += [f"These are {len(some)} of them."] * (len(some) < len(self.front))
            lines.append(some.to_string(index=False, float_format=shown))
        return "\n\n".join(lines)


def _goal(study: Study) -> str:
    if study.goal.criterion in CONTOURS:
        return (
            f"The goal is to find where {study.objective} crosses {study.options['threshold']:g}."
        )
    if study.goal.criterion not in OPTIMIZING:
        return f"The goal is to predict {study.objective} at every setting."
    aims = [
        {"max": f"a high {name}", "min": f"a low {name}"}.get(goal) or f"{name} close to {goal:g}"
        for name, goal in study.objectives.items()
    ]
    terms = [
        f", with {name} {word} {end:g}"
        for name, ends in study.options["limits"].items()
        for word, end in zip(("at least", "at most"), ends)
        if end is not None and math.isfinite(end)
    ]
    if study.goal.risk:
        terms.append(f", counting {study.goal.risk:g} standard deviations of one run against it")
    return f"The goal is {' and '.join(aims)}{''.join(terms)}."


def in_words(
    best: Recommendation, names: tuple[str, ...], output: str, target: bool = False
) -> tuple[str, str]:
    """A recommendation, and how sure it is."""
    (setting,) = best.to_frame().iloc[:, : len(names)].to_dict("records")
    where = ", ".join(f"{name} = {shown(value)}" for name, value in zip(names, setting.values()))
    answer = (
        f"The best setting so far is {where}. The mean of {output} there is predicted to be "
        f"{shown(best.mean)}, and single runs scatter about it by {best.noise_sd:.2g}."
    )
    if not best.feasible:
        answer = f"No setting is likely to meet the limits. {answer}"
    sureness = (
        f"With 95% probability, that mean lies between {shown(best.low)} and {shown(best.high)}."
    )
    if math.isfinite(best.regret):
        measure = " in the expected squared miss" * target
        sureness += (
            f" With 90% probability, no setting is better by more than {best.regret:.3g}{measure}."
        )
    for name, chance in zip(best.limit_names, best.probabilities):
        sureness += f" The limit on {name} holds there with a probability of {chance:.0%}."
    if (fresh := best.confirmed) and best.is_confirmed:
        sureness += f" Its {fresh.runs} confirming runs averaged {shown(fresh.mean)}"
        ends = f", with an interval from {shown(fresh.low)} to {shown(fresh.high)}"
        sureness += ends * math.isfinite(fresh.low) + "."
    return answer, sureness


def _answer(fits: Fits, runs: list[Run]) -> tuple[Status, float]:
    """A status without its goal and its counts, and what `stop_within` reads."""
    study, name = fits.study, fits.study.objective
    if study.is_optimizing and study.has_front:
        table = answers.front(fits, runs)
        left, about = (
            table.attrs["regret"],
            {n: v for n, v in table.attrs.items() if n != "objectives"},
        )
        return Status(
            "",
            f"No one setting is best in every way. The front lists {len(table)} that trade the "
            "objectives off.",
            f"With 90% probability, they lack at most {left:.0%} of the best trade-off, by "
            "hypervolume.",
            "Go on if that share matters to you. Otherwise choose a setting from the front.",
            about | {"front": _records(table)},
            table,
        ), left
    if study.goal.criterion in OPTIMIZING:
        best, d = answers.recommendation(fits, runs), len(study.space)
        words = in_words(best, study.space.names, name, not isinstance(study.objectives[name], str))
        left, frame = best.regret if best.feasible else math.inf, best.to_frame()
        advice = f"Go on if a gain of {left:.3g} would matter to you. Otherwise "
        advice += (
            "you can stop." if best.is_confirmed else "confirm the setting with a few fresh runs."
        )
        if shortfall(study, runs) > 1:
            advice = (
                "Go on if you can: with fewer than ten runs for each input, a peak is easily "
                "missed."
            )
        if math.isinf(best.regret):
            advice = "Go on: all results are equal so far, so nothing is known of what is left."
        if not best.feasible:
            advice = "Go on, or relax a limit."
        figures = {"setting": _records(frame.iloc[:, :d])[0], "feasible": best.feasible}
        if notes := study.notes(best.X[0].tolist()):
            listed = ", ".join(f"{column} = {shown(value)}" for column, value in notes.items())
            words = f"{words[0]} Among the candidates, it has {listed}.", words[1]
            figures["candidate"] = notes
        own = frame.iloc[:, d:].rename(columns=lambda column: column.rstrip("_"))
        return Status("", *words, advice, figures | _records(own)[0]), left
    figures, left = standing(fits, runs)
    if study.goal.criterion in CONTOURS:
        return Status(
            "",
            f"For {1 - left:.0%} of the settings, it is known on which side of "
            f"{study.options['threshold']:g} the mean of {name} lies.",
            f"The other {left:.0%} are in doubt at the 95% level. About "
            f"{figures['misclassified']:.1%} of all settings are expected to be on the wrong side.",
            "Go on if that share matters to you. Otherwise you can stop.",
            {"misclassified": figures["misclassified"], "in_doubt": left},
        ), left
    spread = float(fits.model(name, runs).runs.y.std())
    return Status(
        "",
        f"The mean of {name} can be predicted at any setting, with a typical error of {left:.3g}.",
        f"For comparison, the results so far have a standard deviation of {spread:.3g}.",
        "Go on if you need a smaller error. Otherwise you can stop.",
        {"imspe": figures["imspe"], "error": left},
    ), left


def status_of(fits: Fits, runs: list[Run], stop_within: float | None) -> Status:
    """That of `Campaign.status`."""
    study, done = fits.study, having(runs, "done")
    within = None if stop_within is None else as_tolerance(study, stop_within)
    figures: dict[str, Any] = {
        "criterion": study.goal.criterion,
        "runs": {status: len(having(runs, status)) for status in _STATUSES},
        "sites": len({tuple(run.x) for run in done}),
        "first_design_done": design_end(study, done) is not None,
        "answer": None,
        "suspects": [],
        "enough": None if within is None else False,
    }
    first = "Go on: the first design is not finished."
    if figures["sites"] < 2 or not (figures["first_design_done"] or fits.trusts_model(runs)):
        return Status(_goal(study), "There are too few results for an answer.", "", first, figures)
    found, left = _answer(fits, runs)
    advice = found.advice if figures["first_design_done"] else first
    if within is not None and figures["first_design_done"]:
        figures["enough"] = is_enough(fits, runs, within, left)
        advice = (
            f"You can stop: at most {within:g} is left."
            if figures["enough"]
            else f"Go on: more than {within:g} may be left."
        )
    figures |= {
        "answer": found.figures,
        "suspects": sorted({f.run.id for f in findings(fits, runs)}),
    }
    if suspects := figures["suspects"]:
        advice = (
            f"First check {cells.listing('run', suspects)}, which the other runs do not bear out. "
            f"If that is a typo, this answer may be wrong. {advice}"
        )
    return Status(_goal(study), found.answer, found.sureness, advice, figures, found.front)
