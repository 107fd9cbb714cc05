"""What a posterior knows about a set of points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

# The fields of `Points` that hold one tensor each.
_FIELDS = ("X", "coordinates", "mean", "variance", "noise", "whitened", "trend")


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
        own = (function(*(getattr(each, name) for each in every)) for name in _FIELDS)
        extras = {name: function(*(each.extras[name] for each in every)) for name in self.extras}
        return Points(**dict(zip(_FIELDS, own)), extras=extras)

    def __len__(self) -> int:
        return self.mean.shape[-1]

    def __getitem__(self, index: Tensor | slice) -> "Points":
        """Select from points that have no batch shape."""
        return self._map(lambda values: values[index])

    def expand(self, batch: torch.Size) -> "Points":
        """Broadcast to a batch shape."""
        rank = self.mean.ndim - 1
        return self._map(lambda values: values.expand(*batch, *values.shape[rank:]))

    @staticmethod
    def packed(several: "Sequence[Points]") -> "Points":
        """The first of the posteriors of several GPs, which carries them all in its `extras`."""
        extras = dict[str, Tensor]()
        for k, points in enumerate(several):
            own = {name: getattr(points, name) for name in _FIELDS} | points.extras
            extras |= {f"{k} {name}": values for name, values in own.items()}
        return replace(several[0], extras=extras)

    def unpacked(self, k: int) -> "Points":
        """The posterior of GP k, from `packed` points."""
        prefix = f"{k} "
        own = {n.removeprefix(prefix): v for n, v in self.extras.items() if n.startswith(prefix)}
        return Points(**{name: own.pop(name) for name in _FIELDS}, extras=own)

    @staticmethod
    def joined(parts: "Sequence[Points]") -> "Points":
        """Several sets of points without a batch shape, one after another."""
        return parts[0]._map(lambda *values: torch.cat(values), *parts[1:])

    def with_extras(self, **extras: Tensor) -> "Points":
        """These points, with further extras."""
        return replace(self, extras=self.extras | extras)

    def join(self, other: "Points") -> "Points":
        """These points followed by `other`, with their batch shapes broadcast."""
        # Torch's own function would import SymPy, which takes half a second.
        batch = torch.Size(np.broadcast_shapes(self.mean.shape[:-1], other.mean.shape[:-1]))
        return self.expand(batch)._map(
            lambda a, b: torch.cat([a, b], len(batch)), other.expand(batch)
        )
