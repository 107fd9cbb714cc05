"""What differs between two studies, in words."""

from typing import Any

from botorch_hetgp.campaign.study.options import Options
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.space.inputs import Choice, Input
from botorch_hetgp.space.named import Space
from botorch_hetgp.tables import cells

# These are told by the sentence on the goal, or follow from it.
_OF_THE_GOAL = {"criterion", "objective", "maximize", "objectives", "threshold", "risk", "limits"}


def _of_levels(name: str, old: Choice, new: Choice) -> list[str]:
    gone = [level for level in old.levels if not cells.matches(level, new.levels)]
    found = []
    for level in (level for level in new.levels if not cells.matches(level, old.levels)):
        found.append(f"The level {level!r} of {name} is added.")
        if gone:
            found[-1] += (
                f" It takes no results from {cells.nearest(level, gone)!r}, so if it is only "
                "another spelling, put the old one back."
            )
    ended = "is no longer asked for, but any results of it still count"
    return found + [f"The level {level!r} of {name} {ended}." for level in gone]


def _of_input(name: str, old: Input | None, new: Input) -> list[str]:
    if old is None:
        return [f"The input {name} is added, as {new}."]
    if isinstance(old, Choice) and isinstance(new, Choice) and set(old.levels) != set(new.levels):
        return _of_levels(name, old, new) or [f"The input {name} becomes {new}."]
    return [] if old == new else [f"The input {name} was {old}, and becomes {new}."]


def _limit(ends: list[Any]) -> str:
    pairs = zip(("at least", "at most"), ends)
    return " and ".join(f"{word} {end:g}" for word, end in pairs if end is not None)


def differences(old: Study, new: Study) -> list[str]:
    """A sentence for each. Both must have a `Space`."""
    before, after, first, second = old.bounds, new.bounds, old.options, new.options
    assert isinstance(before, Space)
    assert isinstance(after, Space)
    found = [
        s for n, each in after.inputs.items() for s in _of_input(n, before.inputs.get(n), each)
    ]
    found += [f"The rule {r} is lifted." for r in before.constraints if r not in after.constraints]
    found += [f"The rule {r} is added." for r in after.constraints if r not in before.constraints]
    for name in first.limits | second.limits:
        if (was := first.limits.get(name)) != (now := second.limits.get(name)):
            earlier = f", which had to be {_limit(was)}," if was else ""
            present = f"must now be {_limit(now)}" if now else "is now free"
            found.append(f"The mean of {name}{earlier} {present}.")
    aims = [(each.criterion, each.aims, each.threshold, each.risk) for each in (first, second)]
    if aims[0] != aims[1]:
        found.append(f"{new.goal.describe()} Its criterion is {second.criterion!r}.")
    for name in Options.checks(changing=True):
        was, now = getattr(first, name), getattr(second, name)
        if name == "candidates" and was != now:
            found.append("The candidates change." if now else "The list of candidates is lifted.")
        elif name not in _OF_THE_GOAL and was != now and (name != "horizon" or aims[0] == aims[1]):
            found.append(f"The option {name} was {was!r}, and becomes {now!r}.")
    return found
