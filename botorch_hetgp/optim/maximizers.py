"""Maximise a score over a region: by gradients and local moves, or by listing its settings."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from botorch_hetgp.optim.climbing import Score, climb
from botorch_hetgp.space.region import Region

# A sample is a peak if it is the best of this many nearest samples, itself included.
_NEIGHBOURHOOD = 7

#: One run settles well within this many steps, of L-BFGS-B or along a grid.
MAX_STEPS = 100

# A start among `promising` settings is near its peak, and gains almost all in its first steps.
_LAST_STEPS = 4


@dataclass(frozen=True)
class Maximizer:
    """It climbs from the best samples of a region, and walks along any steps or levels."""

    region: Region

    def starts(self, wanted: int) -> int:
        """How many of the `wanted` starts of a batch are worth making."""
        return wanted

    def further_samples(self, X: Tensor) -> Tensor:
        """Those of `k x d` settings that would add to the region's own samples."""
        return X[self.region.contains(X)]

    def climb(self, score: Score, starts: Tensor, tags: Tensor, *options: Any) -> Tensor:
        """Improve `r x q x d` starts, as `climbing.climb` does."""
        return climb(score, starts, tags, self.region, *options)

    def best(
        self, search: Any, score: Score, values: Tensor, depths: Tensor, hints: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What `Search.explore` returns, from the `p x k` `values` of the search's samples."""
        peaks = self._peaks(search.samples, values, search.num_restarts)
        starts = torch.cat([peaks, hints], 1)
        tags = depths.repeat_interleave(starts.shape[1])
        steps = MAX_STEPS if search.criterion.promising is None else _LAST_STEPS
        X = search.climb(score, starts.flatten(0, 1).unsqueeze(1), tags, steps)
        if self.region.grid.stepped.any():
            X = self._walk(score, X, tags)
        if self.region.kinds.choice is not None:  # Other levels have other peaks.
            X = self._walk(score, search.climb(score, X, tags, steps), tags)
        X = search.merge(X.squeeze(1))
        gains, best = score(X.unsqueeze(1), tags).view(len(depths), -1).max(-1)
        return X.view_as(starts).take_along_dim(best.view(-1, 1, 1), 1).squeeze(1), gains

    def _peaks(self, samples: Tensor, values: Tensor, count: int) -> Tensor:
        """`count` samples to start from: first those that beat their neighbours, best first."""
        size, distances = len(samples), self.region.distances(samples, samples)
        near = distances.topk(min(size, _NEIGHBOURHOOD), largest=False).indices
        beaten = values < values[:, near].amax(-1)
        rank = values.argsort(-1, descending=True).argsort(-1) + size * beaten
        return samples[rank.topk(min(size, count), largest=False).indices]

    def _walk(self, score: Score, X: Tensor, tags: Tensor) -> Tensor:
        """Move `r x 1 x d` settings along the grid for as long as a neighbour is better."""
        for _ in range(MAX_STEPS):
            near = self.region.neighbours(X.squeeze(1))
            values = score(near.flatten(0, 1).unsqueeze(1), tags.repeat_interleave(near.shape[1]))
            barred = ~self.region.contains(near)
            best = values.view(len(X), -1).masked_fill(barred, -torch.inf).argmax(-1)
            if not best.any():
                break
            X = near.take_along_dim(best.view(-1, 1, 1), 1)
        return X


class Listing(Maximizer):
    """For a region whose samples are all its settings, so that the best sample is the best."""

    def starts(self, wanted: int) -> int:
        return 1

    def further_samples(self, X: Tensor) -> Tensor:
        return X[:0]

    def climb(self, score: Score, starts: Tensor, tags: Tensor, *options: Any) -> Tensor:
        return starts

    def best(
        self, search: Any, score: Score, values: Tensor, depths: Tensor, hints: Tensor
    ) -> tuple[Tensor, Tensor]:
        gains, best = values.max(-1)
        return search.samples[best], gains


def maximizer_for(region: Region) -> Maximizer:
    """The one that suits a region."""
    return Maximizer(region) if region.pool is None else Listing(region)
