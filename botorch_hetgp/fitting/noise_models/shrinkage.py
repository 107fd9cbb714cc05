"""Draw a latent noise towards a constant, by as much as the runs leave room for: (D52).

A sparse design can miss a noisy pocket between its sites, so a small share always stays until the
sites are close or the noise is well known. And where runs either succeed or stall, or a few are
wild, replicates often agree by chance. The latent GP then follows single sites. Its own
leave-one-out values hide that, since its hyperparameters have seen every site, so a check makes
real refits.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from botorch_hetgp.fitting.components.base import State
from botorch_hetgp.fitting.components.tails import Tails
from botorch_hetgp.fitting.problem import Problem
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.kriging.noise import ProcessNoise, shrunk
from botorch_hetgp.kriging.predictor import Kriging

# The noise is capped from this `influence` on, and checked from this. In trials, a smooth noise
# stayed below 0.3, and its check could do harm. Runs that stall or are wild gave more than 0.4.
TO_CAP, TO_CHECK = 0.2, 0.35

# One site's influence counts as if it were among this many at most, so that one wild run still
# shows.
_MOST_DILUTED = 60

# The odds of the least share, in units of (D63). They give about 5% for 100 sites in eight inputs,
# where a share of 3% left one split of a real table 5 below constant noise in its score.
_ODDS = 8.0

#: A share that would raise no site's noise by this much of itself is left out.
NEGLIGIBLE = 0.01

# With fewer sites, a fold's fit would say little about the whole fit.
_FOLDS, _FEWEST_SITES = 4, 12

# The shares of constant noise that are tried, about three times apart.
_SHARES = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)

# The refits end at this gain in log density, or after so many iterations. Finer ones chose alike.
_ROUGH, _ROUGH_ITERATIONS = 1.0, 15

# From the problem of some sites, to the state of its fit and its noise function.
Refit = Callable[[Problem], tuple[State, ProcessNoise]]


def influence(process: Kriging) -> float:
    """The mean square by which the log noise at a site rests on its own runs. It is cheap."""
    if len(process.sites) < _FEWEST_SITES:
        return 0.0
    pulls = (process.mean(process.sites) - process.leave_one_out()[0]).square()
    return float(pulls.mean().maximum(pulls.max() / _MOST_DILUTED))


def least_share(process: Kriging, data: SiteData) -> Tensor:
    """The share that the runs cannot rule out: (D63). Levels leave no gaps between them.

    One below all that a check would try counts as ruled out, since it would spoil a tiny noise.
    """
    scaled = data.kinds.linearize(data.sites) / data.width
    numbers = scaled.masked_fill(data.kinds.is_choice(scaled), 0.0).unique(dim=0)
    if len(numbers) < _FEWEST_SITES:
        return data.means.new_zeros(())
    squares = torch.cdist(numbers, numbers).square()
    gap = squares.kthvalue(2).values.mean() / squares.mean()
    odds = _ODDS * process.leave_one_out()[1].mean() * gap**2
    return (odds / (1 + odds)).where(odds >= _SHARES[1], 0.0)


def _cap(noise: ProcessNoise, average: Tensor) -> Tensor:
    """The largest median noise at a site, or less if left-out sites would pass their `average`."""
    mean, variance = noise.process.leave_one_out()[:2]
    unseen = (mean + variance / 2).exp().sort().values
    capped = torch.arange(len(unseen), 0, -1, device=unseen.device)
    # Capping the k largest gives the average at one level. The true k has the highest.
    levels = (len(unseen) * average - (unseen.cumsum(0) - unseen)) / capped
    return levels.max().minimum(noise.log_moments(noise.process.sites)[0].max().exp())


def cap_and_average(noise: ProcessNoise, problem: Problem, state: State) -> Tensor:
    """The cap and the average of (D52): the latter is the runs' mean square."""
    data, at_sites = problem.data, noise(problem.data.sites)
    there = problem.kriging(state, at_sites).at(data.sites, noise=False)
    squares = data.within_ss + data.counts * (there.variance + (data.means - there.mean).square())
    average = (squares.sum() / data.counts.sum()).clamp_min(data.floor)
    return torch.stack([_cap(noise, average), average])


def _held_out_densities(problem: Problem, held: Tensor, refit: Refit, shares: Tensor) -> Tensor:
    """For each share, the log density of the runs at the `held` sites, given the others."""
    rest, data = problem.at_sites(~held), problem.data
    state, noise = refit(rest)
    sites, counts, densities = data.sites[held], data.counts[held], []
    levels = cap_and_average(noise, rest, state)
    known = noise(rest.data.sites)
    unseen = noise(sites)
    for share in shares:
        there = rest.kriging(state, shrunk(known, share, *levels)).at(sites)
        variance = there.variance + shrunk(unseen, share, *levels)
        squares = data.within_ss[held] + counts * (data.means[held] - there.mean).square()
        densities.append(-(squares / variance + counts * variance.log()).sum() / 2)
    return torch.stack(densities)


def held_out_share(problem: Problem, refit: Refit) -> Tensor:
    """The average of the shares, weighted by the likelihood of runs that were held out."""
    problem = replace(problem, signal=problem.signal._replace(tails=Tails()))
    problem = replace(problem, enough=_ROUGH, max_iterations=_ROUGH_ITERATIONS)
    shares = problem.data.means.new_tensor(_SHARES)
    fold = torch.arange(len(problem.data.sites), device=shares.device) % _FOLDS
    densities = [_held_out_densities(problem, fold == k, refit, shares) for k in range(_FOLDS)]
    return torch.stack(densities).sum(0).softmax(0).dot(shares).clamp_max(1.0)
