"""The settings that could turn out to be the best: the rivals of a knowledge gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.acquisition.tails import Standard
from botorch_hetgp.models.posteriors import in_chunks
from botorch_hetgp.replicates import group_rows
from botorch_hetgp.space.region import Region

# Points that fill the region, to find the basins that the sites have missed.
_FILLING = 512

# The best points so far are moved this many times, by shares of the box from fine to coarse. A
# second round moves the winners of the first, which in several inputs are still far from the top.
_CENTRES, _MOVES, _ROUNDS = 4, 256, 2
_FINEST, _COARSEST = 0.006, 0.25

# About 100 rivals. The best means and the largest improvements crowd around one peak, so half are
# drawn in proportion to the improvement, to reach the others. The sites can be repeated.
_BY_MEAN, _BY_IMPROVEMENT, _DRAWN, _SITES = 15, 15, 50, 20


class Belief(NamedTuple):
    """What is known of m settings as the final choice.

    Attributes:
        worth: Ranks them as they stand.
        mean: Of what is maximised.
        sd: Of that.
        log_chance: That they are feasible.
    """

    worth: Tensor
    mean: Tensor
    sd: Tensor
    log_chance: Tensor

    def log_improvement(self) -> Tensor:
        """The log of the expected feasible improvement on the best of them."""
        gap = self.mean[self.worth.argmax()] - self.mean
        return Standard(None).log_excess(gap / self.sd) + self.sd.log() + self.log_chance


def _best(values: Tensor, count: int) -> Tensor:
    return values.topk(min(count, len(values))).indices


def _around_the_best(
    assess: Callable[[Tensor], Belief], sites: Tensor, region: Region, rng: np.random.Generator
) -> tuple[Tensor, Belief]:
    """The sites, then settings that fill the region, and then more near the best of those."""
    filling = region.sample(_FILLING, int(rng.integers(2**31)))
    X = torch.cat([sites, filling])
    belief = assess(X)
    reach = X.new_tensor(np.geomspace(_FINEST, _COARSEST, _MOVES)).unsqueeze(-1)
    # A round mostly changes one level, so more choices need more rounds.
    rounds = _ROUNDS + int(region.kinds.is_choice(X).sum()) // 2
    for _ in range(rounds if region.pool is None else 0):
        centres = torch.cat(
            [_best(by, _CENTRES) for by in (belief.worth, belief.log_improvement())]
        )
        moved = region.around(X[centres].repeat(_MOVES, 1)[:_MOVES], reach, filling, rng)
        if len(moved):
            X, belief = torch.cat([X, moved]), Belief(*map(torch.cat, zip(belief, assess(moved))))
    return X, belief


def shortlist(
    believe: Callable[[Tensor], Belief],
    sites: Tensor,
    region: Region | None,
    rng: np.random.Generator,
) -> Tensor:
    """Distinct settings, `k x d`, of `region` or else of the sites, that could be the choice."""
    size = len(sites)

    def assess(X: Tensor) -> Belief:
        return Belief(*in_chunks(believe, X, size))

    if region is None:
        X, belief = sites, assess(sites)
    else:
        sites = sites[region.contains(sites)]
        X, belief = _around_the_best(assess, sites, region, rng)
    promise = belief.log_improvement()
    chosen = [
        _best(promise[: len(sites)], _SITES),
        _best(belief.worth, _BY_MEAN),
        _best(promise, _BY_IMPROVEMENT),
        _best(promise + promise.new_tensor(rng.gumbel(size=len(X))), _DRAWN),
    ]
    X = X[torch.cat(chosen)]
    return X[group_rows(X)[0]]
