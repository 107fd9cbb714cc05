"""The objectives and the limited outputs, as one list of GPs over which a utility is taken."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Self

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model
from botorch_hetgp.acquisition.limits import Limits, read_limits
from botorch_hetgp.acquisition.objective import TERMS, Objective, ObjectiveSpec
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.response.scales import TINY

# A limit must hold with this many standard errors to spare, in case its model is overconfident.
# The utility itself keeps two or three, so a whole one only added regret in trials.
_SPARE = 0.5

LogCdf = Callable[[Tensor], Tensor]


class Outcomes(ABC):
    """A utility of several GPs: those of each objective, and then one for each limit.

    Its *terms* at some settings are all that it needs to be valued again after the GPs move.

    Attributes:
        merits: Of the objectives.
        limits: The limits.
        spread: The unit of a score, in those of the utility.
        is_log: Whether a score is a log.
    """

    spread, is_log = 1.0, False

    def __init__(self, aims: Sequence[ObjectiveSpec], limits: Limits | None) -> None:
        reader = adapt_model(aims[0].model).reader
        self.merits = [Objective(aim, reader, root=len(aims) > 1) for aim in aims]
        self.limits = read_limits(limits, reader)

    @property
    def processes(self) -> list[Kriging]:
        """All the GPs."""
        own = [process for merit in self.merits for process in merit.processes]
        return own + [limit.kriging for limit in self.limits]

    @property
    def _parts(self) -> list[slice]:
        """Of the processes: those of each objective, and last those of the limits."""
        ends = [0, *accumulate(len(merit.processes) for merit in self.merits), None]
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def of(self, *models: Model, wariness: float = 0.0) -> Self:
        """The same aims for other models, as `Objective.of` gives them."""
        other = copy.copy(self)
        other.merits = [merit.of(model, wariness) for merit, model in zip(self.merits, models)]
        return other

    def locate(self, X: Tensor) -> list[Points]:
        """The posterior of each process at `... x m x d` settings."""
        own = [points for merit in self.merits for points in merit.locate(X)]
        return own + [limit.at(X) for limit in self.limits]

    def terms(self, located: Sequence[Points]) -> Tensor:
        """`... x m x t`. The last are the margins of the limits."""
        parts = self._parts
        own = [
            term for merit, part in zip(self.merits, parts) for term in merit.terms(located[part])
        ]
        limited = zip(self.limits, located[parts[-1]])
        return torch.stack(own + [each for limit, at in limited for each in limit.margins(at)], -1)

    def present(self, located: Sequence[Points]) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The arguments of `score` for the posteriors as they are."""
        still = [torch.zeros_like(points.mean) for points in located]
        return self.terms(located), still, [points.variance for points in located]

    def moved_merits(
        self, terms: Tensor, shifts: Sequence[Tensor], left: Sequence[Tensor]
    ) -> list[Tensor]:
        """That of each objective. The arguments are as for `score`."""
        columns = terms.unbind(-1)
        return [
            merit(columns[TERMS * k : TERMS * (k + 1)], shifts[part], left[part])
            for k, (merit, part) in enumerate(zip(self.merits, self._parts))
        ]

    def log_safety(
        self,
        terms: Tensor,
        shifts: Sequence[Tensor],
        left: Sequence[Tensor],
        log_cdf: LogCdf = torch.special.log_ndtr,
    ) -> Tensor:
        """log P: that every limit holds with `_SPARE` to spare. As for `score`."""
        margins, last = iter(terms.unbind(-1)[TERMS * len(self.merits) :]), self._parts[-1]
        total = torch.zeros_like(terms[..., 0])
        for limit, shift, variance in zip(self.limits, shifts[last], left[last]):
            precision = variance.rsqrt()
            for sign in limit.signs:
                z = next(margins) * precision - _SPARE
                total = total + log_cdf(torch.addcmul(z, shift, precision, value=-sign))
        return total

    def moments(self, X: Tensor, located: Sequence[Points] | None = None) -> tuple[Tensor, ...]:
        """At `m x d` settings: the log chance of being feasible, then each merit with its sd."""
        located, parts = located or self.locate(X), self._parts
        chances = (limit.log_probability(at) for limit, at in zip(self.limits, located[parts[-1]]))
        own = (merit.moments(located[part]) for merit, part in zip(self.merits, parts))
        return sum(chances, torch.zeros_like(X[:, 0])), *(each for pair in own for each in pair)

    def drawn(
        self, X: Tensor, count: int, rng: np.random.Generator, widening: float
    ) -> tuple[list[Tensor], Tensor]:
        """Joint draws of each true merit at `m x d` settings, and of whether all limits hold.

        All are `count x m`, and they deviate `widening` times as far as the posterior's.
        """
        located = self.locate(X)
        terms, known, _ = self.present(located)
        pairs = zip(self.processes, located)
        shifts = [widening * process.deviations(at, count, rng) for process, at in pairs]
        feasible = self.log_safety(terms, shifts, [TINY + each for each in known]) > math.log(0.5)
        return self.moved_merits(terms, shifts, known), feasible.expand_as(shifts[0])

    @abstractmethod
    def score(
        self,
        terms: Tensor,
        shifts: Sequence[Tensor],
        left: Sequence[Tensor],
        log_cdf: LogCdf = torch.special.log_ndtr,
    ) -> Tensor:
        """The utility in units of `spread`, or its log.

        Args:
            terms: Of `...` settings. With several final choices, they are `... x choices x r`.
            shifts: By how much the mean of each process has moved there. They broadcast.
            left: The variance that each process has left there.
            log_cdf: log Φ, or a quicker stand-in.
        """
