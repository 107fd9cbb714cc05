"""The goal of finding where the mean crosses a threshold."""

from collections.abc import Collection
from functools import partial
from typing import ClassVar

import pandas as pd
import torch

from botorch_hetgp.acquisition.base import Criterion
from botorch_hetgp.acquisition.contour import ContourSUR, exceedance_probability
from botorch_hetgp.acquisition.contour_region import ContourIMSPE
from botorch_hetgp.goals.answer import Answer, Curve, Figure
from botorch_hetgp.goals.base import SETTINGS, Goal
from botorch_hetgp.goals.fits import Fits
from botorch_hetgp.models.posteriors import INTERVAL
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region


class Contour(Goal):
    """What is left is the share of the settings whose side is in doubt at the 95% level."""

    name = "contour"
    takes: ClassVar[Collection[str]] = ("threshold", "uncontrolled")
    left_is_share_of = "the settings"

    @property
    def threshold(self) -> float:
        """The level of the contour."""
        assert self.options.threshold is not None
        return self.options.threshold

    def describe(self) -> str:
        return f"The goal is to find where {self.objective} crosses {self.threshold:g}."

    def criterion(self, fits: Fits, region: Region, seed: int) -> Criterion:
        model = self.model_in_use(fits, self.objective)
        return ContourIMSPE(model, fits.averaged, self.threshold, seed=seed)

    @torch.no_grad()
    def answer(self, fits: Fits, region: Region) -> Answer:
        model = self.model_in_use(fits, self.objective)
        X = self.answers(fits, region).some(SETTINGS, 0)
        chances = 0.5 - (exceedance_probability(model, X, self.threshold) - 0.5).abs()
        wrong, unsure = float(chances.mean()), float((chances > INTERVAL[0]).double().mean())
        return Answer(
            f"For {1 - unsure:.0%} of the settings, it is known on which side of "
            f"{self.threshold:g} the mean of {self.objective} lies.{self.averaging(fits)}",
            f"The other {unsure:.0%} are in doubt at the 95% level. About {wrong:.1%} of all "
            "settings are expected to be on the wrong side.",
            "Go on if that share matters to you. Otherwise you can stop.",
            left=unsure,
            figures={"misclassified": wrong, "in_doubt": unsure},
            stage={"misclassified": wrong, "low": 0.0, "high": unsure},
        )

    def curve(self, fits: Fits, stages: pd.DataFrame) -> Curve:
        axis = f"share of the region, for the contour {{}} = {self.threshold:g}"
        labels = "expected on the wrong side", "in doubt at the 95% level"
        return Curve("misclassified", axis, *labels, scale="share")

    def figures(self, fits: Fits, answer: Answer, bounds: Bounds) -> list[Figure]:
        from botorch_hetgp.plots import plot_contour

        name = self.objective
        draw = partial(plot_contour, fits.model(name), self.threshold, bounds, y_name=name)
        if self.use(fits):
            draw = partial(
                draw,
                uncontrolled=self.options.uncontrolled,
                drift=dict(map(tuple, self.options.drift)),
            )
        return [
            Figure("Where the mean crosses the threshold, and where its side is in doubt.", draw)
        ]


class ContourBySUR(Contour):
    """The same goal, by the papers' criterion."""

    name = "csur"
    takes, is_pointwise = ("threshold",), True

    def criterion(self, fits: Fits, region: Region, seed: int) -> Criterion:
        return ContourSUR(fits.model(self.objective), self.threshold)
