"""Ax's objectives, constraints, models and failed trials, as a goal and its fits."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import torch
from ax.generators.torch_base import TorchOptConfig
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.decision_model import DecisionModel
from botorch_hetgp.ax.choices import CHOICE_SUFFIX
from botorch_hetgp.ax.trials import FailedTrials
from botorch_hetgp.goals.base import Goal, goal_of
from botorch_hetgp.goals.fits import Fits
from botorch_hetgp.goals.options import GoalOptions
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.optim.success import SuccessModel
from botorch_hetgp.space.region import Region


def read_goal(stored: dict[str, Any], config: TorchOptConfig, features: list[str]) -> Goal:
    """A strategy's `stored` goal, for these outcomes. Each is named by its place among them."""
    places = {name.removesuffix(CHOICE_SUFFIX): k for k, name in enumerate(features)}
    stored = stored | {
        "uncontrolled": [places[name] for name in stored.get("uncontrolled", ())],
        "drift": [[places[name], sd] for name, sd in stored.get("drift", ())],
    }
    weights, limits = torch.atleast_2d(config.objective_weights), dict[str, list[Any]]()
    # Each constraint is a row of A y ≤ b, on one metric.
    for row, bound in zip(*config.outcome_constraints or ((), ())):
        place = int(row.abs().argmax())
        ends, end = limits.setdefault(str(place), [None, None]), float(bound / row[place])
        side, tighter = (1, min) if row[place] > 0 else (0, max)
        ends[side] = end if ends[side] is None else tighter(ends[side], end)
    signs = {str(int(row.abs().argmax())): float(row.sum().sign()) for row in weights}
    aims: dict[str, str | float] = {
        name: "max" if sign > 0 else "min" for name, sign in signs.items()
    }
    # Ax's thresholds are of what is maximised, and NaN where the user gave none.
    given = [] if config.objective_thresholds is None else config.objective_thresholds.tolist()
    reference = {name: signs[name] * t for name, t in zip(signs, given) if not math.isnan(t)}
    return goal_of(GoalOptions(**stored, objectives=aims, limits=limits, reference=reference))


class AxFits(Fits):
    """What Ax's surrogate and its trials have shown.

    Args:
        model: Of all outcomes.
        region: The search space, with its constraints.
        failures: The trials that gave no result.
        last: With progressions, a box in which the step is the last one.
        believed: Whether decisions go by the models as they are, which needs no further fit.
    """

    def __init__(
        self,
        model: Any,
        region: Region,
        failures: FailedTrials,
        last: Tensor | None = None,
        believed: bool = False,
    ) -> None:
        self._models: list[ReplicatedModel] = [*getattr(model, "models", [model])]
        super().__init__(region)
        self._failures, self._last, self._believed = failures, last, believed

    def model(self, output: str) -> ReplicatedModel:
        return self._models[int(output)]

    def success(self) -> SuccessModel | None:
        _, finished, failed = self._failures
        if not failed:
            return None
        X = self.averaged.bounds.new_tensor(finished)
        return self.once(SuccessModel, lambda: SuccessModel(X, failed, self.averaged).fit())

    def decision_model(
        self, model: Model, key: Hashable, fit: Callable[[], DecisionModel]
    ) -> DecisionModel:
        return DecisionModel.believing(model) if self._believed else self.once(key, fit)

    def when_finished(self, X: Tensor) -> Tensor:
        return X if self._last is None else X.clamp(*self._last)
