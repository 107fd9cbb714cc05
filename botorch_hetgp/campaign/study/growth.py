"""A campaign's new region, which may bring new levels and new inputs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.space.alignment import Bounds, read_box
from botorch_hetgp.space.inputs import Choice, Input, Real
from botorch_hetgp.space.named import Space
from botorch_hetgp.tables import cells


class Growth(NamedTuple):
    """What `change(bounds=...)` makes of a campaign.

    Attributes:
        whole: Its first space, with all that has been added since.
        region: Where runs are chosen from now on.
        so_far: The value of each new input in the settings that are already stored.
        levels: The places of each new level's input and of that level.
    """

    whole: Bounds
    region: Bounds
    so_far: list[float]
    levels: list[list[int]]


def _in_region(name: str, own: Input, given: Input) -> Input:
    if type(given) is not type(own):
        raise TypeError(
            f"bounds has {name!r} as {given}, but the campaign has it as {own}. Pass another "
            "range of the same kind."
        )
    if isinstance(own, Real) and isinstance(given, Real) and given.step in (None, 1, own.step):
        return own.between(given.low, given.high)
    return given


def _value_so_far(study: Study, name: str, each: Input, so_far: Mapping[str, Any]) -> float:
    if name not in so_far:
        raise ValueError(
            f"bounds names {name!r}, which is not one of the inputs {list(study.space.names)}. "
            f"The nearest is {cells.nearest(name, study.space.names)!r}. To add it as an input, "
            f"pass its value in the runs so far, as so_far={{{name!r}: ...}}."
        )
    return float(each.read("so_far", pd.Series([so_far[name]], name=name))[0])


def grown(study: Study, bounds: Bounds, so_far: Mapping[str, Any]) -> Growth:
    """A `Space` may omit inputs. The steps and the rules of the first space still hold."""
    space = study.space
    if not isinstance(bounds, Space):
        narrow = space.within(read_box(bounds, study.reader).tolist())
        return Growth(study.whole, narrow if study.reader.space else narrow.box, [], [])
    if study.reader.space is None:
        raise TypeError("The campaign was made with plain bounds. Pass a 2 x d box.")
    if unknown := so_far.keys() - bounds.inputs.keys():
        raise ValueError(f"so_far names {min(unknown)!r}, which bounds lacks. Add it there too.")
    whole, region, values, levels = dict(space.inputs), dict[str, Input](), [], []
    for label, given in bounds.inputs.items():
        if not cells.matches(label, space.names):
            values.append(_value_so_far(study, label, given, so_far))
            whole[label] = region[label] = given
            continue
        name = space.names[column := space.index("bounds", label)]
        region[name] = _in_region(name, own := whole[name], given)
        if isinstance(own, Choice) and isinstance(given, Choice):
            # A stored setting holds the index of its level, so new levels go last.
            new = [level for level in given.levels if not cells.matches(level, own.levels)]
            whole[name] = Choice([*own.levels, *new])
            levels += [[column, len(own.levels) + k] for k in range(len(new))]
    added = [rule for rule in bounds.constraints if rule not in space.constraints]
    narrow = Space(whole, [*space.constraints, *added]).with_inputs(region)
    return Growth(Space(whole, space.constraints), narrow, values, levels)
