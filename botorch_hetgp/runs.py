"""The runs that a model holds."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_hetgp.replicates import Replicates, find_replicates, pool
from botorch_hetgp.response.scales import Response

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

    @classmethod
    def of(cls, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> "Runs":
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
        return cls(X, Y[:, 0], None if Yvar is None else Yvar[:, 0], replicates)

    def extended(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> "Runs":
        """These runs followed by more."""
        variance = None
        if self.variance is not None or Yvar is not None:
            old = torch.full_like(self.y, torch.nan) if self.variance is None else self.variance
            new = torch.full_like(Y, torch.nan) if Yvar is None else Yvar
            variance = torch.cat([old.unsqueeze(-1), new])
        return Runs.of(torch.cat([self.X, X]), torch.cat([self.y.unsqueeze(-1), Y]), variance)

    def select(self, rows: Tensor) -> "Runs":
        """Some of these runs."""
        variance = None if self.variance is None else self.variance[rows, None]
        return Runs.of(self.X[rows], self.y[rows, None], variance)

    def on_gp_scale(self, response: Response) -> "Runs":
        """These runs as the GPs see them."""
        if not response.transformed:
            return self
        z = response.to_gp(self.y)
        _, means, within_ss = pool(self.replicates.index, z, torch.ones_like(z))
        variance = None if self.variance is None else response.gp_variance(self.y, self.variance)
        return Runs(self.X, z, variance, replace(self.replicates, means=means, within_ss=within_ss))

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
        return Runs(self.X.to(device), self.y.to(device), variance, Replicates(*moved))
