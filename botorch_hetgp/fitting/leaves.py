"""Cut the sites into the leaves of a k-d tree, within which algebra is cheap."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_hetgp.kernels.matrices import row_chunks

# A leaf has between half this many sites and this many, about as many as a prediction uses.
_LEAF_SITES = 256

# A residual is compared with the mean of this many of its nearest.
_COMPARED = 4


@dataclass(frozen=True, eq=False)
class Leaves:
    """`b x k` indices that hold every site, and which of them are `repeats` that fill a leaf."""

    sites: Tensor
    repeats: Tensor

    @classmethod
    def of(cls, z: Tensor) -> "Leaves":
        """Halve the `n` places again and again, each part along its widest input."""
        n = len(z)
        halvings = max(0, math.ceil(math.log2(n / _LEAF_SITES)))
        rows = torch.arange(2**halvings * math.ceil(n / 2**halvings), device=z.device)[None]
        for _ in range(halvings):
            parts = z[rows % n]
            along = parts.take_along_dim(parts.var(1, keepdim=True).argmax(-1, keepdim=True), -1)
            rows = rows.gather(1, along[..., 0].argsort(dim=1, stable=True)).view(2 * len(rows), -1)
        return cls(rows % n, rows >= n)

    def __getitem__(self, which: Tensor | slice) -> "Leaves":
        return Leaves(self.sites[which], self.repeats[which])

    def chunks(self) -> list["Leaves"]:
        """A few leaves at a time."""
        count, size = self.sites.shape
        return [self[rows] for rows in row_chunks(count, size**2, self.sites)]

    def by_site(self, values: Tensor) -> Tensor:
        """`b x k` values in the order of the n sites."""
        return values[~self.repeats][self.sites[~self.repeats].argsort()]


def shared_with_neighbours(z: Tensor, leaves: Leaves, residuals: Tensor) -> Tensor:
    """Each residual times the mean of those nearest to it, `b x k`. Noise averages to zero."""
    products = []
    for part in leaves.chunks():
        own = residuals[part.sites].masked_fill(part.repeats, 0)
        distances = torch.cdist(z[part.sites], z[part.sites])
        distances.masked_fill_(part.sites.unsqueeze(-1) == part.sites.unsqueeze(-2), math.inf)
        nearest = distances.topk(min(_COMPARED, own.shape[1] - 1), largest=False).indices
        products.append(own * own.unsqueeze(-2).take_along_dim(nearest, -1).mean(-1))
    return torch.cat(products)
