"""A campaign's options, as the objects that they stand for."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.campaign.records import Run, Setting
from botorch_hetgp.campaign.schema import LATER_OPTIONS
from botorch_hetgp.checks import as_double
from botorch_hetgp.optim.goal import Goal
from botorch_hetgp.response.law import ErrorLaw
from botorch_hetgp.response.naming import response_named
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.alignment import Bounds, read_box
from botorch_hetgp.space.inputs import Real
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.region import Region

MODEL_OPTIONS = ("response", "kernel", "ard", "warp")

# Two settings are the same within this share of the box, which allows for float32 and for six
# printed digits; but never across this share of a step.
_MATCH, _MATCH_IN_STEPS = 1e-5, 0.25


class Study:
    """The inputs, the outputs, the region and the goal.

    Attributes:
        options: As the file holds them.
        reader: Reads settings. Its `space` is None for a campaign with plain bounds.
        whole: The bounds with which the campaign was made, and its models are built.
        space: Those as a `Space`, which gives plain bounds the default names.
        bounds: Where runs are chosen now.
        region: The same, with any steps.
        block: The column that labels the blocks, if any.
        sought: The other outputs on which the choice of runs depends.
        outputs: What a run must give to be done. The objective is first.
    """

    def __init__(self, options: dict[str, Any], device: torch.device | None) -> None:
        self.options, self.steps = options, dict(options["steps"])
        box = as_double("bounds", options["bounds"], device)

        def read(plain: dict[str, Any]) -> Any:
            space = plain.get("space")
            return Space.from_plain(space) if space else box.new_tensor(plain["bounds"])

        self.whole: Bounds = read(options)
        self.bounds: Bounds = read(options["region"] or options)
        self.reader = Reader(box, self.whole if isinstance(self.whole, Space) else None)
        self.region = Region(self.bounds, self.reader, steps=self.steps)
        inputs = enumerate(zip(self.reader.names, *options["bounds"]))
        self.space = self.reader.space or Space(
            {n: Real(low, high, step=self._step(k, high - low)) for k, (n, low, high) in inputs}
        )
        self.goal = Goal(*(options[n] for n in ("criterion", "threshold", "horizon", "risk")))
        self.objective: str = options["objective"]
        self.block: str | None = options["block"]
        self.sought = tuple(options["limits"] if self.goal.criterion == "optimize" else ())
        self.outputs = tuple(
            dict.fromkeys([self.objective, *options["limits"], *options["outputs"]])
        )

    def _step(self, index: int, width: float) -> float | None:
        step = self.steps.get(index)
        return None if step is None else min(step, width) or None

    def narrowed(self, bounds: Bounds) -> Bounds:
        """A new region that keeps the steps and the constraints. A `Space` may omit inputs."""
        if not isinstance(bounds, Space):
            space = self.space.within(read_box(bounds, self.reader).tolist())
            return space if self.reader.space else space.box
        if self.reader.space is None:
            raise TypeError("The campaign was made with plain bounds. Pass a 2 x d box.")
        names = self.space.names
        inputs = {names[self.space.index("bounds", n)]: each for n, each in bounds.inputs.items()}
        for name, each in inputs.items():
            own = self.space.inputs[name]
            if type(each) is not type(own):
                raise TypeError(
                    f"bounds has {name!r} as {each}, but the campaign has it as {own}. Pass "
                    "another range of the same kind."
                )
            if (
                isinstance(own, Real)
                and isinstance(each, Real)
                and each.step in (None, 1, own.step)
            ):
                inputs[name] = own.between(each.low, each.high)
        added = [each for each in bounds.constraints if each not in self.space.constraints]
        return Space(self.space.inputs | inputs, [*self.space.constraints, *added])

    def model_options(self, output: str) -> dict[str, Any]:
        """The keywords of an output's `HetGP`. A lone `response` is the objective's."""
        chosen = {}
        for name in MODEL_OPTIONS:
            value = self.options[name]
            if name == "response" and not isinstance(value, dict):
                value = {self.objective: value}
            chosen[name] = (
                value.get(output, LATER_OPTIONS[name]) if isinstance(value, dict) else value
            )
        return chosen

    def response(self, output: str) -> Response:
        """The scale of an output, for its range."""
        law = ErrorLaw.normal(self.reader.template)
        return response_named(self.model_options(output)["response"], law)

    def settings(self, runs: Sequence[Run]) -> Tensor:
        """`m x d`."""
        return self.reader.template.new_tensor([run.x for run in runs]).view(-1, len(self.space))

    @cached_property
    def _scales(self) -> tuple[np.ndarray, ...]:
        whole = Region(self.whole, self.reader, steps=self.steps)
        steps = whole.grid.step.where(whole.grid.stepped, torch.inf)
        return tuple(v.cpu().numpy() for v in (whole.width, whole.kinds.is_log(steps), steps))

    def gaps(self, x: Setting, X: Any) -> np.ndarray:
        """The largest share of an input's range between a setting and each of `m x d` others."""
        width, log, _ = self._scales
        gaps = np.abs(np.reshape(X, (-1, len(x))) - x)
        return (gaps / np.where(log, width * x, width)).max(-1)

    def same(self, x: Setting, X: Any) -> np.ndarray:
        """The places of those of `m x d` settings that are `x` but for rounding, nearest first."""
        gaps, X = self.gaps(x, X), np.reshape(X, (-1, len(x)))
        (found,) = np.nonzero(gaps <= _MATCH)
        found = found[(np.abs(X[found] - x) <= _MATCH_IN_STEPS * self._scales[2]).all(-1)]
        return found[gaps[found].argsort(kind="stable")]

    def is_outside(self, x: Setting) -> bool:
        """Whether it lies in neither the first bounds nor the present ones."""
        boxes = (each["bounds"] for each in (self.options, self.options["region"] or self.options))
        return all(self.gaps(x, np.clip(x, *box))[0] > _MATCH for box in boxes)
