"""Choose several runs at once, with exact replicates."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_hetgp.acquisition.imspe import qIMSPE
from botorch_hetgp.checks import ArrayLike, check_count
from botorch_hetgp.devices import chunk_rows
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.optim.backtracking import MAX_LOSS, change_point, merge_sequence
from botorch_hetgp.optim.greedy import pooled_batch, searched_batch
from botorch_hetgp.optim.maximizers import MAX_STEPS
from botorch_hetgp.optim.proposal import Proposal
from botorch_hetgp.optim.search import NUM_RESTARTS, RAW_SAMPLES, Search
from botorch_hetgp.replicates import group_rows
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.constraints import Constraint

# Exchanges seldom change anything after the second round; this only stops a cycle among ties.
_EXCHANGE_ROUNDS = 5

# Several starts and backtracking cost q⁴. Beyond this q, one start and a few steps gain as much.
_JOINTLY, _FEW_STEPS = 128, 20


def _starting_batches(search: Search, pool: Points, q: int) -> Tensor:
    """Greedy batches from the pool, as indices: one from all of it, others from disjoint parts."""
    count = search.maximizer.starts(search.num_restarts)
    part = np.random.default_rng(search.seed).integers(count, size=len(pool))
    hidden = part != np.arange(count)[:, None]
    hidden[0] = False
    # A finite penalty still gives a best choice to a start from which all is hidden.
    penalty = pool.X.new_tensor(1e6 * hidden)
    chosen = penalty.new_zeros(count, 0, dtype=torch.long)
    for _ in range(q):
        values = search.criterion.scorer(search.pending.join(pool[chosen]))(pool)
        chosen = torch.cat([chosen, (values - penalty).argmax(-1, keepdim=True)], -1)
    return chosen


def _exchange(search: Search, pool: Points, chosen: Tensor) -> Tensor:
    """Replace each run of a batch in turn by the best in the pool, until none changes."""
    for _ in range(_EXCHANGE_ROUNDS):
        before = chosen
        for _ in range(len(chosen)):
            values = search.criterion.scorer(search.pending.join(pool[chosen[1:]]))(pool)
            chosen = torch.cat([chosen[1:], values.argmax(0, keepdim=True)])
        if torch.equal(chosen, before):
            break
    return pool.X[chosen]


def _log_fall(search: Search, criterion: qIMSPE, X: Tensor, tags: Tensor | None = None) -> Tensor:
    """The log of the fall in IMSPE from `... x q x d` batches, after the pending runs."""
    falls = criterion.falls(search.pending.join(criterion.locate(X)))
    return falls[..., -X.shape[-2] :].sum(-1).log()


def _joint_batch(search: Search, criterion: qIMSPE, q: int, backtrack: bool) -> Proposal:
    """All q runs together, then backtracking."""
    region, score = search.region, partial(_log_fall, search, criterion)
    pool = criterion.locate(search.samples)
    batches = search.climb(score, pool.X[_starting_batches(search, pool, q)], steps=2 * MAX_STEPS)
    X = batches[score(batches).argmax()]
    if region.grid.stepped.any() or math.isfinite(region.size):
        near = search.maximizer.further_samples(region.neighbours(X).flatten(0, 1))
        pool = criterion.locate(torch.cat([X, near, search.samples]))
        X = _exchange(search, pool, torch.arange(q, device=X.device))
    if region.kinds.choice is not None:  # Other levels have other peaks.
        X = search.climb(score, X.unsqueeze(0))[0]
    return _backtracked(search, search.merge(X), backtrack)


def _large_batch(search: Search, criterion: qIMSPE, q: int, backtrack: bool) -> Proposal:
    """Greedy picks, whose new settings then climb together. Replicates move as one."""
    X = pooled_batch(search, q, backtrack, MAX_LOSS).X
    first, group = group_rows(X) if backtrack else [torch.arange(q, device=X.device)] * 2
    old = (X[first, None] == search.repeatable.X).all(-1).any(-1, keepdim=True) & backtrack

    def batch(settings: Tensor) -> Tensor:
        return X[first].where(old, settings)[..., group, :]

    def score(settings: Tensor, tags: Tensor) -> Tensor:
        return _log_fall(search, criterion, batch(settings))

    climbed = search.climb(score, X[None, first], steps=_FEW_STEPS)[0]
    return _backtracked(search, search.merge(batch(climbed)), backtrack)


def _backtracked(search: Search, X: Tensor, backtrack: bool) -> Proposal:
    criterion, region, q = search.exact, search.region, len(X)
    assert isinstance(criterion, qIMSPE)
    pending = criterion.locate(search.pending.X) if len(search.pending) else None

    def falls(X: Tensor) -> Tensor:
        runs = criterion.locate(X)
        return criterion.falls(runs if pending is None else pending.join(runs))

    if not backtrack:
        return search.propose(X, falls(X)[-q:].sum().log())
    batches = merge_sequence(X, search.repeatable.X, region) if q <= _JOINTLY else X[None]
    batches = search.merge(batches.flatten(0, 1)).view_as(batches)
    integrals = batches[0].numel() * len(criterion.kriging.basis)
    fall = torch.cat([falls(part) for part in batches.split(chunk_rows(integrals, X))])
    gains = fall[:, -q:].sum(-1)
    # Two settings can meet in a barred part of the region, and the merging ends before that.
    sound = int((~region.is_barred(batches).any(-1)).cumprod(0).sum())
    merges = change_point(gains[: max(sound, 1)], search.tolerance)
    X, curve = batches[merges].clone(), criterion.imspe - fall.sum(-1)
    return search.propose(X, gains[merges].log(), curve=curve, merges=merges)


def _shared_batch(search: Search, q: int, backtrack: bool, columns: Sequence[int]) -> Proposal:
    """The best batch at one of a few values: those that a free batch takes first, then others."""
    X = torch.cat([choose_batch(search, min(q, search.num_restarts), False).X, search.samples])
    values = X[group_rows(X[:, columns])[0][: search.num_restarts]]
    searches = filter(None, (search.holding(columns, x) for x in values))
    batches = [choose_batch(each, q, backtrack) for each in searches]
    return max(batches, key=lambda batch: float(search.log_gains(batch.X).logsumexp(0)))


@outside_inference
@torch.no_grad()
def choose_batch(
    search: Search, q: int, backtrack: bool = True, per_batch: Sequence[int] = ()
) -> Proposal:
    """q runs: jointly for IMSPE, and else greedily. They share the inputs `per_batch`."""
    if per_batch and q > 1:
        return _shared_batch(search, q, backtrack, per_batch)
    if isinstance(search.criterion, qIMSPE):
        return (_joint_batch if q <= _JOINTLY else _large_batch)(
            search, search.criterion, q, backtrack
        )
    greedy = searched_batch if search.criterion.promising is None else pooled_batch
    return greedy(search, q, backtrack)


@outside_inference
@torch.no_grad()
def optimize_batch(
    acqf: AcquisitionFunction,
    bounds: Bounds,
    q: int,
    *,
    backtrack: bool = True,
    per_batch: Sequence[Any] | str | None = None,
    X_pending: ArrayLike | None = None,
    steps: Mapping[Any, float] | None = None,
    fixed_features: Mapping[Any, Any] | None = None,
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
    candidates: ArrayLike | None = None,
    tolerance: float | None = None,
    num_restarts: int = NUM_RESTARTS,
    raw_samples: int = RAW_SAMPLES,
    seed: int | None = None,
) -> Proposal:
    """Choose q runs to make together.

    For IMSPE, all q are optimised jointly. Then the nearest pairs are merged one by one, up to the
    point where the IMSPE starts to rise. Other criteria choose greedily: each run is the best
    replicate or new site, given those before it. `LogKG` and `ContourIMSPE` take new sites from
    the `raw_samples` and their own promising settings, so they make no restarts.

    Example:
        >>> proposal = optimize_batch(qIMSPE(model, bounds), bounds, q=24)

    Args:
        acqf: A criterion of this package.
        bounds: The `Space` or `2 x d` box to search.
        q: The number of runs.
        backtrack: False makes no attempt to replicate.
        per_batch: Inputs, by name or number, that take one value in the whole batch, such as the
            temperature of a plate. The search takes the best of `num_restarts` values.

    The other arguments are those of `optimize_lookahead`. Constraints hold for each run.
    """
    q = check_count("q", q, 1)
    search = Search.of(
        acqf,
        bounds,
        steps=steps,
        fixed_features=fixed_features,
        inequality_constraints=inequality_constraints,
        equality_constraints=equality_constraints,
        candidates=candidates,
        X_pending=X_pending,
        tolerance=tolerance,
        num_restarts=num_restarts,
        raw_samples=raw_samples,
        seed=seed,
    )
    return choose_batch(search, q, backtrack, search.region.reader.indices("per_batch", per_batch))
