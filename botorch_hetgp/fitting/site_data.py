"""The runs as a fit sees them: by site, and with the scales by which X and Y are judged."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.blocks import Groups
from botorch_hetgp.fitting.lbfgs import Variable
from botorch_hetgp.runs import Runs
from botorch_hetgp.space.box import box_width, enclosing_box
from botorch_hetgp.space.kinds import Kinds

# The least variance of a run, as a share of the variance of Y. It stays well above the jitter.
LEAST_NOISE = 1e-8

# The warp bends only where there are data. It reaches a side of the box that the data come this
# near, which keeps the integrals over the box in one piece.
_NEAR_SIDE = 0.05

# Two settings of a real input are typically 0.4 of its width apart, and two levels are 1 apart.
# With this width, a choice is expected to matter about as much as a real input.
_CHOICE_WIDTH = 2.0

# The objective's curvature in a log hyperparameter grows by about one for this many sites.
_SITES_PER_CURVATURE = 20

# Responses that vary by less than this share of their size differ only by rounding.
_CONSTANT = 1e-14

# Fourth powers of Y occur, which beyond this scale would leave float64.
_LARGEST_SCALE = 1e60


def _columns(runs: Runs) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    by_site = runs.replicates
    return by_site.sites, by_site.counts.to(runs.y), by_site.means, by_site.within_ss


@dataclass(frozen=True, eq=False)
class SiteData:
    """The data of a fit.

    Attributes:
        sites: `n x d`.
        counts: `n`, as floats.
        means: `n`.
        within_ss: `n`.
        span: The linearized `2 x d` box that holds the sites, and is the warp's unit cube.
        width: The `d` linearized lengths by which lengthscales are judged.
        variance: The variance by which signal and noise are judged.
        floor: The least variance of a run.
        spread_to_floor: Whether each site's runs count as spread at least as widely as the floor.
            A Student-t process needs that, since it rescales all its variances, the floor too,
            to the spread that it sees.
        kinds: Which inputs are logarithmic, and which are choices.
        groups: If the runs have blocks. Their weights add up to the `counts`.
    """

    sites: Tensor
    counts: Tensor
    means: Tensor
    within_ss: Tensor
    span: Tensor
    width: Tensor
    variance: float
    floor: float
    spread_to_floor: bool = False
    kinds: Kinds = field(default_factory=Kinds)
    groups: Groups | None = None

    @classmethod
    def of(cls, runs: Runs, bounds: Tensor, kinds: Kinds) -> "SiteData":
        """Judge the scales of X and Y from the runs and their `2 x d` box."""
        by_site = runs.replicates
        reach, bounds = enclosing_box(kinds.linearize(by_site.sites)), kinds.linearize(bounds)
        box = torch.stack([torch.minimum(bounds[0], reach[0]), torch.maximum(bounds[1], reach[1])])
        width = box_width(box)
        span = torch.where((reach - box).abs() <= _NEAR_SIDE * width, box, reach)
        span[1] = torch.where(span[1] > span[0], span[1], span[0] + width)
        span = kinds.with_levels(span, span.new_tensor([[0], [1]]))
        width = kinds.with_levels(width, width.new_tensor(_CHOICE_WIDTH))

        size = float(runs.y.abs().max())
        spread = float((runs.y / (size or 1)).std()) * size
        if spread <= _CONSTANT * size:
            given = 0.0 if runs.variance is None else float(runs.variance.nan_to_num().mean())
            spread = math.sqrt(given) or size or 1.0
        if not 1 / _LARGEST_SCALE < spread < _LARGEST_SCALE:
            raise ValueError(
                f"Y varies on a scale of {spread:.0e}, whose powers leave float64. Rescale Y."
            )
        scales = span, width, spread**2, LEAST_NOISE * spread**2
        return cls(
            *_columns(runs), *scales, kinds=kinds, groups=runs.groups(torch.ones_like(runs.y))
        )

    def for_runs(self, runs: Runs) -> "SiteData":
        """The data of other runs, on the same scales."""
        own: dict[str, Any] = dict(zip(("sites", "counts", "means", "within_ss"), _columns(runs)))
        return replace(self, **own, groups=runs.groups(torch.ones_like(runs.y)))

    @property
    def log_variance(self) -> float:
        """The log of `variance`."""
        return math.log(self.variance)

    @property
    def pooled_variance(self) -> float | None:
        """That of the runs about the means of their sites, if there are replicates."""
        repeats = float(self.counts.sum()) - len(self.sites)
        return float(self.within_ss.sum()) / repeats if repeats else None

    @property
    def step(self) -> float:
        """About one over the root of an objective's usual curvature in a log hyperparameter."""
        return 1 / math.sqrt(1 + len(self.sites) / _SITES_PER_CURVATURE)

    @property
    def frame(self) -> dict[str, Tensor]:
        """The entries of a state that say how a kernel sees the inputs."""
        return {"span": self.span} | self.kinds.as_state()

    @property
    def is_number(self) -> np.ndarray:
        """Masks the inputs that are not choices."""
        return ~self.kinds.is_choice(self.width).cpu().numpy()

    def lengthscale_variable(self) -> Variable:
        """For log lengthscales that start at ½√d times the side of the box, with no prior."""
        width = self.width.log().cpu().numpy()
        typical = width + math.log(math.sqrt(len(width)) / 2)
        return Variable(typical, self.step, width - 8, width + 8, tied=True)

    def with_floor(self, floor: float, *, student: bool) -> "SiteData":
        """These data with at least this floor, for a Gaussian or a Student-t process."""
        return replace(self, floor=max(self.floor, floor), spread_to_floor=student)

    @property
    def added_ss(self) -> Tensor:
        """What `spread_to_floor` adds to each site's sum of squares."""
        return (self.counts * self.floor - self.within_ss).relu() * self.spread_to_floor
