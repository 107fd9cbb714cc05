"""A campaign's options, as the objects that they stand for."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.campaign.store.records import Candidates, Run, Setting, Told
from botorch_hetgp.campaign.store.schema import LATER_OPTIONS
from botorch_hetgp.campaign.study.known import known_output
from botorch_hetgp.campaign.study.matching import Tolerance
from botorch_hetgp.campaign.study.options import MODEL_OPTIONS, OTHER_OUTPUTS, Options
from botorch_hetgp.checks import as_double
from botorch_hetgp.goals.base import SETTINGS, goal_of
from botorch_hetgp.response.law import ErrorLaw
from botorch_hetgp.response.naming import response_named
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.grid import ROUNDING
from botorch_hetgp.space.inputs import Choice, Real
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.region import Region
from botorch_hetgp.tables.frames import free_name
from botorch_hetgp.tables.lists import entry_names


class Study:
    """The inputs, the outputs, the region and the goal.

    Attributes:
        options: As the file holds them.
        candidates: The only settings that exist, if the campaign has a list of them.
        reader: Reads settings. Its `space` is None for a campaign with plain bounds.
        whole: The bounds with which the campaign's models are built.
        space: Those as a `Space`, which gives plain bounds the default names.
        bounds: Where runs are chosen now.
        region: The same, with any steps and candidates.
        goal: What it is after.
        objective: The name of its first objective.
        known: The outputs that are not measured.
        outputs: What a run must give to be done, with any objectives first.
        sought: Those of them on which the choice of runs depends.
        separate: Those outputs that have a model of their own, and not only a part in a joint one.
        own_columns: By role, the names of those that a campaign adds. They yield to the user's.
        block: The column that labels the blocks, if any.
        per_batch: The places of the inputs that a batch must share.
    """

    def __init__(
        self, options: Options, device: torch.device | None, candidates: Candidates | None
    ) -> None:
        self.options, self.steps, self.candidates = options, dict(options.steps), candidates
        box = as_double("bounds", options.bounds, device)

        def read(bounds: list[list[float]], space: dict[str, Any] | None = None) -> Any:
            return Space.from_plain(space) if space else box.new_tensor(bounds)

        self.whole: Bounds = read(options.bounds, options.space)
        self.bounds: Bounds = read(**options.region) if options.region else self.whole
        self.reader = Reader(box, self.whole if isinstance(self.whole, Space) else None)
        listed = None if candidates is None else box.new_tensor(candidates.settings)
        self.region = Region(self.bounds, self.reader, steps=self.steps, candidates=listed)
        inputs = enumerate(zip(self.reader.names, *options.bounds))
        self.space = self.reader.space or Space(
            {n: Real(low, high, step=self._step(k, high - low)) for k, (n, low, high) in inputs}
        )
        self.goal = goal_of(options)
        self.objective = self.goal.objective
        self.known = {
            n: known_output(n, plain, self.space, box) for n, plain in options.known.items()
        }
        named = dict.fromkeys(
            [*options.aims, *options.limits, *options.observations, *options.outputs]
        )
        self.outputs = tuple(name for name in named if name not in self.known)
        needed = set(self.goal.outputs)
        self.sought = tuple(name for name in self.outputs if name in needed)
        together = set(self.goal.together)
        self.separate = tuple(name for name in self.outputs if name not in together)
        users = (*self.space.names, *named, *self.known, options.block or "")
        taken = [name.strip().casefold() for name in users]
        roles = ("run", "status", "issued", "finished", "error")
        self.own_columns = {role: free_name(role, taken) for role in roles}
        self.block: str | None = options.block
        self.per_batch = Reader(box, self.space).indices("per_batch", options.per_batch)

    def _step(self, index: int, width: float) -> float | None:
        step = self.steps.get(index)
        return None if step is None else min(step, width) or None

    @property
    def least_sites(self) -> int:
        """A model chooses no runs until so many settings have results: half of the first design."""
        return max(2, self.options.initial_sites // 2)

    @property
    def unlisted(self) -> Region:
        """The region as it would be without any candidates."""
        return Region(self.bounds, self.reader, steps=self.steps)

    @cached_property
    def feasible(self) -> Region:
        """The part of the region that the limits on known outputs leave."""
        region = self.region
        for name, ends in self.options.limits.items():
            region = self.known[name].cut(region, *ends) if name in self.known else region
        return region

    @property
    def searched(self) -> Region:
        """Where runs are made. Only a goal that takes limits keeps them to the known ones."""
        return self.feasible if "limits" in self.goal.takes else self.region

    @cached_property
    def levels(self) -> dict[int, list[float]]:
        """By column: the searched levels of each choice, and any values that a change has added."""
        columns = [
            k for k, each in enumerate(self.space.inputs.values()) if isinstance(each, Choice)
        ]
        if not (columns or self.options.added_levels):
            return {}
        X = self.searched.sample(SETTINGS, 0)
        applies = self.region.conditions.applies(X)
        levels = {k: X[applies[:, k], k].unique().tolist() for k in columns}
        for k, level in self.options.added_levels:
            if k not in columns and (X[:, k] == level).any():
                levels.setdefault(k, []).append(level)
        return levels

    def disallowed(self, runs: Sequence[Run]) -> list[Run]:
        """Those of some runs that would not be issued now."""
        allowed = self.searched.contains(self.settings(runs)).tolist() if runs else []
        return [run for run, is_allowed in zip(runs, allowed) if not is_allowed]

    @property
    def averaged(self) -> Any:
        """What a criterion averages over."""
        return self.region if self.region.is_listed else self.bounds

    def columns(self, output: str | None) -> list[str]:
        """The entries of a list, or for None the outputs that the goal fits together; else none."""
        if output is None:
            return self.goal.together
        return entry_names(output, self.options.lists.get(output, 0))

    def model_options(self, output: str) -> dict[str, Any]:
        """The keywords of an output's `HetGP`."""
        listed = self._model_options.items()
        return {n: of.get(output, of.get(OTHER_OUTPUTS, LATER_OPTIONS[n])) for n, of in listed}

    @cached_property
    def _model_options(self) -> dict[str, dict[str, Any]]:
        return {name: self.options.for_outputs(name) for name in MODEL_OPTIONS}

    def response(self, output: str) -> Response:
        """The scale of an output, for its range."""
        law = ErrorLaw.normal(self.reader.template)
        return response_named(self.model_options(output)["response"], law)

    def settings(self, runs: Sequence[Run]) -> Tensor:
        """`m x d`."""
        return self.as_tensor([run.x for run in runs])

    def as_tensor(self, X: Sequence[Setting]) -> Tensor:
        """`m x d`."""
        return self.reader.template.new_tensor(X).view(-1, len(self.space))

    def notes(self, x: Setting) -> list[Told]:
        """The further columns of each candidate that has this setting. There may be several."""
        if self.candidates is None or not self.candidates.notes:
            return []
        columns = self.candidates.notes.items()
        rows = np.flatnonzero(np.isclose(self.candidates.settings, x, rtol=ROUNDING, atol=0).all(1))
        return [{n: values[k] for n, values in columns if values[k] is not None} for k in rows]

    @property
    def carried(self) -> list[str]:
        """The columns that a sheet has beside the id, the inputs and the outputs."""
        notes = [] if self.candidates is None else self.candidates.notes
        return [*notes, *filter(None, [self.block])]

    @cached_property
    def tolerance(self) -> Tolerance:
        """Says which settings are the same."""
        return Tolerance(Region(self.whole, self.reader, steps=self.steps))

    def is_outside(self, x: Setting) -> bool:
        """Whether it lies in neither the first bounds nor the present ones."""
        boxes = self.options.bounds, self.region.bounds.tolist()
        return not any(self.tolerance.is_same(x, np.clip(x, *box).tolist()) for box in boxes)
