"""Which inputs drive the mean, and which the noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_hetgp.acquisition.decision_model import DecisionModel
from botorch_hetgp.analysis.indices import (
    LEAST_SAMPLES,
    Indices,
    closed_form_indices,
    sampled_indices,
)
from botorch_hetgp.checks import check_count
from botorch_hetgp.devices import seeded
from botorch_hetgp.fitting.entry import check_member
from botorch_hetgp.kriging.noise import ProcessNoise
from botorch_hetgp.kriging.predictor import JITTER, Kriging
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.multi import MultiHetGP
from botorch_hetgp.models.paths import PosteriorPath
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.box import enclosing_box
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.region import Region
from botorch_hetgp.tables.frames import format_table, input_names

# Ten draws lie beyond each end of a 90% interval. Those of the noise are exact at so many points.
_DRAWS, _ANCHORS = 200, 512

# Those of the mean are paths of so many features, under so many draws of the hyperparameters. The
# main effects of either kind of draw average few samples.
_FEATURES, _MEMBERS, _AVERAGED = 512, 16, 16

# So many samples give an index to about a hundredth.
_SAMPLES = 4096

# Directions of a covariance below this share of the largest are rounding error.
_LEAST_EIGENVALUE = 1e-8

# A mean that varies by less than rounding is constant, and so is noise that varies by a thousandth.
_FLAT_MEAN, _FLAT_NOISE = 1e-12, 1e-3

_UNDER_CONSTRAINTS = """\
These are averages by quadrature within the constraints. A constrained input's first order includes
what it tells of the others, and the inputs of an equality share one total."""


@dataclass(frozen=True, eq=False, repr=False)
class Effects:
    """How one surface depends on d inputs that vary over a region. It prints as a table.

    Attributes:
        names: Of the inputs.
        first_order: The share of the surface's variance due to each input alone, `d`.
        total: The same with all its interactions, `d`.
        grid: `g x d` values of each input.
        main_effects: The average of the surface with one input held at each grid value, `g x d`.
        average: Of the surface over the box.
        sd: Its standard deviation over the box, which the indices divide up.
        first_order_interval: The 5% and 95% posterior quantiles, `2 x d`, if asked for.
        total_interval: Likewise.
        main_effects_interval: Likewise, `2 x g x d`.
        space: Says which inputs are logarithmic and which are choices, if any.
    """

    names: tuple[str, ...]
    first_order: Tensor
    total: Tensor
    grid: Tensor
    main_effects: Tensor
    average: float
    sd: float
    first_order_interval: Tensor | None = None
    total_interval: Tensor | None = None
    main_effects_interval: Tensor | None = None
    space: Space | None = None

    def to_frame(self) -> pd.DataFrame:
        """A row for each input: `first_order` and `total`, with `_low` and `_high` if known."""
        columns = {}
        for name in ("first_order", "total"):
            columns[name] = getattr(self, name).tolist()
            if (interval := getattr(self, f"{name}_interval")) is not None:
                columns[f"{name}_low"], columns[f"{name}_high"] = interval.tolist()
        return pd.DataFrame(columns, pd.Index(self.names, name="input"))

    def __repr__(self) -> str:
        def cell(values: Tensor, interval: Tensor | None, k: int) -> str:
            limits = "" if interval is None else f" [{interval[0, k]:.3f}, {interval[1, k]:.3f}]"
            return f"{values[k]:.3f}{limits}"

        columns = [(self.first_order, self.first_order_interval), (self.total, self.total_interval)]
        rows = [[name, *(cell(*each, k) for each in columns)] for k, name in enumerate(self.names)]
        table = format_table([["input", "first order", "total"], *rows])
        return f"average {self.average:.4g}, sd over the box {self.sd:.4g}\n{table}"


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The `Effects` on the `mean` response, and on the `noise` variance of one run."""

    mean: Effects
    noise: Effects

    def __repr__(self) -> str:
        tables = f"Mean response: {self.mean}\n\nNoise variance: {self.noise}"
        constrained = self.mean.space is not None and self.mean.space.constraints
        return f"{tables}\n\n{_UNDER_CONSTRAINTS}" if constrained else tables

    def to_frame(self) -> pd.DataFrame:
        """The columns of `Effects.to_frame`, prefixed by `mean_` and by `noise_`."""
        parts = self.mean.to_frame().add_prefix("mean_"), self.noise.to_frame().add_prefix("noise_")
        return pd.concat(parts, axis=1)


class Sensitivities(dict[str, Sensitivity]):
    """Maps each output of a `MultiHetGP` to its `Sensitivity`."""

    def to_frame(self) -> pd.DataFrame:
        """The tables of all, under the names of their outputs."""
        return pd.concat({name: each.to_frame() for name, each in self.items()}, names=["output"])

    def __repr__(self) -> str:
        totals = self.to_frame()["mean_total"].unstack(sort=False).round(3)
        return f"Total indices of each output's mean response\n{totals!r}"


def _deviations(process: Kriging, region: Region, seed: int) -> Callable[[Tensor], Tensor]:
    """Posterior draws less the mean, `m x draws`: exact at 512 points, and interpolated between."""
    anchors = process.at(region.spread(_ANCHORS, seed), noise=False)
    values, vectors = torch.linalg.eigh(process.joint_covariance(anchors))
    kept = values > torch.maximum(_LEAST_EIGENVALUE * values[-1], JITTER * process.outputscale)
    normals = values.new_tensor(np.random.default_rng(seed).normal(size=(int(kept.sum()), _DRAWS)))
    weights = (vectors[:, kept] / values[kept].sqrt()) @ normals
    return lambda X: process.covariance(process.at(X, noise=False), anchors) @ weights


def grid_of(region: Region, size: int) -> Tensor:
    """At least `size` values along the allowed range of each input, with all levels."""
    grid, box = region.grid, region.bounds
    size = max(size, int((grid.top * region.kinds.is_choice(box)).max()) + 1)
    steps = torch.linspace(0, 1, size, dtype=box.dtype, device=box.device).unsqueeze(-1)
    if region.is_cut:
        box = enclosing_box(region.spread(_ANCHORS, 0)).where(region.tied, box)
    even = grid.snap(region.kinds.lerp(box[0], box[1], steps))
    return region.kinds.with_levels(even, grid.values((steps * grid.top).round()))


def _effects(
    names: tuple[str, ...],
    region: Region,
    grid: Tensor,
    best: Indices,
    drawn: Indices | None,
    least_sd: Tensor,
    unexplained: float = 0.0,
) -> Effects:
    """`drawn` holds the estimate of the same surface as `best`, and then its posterior draws.

    Each input may have a part in all of an `unexplained` share of the variance, or in none.
    """
    sd = best.variance[0].sqrt()
    varies = sd > least_sd
    first, total = (torch.where(varies, part[0], 0.0).clamp(0, 1) for part in best[:2])
    intervals = []
    if drawn is not None:
        ends = grid.new_tensor([0.05, 0.95])
        draws = [each[1:] - each[0] + own for each, own in zip(drawn[:3], best)]
        for k, known in enumerate((1 - unexplained) * each for each in draws[:2]):
            draws[k] = torch.cat([known, known + unexplained])
        intervals = [each.quantile(ends, 0) for each in draws]
        intervals[:2] = [torch.where(varies, part, 0.0).clamp(0, 1) for part in intervals[:2]]
        # The estimate is of the prediction, which is smoother than any draw, and as a mean can
        # lie beyond most draws of a skewed surface.
        intervals = [
            torch.stack([low.minimum(own), high.maximum(own)])
            for (low, high), own in zip(intervals, (first, total, best.main_effects[0]))
        ]
    summary = best.main_effects[0], float(best.average), float(sd)
    effects = Effects(names, first, total, grid, *summary, *intervals)  # type: ignore[arg-type]
    return replace(effects, space=region.reader.space)


def _of_outputs(
    model: MultiHetGP,
    region: Region,
    labels: tuple[str, ...],
    grid: Tensor,
    samples: int,
    seed: int,
) -> Sensitivities:
    algebra, count = model.algebra, model.num_outputs

    def surfaces(X: Tensor) -> Tensor:
        mean, _, noise = algebra.on_gp_scale(algebra.factors(X))
        responses = algebra.responses
        return torch.cat(
            [responses.mean_given(mean, noise), responses.noise_given(mean, noise)], -1
        )

    found = sampled_indices(surfaces, region, grid, samples, seed)

    def effects(k: int, flat: float) -> Effects:
        own = Indices(*(part[k : k + 1] for part in found))
        return _effects(labels, region, grid, own, None, flat * own.average[0].abs())

    return Sensitivities(
        (name, Sensitivity(effects(k, _FLAT_MEAN), effects(count + k, _FLAT_NOISE)))
        for k, name in enumerate(model.names)
    )


def _unexplained(kriging: Kriging) -> float:
    """The share of the variance of the site means that is neither noise nor predicted by the rest.

    A fit to few runs gives that share to the inputs that it has happened to find. With draws alone,
    90% intervals held in as few as 27% of the cases on a real table.
    """
    if kriging.sites.shape[1] == 1:
        return 0.0
    errors = (kriging.leave_one_out()[0] - kriging.means).square() - kriging.site_variance
    return float((errors.mean() / kriging.means.var()).nan_to_num().clamp(0, 1))


@torch.no_grad()
def mean_effects(
    model: ReplicatedModel,
    members: Sequence[Kriging],
    region: Region,
    grid_size: int,
    samples: int = _SAMPLES,
    seed: int = 0,
) -> Effects:
    """Those on the mean response, with intervals from paths of any `members` of its ensemble."""
    kriging, response, grid = (
        model.algebra.kriging,
        model.algebra.response,
        grid_of(region, grid_size),
    )

    def mean_at(X: Tensor) -> Tensor:
        if response.transformed:
            return model.plain_posterior(X.unsqueeze(-2)).mean.view(-1, 1)
        return kriging.mean(X).unsqueeze(-1)

    mean = None if response.transformed else closed_form_indices(kriging, region, grid)
    mean, drawn = mean or sampled_indices(mean_at, region, grid, samples, seed), None
    if members := members[:: -(-len(members) // _MEMBERS) or 1]:
        shape, reader = torch.Size([_DRAWS // len(members)]), Reader(grid, model.reader.space)
        with seeded(seed, grid.device):
            paths = [
                PosteriorPath(m, response, reader, shape, _FEATURES, checked=False) for m in members
            ]

        def with_draws(X: Tensor) -> Tensor:
            return torch.cat([mean_at(X), *(path(X).mT for path in paths)], -1)

        # The draws are set against the estimate on the same few samples, whose error then cancels.
        drawn = sampled_indices(with_draws, region, grid, LEAST_SAMPLES, seed, _AVERAGED)
    flat, unexplained = (
        _FLAT_MEAN * mean.average[0].abs(),
        _unexplained(kriging) if members else 0.0,
    )
    return _effects(region.reader.names, region, grid, mean, drawn, flat, unexplained)


@torch.no_grad()
def sensitivity(
    model: ReplicatedModel | MultiHetGP,
    bounds: Bounds,
    *,
    names: Sequence[str] | None = None,
    intervals: bool = False,
    grid_size: int = 33,
    samples: int = _SAMPLES,
    seed: int = 0,
) -> Any:
    """Sobol' indices and main effects of the predicted mean and of the predicted noise variance.

    Those of the mean are in closed form unless the model has a `response`; the rest come from
    quasi-Monte Carlo. A constant surface has indices of zero. After Zhang, Gramacy, Johnson, Rose
    and Smith, "Batch-sequential design and heteroskedastic surrogate modeling", section 6.2.

    Args:
        model: A fitted model of the family. For a `MultiHetGP`, the result maps each output to its
            own, without intervals.
        bounds: The `Space` or `2 x d` box over which the inputs vary: each by its `distribution`,
            or else evenly on its own scale.
            Under constraints, an input's first-order index includes what it tells of the others,
            its total index is what is left to it once they are known, and the inputs of an
            equality share one total index.
        names: Labels for the inputs, in place of their own.
        intervals: Whether to add 90% intervals, from about 200 posterior draws of each surface.
            Those of the mean vary the hyperparameters too, and allow for what the fit cannot
            predict. Draws are rougher than the prediction, so an interval is widened to reach its
            estimate.
        grid_size: The number of values of each input at which main effects are given.
        samples: For quasi-Monte Carlo, rounded up to a power of two.
        seed: For the samples and the draws.
    """
    check_member(
        model, "sensitivity with intervals" if intervals else "sensitivity", several=not intervals
    )
    region = Region(bounds, model.reader)
    labels = input_names(names, region.reader.names)
    grid = grid_of(region, check_count("grid_size", grid_size, 2))
    samples, seed = check_count("samples", samples, LEAST_SAMPLES), check_count("seed", seed, 0)
    if isinstance(model, MultiHetGP):
        return _of_outputs(model, region, labels, grid, samples, seed)
    kriging, noise, response = model.algebra.kriging, model.algebra.noise, model.algebra.response

    def noise_at(X: Tensor) -> Tensor:
        return model.noise_variance(X.unsqueeze(-2)).view(-1, 1)

    variance, drawn = sampled_indices(noise_at, region, grid, samples, seed), None
    if intervals:
        of_mean = _deviations(kriging, region, seed) if response.transformed else None
        is_process = isinstance(noise, ProcessNoise)
        of_log = _deviations(noise.process, region, seed + 1) if is_process else None  # type: ignore[attr-defined]

        def with_draws(X: Tensor) -> Tensor:
            r = kriging.noise(X).unsqueeze(-1)
            if of_log is not None:
                # Each draw's expectation is the prediction, however much of it the anchors hold.
                shifts = noise.lean(noise(X)).unsqueeze(-1) * of_log(X)
                r = r * shifts.softmax(-1) * _DRAWS
            if of_mean is not None:
                r = response.noise_given(kriging.mean(X).unsqueeze(-1) + of_mean(X), r)
            return torch.cat([noise_at(X), r], -1)

        drawn = sampled_indices(with_draws, region, grid, samples, seed, _AVERAGED)
    members = DecisionModel.believing(model).members if intervals else []
    return Sensitivity(
        replace(mean_effects(model, members, region, len(grid), samples, seed), names=labels),
        _effects(labels, region, grid, variance, drawn, _FLAT_NOISE * variance.average[0]),
    )
