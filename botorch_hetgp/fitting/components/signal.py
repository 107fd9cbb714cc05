"""The components of a model's mean process, together."""

from typing import NamedTuple

from botorch_hetgp.fitting.components.base import Declared, State
from botorch_hetgp.fitting.components.covariance import Covariance
from botorch_hetgp.fitting.components.mean import Mean
from botorch_hetgp.fitting.components.tails import Tails
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kriging.inducing import SiteMeans
from botorch_hetgp.kriging.predictor import Kriging, NoiseFunction, noiseless


class Signal(NamedTuple):
    """All of a model but its noise."""

    covariance: Covariance
    mean: Mean
    tails: Tails

    @property
    def declared(self) -> list[Declared]:
        """The hyperparameters of all three."""
        return [each for part in self for each in part.declared]

    def kriging(
        self, state: State, family: Family, data: SiteMeans, noise: NoiseFunction = noiseless
    ) -> Kriging:
        """The exact Gaussian posterior that a state describes."""
        prior = self.covariance.prior(state, family, data.sites)
        return Kriging.build(*prior, *data, trend=self.mean.trend(state), noise=noise)
