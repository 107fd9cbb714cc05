"""What a posterior knows about a set of points."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

#: The fields of `Points` that hold one tensor each.
FIELDS = ("X", "coordinates", "mean", "variance", "noise", "whitened", "trend")


@dataclass(frozen=True, eq=False)
class Points:
    """`... x m` points, with everything that costs O(n²) per point already done.

    The posterior covariance of two points is their prior covariance, less the inner product of
    `whitened`, plus that of `trend`.

    Attributes:
        X: `... x m x d`, in the user's units.
        coordinates: `... x m x ·`, as the kernel sees them.
        mean: `... x m`.
        variance: Of the mean response, `... x m`.
        noise: The variance of one run, `... x m`.
        whitened: L⁻¹ k(sites, x), `... x m x n`.
        trend: The loadings on the errors of the trend's p coefficients, `... x m x p`.
        extras: Tensors `... x m x ·` that a criterion attaches for its own use, by name.
    """

    X: Tensor
    coordinates: Tensor
    mean: Tensor
    variance: Tensor
    noise: Tensor
    whitened: Tensor
    trend: Tensor
    extras: dict[str, Tensor] = field(default_factory=dict)

    def _map(self, function: Callable[..., Tensor], *others: "Points") -> "Points":
        every = (self, *others)
        own = (function(*(getattr(each, name) for each in every)) for name in FIELDS)
        extras = {name: function(*(each.extras[name] for each in every)) for name in self.extras}
        return Points(**dict(zip(FIELDS, own)), extras=extras)

    def __len__(self) -> int:
        return self.mean.shape[-1]

    def __getitem__(self, index: Tensor | slice) -> "Points":
        """Select from points that have no batch shape."""
        return self._map(lambda values: values[index])

    def expand(self, batch: torch.Size) -> "Points":
        """Broadcast to a batch shape."""
        rank = self.mean.ndim - 1
        return self._map(lambda values: values.expand(*batch, *values.shape[rank:]))

    def join(self, other: "Points") -> "Points":
        """These points followed by `other`, with their batch shapes broadcast."""
        batch = torch.broadcast_shapes(self.mean.shape[:-1], other.mean.shape[:-1])
        return self.expand(batch)._map(
            lambda a, b: torch.cat([a, b], len(batch)), other.expand(batch)
        )
