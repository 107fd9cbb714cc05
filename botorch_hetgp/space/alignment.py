"""Express the `bounds` of a call, be they a box or a `Space`, in a model's terms."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from torch import Tensor

from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.space.box import as_bounds, warn_if_transposed
from botorch_hetgp.space.inputs import Choice
from botorch_hetgp.space.kinds import Kinds
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.tables.frames import find_columns, native_table

Bounds: TypeAlias = ArrayLike | Space


class Aligned(NamedTuple):
    """The parts of a region, by the model's numbers for inputs and for levels.

    `lists` has the values of each `Ordered`, and the levels of each choice that lacks some.
    """

    reader: Reader
    box: Tensor
    kinds: Kinds
    steps: dict[int, float]
    lists: dict[int, list[float]]


def read_box(bounds: ArrayLike, reader: Reader) -> Tensor:
    """A checked `2 x d` box. A table of two rows is read by name, like any other."""
    if isinstance(bounds := native_table(bounds), pd.DataFrame) and len(bounds) == 2:
        bounds = reader.points("bounds", bounds)
    box = as_bounds(bounds, reader.template)
    warn_if_transposed(box, reader.template)
    return box


def _renamed(space: Space, known: Space) -> Space:
    """`space` in the order and the spelling of `known`."""
    if space.names == known.names:
        return space
    places = find_columns("The Space", space.names, known.names)
    spelling = {space.names[place]: name for place, name in zip(places, known.names)}
    if extra := [name for name in space.names if name not in spelling]:
        raise ValueError(
            f"The Space has the input {extra[0]!r}, which the model lacks. Leave it out, or build "
            "the model with bounds=space."
        )
    constraints = [each.renamed(spelling) for each in space.constraints]
    return Space({name: space.inputs[old] for old, name in spelling.items()}, constraints)


def _allowed_levels(space: Space, known: Space) -> dict[int, list[int]]:
    levels = {}
    for index, (name, each) in enumerate(space.inputs.items()):
        own = known.inputs[name]
        if isinstance(each, Choice) != isinstance(own, Choice):
            raise ValueError(
                f"The Space has {name!r} as {each}, but the model has it as {own}. Build the model "
                "with bounds=space."
            )
        if isinstance(each, Choice) and isinstance(own, Choice) and each.levels != own.levels:
            try:
                found = own.read("The Space", pd.Series(each.levels, name=name, dtype=object))
            except ValueError:
                raise ValueError(
                    f"The Space has {name!r} as {each}, with an unknown level: the model has "
                    f"{own}. Correct the level. To add one, build the model with this Space; a "
                    "campaign takes it through change(bounds=...)."
                ) from None
            levels[index] = found.astype(int).tolist()
    return levels


def _with_all_levels(given: Any, own: Any, places: list[int]) -> Choice:
    """The model's `own` choice, with any weights that the `given` one has at these `places`."""
    if given.distribution is None:
        return replace(given, levels=own.levels)
    weights = np.bincount(places, given.distribution, len(own.levels))
    return replace(given, levels=own.levels, distribution=weights)


def align(bounds: Bounds, reader: Reader | None) -> Aligned:
    """For a model that has a space, a plain box only sets the limits of that space."""
    known = None if reader is None else reader.space
    if isinstance(bounds, Space):
        space = bounds if known is None else _renamed(bounds, known)
    else:
        box = as_bounds(bounds) if reader is None else read_box(bounds, reader)
        if known is None:
            return Aligned(reader or Reader(box), box, Kinds(), {}, {})
        space = known.within(box.tolist())
    template = space.bounds if reader is None else reader.template
    if len(space) != template.shape[-1]:
        raise ValueError(
            f"The Space has {len(space)} inputs, but the model has {template.shape[-1]}. Build "
            "the model with bounds=space."
        )
    levels = {} if known is None else _allowed_levels(space, known)
    if known is not None:
        places = {known.names[k]: found for k, found in levels.items()}
        space = space.with_inputs(
            {n: _with_all_levels(space.inputs[n], known.inputs[n], k) for n, k in places.items()}
        )
    if known is not None and len(known.conditions):  # Its runs hold its own resting values.
        own = {n: {"when": e.when, "otherwise": e.otherwise} for n, e in known.inputs.items()}
        space = space.with_inputs({n: replace(e, **own[n]) for n, e in space.inputs.items()})
        space.conditions = known.conditions
    box = template.new_tensor(space.box)
    listed = {index: sorted(set(map(float, found))) for index, found in levels.items()}
    for index, allowed in listed.items():
        box[:, index] = box.new_tensor([allowed[0], allowed[-1]])
    if known is not None:
        known.check("bounds", box)
    lists = space.lists | listed
    return Aligned(Reader(template, space), box, space.kinds(box), space.steps, lists)
