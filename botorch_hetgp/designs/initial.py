"""The first runs of a study."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_hetgp.checks import as_choice, as_seed, check_count
from botorch_hetgp.designs.beta import beta_design, default_shape
from botorch_hetgp.designs.maximin import maximin_design
from botorch_hetgp.designs.mixed import spread_within, with_balanced_levels
from botorch_hetgp.replicates import group_rows
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.grid import Grid
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.prior import prior_settings
from botorch_hetgp.space.region import Region

_METHODS = ("auto", "lhsbeta", "betadist", "lhs", "maximin", "sobol")

# A maximin design predicts real simulators best up to so many inputs. Beyond, it crowds the faces.
_FEW_INPUTS = 3

# This many draws for each site find almost every setting of a small constrained grid.
_SPARE = 32

# A central design spans this share of each range. A run at an edge informs only one side of itself,
# and a search goes to the edges anyway if the response rises towards them.
_INNER = 0.8


def _unit_design(
    method: str, n: int, d: int, shape: tuple[float, float], rng: np.random.Generator
) -> np.ndarray:
    if method == "auto":
        method = "maximin" if d <= _FEW_INPUTS else "sobol"
    match method:
        case "lhs":
            return qmc.LatinHypercube(d, rng=rng).random(n)
        case "sobol":
            return qmc.Sobol(d, rng=rng).random_base2((n - 1).bit_length())[:n]
        case "maximin":
            return maximin_design(n, d, rng)
    return beta_design(n, d, shape, latin=method == "lhsbeta", rng=rng)


def _separate(sites: Tensor, grid: Grid, rng: np.random.Generator) -> Tensor:
    """Walk each site that rounding has put on an earlier one to a free setting nearby."""
    taken = set()
    for row, site in enumerate(sites):
        while tuple(site.tolist()) in taken:
            near = grid.neighbours(site)[1:]
            free = [x for x in near if tuple(x.tolist()) not in taken] or list(near)
            site = free[rng.integers(len(free))]
        sites[row] = site
        taken.add(tuple(site.tolist()))
    return sites


def _too_few(n: int, size: float) -> ValueError:
    return ValueError(
        f"n is {n}, but the bounds, steps and constraints allow only {size:.0f} settings. Lower n, "
        "and raise replicates."
    )


def _replace_repeats(sites: Tensor, region: Region, rng: np.random.Generator) -> Tensor:
    """Under rules a step to a neighbour may be barred, so fresh draws replace what cannot stay."""
    spare = region.sample(_SPARE * len(sites), rng)
    if (barred := region.is_barred(sites)).any():  # The nearest keeps the levels in balance.
        sites = spare[region.distances(sites, spare).argmin(-1)].where(barred[:, None], sites)
    X = torch.cat([sites[region.contains(sites)], spare[rng.permutation(len(spare))]])
    distinct = X[group_rows(X)[0]]
    if len(distinct) < len(sites):
        raise _too_few(len(sites), len(distinct))
    return distinct[: len(sites)]


def design_sites(
    region: Region,
    n: int,
    seed: int | None,
    method: str,
    shape: tuple[float, float] | None = None,
    *,
    central: bool = False,
    weighted: bool = False,
) -> Tensor:
    """`n x d` distinct sites in `region`.

    A `central` design starts with the centre, and a `weighted` one follows the distributions of
    numeric inputs.
    """
    box, grid = region.bounds, region.grid
    if grid.size < n:
        raise _too_few(n, grid.size)
    rng = np.random.default_rng(as_seed(seed, box))
    choice, tied = region.kinds.is_choice(box), region.constraints.tied
    if region.forbidden.cuts_deep:
        tied = region.tied & ~choice
    free = (box[1] > box[0]) & ~choice & ~tied
    d = max(1, int(free.sum()))
    unit = box.new_zeros(n, len(free))
    points = _unit_design(method, n - central, d, shape or default_shape(d), rng)
    if central:
        points = 0.5 + _INNER * np.r_[np.zeros((1, d)), points - 0.5]
    unit[:, free] = box.new_tensor(points)
    sites = prior_settings(region, unit) if weighted else grid.from_unit(unit)
    if tied.any():
        sites = spread_within(region, tied, n, rng).where(tied, sites)
    if choice.any():
        sites = with_balanced_levels(sites, grid, rng)
    sites = region.conditions(sites)
    if region.is_listed:
        sites = region.settle(sites)
    elif grid.stepped.any() and not region.is_cut:
        sites = _separate(sites, grid, rng)
    return (
        _replace_repeats(sites, region, rng)
        if region.is_cut or region.is_barred(sites).any()
        else sites
    )


def initial_design(
    n: int,
    bounds: Bounds,
    *,
    method: str = "auto",
    replicates: int = 3,
    steps: Mapping[Any, float] | None = None,
    shape: tuple[float, float] | None = None,
    seed: int | None = None,
) -> Tensor | pd.DataFrame:
    """The rows to run first: n distinct sites, each repeated.

    Args:
        n: The number of sites.
        bounds: A `Space`, or the `2 x d` box. Each level of a choice gets an equal share of the
            sites. Inputs with constraints are spread evenly within them, whatever the `method`.
        method: `"betadist"` gives the distances between sites a Beta distribution, which suits
            the estimation of lengthscales; `"lhsbeta"` does so within a Latin hypercube.
            `"lhs"`, `"maximin"` and `"sobol"` fill the space. `"auto"` is `"maximin"` for up to
            three numeric inputs and `"sobol"` for more, or `"lhsbeta"` if there is a `shape`.
        replicates: The number of runs at each site.
        steps: Maps an input to its step from the lower bound. `{0: 1}` makes input 0 an integer.
        shape: The two parameters of the Beta distribution, for distances over the diagonal.
        seed: By default it is drawn from torch's generator.

    Returns:
        `(n · replicates) x d` settings site by site: a DataFrame for a `Space`, and else a
        tensor on the device of `bounds`.
    """
    region, method = Region(bounds, steps=steps), as_choice("method", method, _METHODS)
    n, replicates = check_count("n", n, 1), check_count("replicates", replicates, 1)
    method = "lhsbeta" if method == "auto" and shape is not None else method
    if shape is not None and (
        "beta" not in method or len(shape) != 2 or not all(0 < s < math.inf for s in shape)
    ):
        raise ValueError(
            f"shape is {shape} for method {method!r}. Pass two positive numbers, with 'lhsbeta' "
            "or 'betadist'."
        )
    X = design_sites(region, n, seed, method, shape).repeat_interleave(replicates, 0)
    return region.reader.frame(X) if isinstance(bounds, Space) else X
