"""Draw from a posterior by adaptive importance sampling: (D68).

It works on the normal scores of the inputs under their prior, so that the prior is a standard
normal whatever the inputs are. Every point that was ever drawn keeps its weight under the mixture
of all proposals. So a mode that one proposal drops is not lost, and the effective size is honest.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats
from torch import Tensor

from botorch_hetgp.space.prior import log_prior_weights, prior_settings, prior_shares
from botorch_hetgp.space.region import EmptyRegionError, Region

# So many points are drawn in each round, and more from the prior. A posterior of a hundredth of
# each of four inputs' ranges needs about a quarter of the rounds.
_POINTS, _FROM_PRIOR, _MOST_ROUNDS = 512, 2048, 80

# A proposal is fitted with the weights of so many leading points made equal, after Koblents and
# Míguez. It then closes in by steps, and takes in any mode that holds one of them.
_LEADING = 128

# A proposal has up to so many parts, for separate modes and for bent ones. Each is a Student-t with
# so many degrees of freedom, whose tails keep the weights bounded.
_MOST_PARTS, _DF = 12, 7

LogLikelihood = Callable[[Tensor], Tensor]


def _effective_size(log_weights: np.ndarray) -> float:
    return float(np.exp(2 * special.logsumexp(log_weights) - special.logsumexp(2 * log_weights)))


def _resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Places, by even steps through the cumulative weights."""
    cumulative = special.softmax(log_weights).cumsum()
    steps = (np.arange(count) + rng.random()) / count * cumulative[-1]
    return rng.permutation(np.searchsorted(cumulative, steps, "right"))


def _settings(region: Region, scores: np.ndarray) -> Tensor:
    return region.conditions(prior_settings(region, region.bounds.new_tensor(special.ndtr(scores))))


@dataclass(frozen=True, eq=False)
class Sample:
    """`count x d` equally weighted settings, which hold as much as `effective` independent ones."""

    X: Tensor
    effective: float


class _Proposal:
    """A mixture of up to so many `parts` that is fitted to some points."""

    def __init__(self, points: np.ndarray, parts: int, rng: np.random.Generator) -> None:
        from sklearn.mixture import GaussianMixture  # Its import would slow every command.

        (n, d), scale = points.shape, points.std(0)
        scale = np.where(scale > 0, scale, 1.0)
        count = min(max(parts, 1), _MOST_PARTS)
        mixture = GaussianMixture(
            count, max_iter=20, init_params="k-means++", random_state=int(rng.integers(2**31))
        )
        with warnings.catch_warnings(action="ignore"):  # It need not converge.
            mixture.fit(points / scale)
        # A part with few points borrows the shape of the others.
        sizes = n * mixture.weights_[:, None, None]
        pooled = (sizes * mixture.covariances_).sum(0) / n
        shapes = (sizes * mixture.covariances_ + (d + 2) * pooled) / (sizes + d + 2)
        self._scale, self._weights = scale, mixture.weights_
        self._parts = [stats.multivariate_t(*each, _DF) for each in zip(mixture.means_, shapes)]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        counts = rng.multinomial(count, self._weights / self._weights.sum())
        drawn = [np.reshape(p.rvs(k, rng), (k, -1)) for p, k in zip(self._parts, counts) if k]
        return np.concatenate(drawn) * self._scale

    def log_density(self, points: np.ndarray) -> np.ndarray:
        each = np.stack([part.logpdf(points / self._scale) for part in self._parts], -1)
        return special.logsumexp(each, -1, self._weights) - np.log(self._scale).sum()


def _from_even(
    likelihood: LogLikelihood, region: Region, count: int, rng: np.random.Generator
) -> Sample:
    """For a list of settings or a thin region, which the prior's own draws would miss."""
    X = region.even(_POINTS * _MOST_ROUNDS // 2, rng)
    log_weights = (log_prior_weights(region, X) + likelihood(X)).cpu().numpy()
    if not np.isfinite(log_weights).any():
        raise EmptyRegionError(
            "The inputs' distributions give no probability to any setting that is allowed. Widen "
            "them, or relax the rules."
        )
    effective = count if X is region.pool else min(count, _effective_size(log_weights))
    return Sample(X[_resampled(log_weights, count, rng)], effective)


class _Points:
    """All the allowed points that were drawn, as normal `scores`, and their log likelihoods."""

    def __init__(self, likelihood: LogLikelihood, region: Region, first: np.ndarray) -> None:
        self._likelihood, self._region = likelihood, region
        self._prior = stats.multivariate_normal(np.zeros(first.shape[1]))
        self.proposals = list[_Proposal]()
        self.scores, self.values, self._log_mixture = first[:0], np.empty(0), np.empty(0)
        self._add(first)

    def _add(self, scores: np.ndarray) -> None:
        X = _settings(self._region, scores)
        if not (allowed := self._region.contains(X)).any():
            return
        scores = scores[allowed.cpu().numpy()]
        densities = [self._prior.logpdf(scores) + math.log(_FROM_PRIOR / _POINTS)]
        densities += [each.log_density(scores) for each in self.proposals]
        self._log_mixture = np.r_[self._log_mixture, special.logsumexp(np.vstack(densities), 0)]
        self.scores = np.r_[self.scores, scores]
        self.values = np.r_[self.values, self._likelihood(X[allowed]).cpu().numpy()]

    def draw(self, proposal: _Proposal, rng: np.random.Generator) -> None:
        self.proposals.append(proposal)
        self._log_mixture = np.logaddexp(self._log_mixture, proposal.log_density(self.scores))
        self._add(proposal.draw(_POINTS, rng))

    @property
    def log_densities(self) -> np.ndarray:
        return self._prior.logpdf(self.scores) + self.values

    @property
    def log_weights(self) -> np.ndarray:
        return self.log_densities - self._log_mixture


def _climb(points: _Points, leaders: np.ndarray, rng: np.random.Generator) -> None:
    """Draw about the `leaders`, then about the best of those draws, until they are near a peak.

    A narrow peak among the runs would else lose to the broad parts that no run has ruled out yet.
    """
    start, d = len(points.values), leaders.shape[1]
    while len(points.proposals) < _MOST_ROUNDS // 4:
        points.draw(_Proposal(leaders, len(leaders) // (2 * d + 2), rng), rng)
        densities = points.log_densities[start:]
        best = np.argsort(densities)[-_LEADING // 2 :]
        if len(best) < 2 or np.ptp(densities[best]) < d + 1:
            return
        leaders = points.scores[start:][best]


def sample_posterior(
    likelihood: LogLikelihood, region: Region, sites: Tensor, count: int, seed: int
) -> Sample:
    """`count` draws from the prior in `region` times a likelihood that may peak near `sites`."""
    rng, d = np.random.default_rng(seed), len(region.width)
    first = stats.qmc.MultivariateNormalQMC(np.zeros(d), rng=rng).random(_FROM_PRIOR)
    if region.is_listed or region.contains(_settings(region, first)).sum() < _LEADING / 2:
        return _from_even(likelihood, region, count, rng)
    points = _Points(likelihood, region, first)
    best = sites[likelihood(sites).topk(min(len(sites), 4 * d + 4)).indices]
    shares = (
        prior_shares(region, best).cpu().numpy().clip(1 / _FROM_PRIOR**2, 1 - 1 / _FROM_PRIOR**2)
    )
    _climb(points, special.ndtri(shares), rng)
    while _effective_size(points.log_weights) < count and len(points.proposals) < _MOST_ROUNDS:
        clipped = points.log_weights.clip(max=np.sort(points.log_weights)[-_LEADING:][0])
        size = min(2 * _POINTS, round(_effective_size(clipped)) + d + 1)
        drawn = points.scores[_resampled(clipped, size, rng)]
        points.draw(_Proposal(drawn, size // ((d + 1) * (d + 2)), rng), rng)
    X = _settings(region, points.scores[_resampled(points.log_weights, count, rng)])
    return Sample(X, min(count, _effective_size(points.log_weights)))
