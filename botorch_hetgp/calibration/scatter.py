"""How the factors of one run scatter, as the likelihood takes it: u, R, a and γ of (D67)."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.kriging.noise import ProcessNoise
from botorch_hetgp.models.multi import MultiHetGP
from botorch_hetgp.models.reduction import shrunk_correlation
from botorch_hetgp.response.scales import Moments

#: The noise is a mixture about the residuals of so many runs at most.
MOST_RESIDUALS = 256

# The values of a and of γ that are tried. Among equals, the first is taken.
_PULLS, _POWERS = (0.0, 0.3, 0.45, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98), (1.0, 0.5, 0.0)

# Runs are told apart under a Student-t with these degrees of freedom, so no wild one decides γ.
_DF = 5


def _variance(factors: Moments, usual: Tensor, power: float) -> Tensor:
    return factors.variance + factors.noise**power * usual ** (1 - power)


def _unseen_noise(algebra: Algebra) -> Tensor:
    """The noise of each run as the other sites predict it, if a GP on the sites carries that."""
    noise, sites = algebra.noise, algebra.runs.replicates
    if not (isinstance(noise, ProcessNoise) and torch.equal(noise.process.sites, sites.sites)):
        return algebra.pooled.run_variance
    mean, variance = noise.process.leave_one_out()
    return (mean + variance / 2).exp().clamp_min(noise.floor)[sites.index]


@dataclass(frozen=True, eq=False)
class Scatter:
    """Attributes:
    usual: The average noise of each factor, or zero if the observations have none of it, `k`.
    power: γ. The noise r counts as r^γ times the `usual` to the power 1 - γ.
    residuals: Those of some runs, when their sites are left out, `N x k`.
    correlation: `k x k`.
    pull: a, the share of each residual about which the noise is a mixture.
    """

    usual: Tensor
    power: float
    residuals: Tensor
    correlation: Tensor
    pull: float = 0.0

    @classmethod
    def of(cls, model: MultiHetGP, run_noise: bool) -> "Scatter":
        """With the γ and the a that the model's own runs bear out best."""
        algebra, left = model.algebra, model.algebra.left_out
        rows, usual = slice(None, None, -(-len(left.mean) // MOST_RESIDUALS)), left.noise.mean(0)
        if not run_noise:
            return cls(0 * usual, 0.0, algebra.residuals[rows], algebra.correlation)
        values = torch.stack([each.algebra.runs.y for each in model.models], -1)
        unseen = torch.stack([_unseen_noise(each.algebra) for each in model.models], -1)
        tried = []
        for power in _POWERS if model.runs.variance is None else _POWERS[:1]:
            residuals = (values - left.mean) / _variance(left, usual, power).sqrt()
            tried.append(cls(usual, power, residuals[rows], shrunk_correlation(residuals)))
        runs = Moments(left.mean[rows], left.variance[rows], unseen[rows])
        best = max(tried, key=lambda each: each._tells_apart(values[rows], runs))
        return best._pulled(model.replicates.index[rows])

    def variance(self, factors: Moments) -> Tensor:
        """D² at points whose factors have these `... x k` moments."""
        return _variance(factors, self.usual, self.power)

    def _whitened(self, errors: Tensor) -> Tensor:
        return errors @ torch.linalg.inv(torch.linalg.cholesky(self.correlation)).mT

    def _tells_apart(self, values: Tensor, runs: Moments) -> float:
        """The mean log probability that each run's `values` give to its own setting among all.

        One wild run makes the noise around it look large, and any observation then fits there. That
        predicts runs well, and their settings badly.
        """
        variance = self.variance(runs)
        misfits = self._whitened((values[:, None] - runs.mean) / variance.sqrt()).square().sum(-1)
        scores = (_DF + len(self.usual)) * (misfits / (_DF - 2)).log1p() + variance.log().sum(-1)
        return float((-scores / 2).log_softmax(-1).diagonal().mean())

    def _pulled(self, sites: Tensor) -> Self:
        """With the a that best predicts each residual from those of the other sites."""
        white, apart = self._whitened(self.residuals), sites[:, None] != sites

        def score(pull: float) -> float:
            left = 1 - pull**2
            misfits = (torch.cdist(white, pull * white).square() / left).where(apart, math.inf)
            return float((-misfits / 2).logsumexp(-1).mean()) - len(self.usual) * math.log(left) / 2

        return replace(self, pull=max(_PULLS, key=score))
