"""Collapse N runs to n sites."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """Runs grouped by setting, in order of first appearance and in the user's units.

    Attributes:
        sites: The `n x d` distinct settings.
        counts: The number of runs at each site, `n`.
        means: The mean response at each site, `n`.
        within_ss: The sum of squares about that mean, `n`.
        index: The site of each run, `N`.
    """

    sites: Tensor
    counts: Tensor
    means: Tensor
    within_ss: Tensor
    index: Tensor

    def __repr__(self) -> str:
        return (
            f"Replicates({len(self.index)} runs at {len(self.sites)} sites, "
            f"{int(self.counts.min())} to {int(self.counts.max())} each)"
        )


def group_rows(X: Tensor) -> tuple[Tensor, Tensor]:
    """The first row of each distinct setting (`n`, ascending), and the site of each row (`N`)."""
    rows = torch.arange(len(X), device=X.device)
    group = first = torch.zeros_like(rows)
    # Sorting whole rows is slow, and the first column usually tells the sites apart.
    for k in range(X.shape[1]):
        distinct, code = X[:, k].unique(return_inverse=True)
        if k > 0:
            distinct, code = (group * len(distinct) + code).unique(return_inverse=True)
        group = code
        first = rows.new_full((len(distinct),), len(X)).scatter_reduce(0, group, rows, "amin")
        if torch.equal(X[first[group]], X):
            break
    first, order = first.sort()
    return first, order.argsort()[group]


def pool(index: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Per site: the total weight, the weighted mean, and the weighted sum of squares about it."""
    zeros = y.new_zeros(int(index.max()) + 1)
    # On a GPU, `index_add` sums in an order that changes from call to call, and this does not.
    add = partial(zeros.index_put, (index,), accumulate=True)
    total = add(weights)
    # Measuring from one of the site's own runs gives identical runs a spread of exactly zero.
    anchor = zeros.scatter_reduce(0, index, y, "amin", include_self=False)
    means = anchor + add(weights * (y - anchor[index])) / total
    return total, means, add(weights * (y - means[index]).square())


def find_replicates(X: Tensor, y: Tensor) -> Replicates:
    """Group the rows of `X` (`N x d`) that are equal, with their responses `y` (`N`)."""
    first, index = group_rows(X)
    counts, means, within_ss = pool(index, y, torch.ones_like(y))
    return Replicates(X[first], counts.long(), means, within_ss, index)


def find_equal(X: Tensor, sites: Tensor) -> tuple[Tensor, Tensor]:
    """Whether each point (`... x d`) is one of `sites` (`n x d`), and if so which."""
    found, which = (X.unsqueeze(-2) == sites).all(-1).max(-1)
    return found, which


def _hashes(X: Tensor) -> Tensor:
    """A 64-bit key for each row, by the mixing step of Steele, Lea and Flood's SplitMix."""
    key = torch.zeros_like(X[..., 0], dtype=torch.long)
    for column in (X.detach() + 0.0).contiguous().view(torch.long).unbind(-1):  # -0.0 becomes 0.0
        key = key + column
        key = (key ^ (key >> 30)) * -0x40A7B892E31B1A47
        key = (key ^ (key >> 27)) * -0x6B2FB644ECCEEE15
    return key


class SiteIndex:
    """`find_equal` for distinct float64 `sites`, in O(log n) a point."""

    def __init__(self, sites: Tensor) -> None:
        self.sites, (self._keys, self._order) = sites, _hashes(sites).sort()

    def find(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each point (`... x d`) is a site, and if so which."""
        place = torch.searchsorted(self._keys, _hashes(X)).clamp_max(len(self._keys) - 1)
        which = self._order.take(place)
        return (self.sites.index_select(0, which.flatten()).view(X.shape) == X).all(-1), which
