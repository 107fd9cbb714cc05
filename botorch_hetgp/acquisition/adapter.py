"""Read a model as the algebra that criteria work on."""

from dataclasses import replace
from typing import NamedTuple

from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.foreign import read_foreign
from botorch_hetgp.fitting.approximation import MAX_EXACT_SITES
from botorch_hetgp.fitting.entry import Fittable, check_member
from botorch_hetgp.kriging.deterministic import Deterministic
from botorch_hetgp.kriging.inducing import InducingKriging
from botorch_hetgp.kriging.noise import ProcessNoise
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.models.averaged import AveragedModel
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.replicates import Replicates, SiteIndex, find_replicates
from botorch_hetgp.response.law import ErrorLaw
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.use import Drift, RealUse, Uncontrolled


class ModelAdapter(NamedTuple):
    """A model's posterior on the scale of its GPs, its runs, and the ways to the user's units."""

    kriging: Kriging
    replicates: Replicates
    response: Response
    reader: Reader

    def figures(self, X: Tensor) -> dict[str, Tensor]:
        """What an answer reports of `m x d` settings, in the units of Y."""
        there = self.kriging.at(X)
        mean, variance, noise = self.response.moments(there.mean, there.variance, there.noise)
        if isinstance(self.kriging, Deterministic):
            variance = noise = 0 * variance
        found, site = SiteIndex(self.replicates.sites).find(X)
        runs = self.replicates.counts[site] * found
        return {"mean": mean, "sd": variance.sqrt(), "noise_sd": noise.sqrt(), "runs": runs}


def adapt_model(model: Model) -> ModelAdapter:
    """Read a model of the family, or any other exact GP with one output."""
    if isinstance(model, ReplicatedModel):
        model.refuse_expansion("This criterion or answer")
        return ModelAdapter(
            model.algebra.kriging, model.replicates, model.algebra.response, model.reader
        )
    if isinstance(model, AveragedModel):
        _, runs, response, reader = adapt_model(model.model)
        X, y = model.reader.placed(runs.sites)[runs.index], runs.means[runs.index]
        # Only its counts are of the runs themselves, and whether they have ever varied.
        pooled = find_replicates(X, y)
        pooled = replace(pooled, within_ss=pooled.within_ss + runs.within_ss.sum())
        return ModelAdapter(model.kriging, pooled, Response(response.law), reader)
    if isinstance(model, Fittable):
        check_member(model, "This criterion or answer")
    kriging, replicates = read_foreign(model)
    response = Response(ErrorLaw.normal(replicates.means))
    return ModelAdapter(kriging, replicates, response, Reader(replicates.sites))


def in_use(model: Model, use: RealUse | None) -> Model:
    """The model of the average over real use, or without that the model itself."""
    if use is None:
        return model
    kriging, _, response, reader = adapt_model(model)
    return AveragedModel(model, kriging, response, reader, use)


def use_of(model: Model) -> RealUse | None:
    """The real use over which a model averages, if it does."""
    return model.use if isinstance(model, AveragedModel) else None


def read_use(
    model: Model, bounds: Bounds | Region | None, uncontrolled: Uncontrolled, drift: Drift
) -> RealUse | None:
    """From a user's arguments. Without `bounds`, the inputs vary within the model's own."""
    if uncontrolled is None and drift is None:
        return None
    reader = adapt_model(model).reader
    if bounds is None:
        bounds = getattr(model, "space", None) or getattr(model, "bounds", None)
    if bounds is None:
        raise ValueError(f"A {type(model).__name__} has no bounds to average within. Pass them.")
    return RealUse.of(Region.of(bounds, reader), uncontrolled, drift)


def read_noise(model: Model) -> ProcessNoise | None:
    """The model's noise, if a GP carries its log."""
    model = model.model if isinstance(model, AveragedModel) else model
    noise = model.algebra.noise if isinstance(model, ReplicatedModel) else None
    return noise if isinstance(noise, ProcessNoise) else None


def exact_version(kriging: Kriging, user: str) -> Kriging:
    """The exact posterior, for a `user` that weighs every site against the rest."""
    if not isinstance(kriging, InducingKriging):
        return kriging
    if len(kriging.sites) > MAX_EXACT_SITES:
        raise UnsupportedError(
            f"{user} weighs every site against every other, which is limited to "
            f"{MAX_EXACT_SITES:,} sites, but the model has {len(kriging.sites):,}. Choose runs by "
            "IMSPE with a whole number as the horizon, or fit a subset."
        )
    data = kriging.sites, kriging.means, kriging.site_variance
    return Kriging.build(
        kriging.kernel,
        kriging.outputscale,
        *data,
        trend=kriging.trend,
        noise=kriging.noise,
    )
