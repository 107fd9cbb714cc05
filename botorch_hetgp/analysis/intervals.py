"""Predictions with an interval for the mean and one for a single run."""

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model
from botorch_hetgp.acquisition.decision_model import DecisionModel
from botorch_hetgp.analysis.quantiles import quantile
from botorch_hetgp.kriging.deterministic import Deterministic
from botorch_hetgp.models.averaged import AveragedModel
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.posteriors import INTERVAL, normal_scores
from botorch_hetgp.optim.uncertainty import credible_intervals
from botorch_hetgp.space.box import enclosing_box
from botorch_hetgp.space.region import Region

# An interval sorts about 13,000 numbers for each setting, so only so many are done at once.
_ROWS = 256

# So many settings stand for a region, in the search for its largest gap.
_PROBES = 512

# A value is far if it lies beyond all runs by this share of its range.
_BEYOND = 0.1


def _runs(model: Model, X: Tensor, figures: dict[str, Tensor], of_mean: Tensor) -> Tensor:
    """The ends for one run, `2 x m`, given those of the mean. In real use its law is normal."""
    mean, scores = figures["mean"], normal_scores(X.new_tensor(INTERVAL), None).unsqueeze(-1)
    own = model.model if isinstance(model, AveragedModel) else model
    response, sd = adapt_model(own).response, figures["sd"].hypot(figures["noise_sd"])
    reach = scores * sd
    if isinstance(model, ReplicatedModel):
        reach = quantile(model, X, INTERVAL).mT - mean
    # That reach already counts a part of the doubt about the mean. It lacks the rest, such as the
    # doubt about the hyperparameters.
    counted = (reach * figures["sd"] / sd).nan_to_num()
    if response.transformed:
        _, *ends = credible_intervals(DecisionModel.believing(model, averages=False), X)
        counted = torch.stack(ends) - mean
    doubt = ((of_mean - mean).square() - counted.square()).relu().sqrt()
    return (mean + reach.hypot(doubt) * reach.sign()).clamp(*response.ends)


@torch.no_grad()
def intervals(decision: DecisionModel, X: Tensor) -> dict[str, Tensor]:
    """The `mean` with its `low` and `high`, and `run_low` and `run_high`, at `m x d` settings."""
    adapter, parts = adapt_model(decision.reported), []
    for chunk in X.split(_ROWS):
        figures, (_, low, high) = adapter.figures(chunk), credible_intervals(decision, chunk)
        least, most = ends = torch.stack([low, high])
        if not isinstance(adapter.kriging, Deterministic):
            least, most = _runs(decision.reported, chunk, figures, ends)
        parts.append(
            torch.stack([figures["mean"], low, high, least.minimum(low), most.maximum(high)])
        )
    return dict(zip(("mean", "low", "high", "run_low", "run_high"), torch.cat(parts, -1)))


def is_far(X: Tensor, sites: Tensor, region: Region) -> Tensor:
    """Whether each setting is beyond the sites' levels or ranges, or in a gap between them.

    A gap counts if it is larger than any that as many even sites would leave.
    """
    even = region.spread(len(sites), 1)[: len(sites)]
    gap = region.closest(region.spread(_PROBES, 0), even)[0].max()
    is_tried = torch.stack([torch.isin(x, known) for x, known in zip(X.mT, sites.mT)], -1)
    T = region.kinds.linearize(X)
    is_beyond = (
        T - T.clamp(*region.kinds.linearize(enclosing_box(sites)))
    ).abs() > _BEYOND * region.width
    is_new = (~is_tried).where(region.kinds.is_choice(X), is_beyond) & region.conditions.applies(X)
    return is_new.any(-1) | (region.closest(X, sites)[0] > gap)
