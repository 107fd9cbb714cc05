"""The goal of predicting the mean at every setting."""

import numpy as np
import pandas as pd
import torch

from botorch_hetgp.acquisition.base import Criterion
from botorch_hetgp.acquisition.imspe import integrated_variance, qIMSPE
from botorch_hetgp.goals.answer import Answer, Curve
from botorch_hetgp.goals.base import SETTINGS, FirstDesign, Goal
from botorch_hetgp.goals.fits import Fits
from botorch_hetgp.models.posteriors import INTERVAL
from botorch_hetgp.space.prior import is_weighted, prior_draws
from botorch_hetgp.space.region import Region


class Prediction(Goal):
    """What is left is the typical error of a predicted mean."""

    name = "imspe"

    def describe(self) -> str:
        return f"The goal is to predict {self.objective} at every setting."

    def first_design(self, d: int, sites: int | None) -> FirstDesign:
        return super().first_design(d, sites)._replace(method="auto")

    def criterion(self, fits: Fits, region: Region, seed: int) -> Criterion:
        return qIMSPE(fits.model(self.objective), fits.averaged)

    @torch.no_grad()
    def answer(self, fits: Fits, region: Region) -> Answer:
        model, X = fits.model(self.objective), region.some(SETTINGS, 0)
        if is_weighted(region) and not region.is_listed:
            X = prior_draws(region, SETTINGS, np.random.default_rng(0))
        variance = model.algebra.kriging.at(X, noise=False).variance
        low, high = variance.quantile(X.new_tensor(INTERVAL)).tolist()
        imspe = float(integrated_variance(model, fits.averaged))
        error = imspe**0.5
        if model.algebra.response.transformed:
            error = float(model.plain_posterior(X.unsqueeze(-2)).variance.mean()) ** 0.5
        return Answer(
            f"The mean of {self.objective} can be predicted at any setting, with a typical error "
            f"of {error:.3g}.",
            f"For comparison, the results so far have a standard deviation of "
            f"{model.runs.y.std():.3g}.",
            "Go on if you need a smaller error. Otherwise you can stop.",
            left=error,
            figures={"imspe": imspe, "error": error},
            stage={"imspe": imspe, "low": low, "high": high, "error": error},
        )

    def curve(self, fits: Fits, stages: pd.DataFrame) -> Curve:
        response = fits.model(self.objective).algebra.response
        name, scale = (
            (f"{response.scale} {{}}", "log") if response.transformed else ("{}", "variance")
        )
        axis = f"variance of the predicted mean of {name}"
        return Curve("imspe", axis, "IMSPE, the average", "95% of the region", scale)
