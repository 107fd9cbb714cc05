"""The prior mean of the response, for predicting and for fitting."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from botorch_hetgp.fitting.components.base import Component, State, pull_back, recording
from botorch_hetgp.fitting.hyperparameters import Raw
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.kriging.trend import Trend


class Detrended(NamedTuple):
    """The site means less the offset, and the basis there. The rest is as in `Matrices`."""

    means: Tensor
    basis: Tensor
    backward: Callable[[Tensor], Raw] = lambda by_offset: {}
    log_prior: Tensor | float = 0.0


def _unchanged(detrended: Detrended, raw: Raw) -> Detrended:
    return detrended


class Mean(Component):
    """A constant, which is `known` or else estimated. A subclass may declare an offset instead."""

    child = "trend_module"

    def __init__(self, known: float | None = None) -> None:
        super().__init__()
        self.known, self.keywords = known, {"mean": known}

    def trend(self, state: State) -> Trend:
        """The one that a state describes. Its offset must be differentiable in the state."""
        return Trend(self.known)

    def log_prior(self, state: State) -> Tensor | float:
        """Any log prior density beyond that which the declarations give."""
        return 0.0

    def detrended(self, data: SiteData) -> Callable[[Raw], Detrended]:
        """For a fit to `data`: a function of the raw hyperparameters."""
        if not self.declared:
            trend = self.trend(data.frame)
            fixed = Detrended(data.means - trend.offset(data.sites), trend.basis(data.sites))
            return partial(_unchanged, fixed)

        def build(raw: Raw) -> Detrended:
            with recording({each.name: raw[each.name] for each in self.declared}) as leaves:
                state = data.frame | self.values(leaves)
                trend, log_prior = self.trend(state), self.log_prior(state)
                offset = trend.offset(data.sites.clone())

            def backward(by_offset: Tensor) -> Raw:
                return pull_back(leaves, (offset, by_offset), (log_prior, 1.0))

            means = (data.means - offset).detach()
            return Detrended(means, trend.basis(data.sites), backward, log_prior)

        return build
