"""The offsets of blocks, for a posterior through inducing sites."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from botorch_hetgp.blocks import Groups
from botorch_hetgp.kriging.inducing import Summary
from botorch_hetgp.kriging.projection import Progress
from botorch_hetgp.kriging.trend import solve_lower


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockedSummary(Summary):
    """A summary with the offsets integrated out. Its `data` are less the estimated offsets.

    Attributes:
        groups: Of the runs.
        offsets: The posterior mean of each block's, `b`.
        left: Their variances if the mean response were known, `b`.
        loadings: By how much each moves with the weights of the inducing sites, `b x m`.
    """

    groups: Groups
    offsets: Tensor
    left: Tensor
    loadings: Tensor

    @classmethod
    def from_plain(
        cls, plain: Summary, groups: Groups, variance: Tensor, progress: Progress
    ) -> "BlockedSummary":
        """One more pass, for offsets with this prior `variance`: (D57)."""
        (sites, means, noise), scale = plain.data, plain.projection.outputscale
        shares = groups.weights * noise[groups.site]
        precision = shares * plain.precision[groups.site]
        G = means.new_zeros(len(groups.used), len(plain.information))
        for rows, V, _ in plain.projection.chunks(sites, progress):
            own = (groups.site >= rows.start) & (groups.site < rows.stop)
            parts = precision[own, None] * V[groups.site[own] - rows.start]
            G.index_put_((groups.block[own],), parts, accumulate=True)
        totals = groups.by_block(
            torch.stack([precision, precision * (groups.means - plain.centre)], 1)
        )
        left = 1 / (scale / variance + totals[:, 0])
        loadings = G * left.unsqueeze(-1)
        weighed = replace(
            plain,
            information=plain.information - G.mT @ loadings,
            sums=plain.sums - totals.mT @ loadings,
        )
        offsets = left * (totals[:, 1] - weighed.shift * totals[:, 0]) - loadings @ weighed.weights
        adjusted = means - groups.by_site(shares * offsets[groups.block], len(means))
        own_fields = {field.name: getattr(weighed, field.name) for field in fields(weighed)}
        own_fields["data"] = plain.data._replace(means=adjusted)
        return cls(
            **own_fields, groups=groups, offsets=offsets, left=scale * left, loadings=loadings
        )

    @property
    def shifts(self) -> Tensor:
        """The estimated offset of each run, `N`."""
        return self.offsets[self.groups.block][self.groups.index]

    def offset_moments(self) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of each offset, with the constant taken as known."""
        spread = solve_lower(self._posterior[0], self.loadings).square().sum(-1)
        return self.offsets, self.left + self.projection.outputscale * spread
