"""Carry a fit from a subset of the sites to all of them."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.stats import chi2
from torch import Tensor

from botorch_hetgp.alerts import warn
from botorch_hetgp.fitting.approximation import (
    APPROXIMATION_NAMES,
    inducing_count,
    local_state,
    noise_at_sites,
)
from botorch_hetgp.fitting.choice import CLEARLY
from botorch_hetgp.fitting.components.base import State
from botorch_hetgp.fitting.components.covariance import kernel_of
from botorch_hetgp.fitting.local import Metric, Residuals, fit_local
from botorch_hetgp.fitting.noise_models.base import NoiseModel
from botorch_hetgp.fitting.options import Options
from botorch_hetgp.fitting.problem import Problem
from botorch_hetgp.fitting.scoring import Scoring
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.kriging.blocked_inducing import BlockedSummary
from botorch_hetgp.kriging.inducing import InducingKriging, SiteMeans, Summary
from botorch_hetgp.kriging.neighbours import LocalProcess, NeighbourKriging
from botorch_hetgp.kriging.projection import Progress, choose_inducing
from botorch_hetgp.replicates import group_rows
from botorch_hetgp.runs import Runs

# Hyperparameters are fitted to this many sites. More cost their cube and change little.
SUBSET_SITES = 600

# The subset takes whole blocks if it can hold this many.
_FEWEST_BLOCKS = 20

# A subset with less than this share of the spread of all sites has missed rare, large responses.
# It then gets this many of them.
_MISSED_SPREAD, _EXTREMES = 0.5, 30

# The residual at an inducing site is nearly zero. If more than one site in this many is one, the
# local process takes the response for smoother than it is, and its intervals are too narrow.
_SITES_PER_INDUCING = 10

# The variances of the neighbours are calibrated on this many sites, to within about 5%.
_CALIBRATION_SITES = 1500

# The factors that are tried, 5% apart. The likeliest is raised until 95% intervals hold their
# share, but at most doubled, since where noise prevails the factor hardly moves that share.
_FACTORS, _COVERAGE, _MOST_RAISED = np.geomspace(0.25, 16, 85), 0.95, 2

# The share of the sites at which the inducing posterior's variance counts as usual.
_USUAL = 0.99

# A gain is real if it reaches this many standard errors. Chance does so once in a thousand times.
_STANDARD_ERRORS = 3.0


def _sample(n: int, count: int, template: Tensor) -> Tensor:
    rows = np.random.default_rng(0).choice(n, min(n, count), replace=False)
    return torch.as_tensor(rows, device=template.device)


def _sampled_sites(runs: Runs, size: int) -> Tensor:
    """About `size` at random. Small blocks come whole, so that the sample shows their effects."""
    sites = runs.replicates.sites
    groups = runs.groups(torch.ones_like(runs.y))
    if groups is None or groups.sizes.double().mean() > size / _FEWEST_BLOCKS:
        return _sample(len(sites), size, sites)
    ranks = _sample(len(groups.used), len(groups.used), sites)
    in_turn = groups.site[ranks[groups.block].argsort(stable=True)]
    return in_turn[group_rows(in_turn.unsqueeze(-1))[0][:size]]


def _less_offsets(problem: Problem, summary: BlockedSummary) -> Problem:
    """The problem without blocks. The variance of each run's offset adds to its squared error."""
    groups, problem = summary.groups, problem.unblocked(summary.shifts)
    uncertainty = summary.left[groups.block] * groups.index.bincount()
    within_ss = problem.data.within_ss + groups.by_site(uncertainty, len(problem.data.sites))
    return replace(problem, data=replace(problem.data, within_ss=within_ss))


def subset(options: Options, runs: Runs, size: int = SUBSET_SITES) -> Runs:
    """The runs at a random sample of the sites, and at those that bound each input."""
    by_site = runs.on_gp_scale(options.scale(runs)).replicates
    sites, means = by_site.sites, by_site.means
    chosen = torch.zeros_like(means, dtype=torch.bool)
    chosen[torch.cat([_sampled_sites(runs, size), sites.argmin(0), sites.argmax(0)])] = True
    if means[chosen].std() < _MISSED_SPREAD * means.std():
        chosen[(means - means.median()).abs().topk(_EXTREMES).indices] = True
    return runs.select(chosen[by_site.index])


def _is_real(gains: Tensor) -> bool:
    """Whether independent gains add up to more than chance would give."""
    return bool(gains.sum() > _STANDARD_ERRORS * gains.norm())


def _with_neighbours(
    noise_model: NoiseModel,
    problem: Problem,
    state: State,
    residuals: Residuals,
    scoring: Scoring,
) -> tuple[State, LocalProcess] | None:
    """The noise and the local process, if neighbours predict what the inducing sites leave."""
    data, (local, residuals) = problem.data, fit_local(residuals)
    left_out = partial(residuals.left_out, local)
    # Where the subset took a narrow peak for noise, scoring from there would keep that reading.
    start = scoring.start.clamp_max(scoring.start.median())
    found = noise_model.at_scale(problem, state, replace(scoring, start=start, left_out=left_out))
    noise = noise_model.noise_function(found, problem.family)
    site_noise = noise_at_sites(noise, problem.runs, None, scoring.progress)
    errors, _ = left_out(problem.runs.pooled(site_noise, data.floor).variance)
    before, after = (data.counts * each.square() for each in (residuals.values, errors))
    helps = _is_real(before - after) or before.sum() > CLEARLY * after.sum()
    return (found, local) if helps else None


def _warn_of_lost_signal(inducing: int, shared: Tensor, residuals: Residuals) -> None:
    share = float(shared.sum() / (residuals.data.counts @ residuals.values.square()))
    if share > 1 - 1 / CLEARLY:
        warn(
            f"With inducing={inducing}, about {min(share, 1):.0%} of the squared error is signal "
            "that neighbouring sites share. Leave out inducing, or pass True, so that the nearest "
            "neighbours can predict it."
        )


def _calibration(kriging: NeighbourKriging, floors: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest factor on the variances of left-out sites, raised if they have heavy tails.

    Also the variance to add for errors that hide under the `floors` of the site means' noise,
    which a response without noise does not really have.
    """
    ordinary = torch.ones_like(kriging.means, dtype=torch.bool)
    # An inducing site shapes the smooth part too much to count as left out.
    if 2 * len(kriging.basis) < len(ordinary):
        ordinary[kriging.site_index.find(kriging.basis)[1]] = False
    rows = ordinary.nonzero().flatten()
    rows = rows[_sample(len(rows), _CALIBRATION_SITES, rows)]
    mean, variance = kriging.leave_one_out(rows)
    factors = mean.new_tensor(_FACTORS)
    total = factors.unsqueeze(-1) * variance + kriging.site_variance[rows]
    errors = (kriging.means[rows] - mean).square()
    squares = errors / total
    likeliest = factors[(squares + total.log()).sum(-1).argmin()]
    covers = (squares < chi2.ppf(_COVERAGE, 1)).double().mean(-1) >= _COVERAGE
    factor = factors.where(covers, torch.inf).min().clamp(likeliest, _MOST_RAISED * likeliest)
    hidden = errors - factor * variance - (kriging.site_variance - floors)[rows]
    return factor, hidden.mean().relu().minimum(floors[rows].mean())


def _through_inducing(
    count: int, options: Options, runs: Runs, state: State, progress: Progress
) -> State:
    """The state with at most `count` inducing sites, and with neighbours if those help."""
    problem, noise_model = options.problem(runs, options.kernel_name(state)), options.noise_model
    problem = replace(problem, data=replace(problem.data, floor=float(state["noise_floor"])))
    noise = noise_model.noise_function(state, problem.family)
    state = {name: value for name, value in state.items() if name not in APPROXIMATION_NAMES}
    site_noise = noise_at_sites(noise, problem.runs, None, progress)
    pooled = problem.runs.pooled(site_noise, problem.data.floor)
    data = SiteMeans(problem.data.sites, pooled.means, pooled.variance)
    chooses = options.inducing is None or options.inducing is True
    projection = choose_inducing(
        kernel_of(state, problem.family),
        state["outputscale"],
        data.sites,
        count,
        data.variance if chooses else None,
    )
    first = Summary.of(projection, data, options.signal.mean.known, progress)
    if groups := problem.runs.groups(1 / pooled.run_variance):
        first = BlockedSummary.from_plain(first, groups, state["block_variance"], progress)
        problem = _less_offsets(problem, first)
    residuals, errors, variance = first.errors(progress=progress)
    scoring = Scoring(problem.data, site_noise.log(), lambda _: (errors, variance), progress)
    levels = [0] * data.sites.shape[1] if options.space is None else options.space.level_counts()
    metric = Metric(projection.kernel, levels)
    left = Residuals.at_start(problem.data, residuals, metric)
    shared, found = left.shared(), None
    if _is_real(shared) and chooses:
        found = _with_neighbours(noise_model, problem, state, left, scoring)
    elif _is_real(shared):
        _warn_of_lost_signal(count, shared, left)
    if found is None:
        state = noise_model.at_scale(problem, state, scoring)
    else:
        sample = data.sites[_sample(len(errors), _CALIBRATION_SITES, errors)]
        usual = InducingKriging.of(first).at(sample, noise=False).variance.quantile(_USUAL)
        state = found[0] | local_state(replace(found[1], usual=usual))
    return state | {"inducing_sites": projection.sites}


def spread_fit(
    options: Options, runs: Runs, state: State, progress: Progress
) -> tuple[State, Algebra]:
    """The state and the posterior for all `runs`, with the signal's hyperparameters in `state`."""
    through = partial(_through_inducing, options=options, runs=runs, state=state, progress=progress)
    state = through(inducing_count(options.inducing))
    few = max(2, len(runs.replicates.sites) // _SITES_PER_INDUCING)
    if "neighbour_variances" in state and len(state["inducing_sites"]) > few:
        thinned = through(few)
        state = thinned if "neighbour_variances" in thinned else state
    algebra = options.approximate_algebra(runs, state, progress=progress)
    if not isinstance(algebra.gaussian, NeighbourKriging):
        return state, algebra
    floors = state["noise_floor"] / runs.replicates.counts
    kriging = algebra.gaussian.calibrated(*_calibration(algebra.gaussian, floors))
    return state | local_state(kriging.local), replace(algebra, gaussian=kriging)
