"""The offsets of blocks, for a posterior through inducing sites."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from botorch_hetgp.blocks import Cells
from botorch_hetgp.kriging.inducing import Summary
from botorch_hetgp.kriging.projection import Progress
from botorch_hetgp.kriging.trend import solve_lower


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockedSummary(Summary):
    """A summary with the offsets integrated out. Its `data` are less the estimated offsets.

    Attributes:
        cells: Of the runs.
        offsets: The posterior mean of each block's, `b`.
        left: Their variances if the mean response were known, `b`.
        loadings: By how much each moves with the weights of the inducing sites, `b x m`.
    """

    cells: Cells
    offsets: Tensor
    left: Tensor
    loadings: Tensor

    @classmethod
    def from_plain(
        cls, plain: Summary, cells: Cells, variance: Tensor, progress: Progress
    ) -> "BlockedSummary":
        """One more pass, for offsets with this prior `variance`: (D57)."""
        (sites, means, noise), scale = plain.data, plain.projection.outputscale
        shares = cells.weights * noise[cells.site]
        precision = shares * plain.precision[cells.site]
        G = means.new_zeros(len(cells.used), len(plain.information))
        for rows, V, _ in plain.projection.chunks(sites, progress):
            own = (cells.site >= rows.start) & (cells.site < rows.stop)
            parts = precision[own, None] * V[cells.site[own] - rows.start]
            G.index_put_((cells.block[own],), parts, accumulate=True)
        totals = cells.by_block(
            torch.stack([precision, precision * (cells.means - plain.centre)], 1)
        )
        left = 1 / (scale / variance + totals[:, 0])
        loadings = G * left.unsqueeze(-1)
        weighed = replace(
            plain,
            information=plain.information - G.mT @ loadings,
            sums=plain.sums - totals.mT @ loadings,
        )
        offsets = left * (totals[:, 1] - weighed.shift * totals[:, 0]) - loadings @ weighed.weights
        adjusted = means - cells.by_site(shares * offsets[cells.block], len(means))
        own_fields = {field.name: getattr(weighed, field.name) for field in fields(weighed)}
        own_fields["data"] = plain.data._replace(means=adjusted)
        return cls(**own_fields, cells=cells, offsets=offsets, left=scale * left, loadings=loadings)

    @property
    def shifts(self) -> Tensor:
        """The estimated offset of each run, `N`."""
        return self.offsets[self.cells.block][self.cells.index]

    def offset_moments(self) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of each offset, with the constant taken as known."""
        spread = solve_lower(self._posterior[0], self.loadings).square().sum(-1)
        return self.offsets, self.left + self.projection.outputscale * spread
