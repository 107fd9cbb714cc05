"""The knowledge gradient of a utility, averaged over draws of what the runs could show."""

import math
from collections.abc import Callable

import torch
from botorch.utils.safe_math import log1mexp
from scipy.stats import norm
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from botorch_hetgp.acquisition.base import LogGain, Outlook
from botorch_hetgp.acquisition.utility import Utility
from botorch_hetgp.kernels.matrices import row_chunks
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.response.scales import TINY
from botorch_hetgp.space.uniform import Seed, sobol

# Most of a gain comes from rare outcomes, so the variance of the draws of g processes is
# 1 + this / g, and weights undo that. With many processes, wider draws would leave few that count.
_WIDENING = 3.0

# No draw may change the choice. This share of the incumbent's utility, times the share of the
# rivals' variance that the runs remove, is always added, so that a search has a slope to follow.
_LEAST_GAIN = 1e-7

# Two utilities that differ by less than this share are equal to rounding.
_TIE = 1e-14


def _rough_log_cdf(z: Tensor) -> Tensor:
    """log Φ for choosing among rivals. A logistic of this cubic is Φ within 2e-4."""
    return logsigmoid(z.square().mul_(0.070566).add_(1.5976).mul_(z))


class SampledGain:
    """(D36), for the `k x d` rivals and the candidate.

    Args:
        utility: Of the final choice.
        rivals: The settings that compete for it.
        choices: The `c x r` rivals of each direction.
        runs: The numbers of runs at the candidate, of which the best gain per run is taken.
        seed: For the draws.
        draws: For each direction. Half are quasi-random, and the others their mirror images.
        even: Settings that fill the region, for `log_fall`.
    """

    def __init__(
        self,
        utility: Utility,
        rivals: Tensor,
        choices: Tensor,
        runs: Tensor,
        seed: Seed,
        draws: int,
        even: Tensor | None = None,
    ) -> None:
        self._utility, self._runs = utility, runs
        self._even = slice(len(rivals), -1)
        rivals = rivals if even is None else torch.cat([rivals, even])
        self._rivals = utility.locate(rivals)
        self._terms = utility.terms(self._rivals)
        # The candidate competes in each direction, unless the choice is of an average.
        self._choices = choices if utility.use else pad(choices, (0, 1), value=len(rivals))
        count, size = len(utility.processes), draws // 2 * len(choices)
        half = rivals.new_tensor(norm.ppf(sobol(size, count, seed, rivals)[:size].cpu().numpy()))
        half = half.view(len(choices), -1, count).transpose(0, 1)
        standard, widening = torch.cat([half, -half]), _WIDENING / count
        # g x draws x c x 1
        self._draws = (standard * math.sqrt(1 + widening)).movedim(-1, 0).unsqueeze(-1)
        log_weights = (-widening / 2 * standard.square().sum(-1)).log_softmax(0)
        self._log_weights = log_weights + math.log(utility.spread / len(choices))

    def locate(self, X: Tensor) -> Points:
        """The objective's posterior, which carries the others in its `extras`."""
        located = self._utility.locate_runs(X)
        each = zip(self._utility.processes, located, self._rivals)
        own = [at.with_extras(covariance=gp.covariance(at, rivals)) for gp, at, rivals in each]
        return Points.packed(own).with_extras(terms=self._utility.terms(located))

    def _updater(
        self, k: int, plan: Plan | None, base_samples: Tensor
    ) -> Callable[[Outlook], tuple[Tensor, ...]]:
        """What process k knows after the plan, as a function of the candidates.

        That gives, for the rivals and then the candidate: the shift of the mean, the variance left
        and the covariance with the candidate, each `... x m x (k + 1)`. Last come the variance of
        what a run measures, and its noise.
        """
        process, rivals = self._utility.processes[k], self._rivals[k]
        own_plan = None if plan is None else Plan(process, plan.runs.unpacked(k))
        of_rivals = None if own_plan is None else own_plan.loadings(rivals).mT  # ... x j x k

        def update(view: Outlook) -> tuple[Tensor, ...]:
            depth = None if view.made is None else view.made.sum(-1)
            own = Outlook.of(process, view.points.unpacked(k), own_plan, depth)
            covariance, variance = own.points.extras["covariance"], own.variance.unsqueeze(-1)
            shifts, shift, left = 0 * rivals.mean, 0 * variance, rivals.variance
            measured = own.measured
            if of_rivals is not None and own.loadings is not None and measured.loadings is not None:
                made = (
                    torch.ones_like(base_samples)[None] if own.made is None else own.made.double()
                )
                covariance = covariance - measured.loadings @ of_rivals
                shifts = (base_samples * made) @ of_rivals
                shift = own.loadings @ base_samples[:, None]
                left = (left - made @ of_rivals.square()).clamp_min(process.least_variance)
            pairs = [
                (shifts, shift),
                (left, variance),
                (covariance, measured.with_mean.unsqueeze(-1)),
            ]
            joined = (torch.cat([a.expand_as(covariance), b], -1) for a, b in pairs)
            errors = torch.broadcast_tensors(measured.variance, measured.noise, own.variance)[:2]
            return *joined, torch.stack(errors, -1)

        return update

    def log_gain(self, plan: Plan | None, base_samples: Tensor) -> LogGain:
        """As for a `Criterion`, with the `g x j` base samples of the planned runs' fantasies."""
        updaters = [self._updater(k, plan, each) for k, each in enumerate(base_samples)]

        def score(view: Outlook) -> Tensor:
            by_kind = zip(*(update(view) for update in updaters))
            shifts, left, covariance, noise = (torch.stack(kind) for kind in by_kind)
            shape = shifts.shape[1:-1]
            own = view.points.extras["terms"].expand(*shape, -1).unsqueeze(-2)
            terms = torch.cat([self._terms.expand(*shape, -1, -1), own], -2).flatten(0, -3)
            state = (each.flatten(1, -2) for each in (shifts, left, covariance, noise))
            return (self._log_gains(terms, *state) - self._runs.log()).amax(-1).view(shape)

        return score

    def log_fall(self, plan: Plan | None, base_samples: Tensor) -> LogGain:
        """The share of the variance at the `even` settings that a run removes, over all GPs."""
        updaters = [self._updater(k, plan, each) for k, each in enumerate(base_samples)]

        def score(view: Outlook) -> Tensor:
            shares = []
            for _, left, covariance, errors in (update(view) for update in updaters):
                fall = covariance[..., self._even].square().sum(-1) / errors.sum(-1)
                shares.append(fall / left[..., self._even].sum(-1))
            return (torch.stack(shares).mean(0) + TINY).log()

        return score

    def _log_gains(
        self, terms: Tensor, shifts: Tensor, left: Tensor, covariance: Tensor, noise: Tensor
    ) -> Tensor:
        """`m x runs`, from `m x rivals x t` terms, and the rest as `g x m x rivals`."""
        utility, choices = self._utility, self._choices
        spread = (noise[..., :1] + noise[..., 1:] / self._runs).sqrt()
        removed = (covariance.square() / left).mean(-1, keepdim=True) / spread.square()
        terms, shifts, left = terms[:, choices], shifts[..., choices], left[..., choices]
        present, incumbent = utility.score(terms, list(shifts), list(left)).max(-1)
        # From here on, all is g x m x runs x draws x choices x rivals, or broadcasts to that.
        terms, shifts, left = terms[:, None, None], shifts[:, :, None, None], left[:, :, None, None]
        moves = covariance[:, :, None, None, choices] / spread[..., None, None, None]
        least = [process.least_variance for process in utility.processes]
        left = torch.stack([each.clamp_min(low) for each, low in zip(left - moves.square(), least)])

        def after(shifts: Tensor, moves: Tensor, left: Tensor) -> tuple[list[Tensor], list[Tensor]]:
            return list(map(torch.addcmul, shifts, moves, self._draws)), list(left)

        @torch.no_grad()
        def winners(rows: slice) -> Tensor:
            state = after(shifts[:, rows], moves[:, rows], left[:, rows])
            return utility.score(terms[rows], *state, _rough_log_cdf).max(-1).indices

        chunks = row_chunks(len(terms), self._draws.shape[1] * moves[0, 0].numel(), terms)
        winner = torch.cat([winners(rows) for rows in chunks])
        pair = torch.stack([winner, incumbent[:, None, None].expand_as(winner)], -1)
        picked = (each.take_along_dim(pair[None], -1) for each in (shifts, moves, left))
        better, worse = utility.score(
            terms.take_along_dim(pair[..., None], -2), *after(*picked)
        ).unbind(-1)
        gap = (better - worse).clamp_min(_TIE)
        gains = (better + log1mexp(-gap) if utility.is_log else gap.log()) + self._log_weights
        unit = math.log(_LEAST_GAIN * utility.spread) + present[:, :1] * utility.is_log
        return gains.logsumexp((-2, -1)).logaddexp(unit + (removed.mean(0) + TINY).log())
