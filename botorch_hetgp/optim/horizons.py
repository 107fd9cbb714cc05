"""How far to look ahead, and how a budget is best spread over the present sites.

After Binois, Huang, Gramacy and Ludkovski, "Replication or exploration?", section 4.3.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model, exact_version
from botorch_hetgp.acquisition.imspe import qIMSPE
from botorch_hetgp.checks import as_choice, as_flag, as_number, check_count
from botorch_hetgp.kriging.integrated import integrator
from botorch_hetgp.optim.search import Search
from botorch_hetgp.replicates import group_rows
from botorch_hetgp.space.alignment import Bounds


def _allocate(criterion: qIMSPE, budget: int, least: Tensor) -> Tensor:
    """Whole counts of at least `least` that sum to `budget`, else proportional to √(r K)."""
    adapt_model(criterion.model)  # This refuses several outputs.
    kriging = exact_version(criterion.kriging, "allocate_runs, like AdaptHorizon,")
    averages = (
        criterion.integrator
        if kriging is criterion.kriging
        else integrator(kriging, criterion.region)
    )
    sites = averages.attach(kriging.at(kriging.sites))
    # cov(site, u) is the site's variance s times its kriging weight at u, so K is overlap / s².
    overlap = sites.extras["overlap"].squeeze(-1).clamp_min(averages.resolution)
    share = (sites.noise * overlap).sqrt() / kriging.site_variance
    held = torch.zeros_like(least, dtype=torch.bool)
    while True:
        left = budget - least[held].sum()
        ideal = torch.where(held, least, share * left / share[~held].sum())
        short = ideal < least
        if not short.any():
            break
        held |= short
    counts = ideal.floor().long()
    counts[(ideal - counts).topk(budget - int(counts.sum())).indices] += 1
    return counts


def allocate_runs(model: Model, bounds: Bounds, budget: int, *, keep_runs: bool = False) -> Tensor:
    """How many runs each present site should have in all, to lower the IMSPE most.

    The counts are proportional to √(rᵢ Kᵢ), where Kᵢ is the average over the box of the squared
    kriging weight of site i.

    Args:
        model: A fitted model.
        bounds: The `Space` or `2 x d` box over which the variance is averaged.
        budget: The total number of runs.
        keep_runs: Whether each site keeps at least the runs it has, which then count in `budget`.

    Returns:
        `n` whole numbers that sum to `budget`, in the order of `model.replicates.sites`.
    """
    criterion = qIMSPE(model, bounds)
    least = criterion.replicates.counts * as_flag("keep_runs", keep_runs)
    if (budget := check_count("budget", budget, 1)) < least.sum():
        raise ValueError(
            f"budget is {budget}, but {int(least.sum())} runs are already made. With keep_runs, "
            "pass the total of old and new runs."
        )
    return _allocate(criterion, budget, least)


@dataclass(frozen=True)
class TargetHorizon:
    """A horizon that steers the number of sites towards a share of the runs.

    It rises by one after a new site that leaves the share too high, and falls by one after a
    replicate that leaves it too low. It is worked out from the order of the model's runs, so it
    holds no state and survives a restart.

    Attributes:
        ratio: The share n/N to aim for.
        initial_runs: How many leading runs, those of the initial design, leave it at 0.
        max_horizon: Its greatest value. A step costs about the cube of the horizon.
    """

    ratio: float = 0.2
    initial_runs: int = 0
    max_horizon: int = 20

    def __post_init__(self) -> None:
        if not 0 < self.ratio <= 1:
            raise ValueError(
                f"ratio is {self.ratio}. Pass the share of sites among runs, in (0, 1]."
            )
        object.__setattr__(self, "ratio", as_number("ratio", self.ratio))
        for name in ("initial_runs", "max_horizon"):
            object.__setattr__(self, name, check_count(name, getattr(self, name), 0))

    def choose(self, search: Search) -> int:
        """The horizon for the next run. The optimisers call this."""
        replicates = search.criterion.replicates
        _, index = group_rows(torch.cat([replicates.sites[replicates.index], search.pending.X]))
        horizon = sites = 0
        for runs, site in enumerate(index.tolist(), 1):
            new = site == sites
            sites += new
            if runs <= self.initial_runs:
                continue
            if new and sites > self.ratio * runs:
                horizon = min(horizon + 1, self.max_horizon)
            elif not new and sites < self.ratio * runs:
                horizon = max(horizon - 1, -1)
        return horizon


@dataclass(frozen=True)
class AdaptHorizon:
    """A horizon that is the shortfall of a random site from its share under `allocate_runs`.

    Attributes:
        max_horizon: Its greatest value. A step costs about the cube of the horizon.
    """

    max_horizon: int = 20

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_horizon", check_count("max_horizon", self.max_horizon, 0))

    def choose(self, search: Search) -> int:
        """The horizon for the next run. The optimisers call this."""
        criterion = search.criterion
        if not isinstance(criterion, qIMSPE):
            criterion = qIMSPE(criterion.model, search.region.bounds)
        counts = criterion.replicates.counts
        shortfall = _allocate(criterion, int(counts.sum()), 0 * counts) - counts
        site = np.random.default_rng(search.seed).integers(len(counts))
        return int(shortfall[int(site)].clamp(0, self.max_horizon))


Horizon = int | TargetHorizon | AdaptHorizon

_KINDS = {"target": TargetHorizon, "adapt": AdaptHorizon}


def plain_horizon(horizon: Horizon) -> int | dict[str, Any]:
    """A horizon as JSON can hold it."""
    for kind, cls in _KINDS.items():
        if isinstance(horizon, cls):
            return {"kind": kind} | asdict(horizon)  # type: ignore[arg-type]
    return check_count("horizon", horizon, -1)


def horizon_from_plain(plain: Any) -> Horizon:
    """The inverse of `plain_horizon`."""
    if isinstance(plain, int):
        return plain
    fields = dict(plain)
    kind = as_choice("The kind of horizon", fields.pop("kind", None), _KINDS)
    return _KINDS[kind](**fields)
