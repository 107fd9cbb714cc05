"""The study that a user's options describe: a new one, a changed one, or the one in a file."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from botorch_hetgp.campaign.store.file import Contents
from botorch_hetgp.campaign.store.records import Candidates, Records
from botorch_hetgp.campaign.study.blocks import SEED
from botorch_hetgp.campaign.study.candidates import read_candidates
from botorch_hetgp.campaign.study.growth import Growth
from botorch_hetgp.campaign.study.options import MODEL_OPTIONS, OTHER_OUTPUTS, Options, plain_bounds
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.checks import as_seed
from botorch_hetgp.designs.initial import design_sites
from botorch_hetgp.goals.base import goal_named, names_taking
from botorch_hetgp.goals.calibration import Calibrate
from botorch_hetgp.goals.optimum import Optimum, implies_an_optimum
from botorch_hetgp.remedies import either
from botorch_hetgp.space.named import Space
from botorch_hetgp.tables import cells
from botorch_hetgp.tables.lists import with_entries


def _check_observed(study: Study) -> None:
    options = study.options
    Calibrate(options).check()
    if len(options.observations) < sum(options.lists.get(name, 1) for name in options.observed):
        raise ValueError("observed has an output with the name of an entry of a list. Rename it.")
    if study.block or study.known.keys() & options.observations.keys():
        raise ValueError(
            "A calibration takes no blocks, and no observations of a known output. Leave out "
            "block, or leave that output out of observed."
        )
    kinds = {str(study.model_options(name) | {"response": ""}) for name in options.observations}
    if len(kinds) > 1:
        raise ValueError("The observed outputs share one kernel, ard and warp. Give one for all.")
    for name, value in options.observations.items():
        response = study.response(name)
        if value is not None and response.outside(study.reader.template.new_tensor(value)):
            raise ValueError(
                f"observed has {name} = {value:g}, which response={response.name!r} cannot model. "
                "Correct the value, or change the response."
            )


def _check_goal(study: Study) -> None:
    study.goal.check()
    if not study.sought:
        raise ValueError(
            f"{study.objective!r} is known, so runs could teach nothing. Add an objective or a "
            "limit that is measured."
        )
    if (level := study.options.threshold) is not None:
        study.response(study.objective).check_reach(f"threshold is {level:g}", level, level)
    for name, ends in study.options.limits.items():
        study.response(name).check_reach(f"limits allows only {tuple(ends)} of {name!r}", *ends)
    if study.options.observed:
        _check_observed(study)
    study.feasible.some(1, 0)  # This refuses rules that leave nothing.
    if (use := study.options.use_in(study.region)) is not None:
        use.answers(study.feasible)


def _checked(
    options: Options, given: dict[str, Any], table: Any, kept: Candidates | None = None
) -> Study:
    """`table` is the user's own, if it has just given its candidates; else they are `kept`."""
    study = Study(options, None, kept if table is None else None)
    if table is not None:
        taken = [*study.outputs, *study.known, *study.own_columns.values(), study.block or SEED]
        study = Study(options, None, read_candidates(table, study.reader, taken))
    _check_goal(study)
    named = {*study.outputs, *study.known}
    entries = study.options.observations.keys() - study.options.observed.keys()
    for name in sorted(named | study.options.lists.keys()):
        others = () if name in entries else named - {name}  # There may be thousands of entries.
        if cells.matches(name, [*study.space.names, *others]):
            raise ValueError(f"The output {name!r} has the name of another column. Rename it.")
    if study.block and cells.matches(study.block, [*study.space.names, *named]):
        raise ValueError(
            f"block is {study.block!r}, which is also an input or an output. A block is neither "
            "chosen nor measured, so leave it out of those."
        )
    for option in MODEL_OPTIONS:
        by_output = given.get(option)
        if isinstance(by_output, dict) and (
            unknown := by_output.keys() - {*study.outputs, *study.options.lists}
        ):
            raise ValueError(
                f"{option} names {min(unknown)!r}, which is not one of the outputs "
                f"{list(study.outputs)}. Correct the name, or add it to outputs."
            )
    return study


def _first_column(observed: dict[str, Any]) -> str:
    return next(iter(with_entries(observed, 1)))


def _implied(given: dict[str, Any]) -> dict[str, Any]:
    """The options that follow from those `given`, where these are all that there are."""
    implied: dict[str, Any] = {"criterion": Optimum.name} if implies_an_optimum(given) else {}
    if given.get("outputs"):
        implied["objective"] = given["outputs"][0]
    if observed := given.get("observed"):
        return {"criterion": Calibrate.name, "objective": _first_column(observed)} | implied
    if stray := given.keys() & {"error", "discrepancy", "run_noise"}:
        raise ValueError(f"{min(stray)} is about observations. Pass observed too, or leave it out.")
    return implied


def new_campaign(path: object, given: dict[str, Any], candidates: Any) -> Contents:
    """All options, and the first design: every site once, then every site again."""
    if "bounds" not in given:
        raise FileNotFoundError(
            f"There is no campaign at {path}. "
            f"{either('Pass bounds to create one', 'Create one with `hetgp new`')}."
        )
    study = _checked(Options(**_implied(given) | given), given, candidates)
    goal, region = study.goal, study.searched
    if region.size < 2:
        raise ValueError(
            f"The bounds {given['bounds']} and the rules allow only one setting. Widen them."
        )
    if not (study.options.maximize or "maximize" in goal.takes or "objective" in given):
        raise ValueError(
            f"maximize=False has no effect on this criterion. Pass {names_taking('maximize')} as "
            "the criterion; or, if it is meant for recommend() alone, name the objective."
        )
    design = goal.first_design(len(region.width), given.get("initial_sites"))
    options = replace(
        study.options,
        horizon=given.get("horizon", goal.default_horizon),
        initial_sites=given.get("initial_sites", int(min(design.sites, region.size))),
        replicates=given.get("replicates", design.replicates),
        seed=as_seed(given.get("seed"), region.bounds),
    )
    sites = design_sites(
        region,
        options.initial_sites,
        options.seed,
        design.method,
        central=design.central,
        weighted=design.weighted,
    )
    return Contents(asdict(options), sites.tolist() * options.replicates, study.candidates)


def _changed_aims(old: Options, given: dict[str, Any]) -> dict[str, Any]:
    """An objective keeps its direction or target. Only naming one drops the others."""
    if not (named := given.keys() & {"objective", "maximize", "objectives"}):
        return {}
    aims, changes = given.get("objectives"), dict[str, Any]()
    if not aims:
        first = next(iter(old.aims))
        name = given.get("objective", first)
        aim = old.aims.get(name, "min" if old.aims[first] == "min" else "max")
        if "maximize" in given:
            aim = "max" if given["maximize"] else "min"
        aims = (old.aims if named == {"maximize"} else {}) | {name: aim}
        is_plain = len(aims) == 1 and isinstance(aim, str)
        changes = {
            "objective": name,
            "maximize": aim != "min",
            "objectives": {} if is_plain else aims,
        }
    kept = {name: end for name, end in old.reference.items() if name in aims and len(aims) > 1}
    return changes | {"reference": given.get("reference", kept)}


def _changed_model_options(old: Options, new: Options, given: dict[str, Any]) -> dict[str, Any]:
    """Each output keeps the options that it is not given anew."""
    changes = {}
    for name in MODEL_OPTIONS:
        anew = new.for_outputs(name) if name in given else {}
        if given.get(name) == {} or OTHER_OUTPUTS in anew:
            continue  # It is given for all.
        if (merged := old.for_outputs(name) | anew) != new.for_outputs(name):
            changes[name] = merged
    return changes


def changed_study(
    study: Study, growth: Growth | None, given: dict[str, Any], candidates: Any
) -> Study:
    """The study after a change. What is left out stays, but for what only the old goal needed."""
    old, implied, kept = study.options, dict[str, Any](), study.candidates
    if observed := given.get("observed"):
        implied["criterion"] = old.criterion if old.observed else Calibrate.name
        if old.objective in old.observations:
            implied["objective"] = _first_column(observed)
    goal = goal_named((implied | given).get("criterion", old.criterion))
    if "threshold" not in goal.takes:
        implied["threshold"] = None
    if old.horizon == study.goal.default_horizon:
        implied["horizon"] = goal.default_horizon
    if growth is not None:
        implied |= plain_bounds(growth.whole) | {"region": plain_bounds(growth.region)}
        implied["added_levels"] = old.added_levels + growth.levels
        if kept is not None:
            added = np.tile(growth.so_far, (len(kept.settings), 1))
            kept = kept._replace(settings=np.c_[kept.settings, added])
    new = replace(old, **implied | given | _changed_aims(old, given))
    new = replace(new, **_changed_model_options(old, new, given))
    return _checked(new, given, candidates, kept)


def described_study(study: Study, growth: Growth, given: dict[str, Any], candidates: Any) -> Study:
    """The study that has just the `given` options, but for those of its first design."""
    old, fixed = study.options, Options.checks().keys() - Options.checks(changing=True).keys()
    kept = {name: getattr(old, name) for name in fixed}
    if moved := sorted(name for name in fixed & given.keys() if given[name] != kept[name]):
        raise ValueError(
            f"{moved[0]} is {given[moved[0]]}, but the first design was made with "
            f"{kept[moved[0]]}. Put that back, or leave it out."
        )
    kept |= plain_bounds(growth.whole) | {"region": plain_bounds(growth.region)}
    new = Options(**_implied(given) | given | kept, added_levels=old.added_levels + growth.levels)
    if new.horizon is None:
        new = replace(new, horizon=goal_named(new.criterion).default_horizon)
    return _checked(new, given, candidates)


def _without_zones(value: Any) -> Any:
    """Files of version 2 keep no time zones."""
    if not (isinstance(value, dict) and "inputs" in value and "constraints" in value):
        return value
    return value | {"inputs": [each | {"zone": None} for each in value["inputs"]]}


def _agrees(name: str, given: Any, stored: Any) -> bool:
    if name in MODEL_OPTIONS and isinstance(stored, dict):  # A change merges these.
        return (
            given.items() <= stored.items() if isinstance(given, dict) else given in stored.values()
        )
    return _without_zones(given) == _without_zones(stored)


def check_unchanged(path: object, given: dict[str, Any], records: Records) -> None:
    """Refuse options that the file has never had, so that a script can run again from its top."""
    stored = asdict(Options(**records.options()))
    versions = [stored, *records.earlier_options()]
    versions += [each["region"] for each in versions if each.get("region")]
    for name, value in given.items():
        if not any(_agrees(name, value, each[name]) for each in versions if name in each):
            shown = [stored[name], value]
            if name == "space":
                name = "bounds"
                shown = [Space.from_plain(plain) if plain else stored[name] for plain in shown]
            if name == "candidates":
                shown = ["a table" if stored[name] else None, "another table"]
            raise ValueError(
                f"{path} holds a campaign with {name}={shown[0]!r}, but got {name}={shown[1]!r}. "
                f"Leave {name} out to go on with it, and call change() if it should differ from "
                "now on; or pass another path."
            )
