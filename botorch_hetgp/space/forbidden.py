"""The combinations that `Forbid` rules out, as tensors."""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_hetgp.space.grid import ROUNDING
from botorch_hetgp.space.inputs import Input
from botorch_hetgp.space.rules import Forbid

# A setting that a solver puts beside a forbidden region keeps this share of the range away, which
# is well above the solver's tolerance.
_CLEARANCE = 1e-5


class Stretch(NamedTuple):
    """The values of one input from `low` to `high`."""

    column: int
    low: float
    high: float


class ForbiddenRegions:
    """Where the `rules` bar settings of these `inputs`, whose limits are the `2 x d` `box`.

    Attributes:
        tied: Which inputs have a part in a rule, `d`.
    """

    def __init__(self, rules: Sequence[Forbid], inputs: Mapping[str, Input], box: Tensor) -> None:
        places = {name: k for k, name in enumerate(inputs)}
        self._rules = [
            [(places[n], box.new_tensor(rule.intervals(n, inputs[n]))) for n in rule.terms]
            for rule in rules
        ]
        self._size = (box[1] - box[0]).maximum(ROUNDING * box.abs().amax(0)) + (box[1] == box[0])
        named = {name for rule in rules for name in rule.terms}
        self.tied = box.new_tensor([name in named for name in inputs]).bool()

    def __len__(self) -> int:
        return len(self._rules)

    def among(self, inputs: Tensor) -> "ForbiddenRegions":
        """Those of the rules that concern only the `inputs` of a mask."""
        other = copy.copy(self)
        other._rules = [rule for rule in self._rules if all(inputs[k] for k, _ in rule)]
        other.tied = self.tied & inputs
        return other

    def __call__(self, X: Tensor) -> Tensor:
        """Whether each of `m x d` settings is barred."""
        barred = torch.zeros_like(X[:, 0]).bool()
        for rule in self._rules:
            met = ~barred
            for column, intervals in rule:
                x = X[:, column, None]
                slack = ROUNDING * x.abs().minimum(self._size[column])
                met &= ((x >= intervals[:, 0] - slack) & (x <= intervals[:, 1] + slack)).any(-1)
            barred |= met
        return barred

    def escapes(self) -> list[list[Stretch]]:
        """For each rule, the stretches of which a setting must lie in one to escape it."""
        found: list[list[Stretch]] = []
        for rule in self._rules:
            found.append([])
            for column, intervals in rule:
                gap, (lows, highs) = _CLEARANCE * float(self._size[column]), intervals.mT.tolist()
                pairs = zip([-torch.inf, *highs], [*lows, torch.inf])
                found[-1] += [Stretch(column, low + gap, high - gap) for low, high in pairs]
        return found
