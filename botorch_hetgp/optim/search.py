"""The searches that lookahead and batches share."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_hetgp.acquisition.base import Criterion
from botorch_hetgp.checks import ArrayLike, as_seed, check_count
from botorch_hetgp.devices import chunk_rows
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.optim.climbing import PRECISION, Score
from botorch_hetgp.optim.maximizers import MAX_STEPS, maximizer_for
from botorch_hetgp.optim.proposal import Proposal
from botorch_hetgp.replicates import find_equal, group_rows
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.grid import ROUNDING
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.region import Region

# Starts are picked at separate peaks, so a few of them find what BoTorch's usual ten would.
NUM_RESTARTS, RAW_SAMPLES = 4, 256

# About how many numbers the score of one sample passes through, which sizes the chunks of a pool.
_WORK_PER_SAMPLE = 1024

# A long list of candidates is scored once, and a batch is chosen among twice this many of them.
_SCREENED = 1024

# The optimisers' other options belong to the region.
_SEARCH_OPTIONS = ("X_pending", "tolerance", "num_restarts", "raw_samples", "seed", "horizon")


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
        maximizer: The one that suits the region.
        pending: The runs under way.
        known: Every listed site and pending setting, `k x d`.
        repeatable: Those of them that the region allows.
        tolerance: By how much, in log gain, exploring must beat replicating.
        seed: For anything random.
    """

    def __init__(
        self,
        exact: Criterion,
        criterion: Criterion,
        region: Region,
        X_pending: ArrayLike | None = None,
        *,
        tolerance: float | None = None,
        num_restarts: int = NUM_RESTARTS,
        raw_samples: int = RAW_SAMPLES,
        seed: int | None = None,
    ) -> None:
        self.exact, self.criterion = exact, criterion
        self.region, self.maximizer = region, maximizer_for(region)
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
        self.samples = self.merge(self._sample(check_count("raw_samples", raw_samples, 1)))

    def _sample(self, count: int) -> Tensor:
        """Settings that spread over the region, and any that the criterion finds promising."""
        region, promising, kriging = self.region, self.criterion.promising, self.criterion.kriging
        X = region.sample(count, self.seed)
        if promising is None:
            return self._screened(X)
        if region.pool is None:
            return torch.cat([X, self.maximizer.further_samples(region.snap(promising))])
        if region.is_long and kriging.measured is kriging and region.contains(promising).all():
            X = X[np.random.default_rng(self.seed).permutation(len(X))[:count]]
            X = torch.cat([promising, X])
            return X[group_rows(X)[0]]
        return self._screened(X)

    @torch.no_grad()
    def _screened(self, X: Tensor) -> Tensor:
        """Of a long list of settings, the best as single runs, and as many others at random."""
        if not self.region.is_listed or len(X) <= 2 * _SCREENED:
            return X
        scorer = self.criterion.scorer(self.pending)
        parts = X.split(chunk_rows(_WORK_PER_SAMPLE, X))
        best = torch.cat([scorer(self.criterion.locate(part)) for part in parts]).topk(_SCREENED)
        return torch.cat([X[best.indices], self.region.some(_SCREENED, self.seed)])

    def holding(self, columns: Sequence[int], x: Tensor) -> "Search | None":
        """The search for runs that share these inputs with `x`, if any are allowed.

        The criterion still looks at the whole region.
        """
        if (region := self.region.holding(columns, x)) is None:
            return None
        search, moved = copy.copy(self), self.samples.clone()
        search.region, search.maximizer = region, maximizer_for(region)
        moved[:, columns] = x[list(columns)]
        search.repeatable = self.repeatable[region.contains(self.repeatable.X)]
        # What is good at one value of those inputs is likely to be good at another.
        moved = search.maximizer.further_samples(region.conditions(moved))
        if 2 * len(moved) < len(self.samples):
            moved = torch.cat(
                [moved, search._screened(region.sample(len(self.samples), self.seed))]
            )
        search.samples = search.merge(moved)
        return search

    @classmethod
    @outside_inference
    def of(cls, acqf: AcquisitionFunction, bounds: Bounds | Region, **options: Any) -> "Search":
        """From the arguments of `optimize_lookahead`. The criterion's `sketch` may make a fit."""
        acqf = as_criterion(acqf)
        if not isinstance(bounds, Region):
            bounds, options = region_and_rest(bounds, acqf.reader, options)
        exact = acqf.within(bounds)
        return cls(exact, exact.sketch(), bounds, **options)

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

    def climb(
        self, score: Score, starts: Tensor, tags: Tensor | None = None, steps: int = MAX_STEPS
    ) -> Tensor:
        """Improve `r x q x d` starts at their own levels, and return allowed settings."""
        precision = self.criterion.precision if starts.shape[-2] == 1 else None
        tags = starts.new_zeros(len(starts)).long() if tags is None else tags
        kernel = self.criterion.kriging.kernel
        return self.maximizer.climb(score, starts, tags, kernel, steps, precision or PRECISION)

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
        return self.maximizer.best(self, score, values, depths, hints)
