"""The goal of finding the inputs that agree with observations."""

from functools import partial
from typing import Any

import pandas as pd

from botorch_hetgp.acquisition.base import Criterion
from botorch_hetgp.alerts import warn
from botorch_hetgp.calibration.criterion import PosteriorIMSPE
from botorch_hetgp.calibration.likelihood import Likelihood
from botorch_hetgp.calibration.observations import squared_errors
from botorch_hetgp.calibration.posterior import DRAWS, Calibration, draw, likelihood_of
from botorch_hetgp.goals.answer import Answer, Curve, Figure
from botorch_hetgp.goals.base import FirstDesign, Goal
from botorch_hetgp.goals.fits import Fits
from botorch_hetgp.goals.options import GoalOptions
from botorch_hetgp.optim.success import TO_TRY
from botorch_hetgp.remedies import either
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.frames import as_records, shown

# A wave has this many runs for each input and one more, as is usual in history matching. Each costs
# several fits, so it also has at least this share of the runs so far.
_RUNS_PER_INPUT, _GROWTH = 10, 0.25


class Calibrate(Goal):
    """What is left is the share of the fit's error in the variance that is allowed for."""

    name = "calibrate"
    takes = ("observed",)
    left_is_share_of = "the variance that the calibration allows for"
    default_horizon = 0

    def __init__(self, options: GoalOptions, draws: int = DRAWS) -> None:
        if not options.observed:
            raise ValueError(
                "A calibration needs observations. Pass observed to a Campaign, as in "
                "observed={'cases': [3, 8, 26]}."
            )
        super().__init__(options)
        self._draws = draws

    @property
    def outputs(self) -> list[str]:
        return list(self.options.observations)

    together = outputs

    def check(self) -> None:
        super().check()
        seen = [value is not None for value in self.options.observations.values()]
        if not any(seen):
            raise ValueError("observed has no value at all. Give at least one.")
        for name in ("error", "discrepancy"):
            squared_errors(name, getattr(self.options, name), self.outputs, seen)

    def describe(self) -> str:
        names = cells.listing("output", list(self.options.observed))
        return f"The goal is to find the inputs that agree with what was observed of {names}."

    def first_design(self, d: int, sites: int | None) -> FirstDesign:
        return FirstDesign(sites or self.wave(d, 0), 1, "sobol", weighted=True)

    def wave(self, d: int, runs: int) -> int:
        return max(_RUNS_PER_INPUT * (d + 1), round(_GROWTH * runs))

    def _likelihood(self, fits: Fits, region: Region) -> Likelihood:
        options = self.options
        given = options.observations, options.error, options.discrepancy, options.run_noise
        return fits.once(
            (Likelihood, region), lambda: likelihood_of(fits.joint(self.outputs), region, *given)
        )

    def calibration(self, fits: Fits, region: Region) -> Calibration:
        """The posterior, among the settings whose runs are likely to succeed."""
        region = fits.likely(region, TO_TRY)
        return fits.once(
            (Calibration, region, self._draws),
            lambda: draw(self._likelihood(fits, region), self._draws, 0),
        )

    def criterion(self, fits: Fits, region: Region, seed: int) -> Criterion:
        return PosteriorIMSPE(self._likelihood(fits, region), None, seed)

    def warn_of_optimum(self) -> None:
        remedy = either("call calibration()", "run `hetgp status`")
        warn(
            f"This seeks the best value of {self.objective!r}, and ignores what was observed. For "
            f"the inputs that agree with the observations, {remedy}."
        )

    def answer(self, fits: Fits, region: Region) -> Answer:
        found = self.calibration(fits, region)
        summary, share = found.summary(), found.fit_share
        figures: dict[str, Any] = {
            "fits": found.fits,
            "disagreeing": found.disagreeing,
            "inputs": as_records(summary.reset_index()) if found.fits else [],
            "effective_draws": found.effective_draws,
            "fit_share": share,
        }
        stage = {"fit_share": share, "fits": found.fits}
        if not found.fits:
            advice = "More runs are unlikely to change that."
            return Answer(found.doubts[0], "", advice, 1.0, figures, stage, calibration=found)
        described = [
            f"{name} has the probability {row['mean']:.0%}"
            if pd.isna(row["median"])
            else f"{name} is {shown(row['median'])} ({shown(row['low'])} to {shown(row['high'])})"
            for name, row in summary.iterrows()
        ]
        sureness = f"The error of the fit is {share:.0%} of the variance that these allow for."
        return Answer(
            f"With 90% intervals: {'; '.join(described)}.",
            " ".join([sureness, *found.doubts]),
            "Go on if that share is large, since more runs would narrow the intervals. Otherwise "
            "you can stop.",
            left=1.0 if found.doubts else share,
            figures=figures,
            stage=stage,
            calibration=found,
        )

    def for_replay(self, fits: Fits, region: Region) -> Goal:
        return Calibrate(self.options, DRAWS // 10)

    def curve(self, fits: Fits, stages: pd.DataFrame) -> Curve:
        axis = "the fit's share of the variance"
        return Curve("fit_share", axis, "as judged then", scale="share")

    def figures(self, fits: Fits, answer: Answer, bounds: Bounds) -> list[Figure]:
        from botorch_hetgp.plots import plot_observations, plot_posterior

        found = answer.calibration
        assert found is not None
        against = "The runs and the calibrated simulator, against the observations."
        figures = [Figure(against, partial(plot_observations, found))]
        pairs = Figure(
            "The posterior of each input, and of each pair.", partial(plot_posterior, found)
        )
        return [pairs, *figures] if found.fits else figures
