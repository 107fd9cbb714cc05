"""A campaign's new region, which may bring new levels and new inputs."""

from collections.abc import Mapping
from dataclasses import replace
from math import remainder
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from botorch_hetgp.alerts import warn
from botorch_hetgp.campaign.store.records import Run
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.remedies import either
from botorch_hetgp.space.alignment import Bounds, read_box
from botorch_hetgp.space.grid import ROUNDING
from botorch_hetgp.space.inputs import Choice, Input, Integer, Ordered, Real
from botorch_hetgp.space.named import Space
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.columns import read_numbers


class Growth(NamedTuple):
    """What `change(bounds=...)` makes of a campaign.

    Attributes:
        whole: Its first space, with the inputs, levels and rules that have been added since.
        region: Where runs are chosen from now on.
        so_far: The value of each new input in the settings that are already stored.
        levels: The places of each new level's input and of that level.
    """

    whole: Bounds
    region: Bounds
    so_far: list[float]
    levels: list[list[int]]


def _in_region(name: str, first: Input, present: Input, given: Input | None) -> Input:
    """An input with the `given` range, or else its first. It keeps its scale and its step."""
    given = first if given is None else given
    if type(given) is not type(first) or getattr(given, "time", None) not in (
        None,
        getattr(first, "time", None),
    ):
        raise TypeError(
            f"{either('bounds', 'The study file')} has {name!r} as {given}, but the campaign has "
            f"it as {first}. Pass another range of the same kind."
        )
    if isinstance(first, Choice) or isinstance(given, Choice):
        return given
    if given.log and not first.log:
        warn(
            f"bounds has {name!r} on a log scale, but an input keeps the scale that it began with."
        )
    if isinstance(given, Ordered):
        return replace(given, log=first.log)
    assert isinstance(first, Real) and isinstance(present, Real)
    low, high = given.low, given.high
    if first.zone and given.time and not given.zone:  # Its dates are on the clocks of that zone.
        low, high = read_numbers(
            "bounds", pd.Series(given.write(np.array([low, high]))), zone=first.zone
        )
    # An Integer has the step 1 unless it is given another.
    if given is not first and given.step not in (
        None,
        1 if isinstance(given, Integer) else None,
        present.step,
    ):
        return replace(first, low=low, high=high, step=given.step)
    return (first if first.step == present.step else present).between(low, high)


def _with_distribution(name: str, each: Input, present: Input, given: Input | None) -> Input:
    """`each` with the `given` distribution, or else with its `present` one."""
    source = present if given is None or given.distribution is None else given
    if isinstance(each, Real) or source.distribution is None:
        return replace(each, distribution=source.distribution)
    own, known = (getattr(e, "levels", None) or getattr(e, "values") for e in (each, source))  # noqa: B009
    if not all(places := [cells.matches(level, known) for level in own]):
        if given is None:
            return each  # It returns to its first levels, with their first weights.
        raise ValueError(
            f"bounds gives {name!r} a level without a weight. Pass its distribution too."
        )
    return replace(each, distribution=[source.distribution[found[0]] for found in places])


def _other_condition(name: str, first: Input, given: Input) -> ValueError:
    return ValueError(
        f"{name!r} is now {given}, but the runs so far were stored with {first}. Keep its when and "
        "otherwise, but for new levels; or start a new study."
    )


def _merged_when(name: str, space: Space, given: Input) -> dict[str, Any]:
    """An input may come to apply under new levels, but must stay as it was under the old ones."""
    first = space.inputs[name]
    terms = {space.names[space.index("when", n)]: term for n, term in given.when.items()}
    merged = dict(first.when or {})
    is_same = terms.keys() == merged.keys() and given.otherwise in (None, first.otherwise)
    for parent in merged if is_same else ():
        if isinstance(each := space.inputs[parent], Choice):
            new = [level for level in terms[parent] if not cells.matches(level, each.levels)]
            is_same &= all(
                level in new or cells.matches(level, merged[parent]) for level in terms[parent]
            )
            merged[parent] = merged[parent] + new
        else:
            is_same &= terms[parent] == merged[parent]
    if not is_same:
        raise _other_condition(name, first, given)
    return merged


def _value_so_far(space: Space, name: str, each: Input, so_far: Mapping[str, Any]) -> float:
    if name not in so_far:
        raise ValueError(
            f"{either('bounds', 'The study file')} names {name!r}, which is not one of the "
            f"inputs {list(space.names)}. "
            f"The nearest is {cells.nearest(name, space.names)!r}. To add it as an input, "
            "pass its value in the runs so far, as "
            f"{either(f'so_far={{{name!r}: ...}}', f'--so-far {name}=VALUE')}."
        )
    return float(each.read("so_far", pd.Series([so_far[name]], name=name))[0])


def grown(study: Study, bounds: Bounds, so_far: Mapping[str, Any]) -> Growth:
    """A `Space` may omit inputs. All steps and rules so far still hold, beside any that it adds."""
    space = study.space
    present = study.bounds if isinstance(study.bounds, Space) else space
    if not isinstance(bounds, Space):
        box = read_box(bounds, study.reader).tolist()
        if study.reader.space is None:
            return Growth(study.whole, space.within(box).box, [], [])
        stepless = {
            n: replace(e, step=1 if isinstance(e, Integer) else None)
            for n, e in space.inputs.items()
            if isinstance(e, Real)
        }
        bounds = Space(space.inputs | stepless).within(box)
    if study.reader.space is None:
        raise TypeError("The campaign was made with plain bounds. Pass a 2 x d box.")
    return _merged(space, present, bounds, so_far)


def _redeclared(name: str, first: Input, given: Input) -> Input:
    """What models are built with from now on: the first range, unless its scale or steps differ."""
    if (first.when is None) != (given.when is None) or first.otherwise != given.otherwise:
        raise _other_condition(name, first, given)
    if first.when is None and not isinstance(first, Choice) and not isinstance(given, Choice):
        is_kept = (type(first), first.log, first.step) == (type(given), given.log, given.step)
        is_kept &= not first.step or abs(remainder(given.low - first.low, first.step)) < ROUNDING
        if not is_kept and first.time == given.time:
            return replace(given, distribution=None)
    return replace(first, distribution=None)


def replaced(study: Study, bounds: Space, so_far: Mapping[str, Any], runs: list[Run]) -> Growth:
    """For `bounds` that are the whole truth, so that their rules are the only ones."""
    if study.reader.space is None:
        raise TypeError("The campaign was made with plain bounds, so it has no study file.")
    firsts = {}
    for name, first in study.space.inputs.items():
        if not (found := cells.matches(name, bounds.names)):
            raise ValueError(
                f"The study file lacks the input {name!r}, whose values the runs would lose. Put "
                "it back; to hold it fixed, give it one level, or equal low and high."
            )
        firsts[name] = _redeclared(name, first, bounds.inputs[bounds.names[found[0]]])
    # An input that applies to no run so far needs no value there.
    new = {n: e for n, e in bounds.inputs.items() if not cells.matches(n, [*firsts])}
    idle = {n: e.write(np.array([bounds.box[0][bounds.names.index(n)]]))[0] for n, e in new.items()}
    idle = {n: value for n, value in idle.items() if new[n].when and n not in so_far}
    growth = _merged(Space(firsts), Space(firsts), bounds, idle | dict(so_far))
    whole = growth.whole
    assert isinstance(whole, Space)
    X = whole.bounds.new_tensor([run.x + growth.so_far for run in runs]).view(-1, len(whole))
    whole.check("The study", X)
    whole.check_whole("The study", X)
    for name, is_needed in zip(whole.names, whole.conditions.applies(X).any(0)):
        if is_needed and name in idle:
            _value_so_far(study.space, name, new[name], so_far)
    return growth


def _merged(space: Space, present: Space, bounds: Space, so_far: Mapping[str, Any]) -> Growth:
    if unknown := so_far.keys() - bounds.inputs.keys():
        raise ValueError(f"so_far names {min(unknown)!r}, which bounds lacks. Add it there too.")
    whole, region, values, levels = dict(space.inputs), dict[str, Input](), [], []
    for label, given in bounds.inputs.items():
        if not cells.matches(label, space.names):
            values.append(_value_so_far(space, label, given, so_far))
            whole[label] = region[label] = given
            continue
        name = space.names[column := space.index("bounds", label)]
        region[name] = _in_region(name, first := whole[name], present.inputs[name], given)
        if isinstance(first, Choice) and isinstance(given, Choice):
            # A stored setting holds the index of its level, so new levels go last.
            new = [level for level in given.levels if not cells.matches(level, first.levels)]
            whole[name] = (
                replace(first, levels=[*first.levels, *new], distribution=None) if new else first
            )
            levels += [[column, len(first.levels) + k] for k in range(len(new))]
    for name in space.inputs.keys() - region.keys():
        region[name] = _in_region(name, whole[name], present.inputs[name], None)
    for name in space.inputs:
        anew = next((e for n, e in bounds.inputs.items() if cells.matches(n, [name])), None)
        region[name] = _with_distribution(name, region[name], present.inputs[name], anew)
    declared = {
        space.names[k]: e for n, e in bounds.inputs.items() for k in cells.matches(n, space.names)
    }
    for name, anew in declared.items():
        if anew.when is not None:
            whole[name] = replace(whole[name], when=_merged_when(name, space, anew))
    for name, each in whole.items():
        region[name] = replace(region[name], when=each.when, otherwise=each.otherwise)
    # The region has the rules of the whole, cut to its levels. An older file may have more there.
    derived = space.with_inputs(present.inputs).constraints
    own = [rule for rule in present.constraints if rule not in derived]
    rules = Space(whole, [*space.constraints, *own, *bounds.constraints]).constraints
    grown = Space(whole, [rule for k, rule in enumerate(rules) if rule not in rules[:k]])
    region = {name: replace(each, when=grown.inputs[name].when) for name, each in region.items()}
    return Growth(grown, grown.with_inputs(region), values, levels)
