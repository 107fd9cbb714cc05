"""The searches that lookahead and batches share."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_hetgp.acquisition.base import Criterion
from botorch_hetgp.checks import ArrayLike, as_seed, check_count
from botorch_hetgp.devices import chunk_rows
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.optim.climbing import PRECISION, Score, climb
from botorch_hetgp.optim.proposal import Proposal
from botorch_hetgp.replicates import find_equal, group_rows
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.grid import ROUNDING
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.region import Region

# Starts are picked at separate peaks, so a few of them find what BoTorch's usual ten would.
NUM_RESTARTS, RAW_SAMPLES = 4, 256

# A sample is a peak if it is the best of this many nearest samples, itself included.
_NEIGHBOURHOOD = 7

# One run settles well within this many steps, of L-BFGS-B or along a grid.
MAX_STEPS = 100

# A start among `promising` settings is near its peak, and gains almost all in its first steps.
_LAST_STEPS = 4

# About how many numbers the score of one sample passes through, which sizes the chunks of a pool.
_WORK_PER_SAMPLE = 1024

# A long list of candidates is scored once, and a batch is chosen among twice this many of them.
_SCREENED = 1024

# The optimisers' other options belong to the region.
_SEARCH_OPTIONS = ("X_pending", "tolerance", "num_restarts", "raw_samples", "seed")


def as_criterion(acqf: AcquisitionFunction) -> Criterion:
    """Refuse an acquisition function that cannot score runs after planned ones."""
    if not isinstance(acqf, Criterion):
        raise UnsupportedError(
            f"This optimiser takes a criterion of botorch_hetgp, such as qIMSPE or PlugInLogEI, "
            f"but got a {type(acqf).__name__}. Pass that to botorch.optim.optimize_acqf."
        )
    return acqf


def region_and_rest(
    bounds: Bounds, reader: Reader, options: dict[str, Any]
) -> tuple[Region, dict[str, Any]]:
    """The region that the arguments of `optimize_lookahead` give, and those for the `Search`."""
    own = {name: value for name, value in options.items() if name in _SEARCH_OPTIONS}
    return Region(bounds, reader, **{n: v for n, v in options.items() if n not in own}), own


class Search:
    """A criterion on a region, with the runs under way.

    Attributes:
        exact: The criterion whose values are reported.
        criterion: Its sketch, which the search scores by.
        pending: The runs under way.
        known: Every listed site and pending setting, `k x d`.
        repeatable: Those of them that the region allows.
        tolerance: By how much, in log gain, exploring must beat replicating.
        seed: For anything random.
    """

    @outside_inference
    def __init__(
        self,
        criterion: Criterion,
        region: Region,
        X_pending: ArrayLike | None = None,
        *,
        tolerance: float | None = None,
        num_restarts: int = NUM_RESTARTS,
        raw_samples: int = RAW_SAMPLES,
        seed: int | None = None,
    ) -> None:
        self.region = region
        self.exact = criterion.within(region)
        self.criterion = criterion = self.exact.sketch()
        self.num_restarts = check_count("num_restarts", num_restarts, 1)
        self.tolerance = criterion.replicate_tolerance if tolerance is None else tolerance
        if not self.tolerance >= 0:
            raise ValueError(f"tolerance is {tolerance}. Pass a share of the gain, zero or more.")
        sites = criterion.kriging.listed_sites
        self.seed = as_seed(seed, sites)
        if X_pending is None:
            X_pending = sites[:0] if criterion.X_pending is None else criterion.X_pending
        pending = region.reader.settings("X_pending", X_pending)
        known = torch.cat([sites, pending])
        self.known = known[group_rows(known)[0]]
        located = criterion.locate(self.known)
        self.pending = located[find_equal(pending, self.known)[1]]
        self.repeatable = located[region.contains(self.known)]
        samples = region.sample(check_count("raw_samples", raw_samples, 1), self.seed)
        if criterion.promising is not None and region.pool is None:
            promising = region.grid.snap(criterion.promising)
            samples = torch.cat([samples, promising[region.contains(promising)]])
        self.samples = self.merge(self._screened(samples))

    @torch.no_grad()
    def _screened(self, X: Tensor) -> Tensor:
        """Of a long list of settings, the best as single runs, and as many others at random."""
        if not self.region.is_listed or len(X) <= 2 * _SCREENED:
            return X
        scorer, parts = (
            self.criterion.scorer(self.pending),
            X.split(chunk_rows(_WORK_PER_SAMPLE, X)),
        )
        best = torch.cat([scorer(self.criterion.locate(part)) for part in parts]).topk(_SCREENED)
        return torch.cat([X[best.indices], self.region.some(_SCREENED, self.seed)])

    def holding(self, columns: Sequence[int], x: Tensor) -> "Search | None":
        """The search for runs that share these inputs with `x`, if any are allowed.

        The criterion still looks at the whole region.
        """
        if (region := self.region.holding(columns, x)) is None:
            return None
        search, moved = copy.copy(self), self.samples.clone()
        search.region, moved[:, columns] = region, x[list(columns)]
        search.repeatable = self.repeatable[region.contains(self.repeatable.X)]
        # What is good at one value of those inputs is likely to be good at another.
        moved = moved[region.contains(moved)] if region.pool is None else moved[:0]
        if 2 * len(moved) < len(self.samples):
            moved = torch.cat(
                [moved, search._screened(region.sample(len(self.samples), self.seed))]
            )
        search.samples = search.merge(moved)
        return search

    @classmethod
    def of(cls, acqf: AcquisitionFunction, bounds: Bounds, **options: Any) -> "Search":
        """From the arguments of `optimize_lookahead`."""
        criterion = as_criterion(acqf)
        region, own = region_and_rest(bounds, criterion.reader, options)
        return cls(criterion, region, **own)

    def merge(self, X: Tensor) -> Tensor:
        """`m x d` settings, where any that is a rounding error from a repeatable one becomes it."""
        if len(self.repeatable) == 0:
            return X
        distance, nearest = self.region.closest(X, self.repeatable.X)
        return torch.where(distance.unsqueeze(-1) <= ROUNDING, self.repeatable.X[nearest], X)

    def log_gains(self, X: Tensor, criterion: Criterion | None = None) -> Tensor:
        """Of `q x d` runs that are made in turn after the pending ones; by default, as sketched."""
        criterion = criterion or self.criterion
        runs, first = criterion.locate(torch.cat([self.pending.X, X])), len(self.pending)
        return criterion.scorer(runs[:-1])(
            runs[first:], torch.arange(first, len(runs), device=X.device)
        )

    def value(self, X: Tensor, gains: Tensor) -> Tensor:
        """The exact criterion for `q x d` runs made in turn, whose sketch has these log `gains`."""
        gains = gains if self.exact is self.criterion else self.log_gains(X, self.exact)
        return self.exact.report(gains.logsumexp(0))

    def propose(self, X: Tensor, value: Tensor, **details: Any) -> Proposal:
        """The proposal of `q x d` settings."""
        earlier = (X.unsqueeze(-2) == X).all(-1).tril(-1).any(-1)
        repeats = self.criterion.kriging.site_index.find(X)[0] | earlier
        repeats |= find_equal(X, self.known)[0]
        return Proposal(X, repeats, value, reader=self.region.reader, **details)

    def climb(self, score: Score, starts: Tensor, tags: Tensor, *, max_iterations: int) -> Tensor:
        """Improve `r x q x d` starts at their own levels, and return allowed settings."""
        criterion = self.criterion
        precision = criterion.precision if starts.shape[-2] == 1 else None
        return climb(
            score,
            starts,
            tags,
            self.region,
            criterion.kriging.kernel,
            max_iterations,
            precision or PRECISION,
        )

    def explore(self, runs: Points, depths: Tensor, hints: Tensor) -> tuple[Tensor, Tensor]:
        """The best setting after the first k of `runs`, for each k in `depths` (`p`), in one batch.

        `hints` (`p x 0 x d` or `p x 1 x d`) are further starts.

        Returns:
            The `p x d` settings, and their `p` log gains.
        """
        locate, scorer = self.criterion.locate, self.criterion.scorer(runs)

        def score(X: Tensor, tags: Tensor) -> Tensor:
            return scorer(locate(X.squeeze(-2)), tags)

        parts = self.samples.split(chunk_rows(_WORK_PER_SAMPLE, self.samples))
        chunks = [(scorer(locate(X), depths.unsqueeze(-1)), len(X)) for X in parts]
        values = torch.cat([value.expand(len(depths), size) for value, size in chunks], -1)
        if self.region.pool is not None:
            gains, best = values.max(-1)
            return self.samples[best], gains
        starts = torch.cat([self.samples[self._peaks(values)], hints], 1)
        tags = depths.repeat_interleave(starts.shape[1])
        limit = MAX_STEPS if self.criterion.promising is None else _LAST_STEPS
        X = self.climb(score, starts.flatten(0, 1).unsqueeze(1), tags, max_iterations=limit)
        if self.region.grid.stepped.any():
            X = self._walk(score, X, tags)
        if self.region.kinds.choice is not None:  # Other levels have other peaks.
            X = self._walk(score, self.climb(score, X, tags, max_iterations=limit), tags)
        X = self.merge(X.squeeze(1))
        gains, best = score(X.unsqueeze(1), tags).view(len(depths), -1).max(-1)
        return X.view_as(starts).take_along_dim(best.view(-1, 1, 1), 1).squeeze(1), gains

    def _peaks(self, values: Tensor) -> Tensor:
        """The samples to start from: first those that beat their neighbours, best first."""
        count = len(self.samples)
        near = self.region.distances(self.samples, self.samples).topk(
            min(count, _NEIGHBOURHOOD), largest=False
        )
        beaten = values < values[:, near.indices].amax(-1)
        rank = values.argsort(-1, descending=True).argsort(-1) + count * beaten
        return rank.topk(min(count, self.num_restarts), largest=False).indices

    def _walk(self, score: Score, X: Tensor, tags: Tensor) -> Tensor:
        """Move `r x 1 x d` settings along the grid for as long as a neighbour is better."""
        for _ in range(MAX_STEPS):
            options = self.region.grid.neighbours(X.squeeze(1))
            values = score(
                options.flatten(0, 1).unsqueeze(1), tags.repeat_interleave(options.shape[1])
            )
            barred = ~self.region.contains(options)
            best = values.view(len(X), -1).masked_fill(barred, -torch.inf).argmax(-1)
            if not best.any():
                break
            X = options.take_along_dim(best.view(-1, 1, 1), 1)
        return X
