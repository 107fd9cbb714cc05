"""A campaign's options, as the plain values that its file keeps."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from botorch_hetgp import cells
from botorch_hetgp.acquisition.hypervolume import check_objective_count
from botorch_hetgp.acquisition.objective import as_risk
from botorch_hetgp.campaign.sheets.writing import own_columns
from botorch_hetgp.campaign.store.file import Contents
from botorch_hetgp.campaign.store.records import Candidates, Records
from botorch_hetgp.campaign.store.schema import LATER_OPTIONS
from botorch_hetgp.campaign.study.blocks import SEED
from botorch_hetgp.campaign.study.candidates import digest_of, read_candidates
from botorch_hetgp.campaign.study.growth import Growth
from botorch_hetgp.campaign.study.known import plain_prices
from botorch_hetgp.campaign.study.study import MODEL_OPTIONS, Study
from botorch_hetgp.checks import (
    as_choice,
    as_flag,
    as_interval,
    as_number,
    as_seed,
    check_count,
    is_flag,
)
from botorch_hetgp.designs.initial import design_sites
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.optim.goal import (
    CONTOURS,
    FIRST_SITES,
    OPTIMIZING,
    default_horizon,
    default_replicates,
    plain_horizon,
)
from botorch_hetgp.response.naming import as_response
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.box import as_bounds
from botorch_hetgp.space.inputs import plain_level
from botorch_hetgp.space.named import Space


def _name(option: str, name: Any) -> str:
    if not isinstance(name, str) or not name.strip():
        raise TypeError(f"{option} has {name!r}. Pass the name of an output, such as 'yield'.")
    return str(name)


def _limits(limits: Any) -> dict[str, list[float | None]]:
    if not isinstance(limits, Mapping):
        raise TypeError(f"limits is {limits!r}. Map outputs to ranges: {{'cost': (None, 5)}}.")
    return {_name("limits", n): [*as_interval(f"limits[{n!r}]", v)] for n, v in limits.items()}


def _by_output(check: Callable[[Any], Any], given: Any) -> Any:
    if isinstance(given, Mapping):
        return {_name("A model option", name): check(value) for name, value in given.items()}
    return check(given)


def _names(option: str, names: Any) -> list[str]:
    return [_name(option, name) for name in ([names] if isinstance(names, str) else names)]


def _by_name(option: str, check: Callable[[str, Any], Any], given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(f"{option} is {given!r}. Pass a dictionary by the names of outputs.")
    return {_name(option, name): check(name, value) for name, value in given.items()}


def _goal(name: str, goal: Any) -> str | float:
    if isinstance(goal, str) or is_flag(goal):
        return as_choice(f"objectives[{name!r}], which is no target,", goal, ["max", "min"])
    return as_number(f"objectives[{name!r}]", goal)


_PLAIN: dict[str, Callable[[Any], Any]] = {
    "criterion": str,
    "threshold": partial(as_number, "threshold"),
    "maximize": partial(as_flag, "maximize"),
    "horizon": plain_horizon,
    "steps": lambda steps: sorted([int(index), float(step)] for index, step in steps.items()),
    "initial_sites": lambda count: check_count("initial_sites", count, 2),
    "replicates": lambda count: check_count("replicates", count, 1),
    "seed": lambda seed: check_count("seed", seed, 0),
    "objective": partial(_name, "objective"),
    "outputs": partial(_names, "outputs"),
    "objectives": partial(_by_name, "objectives", _goal),
    "reference": partial(_by_name, "reference", lambda _, value: as_number("reference", value)),
    "known": partial(_by_name, "known", plain_prices),
    "per_batch": lambda keys: [
        plain_level(k) for k in ([keys] if isinstance(keys, str | int) else keys)
    ],
    "candidates": digest_of,
    "block": partial(_name, "block"),
    "risk": as_risk,
    "limits": _limits,
    "response": partial(_by_output, as_response),
    "kernel": partial(_by_output, lambda name: as_choice("kernel", name, [*FAMILIES, "auto"])),
    "ard": partial(_by_output, partial(as_flag, "ard")),
    "warp": partial(_by_output, partial(as_flag, "warp")),
}


OPTION_NAMES = tuple(_PLAIN)


def _plain_bounds(bounds: Bounds) -> dict[str, Any]:
    if isinstance(bounds, Space):
        return {"space": bounds.as_plain() | {"inferred": False}, "bounds": bounds.box}
    return {"bounds": as_bounds(bounds).tolist()}


def given_options(
    bounds: Bounds | None, model_options: Mapping[str, Any], arguments: Mapping[str, Any]
) -> dict[str, Any]:
    """The options among a method's `arguments` that are not None."""
    options = {name: value for name, value in arguments.items() if name in _PLAIN}
    if unknown := [name for name in model_options if name not in MODEL_OPTIONS]:
        raise TypeError(
            f"A campaign cannot take {unknown[0]!r} here. Its options for the models are "
            f"{', '.join(MODEL_OPTIONS)}."
        )
    if isinstance(bounds, Space) and options.get("steps"):
        raise ValueError("steps is for plain bounds. In a Space, pass Real(low, high, step=...).")
    if options.get("objectives") and {options.get("objective"), options.get("maximize")} != {None}:
        raise ValueError("objectives takes the place of objective and maximize. Leave those out.")
    given = {n: _PLAIN[n](v) for n, v in {**options, **model_options}.items() if v is not None}
    return given if bounds is None else _plain_bounds(bounds) | given


def _check_goal(study: Study) -> None:
    options = study.options
    targets = [name for name, goal in study.objectives.items() if not isinstance(goal, str)]
    if options["criterion"] == "ei" and (
        options["risk"] or options["limits"] or targets or study.has_front
    ):
        raise ValueError(
            "criterion='ei' would ignore risk, limits, targets and further objectives. Pass "
            "'optimize' with them."
        )
    check_objective_count(len(study.objectives), least=1)
    if options["risk"] and len(targets) == len(study.objectives):
        raise ValueError("A target counts the noise already, so risk has no effect. Leave it out.")
    if unknown := options["reference"].keys() - (
        study.objectives.keys() if study.has_front else set()
    ):
        raise ValueError(
            f"reference names {min(unknown)!r}, which is not one of several objectives. Correct "
            "the name, or leave it out."
        )
    if not study.sought:
        raise ValueError(
            f"{study.objective!r} is known, so runs could teach nothing. Add an objective or a "
            "limit that is measured."
        )
    if (threshold := options["threshold"]) is not None:
        study.response(study.objective).check_reach(
            f"threshold is {threshold:g}", threshold, threshold
        )
    for name, (low, high) in options["limits"].items():
        study.response(name).check_reach(
            f"limits allows only ({low}, {high}) of {name!r}", low, high
        )
    study.feasible.some(1, 0)  # This refuses rules that leave nothing.


def _checked(
    options: dict[str, Any], given: dict[str, Any], table: Any, kept: Candidates | None = None
) -> Study:
    """`table` is the user's own, if it has just given its candidates; else they are `kept`."""
    study = Study(options, None, kept if table is None else None)
    if table is not None:
        taken = [*study.outputs, *study.known, *own_columns(study).values(), study.block or SEED]
        study = Study(options, None, read_candidates(table, study.reader, taken))
    _check_goal(study)
    named = {*study.outputs, *study.known}
    for name in sorted(named):
        if cells.matches(name, [*study.space.names, *named - {name}]):
            raise ValueError(f"The output {name!r} has the name of another column. Rename it.")
    if study.block and cells.matches(study.block, [*study.space.names, *named]):
        raise ValueError(
            f"block is {study.block!r}, which is also an input or an output. A block is neither "
            "chosen nor measured, so leave it out of those."
        )
    for option in MODEL_OPTIONS:
        by_output = given.get(option)
        if isinstance(by_output, dict) and (unknown := by_output.keys() - set(study.outputs)):
            raise ValueError(
                f"{option} names {min(unknown)!r}, which is not one of the outputs "
                f"{list(study.outputs)}. Correct the name, or add it to outputs."
            )
    return study


def new_campaign(path: object, given: dict[str, Any], candidates: Any) -> Contents:
    """All options, and the initial design: every site once, then every site again."""
    if "bounds" not in given:
        raise FileNotFoundError(f"There is no campaign at {path}. Pass bounds to create one.")
    optimizing = "maximize" in given or any(given.get(n) for n in ("risk", "limits", "objectives"))
    criterion = given.get("criterion", "optimize" if optimizing else "imspe")
    targeted = any(not isinstance(goal, str) for goal in given.get("objectives", {}).values())
    options: dict[str, Any] = LATER_OPTIONS | {
        "criterion": criterion,
        "threshold": None,
        "maximize": True,
        "horizon": default_horizon(criterion),
        "objective": given["outputs"][0] if given.get("outputs") else "y",
        "steps": [],
        "replicates": default_replicates(
            criterion, bool(given.get("risk") or targeted), given.get("initial_sites")
        ),
    }
    options |= given
    study = _checked(options, given, candidates)
    region = study.searched
    size = region.grid.size if region.pool is None else len(region.pool)
    if size < 2:
        raise ValueError(
            f"The bounds {given['bounds']} and the rules allow only one setting. Widen them."
        )
    if not options["maximize"] and criterion not in OPTIMIZING and "objective" not in given:
        raise ValueError(
            "maximize=False has no effect on this criterion. Pass criterion='optimize' with it; "
            "or, if it is meant for recommend() alone, name the objective."
        )
    central = criterion == "optimize"
    options.setdefault(
        "initial_sites", int(min(FIRST_SITES if central else 4 * len(region.width) + 4, size))
    )
    options["seed"] = as_seed(options.get("seed"), region.bounds)
    sites = design_sites(
        region,
        options["initial_sites"],
        options["seed"],
        "lhs" if central else "lhsbeta",
        central=central,
    )
    return Contents(options, sites.tolist() * options["replicates"], study.candidates)


def changed_options(
    study: Study, growth: Growth | None, given: dict[str, Any], candidates: Any
) -> Study:
    """The study after a change. What belonged to the old goal gives way to the new one's."""
    old, implied, kept = study.options, dict[str, Any](), study.candidates
    if given.keys() & {"objective", "maximize"}:
        name = given.get("objective", study.objective)
        goal = study.objectives.get(name, study.objectives[study.objective])
        implied |= {"objectives": {}, "objective": name, "maximize": goal != "min"}
    if given.keys() & {"objective", "maximize", "objectives"}:
        still = given.get("objectives", {})
        implied["reference"] = {
            n: v for n, v in old["reference"].items() if n in still and len(still) > 1
        }
    criterion = given.get("criterion", old["criterion"])
    if criterion not in CONTOURS:
        implied["threshold"] = None
    if old["horizon"] == default_horizon(old["criterion"]):
        implied["horizon"] = default_horizon(criterion)
    if growth is not None:
        implied |= _plain_bounds(growth.whole) | {"region": _plain_bounds(growth.region)}
        implied["added_levels"] = old["added_levels"] + growth.levels
        if kept is not None:
            added = np.tile(growth.so_far, (len(kept.settings), 1))
            kept = kept._replace(settings=np.c_[kept.settings, added])
    return _checked(old | implied | given, given, candidates, kept)


def _without_zones(value: Any) -> Any:
    """Files of version 2 keep no time zones."""
    if not (isinstance(value, dict) and "inputs" in value and "constraints" in value):
        return value
    return value | {"inputs": [each | {"zone": None} for each in value["inputs"]]}


def check_unchanged(path: object, given: dict[str, Any], records: Records) -> None:
    """Refuse options that the file has never had, so that a script can run again from its top."""
    stored = records.options()
    versions = [stored, *records.earlier_options()]
    versions += [each["region"] for each in versions if each.get("region")]
    for name, value in given.items():
        if not any(
            _without_zones(each[name]) == _without_zones(value) for each in versions if name in each
        ):
            shown = [stored[name], value]
            if name == "space":
                name, shown = (
                    "bounds",
                    [Space.from_plain(v) if v else stored["bounds"] for v in shown],
                )
            if name == "candidates":
                shown = ["a table" if stored[name] else None, "another table"]
            raise ValueError(
                f"{path} holds a campaign with {name}={shown[0]!r}, but got {name}={shown[1]!r}. "
                f"Leave {name} out to go on with it, and call change() if it should differ from "
                "now on; or pass another path."
            )
