"""The runs that a model holds."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_hetgp.blocks import Blocks, Groups, fresh_label
from botorch_hetgp.replicates import Replicates, find_replicates, pool
from botorch_hetgp.response.scales import Response
from botorch_hetgp.tables.cells import Level

# A million sites take up to 3 GB and ten minutes, and no more than that have been measured.
MAX_SITES = 2_000_000


class Pooled(NamedTuple):
    """The site means and their variances, and what the spread about them adds to a likelihood.

    `run_variance` is that of each of the `N` runs.
    """

    means: Tensor
    variance: Tensor
    within: Tensor
    log_det: Tensor
    run_variance: Tensor

    @property
    def misfit(self) -> Tensor:
        """Σ (y - site mean)² / variance over all runs."""
        return self.within.sum()


@dataclass(frozen=True, eq=False)
class Runs:
    """Settings `N x d`, responses `N`, and given variances `N`, which are NaN where not given."""

    X: Tensor
    y: Tensor
    variance: Tensor | None
    replicates: Replicates
    blocks: Blocks | None = None

    @classmethod
    def of(cls, X: Tensor, Y: Tensor, Yvar: Tensor | None, blocks: Blocks | None = None) -> "Runs":
        """Group checked runs, and refuse too few or too many sites."""
        replicates = find_replicates(X, Y[:, 0]) if len(X) else None
        n = 0 if replicates is None else len(replicates.sites)
        if replicates is None or n < 2:
            raise ValueError(
                f"The {len(X)} runs have {n} distinct site{'' if n == 1 else 's'}, but a model "
                "needs at least two. Add runs at other settings."
            )
        if n > MAX_SITES:
            raise ValueError(
                f"The runs have {n:,} distinct sites, but a model is limited to {MAX_SITES:,}. "
                "Round the inputs so that near runs become replicates, or fit a subset."
            )
        return cls(X, Y[:, 0], None if Yvar is None else Yvar[:, 0], replicates, blocks)

    def extended(
        self, X: Tensor, Y: Tensor, Yvar: Tensor | None, labels: Sequence[Level] | None = None
    ) -> "Runs":
        """These runs followed by more, which without `labels` share a new block."""
        variance, blocks = None, self.blocks
        if blocks is not None:
            blocks = blocks.extended(labels or [fresh_label(blocks.labels)] * len(X))
        if self.variance is not None or Yvar is not None:
            old = torch.full_like(self.y, torch.nan) if self.variance is None else self.variance
            new = torch.full_like(Y, torch.nan) if Yvar is None else Yvar
            variance = torch.cat([old.unsqueeze(-1), new])
        return Runs.of(
            torch.cat([self.X, X]), torch.cat([self.y.unsqueeze(-1), Y]), variance, blocks
        )

    def select(self, rows: Tensor) -> "Runs":
        """Some of these runs."""
        variance = None if self.variance is None else self.variance[rows, None]
        blocks = self.blocks and replace(self.blocks, index=self.blocks.index[rows])
        return Runs.of(self.X[rows], self.y[rows, None], variance, blocks)

    def on_gp_scale(self, response: Response) -> "Runs":
        """These runs as the GPs see them."""
        if not response.transformed:
            return self
        z = response.to_gp(self.y)
        variance = None if self.variance is None else response.gp_variance(self.y, self.variance)
        return replace(self.with_responses(z), variance=variance)

    def with_responses(self, y: Tensor) -> "Runs":
        """These runs with other responses, `N`."""
        _, means, within_ss = pool(self.replicates.index, y, torch.ones_like(y))
        replicates = replace(self.replicates, means=means, within_ss=within_ss)
        return replace(self, y=y, replicates=replicates)

    def groups(self, weights: Tensor) -> Groups | None:
        """These runs pooled by site and block, with `N` weights, if they have blocks."""
        if self.blocks is None:
            return None
        return Groups.of(self.replicates.index, self.blocks, self.y, weights)

    def pooled(self, site_noise: Tensor, floor: Tensor | float) -> Pooled:
        """Average each site's runs, weighted by their precisions.

        A run's variance is as given but at least `floor`, or else its site's.
        """
        variance = site_noise[self.replicates.index]
        if self.variance is not None:
            variance = torch.where(self.variance.isnan(), variance, self.variance.clamp_min(floor))
        precision, means, within = pool(self.replicates.index, self.y, 1 / variance)
        log_det = variance.log().sum() + precision.log().sum()
        return Pooled(means, 1 / precision, within, log_det, variance)

    def to(self, device: torch.device) -> "Runs":
        """These runs on another device."""
        moved = [getattr(self.replicates, field.name).to(device) for field in fields(Replicates)]
        variance = None if self.variance is None else self.variance.to(device)
        blocks = self.blocks and replace(self.blocks, index=self.blocks.index.to(device))
        return Runs(self.X.to(device), self.y.to(device), variance, Replicates(*moved), blocks)
