"""A GP seen through m inducing sites: choosing them, and the passes over the n sites.

After Snelson and Ghahramani, "Sparse Gaussian processes using pseudo-inputs". A site's value is
its projection on the inducing sites, plus an independent part with the variance that they miss.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp import devices
from botorch_hetgp.devices import chunk_rows
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.predictor import JITTER
from botorch_hetgp.kriging.trend import solve_lower
from botorch_hetgp.modes import cached

# Inducing sites are drawn from a pool this many times their number, this many at a time.
_POOL_FACTOR, _DRAWS = 5, 64

# A draw is dropped if those drawn with it explain more than this share of what it would add.
_REDUNDANT = 0.7

# A site that would add less than this share of the signal variance adds only rounding.
_NOTHING_LEFT = 100 * JITTER

# Called with the number of sites in each chunk that a pass has finished.
Progress = Callable[[int], object]


def silent(sites: int) -> None:
    """The `Progress` that shows nothing."""


@dataclass(frozen=True, eq=False)
class Projection:
    """The prior ν C, through the `m x d` inducing `sites`."""

    kernel: ProductKernel
    outputscale: Tensor
    sites: Tensor

    @cached
    def coordinates(self) -> Tensor:
        """The inducing sites as the kernel sees them."""
        return self.kernel.coordinates(self.sites)

    @cached
    def cholesky(self) -> Tensor:
        """The lower factor of the correlations among the inducing sites."""
        C = self.kernel.correlation(self.coordinates, self.coordinates)
        C.diagonal().add_(JITTER)
        return devices.cholesky(C)

    def project(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """For `c x d` points, the `c x m` rows v and the `c` missed variances of (D37)."""
        z = self.kernel.coordinates(X)
        V = solve_lower(self.cholesky, self.kernel.correlation(z, self.coordinates))
        missed = self.kernel.diagonal(z) - torch.linalg.vector_norm(V, dim=-1).square()
        return V, self.outputscale * missed.clamp_min(0)

    def chunks(
        self, X: Tensor, progress: Progress = silent
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """`project` for `n x d` points, a chunk of rows at a time."""
        for rows in pass_rows(len(X), len(self.sites), X):
            V, missed = self.project(X[rows])
            yield rows, V, missed
            progress(len(V))


def pass_rows(n: int, m: int, template: Tensor) -> list[slice]:
    """The chunks in which n points meet m others."""
    step = chunk_rows(m, template)
    return [slice(start, start + step) for start in range(0, n, step)]


def _drawn(weights: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Up to `count` distinct indices, drawn in proportion to `weights`."""
    keys = weights.log() + weights.new_tensor(rng.gumbel(size=len(weights)))
    return keys.topk(min(count, int((weights > 0).sum()))).indices


def _distinct(covariance: Tensor, most: int) -> list[int]:
    """The rows, in order, that the rows kept before them do not make redundant."""
    left = covariance.cpu().numpy().copy()
    kept: list[int] = []
    least = np.maximum((1 - _REDUNDANT) * left.diagonal(), _NOTHING_LEFT)
    for row in range(len(left)):
        if left[row, row] > least[row] and len(kept) < most:
            left -= np.outer(left[row], left[row] / left[row, row])
            kept.append(row)
    return kept


def _extended(
    start: Projection,
    pool: Tensor,
    count: int,
    enough: Callable[[Tensor, int], bool],
    rng: np.random.Generator,
) -> Projection:
    """More inducing sites from a pool, by Cholesky steps whose pivots are drawn at random.

    After Chen, Epperly, Tropp and Webber, "Randomly pivoted Cholesky". The largest pivots would
    all lie on the faces of the box.
    """
    kernel, size, sites = start.kernel, len(start.sites), [start.sites]
    z, factor = kernel.coordinates(pool), pool.new_empty(count, len(pool))
    V, missed = start.project(pool)
    factor[:size], left = V.mT, missed / start.outputscale
    while size < count and not enough(start.outputscale * left, size):
        drawn = _drawn(left * (left > _NOTHING_LEFT), _DRAWS, rng)
        rows = kernel.correlation(z[drawn], z) - factor[:size, drawn].mT @ factor[:size]
        if not (kept := _distinct(rows[:, drawn], count - size)):
            break
        drawn, rows = drawn[kept], rows[kept]
        rows = solve_lower(devices.cholesky(rows[:, drawn]), rows.mT).mT
        factor[size : size + len(kept)], size = rows, size + len(kept)
        left = (left - rows.square().sum(0)).clamp_min(0)
        sites.append(pool[drawn])
    return Projection(kernel, start.outputscale, torch.cat(sites))


def choose_inducing(
    kernel: ProductKernel,
    outputscale: Tensor,
    sites: Tensor,
    count: int,
    site_variance: Tensor | None = None,
) -> Projection:
    """At most `count` inducing sites among the `n x d` sites.

    Given the noise variance of each site mean, the choice stops once the missed variance is small
    beside the variance that the runs leave, which is about m/n of theirs.
    """
    rng, n = np.random.default_rng(0), len(sites)
    chosen, weights = Projection(kernel, outputscale, sites[:1]), torch.ones_like(sites[:, 0])
    precision = None if site_variance is None else site_variance.reciprocal()
    # A random pool would miss the few sites that lie apart from the crowd. So a fifth of the count
    # is chosen first, and the second pool is drawn by what those miss.
    for size in (max(1, count // _POOL_FACTOR), count):
        pool = _drawn(weights, _POOL_FACTOR * size, rng)

        def enough(missed: Tensor, m: int, pool: Tensor = pool) -> bool:
            return precision is not None and bool(n * (missed * precision[pool]).mean() < m / 10)

        chosen = _extended(chosen, sites[pool], size, enough, rng) if len(pool) else chosen
        if size < count:
            weights = torch.cat([missed for _, _, missed in chosen.chunks(sites)])
    return chosen
