"""Ax's objectives and outcome constraints, as the arguments of `LogKG` and `recommend`."""

import math
from typing import NamedTuple

import torch
from ax.exceptions.core import UnsupportedError
from ax.generators.torch_base import TorchOptConfig
from botorch.models.model import Model

from botorch_hetgp.acquisition.hypervolume import Reference
from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import ObjectiveSpec


class Outcomes(NamedTuple):
    """The first objective's place among Ax's outcomes, all objectives, and what bounds them."""

    place: int
    aims: list[ObjectiveSpec]
    limits: Limits
    reference: Reference


def read_outcomes(model: Model, config: TorchOptConfig, risk: float) -> Outcomes:
    """`model` is that of all outcomes. Each constraint is a row of A y ≤ b, on one metric."""
    models, weights = getattr(model, "models", [model]), torch.atleast_2d(config.objective_weights)
    ends: dict[int, tuple[list[float], list[float]]] = {}
    for row, bound in zip(*config.outcome_constraints or ((), ())):
        place = int(row.abs().argmax())
        ends.setdefault(place, ([], []))[int(row[place] > 0)].append(float(bound / row[place]))
    limits = [
        (models[place], max(lows, default=None), min(highs, default=None))
        for place, (lows, highs) in ends.items()
    ]
    if (weights.count_nonzero(-1) > 1).any():
        raise UnsupportedError("An objective adds up several metrics. Report the sum as a metric.")
    places, factors = weights.abs().argmax(-1).tolist(), weights.sum(-1).tolist()
    aims = [
        ObjectiveSpec(models[place], factor > 0, risk) for place, factor in zip(places, factors)
    ]
    # Ax's thresholds are of what is maximised, and NaN where the user gave none.
    given = [] if config.objective_thresholds is None else config.objective_thresholds.tolist()
    reference = [None if math.isnan(t) else t * math.copysign(1, f) for t, f in zip(given, factors)]
    return Outcomes(places[0], aims, limits, reference or None)
