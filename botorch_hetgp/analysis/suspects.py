"""Find the runs that look like typos.

A fit takes a wrong value for noise or for a peak, and so makes it look ordinary. A cheap screen
therefore only names candidates, and each is judged by a new fit without it.
"""

import warnings
from collections.abc import Container
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_hetgp.fitting.entry import fit_hetgp
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.space.region import Region

# A real response has cliffs that no fit foresees. In clean studies of real problems, half had a run
# that was 4 standard deviations off, and one in fifteen a run that was 10 off.
_FAR = 10.0

# So a nearer run is a suspect only if it lies beyond all others, and moving its decimal point
# would bring it this close.
_ODD, _MENDED, _SLIPS = 4.0, 1.5, (0.1, 10.0)

# The candidates are the few largest errors, if they are this many times the error that nine runs in
# ten stay below; and a run that lies beyond the others by this share of their range.
_CANDIDATES, _STANDS_OUT, _BEYOND = 2, 2.5, 0.25

# Fewer runs cannot tell a typo from a discovery. More sites than this would only slow the fit.
_FEWEST_RUNS, _NEAREST_SITES = 12, 200


class Suspect(NamedTuple):
    """A run's `row` in the model, what the others predict for it, and how many `sds` it is off."""

    row: int
    predicted: float
    sd: float
    sds: float


def _errors(model: ReplicatedModel) -> Tensor:
    """Of each run, given the other sites and its own replicates, on the scale of the GPs."""
    algebra, index = model.algebra, model.replicates.index
    left = algebra.leave_one_out()
    others = (algebra.runs.replicates.counts[index] - 1) / left.noise
    own = left.residuals * (left.variance[index] + left.noise).sqrt()
    total = torch.zeros_like(left.mean).index_put((index,), own, accumulate=True)[index]
    return own - (total - own) / left.noise / (others + 1 / left.variance[index])


def candidates(model: ReplicatedModel) -> list[int]:
    """The rows that deserve a fit without them, the likeliest first."""
    y = model.algebra.runs.y
    if len(y) < _FEWEST_RUNS or len(model.replicates.sites) < 3:
        return []
    errors, (ordered, order) = _errors(model).abs(), y.sort()
    ends = [(order[-1], ordered[-1] - ordered[-2]), (order[0], ordered[1] - ordered[0])]
    width = ordered[-1] - ordered[0]
    rows = [int(row) for row, gap in ends if gap > _BEYOND * (width - gap)]
    largest = errors.topk(_CANDIDATES)
    rows += largest.indices[largest.values > _STANDS_OUT * errors.quantile(0.9)].tolist()
    return list(dict.fromkeys(rows))


def _without(model: ReplicatedModel, kept: Tensor) -> ReplicatedModel:
    # The user has heard of any trouble with these runs from the model's own fit.
    with warnings.catch_warnings(action="ignore"):
        return fit_hetgp(model.with_runs(model.runs.select(kept)), progress=False)


def _judged(model: ReplicatedModel, row: int) -> Suspect | None:
    sites, x, y = model.replicates.sites, model.runs.X[row, None], model.runs.y[row]
    distances = Region(model.bounds, model.reader).distances(x, sites)[0]
    kept = (distances.argsort().argsort() < _NEAREST_SITES)[model.replicates.index]
    kept[row] = False
    others = _without(model, kept)
    there, response = others.algebra.kriging.at(x), others.algebra.response
    values = y * y.new_tensor([1.0, *_SLIPS])
    sds = (response.to_gp(values) - there.mean) / (there.variance + there.noise).sqrt()
    mended = bool(((sds.abs() < _MENDED) & ~response.outside(values))[1:].any())
    beyond = bool(y > others.runs.y.max() or y < others.runs.y.min())
    if not sds[0].abs() > (_ODD if mended and beyond else _FAR):
        return None
    mean, variance, noise = response.moments(there.mean, there.variance, there.noise)
    return Suspect(row, float(mean), float((variance + noise).sqrt()), float(sds[0]))


@torch.no_grad()
def find_suspects(model: ReplicatedModel, cleared: Container[int] = ()) -> list[Suspect]:
    """Those among the model's runs, but for the rows that were `cleared` before.

    One wrong value can hide another, so each that is found is set aside, and the search goes on.
    """
    rows, found = list(range(len(model.runs.y))), list[Suspect]()
    while True:
        judged = (_judged(model, k) for k in candidates(model) if rows[k] not in cleared)
        if (suspect := next(filter(None, judged), None)) is None:
            return found
        found.append(suspect._replace(row=rows.pop(suspect.row)))
        y = model.runs.y
        model = _without(model, torch.arange(len(y), device=y.device) != suspect.row)
