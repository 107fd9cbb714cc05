"""How an objective gets the log noise h at the sites, and what it pays for it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import softplus

from botorch_hetgp.fitting.components.base import Declared
from botorch_hetgp.fitting.components.covariance import NoiseProcess
from botorch_hetgp.fitting.hyperparameters import Raw
from botorch_hetgp.fitting.lbfgs import Variable
from botorch_hetgp.fitting.site_data import SiteData

#: Without replicates, the noise starts this far below the variance of Y.
SIGNAL_TO_NOISE = 10

# With them, it starts at their pooled variance, but not so low that the likelihood is flat there.
_LEAST_START = 1e-4

# The prior stops pushing the noise up at this many times the pooled variance. With three pairs of
# runs, that leaves the noise at about its posterior mean under a flat prior on its log. From this
# many repeats on, the runs outweigh the prior anyway.
_ENOUGH, _MANY_REPEATS = 3.0, 10


def _constant_noise(data: SiteData) -> Variable:
    start = data.variance / SIGNAL_TO_NOISE
    if (pooled := data.pooled_variance) is not None:
        start = max(pooled, _LEAST_START * data.variance)
    limits = math.log(data.floor) - 2, data.log_variance + 7
    return Variable(np.array([math.log(start)]), math.sqrt(2 / float(data.counts.sum())), *limits)


#: One variance for all runs.
NOISE = Declared("noise", _constant_noise, shown=False)


class TermShare(NamedTuple):
    """A term's share of the objective, and the whole objective's gradients through the term.

    `by_covariance` is the gradient in the covariance matrix of the noise process.
    """

    value: Tensor | float
    gradients: Raw
    by_covariance: Tensor | None = None


# From the log likelihood and its gradient in h.
Backward = Callable[[Tensor, Tensor], TermShare]


class NoisePrior(NamedTuple):
    """A log prior on the mean of h: (D8).

    It is that of a noise variance drawn from a gamma law with shape 2 and mean exp(`log_variance`).
    Without replicates the likelihood is flat as the noise goes to zero, and this prior tips the
    fit away from taking all noise for signal. It stops pushing above exp(`log_enough`), or it would
    overrule a few close replicates.
    """

    log_variance: float
    log_enough: float = math.inf

    @classmethod
    def of(cls, data: SiteData) -> "NoisePrior":
        """The default."""
        pooled, repeats = data.pooled_variance, float(data.counts.sum()) - len(data.sites)
        if pooled is None or repeats >= _MANY_REPEATS:
            return cls(data.log_variance)
        return cls(data.log_variance, math.log(_ENOUGH * max(pooled, data.floor)))

    def __call__(self, log_noise: Tensor) -> tuple[Tensor, Tensor]:
        """Its value, and its gradient in each entry of h."""
        level = log_noise.mean()
        excess, beyond = level - self.log_variance, level - self.log_enough
        ratio = excess.exp()
        value = 2 * (excess - ratio - softplus(beyond))
        return value, ((-beyond).sigmoid() - ratio) * (2 / len(log_noise))


class NoiseTerm(ABC):
    """The noise's part of an objective."""

    @abstractmethod
    def __call__(self, raw: Raw, covariance: Tensor | None) -> tuple[Tensor, Backward]:
        """h (`n`), given the covariance matrix of the noise process if there is one."""

    def process(self, raw: Raw) -> NoiseProcess:
        """The log lengthscales and the log variance of that process."""
        return None

    def add_lengthscale_gradient(self, gradients: Raw, by_lengthscale: Tensor) -> None:
        """Carry the gradient in those lengthscales to the hyperparameters behind them."""
        gradients["noise_lengthscale"] = by_lengthscale


class GivenTerm(NoiseTerm):
    """h is known. Its gradient is still reported, as `log_noise`."""

    def __init__(self, log_noise: Tensor) -> None:
        self._log_noise = log_noise

    def __call__(self, raw: Raw, covariance: Tensor | None) -> tuple[Tensor, Backward]:
        return self._log_noise, lambda _, gradient: TermShare(0.0, {"log_noise": gradient})


class ConstantTerm(NoiseTerm):
    """h is the one parameter `noise`, with or without a `prior`."""

    def __init__(self, counts: Tensor, prior: NoisePrior | None) -> None:
        self._n, self._prior = len(counts), prior

    def __call__(self, raw: Raw, covariance: Tensor | None) -> tuple[Tensor, Backward]:
        def backward(log_likelihood: Tensor, gradient: Tensor) -> TermShare:
            by_noise = gradient.sum(0, keepdim=True)
            if self._prior is None:
                return TermShare(0.0, {"noise": by_noise})
            prior, by_prior = self._prior(raw["noise"])
            return TermShare(prior, {"noise": by_noise + by_prior})

        return raw["noise"].expand(self._n), backward
