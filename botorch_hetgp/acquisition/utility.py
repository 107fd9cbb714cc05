"""What a final choice is worth, as a function of the GPs of the objectives and the limits."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model, use_of
from botorch_hetgp.acquisition.limits import Limits, read_limits
from botorch_hetgp.acquisition.objective import TERMS, Objective, ObjectiveSpec
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.models.posteriors import in_chunks
from botorch_hetgp.response.scales import TINY
from botorch_hetgp.space.region import Region

# A limit must hold with this many standard errors to spare, in case its model is overconfident.
# The utility itself keeps two or three, so a whole one only added regret in trials.
_SPARE = 0.5

LogCdf = Callable[[Tensor], Tensor]


def _log_cdf(z: Tensor) -> Tensor:
    """log Φ. Farther out, as beyond a deterministic limit, torch's gradient would overflow."""
    return torch.special.log_ndtr(z.clamp_min(-1e6))


class Survey(NamedTuple):
    """What is known of k settings.

    Attributes:
        X: The settings, `k x d`.
        is_site: Whether each was put in for having been run, `k`.
        log_chance: That all limits hold, `k`.
        log_safety: That they hold with room to spare, `k`.
        means: Of the m objectives, signed to be maximised, `k x m`.
        sds: Of those.
    """

    X: Tensor
    is_site: Tensor
    log_chance: Tensor
    log_safety: Tensor
    means: Tensor
    sds: Tensor

    def select(self, rows: Tensor) -> "Survey":
        """The survey of some of the settings."""
        return Survey(*(part[rows] for part in self))


class Utility(ABC):
    """The value of the setting that is finally chosen, along each of c directions.

    One objective has one direction, and a front has many. The GPs are those of each objective, and
    then one for each limit. Their *terms* at some settings are all that is needed to value those
    settings again after the GPs have moved.

    Attributes:
        spread: The unit of a value, in those of the utility. `within` sets it.
        is_log: Whether a value is a log.
        use: The real use over which the objectives' models average, if any. The limits then do too.
    """

    spread, is_log = 1.0, False

    #: A search for rivals makes so many rounds of so many moves, by these shares of the box.
    #: A round moves the winners of the last, which in several inputs are still far from the top.
    rounds, moves, strides = 2, 256, (0.006, 0.25)

    def __init__(self, specs: Sequence[ObjectiveSpec], limits: Limits | None) -> None:
        reader, self.use = adapt_model(specs[0].model).reader, use_of(specs[0].model)
        self.objectives = [Objective(spec, reader, root=len(specs) > 1) for spec in specs]
        self.limits = read_limits(limits, reader, self.use)

    @abstractmethod
    def value(self, means: Sequence[Tensor], log_safety: Tensor | None) -> Tensor:
        """From the signed mean of each objective, and the `log_safety` if there are limits."""

    @abstractmethod
    def within(self, region: Region | None, survey: Survey) -> Self:
        """With an origin and a unit that suit a region, or else the sites, and its `survey`."""

    @abstractmethod
    def leaders(self, survey: Survey, count: int | None = None) -> Tensor:
        """A few rows, or about `count`, near which better settings are likely to be."""

    def in_turn(self, leaders: Tensor, turns: Tensor, rng: np.random.Generator) -> Tensor:
        """The leader from which each of these moves starts. A few can all take every stride."""
        return leaders[turns % len(leaders)]

    @abstractmethod
    def rivals(self, survey: Survey, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """The `k x d` settings that could be chosen, and the `c x r` of them for each direction."""

    @abstractmethod
    def regrets(self, draws: Sequence[Tensor], feasible: Tensor, size: int) -> Tensor:
        """For each of the draws that `drawn` gives, the loss from choosing its first `size`."""

    @property
    def processes(self) -> list[Kriging]:
        """All the GPs."""
        own = [process for objective in self.objectives for process in objective.processes]
        return own + [limit.kriging for limit in self.limits]

    @property
    def _slices(self) -> list[slice]:
        """Of the processes: those of each objective, and last those of the limits."""
        ends = [0, *accumulate(len(each.processes) for each in self.objectives), None]
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def of(self, *models: Model, wariness: float = 0.0) -> Self:
        """The same utility for other models of the objectives, as `Objective.of` gives them."""
        other = copy.copy(self)
        other.objectives = [
            each.of(model, wariness) for each, model in zip(self.objectives, models)
        ]
        return other

    def locate(self, X: Tensor) -> list[Points]:
        """The posterior of each process at `... x m x d` settings."""
        own = [points for objective in self.objectives for points in objective.locate(X)]
        return own + [limit.at(X) for limit in self.limits]

    def locate_runs(self, X: Tensor) -> list[Points]:
        """What runs at those settings would measure of each process, with their noise."""
        owners = [each for each in self.objectives for _ in each.processes] + [*self.limits]
        return [gp.measured.at(owner.own(X)) for gp, owner in zip(self.processes, owners)]

    def terms(self, located: Sequence[Points]) -> Tensor:
        """`... x m x t`. The last are the margins of the limits."""
        terms, slices = [], self._slices
        for objective, own in zip(self.objectives, slices):
            terms += objective.terms(located[own])
        for limit, points in zip(self.limits, located[slices[-1]]):
            terms += limit.margins(points)
        return torch.stack(terms, -1)

    def present(self, located: Sequence[Points]) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The arguments of `score` for the posteriors as they are."""
        still = [torch.zeros_like(points.mean) for points in located]
        return self.terms(located), still, [points.variance for points in located]

    def _moved_means(
        self, terms: Tensor, shifts: Sequence[Tensor], left: Sequence[Tensor]
    ) -> list[Tensor]:
        columns = terms.unbind(-1)
        return [
            objective(columns[TERMS * k : TERMS * (k + 1)], shifts[own], left[own])
            for k, (objective, own) in enumerate(zip(self.objectives, self._slices))
        ]

    def log_safety(
        self,
        terms: Tensor,
        shifts: Sequence[Tensor],
        left: Sequence[Tensor],
        log_cdf: LogCdf = _log_cdf,
    ) -> Tensor:
        """log P of (D35): that every limit holds with `_SPARE` to spare. As for `score`."""
        margins, last = iter(terms.unbind(-1)[TERMS * len(self.objectives) :]), self._slices[-1]
        total = torch.zeros_like(terms[..., 0])
        for limit, shift, variance in zip(self.limits, shifts[last], left[last]):
            precision = variance.rsqrt()
            for sign in limit.signs:
                z = next(margins) * precision - _SPARE
                total = total + log_cdf(torch.addcmul(z, shift, precision, value=-sign))
        return total

    def score(
        self,
        terms: Tensor,
        shifts: Sequence[Tensor],
        left: Sequence[Tensor],
        log_cdf: LogCdf = _log_cdf,
    ) -> Tensor:
        """The `value` of some settings once the GPs have moved.

        Args:
            terms: Of `...` settings. With several directions, they are `... x c x r`.
            shifts: By how much the mean of each process has moved there. They broadcast.
            left: The variance that each process has left there.
            log_cdf: log Φ, or a quicker stand-in.
        """
        log_safety = self.log_safety(terms, shifts, left, log_cdf) if self.limits else None
        return self.value(self._moved_means(terms, shifts, left), log_safety)

    def _moments(self, X: Tensor) -> tuple[Tensor, ...]:
        """The log chance, the log safety, and then each objective's mean with its sd."""
        located, slices = self.locate(X), self._slices
        log_chance = log_safety = torch.zeros_like(X[:, 0])
        if self.limits:
            log_safety = self.log_safety(*self.present(located))
        for limit, points in zip(self.limits, located[slices[-1]]):
            log_chance = log_chance + limit.log_probability(points)
        pairs = (each.moments(located[own]) for each, own in zip(self.objectives, slices))
        return log_chance, log_safety, *(moment for pair in pairs for moment in pair)

    def survey(self, X: Tensor, sites: int = 0) -> Survey:
        """Of `k x d` settings, of which the first are so many `sites`."""
        size = max(len(process.basis) for process in self.processes)
        log_chance, log_safety, *rest = in_chunks(self._moments, X, size)
        is_site = torch.arange(len(X), device=X.device) < sites
        means, sds = torch.stack(rest[::2], -1), torch.stack(rest[1::2], -1)
        return Survey(X, is_site, log_chance, log_safety, means, sds)

    def _drawn(self, X: Tensor, count: int, rng: np.random.Generator) -> list[Tensor]:
        located = self.locate(X)
        terms, known, _ = self.present(located)
        shifts = [
            process.deviations(at, count, rng) for process, at in zip(self.processes, located)
        ]
        feasible = self.log_safety(terms, shifts, [TINY + each for each in known]) > math.log(0.5)
        return [*self._moved_means(terms, shifts, known), feasible.expand_as(shifts[0])]

    def drawn(
        self, X: Tensor, members: Sequence[Sequence[Kriging]], count: int, rng: np.random.Generator
    ) -> tuple[list[Tensor], Tensor]:
        """Joint draws of each true objective at `m x d` settings, and of whether all limits hold.

        All are about `count x m`, in equal shares from the `members` of each objective.
        """
        size, other, parts = max(map(len, members)), copy.copy(self), []
        for k in range(size):
            pairs = zip(self.objectives, members)
            other.objectives = [each.under(own[k % len(own)]) for each, own in pairs]
            parts.append(other._drawn(X, count // size, rng))
        *draws, feasible = map(torch.cat, zip(*parts))
        return draws, feasible
