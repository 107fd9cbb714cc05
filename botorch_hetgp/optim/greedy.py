"""Batches that are chosen one run after another, each given those before it."""

import torch
from torch import Tensor

from botorch_hetgp.acquisition.knowledge import keeps_its_ranking
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.optim.lookahead import roll_out
from botorch_hetgp.optim.proposal import Proposal
from botorch_hetgp.optim.search import Search

# Within one fantasy, a dear criterion scores again only so many of the candidates that were best at
# its start, and as many of those that seem best now. The latter alone may all be out of date.
_RESCORED = 32


def _proposal(search: Search, planned: Points, gains: list[Tensor]) -> Proposal:
    X = planned.X[-len(gains) :].clone()
    return search.propose(X, search.value(X, torch.cat(gains)))


def searched_batch(search: Search, q: int, replicate: bool) -> Proposal:
    """Each run has a search of its own."""
    criterion, planned, sites, gains = search.criterion, search.pending, search.repeatable, []
    for _ in range(q):
        x, gain = roll_out(search, planned, sites, 0 if replicate else -1)
        run = criterion.locate(x)
        planned, sites = planned.join(criterion.as_planned(run, q)), sites.join(run)
        gains.append(gain)
    return _proposal(search, planned, gains)


def pooled_batch(search: Search, q: int, replicate: bool, least_tolerance: float = 0.0) -> Proposal:
    """Each run is the best of the repeatable settings and the samples.

    The samples of a criterion that names `promising` settings are good enough as they are. A climb
    from them would cost more than all the rest, and their scatter helps to expose a wrong fit.
    """
    criterion, tolerance = search.criterion, max(search.tolerance, least_tolerance)
    pool = search.repeatable.join(criterion.locate(search.samples))
    known = torch.arange(len(pool), device=pool.X.device) < len(search.repeatable)
    planned, gains, size = search.pending, [], min(len(pool), _RESCORED)
    for pick in range(q):
        scorer, bonus = criterion.scorer(planned), tolerance * replicate * known
        if pick == 0 or not keeps_its_ranking(criterion, len(planned)):
            values = scorer(pool)
            best = (values + bonus).argmax(0, keepdim=True)
            first = (values + bonus).topk(size).indices
        else:
            rows = torch.cat([first, (values + bonus).topk(size).indices])
            values = values.index_put((rows,), scorer(pool[rows]))
            best = rows[(values + bonus)[rows].argmax(0, keepdim=True)]
        planned, known = planned.join(pool[best]), known.index_fill(0, best, True)
        gains.append(values[best])
    return _proposal(search, planned, gains)
