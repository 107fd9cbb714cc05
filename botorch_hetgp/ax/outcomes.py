"""Ax's objective and outcome constraints, as the arguments of `LogKG` and `recommend`."""

from typing import NamedTuple

from ax.generators.torch_base import TorchOptConfig
from botorch.models.model import Model

from botorch_hetgp.acquisition.limits import Limits


class Outcomes(NamedTuple):
    """The objective's place among Ax's outcomes, its model and direction, and the limits."""

    place: int
    model: Model
    maximize: bool
    limits: Limits


def read_outcomes(model: Model, config: TorchOptConfig) -> Outcomes:
    """`model` is that of all outcomes. Each constraint is a row of A y ≤ b, on one metric."""
    models, weights = getattr(model, "models", [model]), config.objective_weights.flatten()
    ends: dict[int, tuple[list[float], list[float]]] = {}
    for row, bound in zip(*config.outcome_constraints or ((), ())):
        place = int(row.abs().argmax())
        ends.setdefault(place, ([], []))[int(row[place] > 0)].append(float(bound / row[place]))
    limits = [
        (models[place], max(lows, default=None), min(highs, default=None))
        for place, (lows, highs) in ends.items()
    ]
    place = int(weights.abs().argmax())
    return Outcomes(place, models[place], bool(weights[place] > 0), limits)
