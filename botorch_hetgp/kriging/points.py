"""What a posterior knows about a set of points."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Points:
    """`... x m` points, with everything that costs O(n²) per point already done.

    The posterior covariance of two points is their prior covariance, less the inner product of
    `whitened`, plus the product of `trend`.

    Attributes:
        X: `... x m x d`, in the user's units.
        coordinates: `... x m x ·`, as the kernel sees them.
        mean: `... x m`.
        variance: Of the mean response, `... x m`.
        noise: The variance of one run, `... x m`.
        whitened: L⁻¹ k(sites, x), `... x m x n`.
        trend: The share of the standard deviation due to estimating the constant, `... x m`.
        extras: Tensors `... x m x ·` that a criterion attaches for its own use.
    """

    X: Tensor
    coordinates: Tensor
    mean: Tensor
    variance: Tensor
    noise: Tensor
    whitened: Tensor
    trend: Tensor
    extras: tuple[Tensor, ...] = ()

    def _map(self, function: Callable[..., Tensor], *others: "Points") -> "Points":
        columns = [
            (p.X, p.coordinates, p.mean, p.variance, p.noise, p.whitened, p.trend, *p.extras)
            for p in (self, *others)
        ]
        X, z, mean, variance, noise, whitened, trend, *extras = map(function, *columns)
        return Points(X, z, mean, variance, noise, whitened, trend, tuple(extras))

    def __len__(self) -> int:
        return self.mean.shape[-1]

    def __getitem__(self, index: Tensor | slice) -> "Points":
        """Select from points that have no batch shape."""
        return self._map(lambda field: field[index])

    def expand(self, batch: torch.Size) -> "Points":
        """Broadcast to a batch shape."""
        rank = self.mean.ndim - 1
        return self._map(lambda field: field.expand(*batch, *field.shape[rank:]))

    def join(self, other: "Points") -> "Points":
        """These points followed by `other`, with their batch shapes broadcast."""
        batch = torch.broadcast_shapes(self.mean.shape[:-1], other.mean.shape[:-1])
        return self.expand(batch)._map(
            lambda a, b: torch.cat([a, b], len(batch)), other.expand(batch)
        )
