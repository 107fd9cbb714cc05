"""Limits on the means of other outputs."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import torch
from botorch.models.model import Model
from botorch.utils.safe_math import log1mexp
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model, in_use
from botorch_hetgp.acquisition.tails import Standard
from botorch_hetgp.checks import as_interval
from botorch_hetgp.kriging.deterministic import Deterministic
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.space.inputs import Choice
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.use import RealUse
from botorch_hetgp.tables.frames import find_columns

#: For each limit: a model of the other output, and the least and the greatest mean allowed.
Limits: TypeAlias = Sequence[tuple[Model, float | None, float | None]]


def input_places(name: str, own: Reader, objective: Reader) -> list[int]:
    """The place of each input of another model among the inputs of the first objective's."""
    d, expected = own.template.shape[-1], objective.template.shape[-1]
    remedy = "Build both models with the same bounds."
    if own.template.device != objective.template.device:
        raise ValueError(
            f"The model of {name} is on {own.template.device}, but the objective's is on "
            f"{objective.template.device}. Move one with .to(device)."
        )
    if own.space is None or objective.space is None:
        if d != expected:
            raise ValueError(f"The model of {name} has {d} inputs, and not {expected}. {remedy}")
        return list(range(d))
    places = find_columns("The objective's model", objective.names, own.names)
    for (label, each), place in zip(own.space.inputs.items(), places):
        other = objective.space.inputs[objective.names[place]]
        if (isinstance(each, Choice) or isinstance(other, Choice)) and each != other:
            raise ValueError(
                f"The model of {name} has {label!r} as {each}, but the objective's has it as "
                f"{other}. {remedy}"
            )
    return places


class Limit:
    """low ≤ the mean of another output ≤ high.

    Attributes:
        kriging: The posterior of that output, on the scale of its GP.
        signs: For each end that is given: -1 for the low one, and 1 for the high one.
    """

    def __init__(self, name: str, given: Any, objective: Reader, use: RealUse | None) -> None:
        if not isinstance(given, Sequence) or len(given) != 3 or not isinstance(given[0], Model):
            raise TypeError(
                f"{name} is not (model, low, high). Pass limits=[(cost_model, None, 5.0)], with "
                "None for an open end."
            )
        *_, response, reader = adapt_model(given[0])
        self._columns = reader.template.new_tensor(input_places(name, reader, objective)).long()
        low, high = as_interval(name, given[1:])
        response.check_reach(f"{name} allows only ({low}, {high})", low, high)
        least, most = response.ends  # An end beyond these always holds.
        self.kriging, _, self._response, _ = adapt_model(in_use(given[0], use))
        # A setting that meets a deterministic limit but for rounding must surely be feasible.
        room = 2 * self.kriging.rounding if isinstance(self.kriging, Deterministic) else 0.0
        ends = {
            s: e + s * room for s, e in [(-1, low), (1, high)] if e is not None and least < e < most
        }
        self.signs, self._ends = list(ends), self.kriging.sites.new_tensor([*ends.values()])

    def at(self, X: Tensor) -> Points:
        """The posterior at `... x m x d` settings of the objective's model."""
        return self.kriging.at(self.own(X), noise=self._response.transformed)

    def own(self, X: Tensor) -> Tensor:
        """`... x d` settings in the order of this model's inputs."""
        return X[..., self._columns]

    def margins(self, points: Points) -> list[Tensor]:
        """How far the GP's mean is inside each end, `... x m`."""
        crossings = (self._response.crossing(end, points.noise) for end in self._ends)
        return [sign * (crossing - points.mean) for sign, crossing in zip(self.signs, crossings)]

    def log_probability(self, points: Points) -> Tensor:
        """That the limit holds, `... x m`."""
        z = [margin / points.variance.sqrt() for margin in self.margins(points)]
        z += [torch.full_like(points.mean, math.inf)] * (2 - len(z))
        near, far = torch.stack(z).aminmax(dim=0)
        tail = Standard(self.kriging.df).log_tail
        inside = tail(-near) if self.signs else torch.zeros_like(near)
        return inside + log1mexp(tail(far) - inside) if len(self.signs) == 2 else inside


def read_limits(limits: Limits | None, objective: Reader, use: RealUse | None) -> list[Limit]:
    """Check what the user passed. One limit need not be in a list."""
    given: Any = [] if limits is None else limits
    if not isinstance(given, Sequence) or (len(given) and isinstance(given[0], Model)):
        given = [given]
    return [Limit(f"limits[{k}]", each, objective, use) for k, each in enumerate(given)]
