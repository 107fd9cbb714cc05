"""The components of a model's mean process, together."""

from typing import NamedTuple

from botorch_hetgp.blocks import Groups
from botorch_hetgp.fitting.components.base import Declared, State
from botorch_hetgp.fitting.components.covariance import Covariance
from botorch_hetgp.fitting.components.mean import Mean
from botorch_hetgp.fitting.components.shared import Shared
from botorch_hetgp.fitting.components.tails import Tails
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kriging.blocked import BlockedKriging
from botorch_hetgp.kriging.inducing import SiteMeans
from botorch_hetgp.kriging.predictor import Kriging, NoiseFunction, noiseless


class Signal(NamedTuple):
    """All of a model but its noise."""

    covariance: Covariance
    mean: Mean
    tails: Tails
    shared: Shared = Shared()

    @property
    def declared(self) -> list[Declared]:
        """The hyperparameters of them all."""
        return [each for part in self for each in part.declared]

    def kriging(
        self,
        state: State,
        family: Family,
        data: SiteMeans,
        noise: NoiseFunction = noiseless,
        groups: Groups | None = None,
    ) -> Kriging:
        """The exact Gaussian posterior that a state describes. Blocks need the `groups`."""
        prior, trend = self.covariance.prior(state, family, data.sites), self.mean.trend(state)
        if groups is None or (law := self.shared.law(state)) is None:
            return Kriging.build(*prior, *data, trend=trend, noise=noise)
        return BlockedKriging.from_groups(prior, data, groups, law, trend, noise)
