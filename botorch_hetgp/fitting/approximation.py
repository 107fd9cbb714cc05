"""When a model leaves exact algebra, and the posterior that its state then describes."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from botorch_hetgp.checks import is_flag
from botorch_hetgp.fitting.components.base import State
from botorch_hetgp.fitting.components.covariance import kernel_of
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.kriging.block_law import BlockLaw
from botorch_hetgp.kriging.blocked_inducing import BlockedSummary
from botorch_hetgp.kriging.inducing import InducingKriging, SiteMeans, Summary
from botorch_hetgp.kriging.neighbours import LocalProcess, NeighbourKriging
from botorch_hetgp.kriging.noise import Noise
from botorch_hetgp.kriging.projection import Progress, Projection, choose_inducing, pass_rows
from botorch_hetgp.replicates import pool
from botorch_hetgp.runs import Pooled, Runs

# An exact fit holds about eight n x n matrices: 6.4 GB at this size.
MAX_EXACT_SITES = 10_000

# Up to here, an exact fit takes about a minute.
USUAL_EXACT_SITES = 2000

# Beyond this many inducing sites, the nearest neighbours give more for the time.
USUAL_INDUCING = 1000

# Choosing m inducing sites holds 5 m² numbers: 1 GB at this size.
_MAX_INDUCING = 5000

# Up to this many runs that come after a fit are conditioned on exactly.
MAX_LATER_RUNS = 500

# The entries of a state that only an approximate fit has.
APPROXIMATION_NAMES = (
    "inducing_sites",
    "noise_inducing_sites",
    "neighbour_lengthscale",
    "neighbour_levels",
    "neighbour_centres",
    "neighbour_variances",
    "neighbour_scalars",
)

# None chooses by the number of sites, and a number is that of the inducing sites.
Inducing = bool | int | None


def as_inducing(inducing: Any) -> Inducing:
    """Check the option `inducing`."""
    if inducing is None or is_flag(inducing):
        return None if inducing is None else bool(inducing)
    if not isinstance(inducing, Integral) or not 2 <= int(inducing) <= _MAX_INDUCING:
        raise ValueError(
            f"inducing is {inducing!r}. Pass None to let the data choose, False for exact algebra, "
            f"or a whole number of inducing sites from 2 to {_MAX_INDUCING:,}."
        )
    return int(inducing)


def inducing_count(inducing: Inducing) -> int:
    """The most inducing sites that the option allows."""
    return USUAL_INDUCING if inducing is None or isinstance(inducing, bool) else inducing


def noise_at_sites(noise: Noise, runs: Runs, earlier: Algebra | None, progress: Progress) -> Tensor:
    """The variance of a run at each site. An `earlier` algebra has it for the first runs."""
    sites, index = runs.replicates.sites, runs.replicates.index
    values, known = torch.empty_like(sites[:, 0]), 0 if earlier is None else len(earlier.runs.y)
    if earlier is not None:
        values[index[:known]] = earlier.pooled.run_variance
    # A site keeps its value to the last digit, unless that was a run's own given variance.
    first = 0 if earlier is None or runs.variance is not None else len(earlier.pooled.means)
    wanted = index[known:].unique()
    wanted = wanted[wanted >= first]
    for rows in pass_rows(len(wanted), USUAL_INDUCING, sites):
        values[wanted[rows]] = noise(sites[wanted[rows]])
        progress(len(wanted[rows]))
    return values


def _site_means(runs: Runs, pooled: Pooled, rows: slice) -> SiteMeans:
    """Those of some consecutive runs."""
    used, index = runs.replicates.index[rows].unique(return_inverse=True)
    precision, means, _ = pool(index, runs.y[rows], 1 / pooled.run_variance[rows])
    return SiteMeans(runs.replicates.sites[used], means, 1 / precision)


def local_process(state: State) -> LocalProcess:
    """The one that a state with neighbours describes."""
    kernel = kernel_of(state, FAMILIES["matern52"], "neighbour_lengthscale")
    levels = state["neighbour_levels"].long().tolist()
    by_leaf = state["neighbour_centres"], state["neighbour_variances"]
    return LocalProcess(kernel, levels, *by_leaf, *state["neighbour_scalars"].unbind())


def local_state(local: LocalProcess) -> State:
    """The inverse of `local_process`."""
    scalars = local.nugget, local.calibration, local.usual
    return {
        "neighbour_lengthscale": local.kernel.lengthscale,
        "neighbour_levels": local.nugget.new_tensor(local.levels),
        "neighbour_centres": local.centres,
        "neighbour_variances": local.variances,
        "neighbour_scalars": torch.stack([*scalars, local.least + 0 * local.usual]),
    }


def approximate_kriging(
    kernel: ProductKernel,
    state: State,
    runs: Runs,
    pooled: Pooled,
    *,
    noise: Noise,
    known_mean: float | None,
    inducing: Inducing,
    shared: BlockLaw | None,
    earlier: Algebra | None,
    progress: Progress,
) -> InducingKriging:
    """The posterior given `runs`. An `earlier` algebra of this state can spare it a pass."""
    everything = SiteMeans(runs.replicates.sites, pooled.means, pooled.variance)
    size, fitted = len(runs.y), int(state["runs_at_fit"])
    apart = fitted and shared is None and 0 < size - fitted <= MAX_LATER_RUNS
    later = size - fitted if apart else 0
    before = None if earlier is None or len(earlier.runs.y) < fitted else earlier.gaussian
    if later and isinstance(before, InducingKriging):
        summary = before.summary
    else:
        scale = state["outputscale"]
        if "inducing_sites" in state:
            projection = Projection(kernel, scale, state["inducing_sites"])
        else:
            projection = choose_inducing(kernel, scale, everything.sites, inducing_count(inducing))
        data = _site_means(runs, pooled, slice(fitted)) if later else everything
        summary = Summary.of(projection, data, known_mean, progress)
    kriging = InducingKriging.of(summary, noise)
    if shared is not None and (groups := runs.groups(1 / pooled.run_variance)):
        offsets = BlockLaw(shared.variance)
        summary = BlockedSummary.from_plain(summary, groups, offsets.offset, progress)
        kriging = replace(InducingKriging.of(summary, offsets.added_to(noise)), shared=offsets)
    if later:
        kriging = kriging.with_later(_site_means(runs, pooled, slice(fitted, None)), everything)
    if "neighbour_variances" in state:
        return NeighbourKriging.around(kriging, local_process(state))
    return kriging
