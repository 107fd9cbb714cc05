"""Express the `bounds` of a call, be they a box or a `Space`, in a model's terms."""

from typing import NamedTuple, TypeAlias

import pandas as pd
from torch import Tensor

from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.space.box import as_bounds, warn_if_transposed
from botorch_hetgp.space.inputs import Choice, Linear
from botorch_hetgp.space.kinds import Kinds
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.tables import find_columns

Bounds: TypeAlias = ArrayLike | Space


class Aligned(NamedTuple):
    """The parts of a region, by the model's numbers for inputs and for levels.

    `levels` lists those allowed, for each choice that lacks some. `rows` are as in `Space.rows`.
    """

    reader: Reader
    box: Tensor
    kinds: Kinds
    steps: dict[int, float]
    levels: dict[int, list[int]]
    rows: list[list[float]]


def read_box(bounds: ArrayLike, reader: Reader) -> Tensor:
    """A checked `2 x d` box. A table of two rows is read by name, like any other."""
    if isinstance(bounds, pd.DataFrame) and len(bounds) == 2:
        bounds = reader.points("bounds", bounds)
    box = as_bounds(bounds, reader.template)
    warn_if_transposed(box, reader.template)
    return box


def _renamed(space: Space, known: Space) -> Space:
    """`space` in the order and the spelling of `known`."""
    places = find_columns("The Space", space.names, known.names)
    spelling = {space.names[place]: name for place, name in zip(places, known.names)}
    if extra := [name for name in space.names if name not in spelling]:
        raise ValueError(
            f"The Space has the input {extra[0]!r}, which the model lacks. Leave it out, or build "
            "the model with bounds=space."
        )
    constraints = [
        Linear({spelling[name]: c for name, c in each.coefficients.items()}, each.low, each.high)
        for each in space.constraints
    ]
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
        if isinstance(each, Choice) and each != own:
            try:
                found = own.read("The Space", pd.Series(each.levels, name=name, dtype=object))
            except ValueError:
                raise ValueError(
                    f"The Space has {name!r} as {each}, with an unknown level: the model has "
                    f"{own}. Correct the level. To add one, start a new model or campaign with "
                    "this Space, and give it the runs so far."
                ) from None
            levels[index] = sorted(set(found.astype(int).tolist()))
    return levels


def align(bounds: Bounds, reader: Reader | None) -> Aligned:
    """For a model that has a space, a plain box only sets the limits of that space."""
    known = None if reader is None else reader.space
    if isinstance(bounds, Space):
        space = bounds if known is None else _renamed(bounds, known)
    else:
        box = as_bounds(bounds) if reader is None else read_box(bounds, reader)
        if known is None:
            return Aligned(reader or Reader(box), box, Kinds(), {}, {}, [])
        space = known.within(box.tolist())
    template = space.bounds if reader is None else reader.template
    if len(space) != template.shape[-1]:
        raise ValueError(
            f"The Space has {len(space)} inputs, but the model has {template.shape[-1]}. Build "
            "the model with bounds=space."
        )
    levels = {} if known is None else _allowed_levels(space, known)
    if known is not None:
        space = space.with_inputs({known.names[k]: known.inputs[known.names[k]] for k in levels})
    box = template.new_tensor(space.box)
    for index, allowed in levels.items():
        box[:, index] = box.new_tensor([allowed[0], allowed[-1]])
    if known is not None:
        known.check("bounds", box)
    steps = {
        index: 1.0 if isinstance(each, Choice) else float(each.step)
        for index, each in enumerate(space.inputs.values())
        if isinstance(each, Choice) or each.step is not None
    }
    return Aligned(Reader(template, space), box, space.kinds(box), steps, levels, space.rows())
