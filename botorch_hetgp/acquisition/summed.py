"""A criterion for several GPs that each run informs: the weighted sum of their gains."""

from collections.abc import Sequence

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.base import Criterion, LogGain, Outlook
from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points


class Summed(Criterion):
    """The `parts` are criteria for one GP each, and `weights` multiply their gains."""

    def __init__(
        self, model: Model, parts: Sequence[Criterion], weights: Tensor, X_pending: ArrayLike | None
    ) -> None:
        Criterion.__init__(self, parts[0].model, X_pending)
        self.model, self.parts, self.weights = model, torch.nn.ModuleList(parts), weights

    def locate(self, X: Tensor) -> Points:
        return Points.packed([part.locate(X) for part in self.parts])  # type: ignore[operator]

    def log_gain(self, plan: Plan | None) -> LogGain:
        scorers = [
            part.scorer(None if plan is None else plan.runs.unpacked(k))  # type: ignore[operator]
            for k, part in enumerate(self.parts)
        ]

        def score(view: Outlook) -> Tensor:
            depth = None if view.made is None else view.made.sum(-1)
            gains = [scorer(view.points.unpacked(k), depth) for k, scorer in enumerate(scorers)]
            return (torch.stack(gains, -1) + self.weights.log()).logsumexp(-1)

        return score
