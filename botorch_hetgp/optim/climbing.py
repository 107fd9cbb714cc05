"""Climb a score by its gradient, through BoTorch's multistart."""

import warnings
from collections.abc import Callable

import torch
from botorch.generation import gen_candidates_scipy
from torch import Tensor

from botorch_hetgp.kernels.base import Kernel
from botorch_hetgp.space.grid import ROUNDING
from botorch_hetgp.space.kinds import Kinds
from botorch_hetgp.space.region import Region

# A search works in this share of a lengthscale, so that a first step of the size of the gradient
# stays near its start.
_UNIT = 1 / 4

# A climb ends once a step gains less than this, which is far below any tolerance for replicating.
PRECISION = 2e-5

# It also ends on a slope below this many times the precision, which leaves less than that to gain.
_SLOPE = 50

# A climb that ends in a barred part of the region goes back to the last of this many points on its
# way.
_RETREAT = 32

# Along the edge of a rule it takes at most so many steps, between these shares of the box.
_SLIDES, _FIRST_STRIDE, _LEAST_STRIDE = 30, 0.05, 1e-3

# From `r x q x d` settings, and the `r` tags of their starts, to `r` values.
Score = Callable[[Tensor, Tensor], Tensor]


def _scales(region: Region, kernel: Kernel) -> tuple[Kinds, Tensor]:
    """The scale on which each input is searched, and the unit of length there."""
    log, bounds = region.kinds.log, region.bounds
    # Constraints are linear in the user's units, so their inputs have to be searched in those.
    kinds = Kinds(None if log is None else log & ~region.constraints.tied, region.kinds.choice)
    width = kinds.width(bounds)
    return kinds, torch.minimum(
        kernel.lengthscale * (width / kernel.kinds.width(bounds)), width
    ) * _UNIT


def _retreated(region: Region, starts: Tensor, X: Tensor) -> Tensor:
    """The settings `X`, or for one that is barred the farthest allowed setting on the way to it."""
    if not (barred := region.is_barred(X)).any():
        return X
    shares = torch.arange(_RETREAT, device=X.device).to(X).view(-1, 1, 1) / _RETREAT
    way = region.snap(region.kinds.lerp(starts[barred], X[barred], shares))
    way[0] = starts[barred]
    last = (shares * region.contains(way).unsqueeze(-1)).argmax(0, keepdim=True)
    return X.index_put((barred,), way.take_along_dim(last, 0)[0])


def _if_allowed(score: Score, X: Tensor, tags: Tensor, region: Region) -> Tensor:
    return score(X, tags).where(region.contains(X).all(-1), -torch.inf)


def _slid(score: Score, X: Tensor, tags: Tensor, region: Region, steps: int) -> Tensor:
    """Climb along the edge of what the rules allow: step by the gradient, and then repair."""
    kinds, stride = region.kinds, torch.full_like(X[:, :1, :1], _FIRST_STRIDE)
    for _ in range(steps):
        with torch.enable_grad():
            T = kinds.linearize(X).detach().requires_grad_()
            values = score(kinds.with_levels(kinds.restore(T), X), tags)
            (slope,) = torch.autograd.grad(values.sum(), T)
        slope = slope.nan_to_num() * region.width * region.conditions.applies(X)
        slope = slope / slope.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)
        moved = kinds.restore(T.detach() + stride * slope * region.width)
        moved = region.repaired(kinds.with_levels(moved, X))
        is_better = (_if_allowed(score, moved, tags, region) > values).view(-1, 1, 1)
        X, stride = moved.where(is_better, X), torch.where(is_better, 2 * stride, stride / 4)
        if stride.max() < _LEAST_STRIDE:
            break
    return X


def climb(
    score: Score,
    starts: Tensor,
    tags: Tensor,
    region: Region,
    kernel: Kernel,
    max_iterations: int,
    precision: float = PRECISION,
) -> Tensor:
    """Improve `r x q x d` starts, and return allowed settings with the same levels.

    BoTorch drops starts from the batch as they converge. So each start carries its tag as one
    more input, which has no gradient and thus never moves. Its levels ride along in the same way.
    """
    kinds, unit = _scales(region, kernel)
    lower, upper = kinds.linearize(region.bounds)
    if not ((upper > lower) & ~kinds.is_choice(starts)).any():
        return starts
    free = (upper > lower).nonzero().flatten()
    embedding = torch.cat([unit.diag()[free], 0 * unit.unsqueeze(0)])
    top = torch.cat([((upper - lower) / unit)[free], tags.max().view(1) + 1])
    # The stopping rule is relative to the value, whose origin depends on the unit of Y.
    at_starts = score(starts, tags)
    origin = at_starts.max()

    stopping = {"factr": precision / torch.finfo(unit.dtype).eps}
    stopping["pgtol"] = _SLOPE * precision / starts.shape[-2]

    def settings(v: Tensor) -> Tensor:
        X = kinds.restore(lower + v @ embedding)
        return region.conditions(kinds.with_levels(X, X.detach().round()))

    def run(X: Tensor, moving: Tensor | None) -> Tensor:
        def objective(v: Tensor) -> Tensor:
            X = settings(v)
            X = X if moving is None else torch.where(moving, X, X.detach())
            return score(X, v[..., 0, -1].detach().round().long()) - origin

        tagged = tags.to(X).view(-1, 1, 1).expand(*X.shape[:-1], 1)
        v = torch.cat([((kinds.linearize(X) - lower) / unit)[..., free], tagged], -1)
        # A start that stalls on a kink warns, but still returns its best point.
        with torch.enable_grad(), warnings.catch_warnings(record=True):
            v, _ = gen_candidates_scipy(
                v.clamp(0 * top, top),
                objective,  # type: ignore[arg-type]
                0 * top,
                top,
                options={"maxiter": max_iterations} | ({} if len(region.constraints) else stopping),
                **region.constraints.for_botorch(region.bounds[0], unit, free),  # type: ignore[arg-type]
            )
        X = settings(v.detach())
        for side in region.bounds:
            gaps = region.kinds.linearize(X) - region.kinds.linearize(side)
            X = torch.where(gaps.abs() <= ROUNDING * region.width, side, X)
        return region.settle(X)

    X = run(starts, None)
    rounded, continuous = region.grid.stepped & ~kinds.is_choice(X), ~region.grid.stepped
    if rounded.any() and (continuous & (upper > lower)).any() and not len(region.constraints):
        X = run(X, continuous)
    if (broken := ~region.meets_rules(X).all(-1)).any():
        ends = torch.stack([_retreated(region, starts, X), region.repaired(X)])[:, broken]
        values = torch.stack([_if_allowed(score, each, tags[broken], region) for each in ends])
        ends = ends[1].where((values[1] > values[0]).view(-1, 1, 1), ends[0])
        steps = min(max_iterations, _SLIDES)
        X = X.index_put((broken,), _slid(score, ends, tags[broken], region, steps))
    X = _retreated(region, starts, X)
    return torch.where((score(X, tags) >= at_starts).view(-1, 1, 1), X, starts)
