"""What a goal says of a study. A status, a replay, the plots and a report only read these."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from botorch_hetgp.calibration.posterior import Calibration
from botorch_hetgp.optim.recommendation import Recommendation


@dataclass(frozen=True, eq=False)
class Answer:
    """Where a study stands.

    Attributes:
        statement: The answer, in words.
        sureness: How sure that is.
        advice: Whether to go on.
        left: What is left to gain, which `stop_within` bounds.
        figures: The answer for scripts, as values that JSON can hold.
        stage: Its row of `Campaign.replay`. Any `low` and `high` are drawn as a band.
        recommendation: The setting to use, if the answer is one.
        table: The settings to choose from, if the answer is several.
        calibration: The posterior of the inputs, if the answer is that.
    """

    statement: str
    sureness: str
    advice: str
    left: float
    figures: dict[str, Any]
    stage: dict[str, Any]
    recommendation: Recommendation | None = None
    table: pd.DataFrame | None = None
    calibration: Calibration | None = None


@dataclass(frozen=True)
class Curve:
    """How `plot_progress` draws the stages of a replay.

    Attributes:
        column: The one to draw.
        axis: The label of its axis, in which `{}` stands for the name of the objective.
        label: Of the line.
        band: The label of the band from `low` to `high`.
        scale: `"linear"`, `"from zero"`, `"share"`, `"log"`, or `"variance"` for a log scale with
            the root beside it.
        bound: For each stage, the value that the best possible answer is unlikely to pass.
        target: A value to hit, from which `bound` is then measured.
    """

    column: str
    axis: str
    label: str = "as predicted then"
    band: str = "95% interval"
    scale: str = "linear"
    bound: list[float] | None = None
    target: float | None = None


@dataclass(frozen=True)
class Figure:
    """A figure of a report, which `draw` makes. It stands by the answer or in its `section`."""

    caption: str
    draw: Callable[[], Any]
    section: str | None = None
