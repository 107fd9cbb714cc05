"""A campaign's options, as the plain values that its file keeps."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from botorch_hetgp import cells
from botorch_hetgp.acquisition.utility import as_risk
from botorch_hetgp.campaign.records import Records, Setting
from botorch_hetgp.campaign.schema import LATER_OPTIONS
from botorch_hetgp.campaign.study import MODEL_OPTIONS, Study
from botorch_hetgp.checks import as_choice, as_flag, as_interval, as_number, as_seed, check_count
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
    "outputs": lambda ns: [_name("outputs", n) for n in ([ns] if isinstance(ns, str) else ns)],
    "block": partial(_name, "block"),
    "risk": as_risk,
    "limits": _limits,
    "response": partial(_by_output, as_response),
    "kernel": partial(_by_output, lambda name: as_choice("kernel", name, [*FAMILIES, "auto"])),
    "ard": partial(_by_output, partial(as_flag, "ard")),
    "warp": partial(_by_output, partial(as_flag, "warp")),
}


def _plain_bounds(bounds: Bounds) -> dict[str, Any]:
    if isinstance(bounds, Space):
        return {"space": Space(bounds.inputs, bounds.constraints).as_plain(), "bounds": bounds.box}
    return {"bounds": as_bounds(bounds).tolist()}


def given_options(
    bounds: Bounds | None, model_options: Mapping[str, Any], **options: Any
) -> dict[str, Any]:
    """The options that are not None."""
    if unknown := [name for name in model_options if name not in MODEL_OPTIONS]:
        raise TypeError(
            f"A campaign cannot take {unknown[0]!r} here. Its options for the models are "
            f"{', '.join(MODEL_OPTIONS)}."
        )
    if isinstance(bounds, Space) and options.get("steps"):
        raise ValueError("steps is for plain bounds. In a Space, pass Real(low, high, step=...).")
    given = {n: _PLAIN[n](v) for n, v in {**options, **model_options}.items() if v is not None}
    return given if bounds is None else _plain_bounds(bounds) | given


def _checked(options: dict[str, Any], given: dict[str, Any]) -> Study:
    study = Study(options, None)
    if options["criterion"] == "ei" and (options["risk"] or options["limits"]):
        raise ValueError("criterion='ei' would ignore risk and limits. Pass 'optimize' with them.")
    for name in study.outputs:
        if cells.matches(name, [*study.space.names, *set(study.outputs) - {name}]):
            raise ValueError(f"The output {name!r} has the name of another column. Rename it.")
    if study.block and cells.matches(study.block, [*study.space.names, *study.outputs]):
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


def new_campaign(path: object, given: dict[str, Any]) -> tuple[dict[str, Any], list[Setting]]:
    """All options, and the initial design: every site once, then every site again."""
    if "bounds" not in given:
        raise FileNotFoundError(f"There is no campaign at {path}. Pass bounds to create one.")
    optimizing = "maximize" in given or given.get("risk") or given.get("limits")
    criterion = given.get("criterion", "optimize" if optimizing else "imspe")
    options: dict[str, Any] = LATER_OPTIONS | {
        "criterion": criterion,
        "threshold": None,
        "maximize": True,
        "horizon": default_horizon(criterion),
        "objective": given["outputs"][0] if given.get("outputs") else "y",
        "steps": [],
        "replicates": default_replicates(
            criterion, given.get("risk", 0.0), given.get("initial_sites")
        ),
    }
    options |= given
    region = _checked(options, given).region
    if region.grid.size < 2:
        raise ValueError(f"The bounds {given['bounds']} allow only one setting. Widen them.")
    if not options["maximize"] and criterion not in OPTIMIZING and "objective" not in given:
        raise ValueError(
            "maximize=False has no effect on this criterion. Pass criterion='optimize' with it; "
            "or, if it is meant for recommend() alone, name the objective."
        )
    size = region.grid.size if region.pool is None else len(region.pool)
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
    return options, sites.tolist() * options["replicates"]


def changed_options(study: Study, bounds: Bounds | None, given: dict[str, Any]) -> Study:
    """The study after a change. What belonged to the old criterion gives way to the new one's."""
    old, implied = study.options, dict[str, Any]()
    criterion = given.get("criterion", old["criterion"])
    if criterion not in CONTOURS:
        implied["threshold"] = None
    if old["horizon"] == default_horizon(old["criterion"]):
        implied["horizon"] = default_horizon(criterion)
    if bounds is not None:
        implied["region"] = _plain_bounds(study.narrowed(bounds))
    changed = _checked(old | implied | given, given)
    changed.region.sample(1, 0)  # This refuses a region that is empty.
    return changed


def check_unchanged(path: object, given: dict[str, Any], records: Records) -> None:
    """Refuse options that the file has never had, so that a script can run again from its top."""
    stored = records.options()
    versions = [stored, *records.earlier_options()]
    versions += [each["region"] for each in versions if each.get("region")]
    for name, value in given.items():
        if not any(each[name] == value for each in versions if name in each):
            shown = [stored[name], value]
            if name == "space":
                name, shown = (
                    "bounds",
                    [Space.from_plain(v) if v else stored["bounds"] for v in shown],
                )
            raise ValueError(
                f"{path} holds a campaign with {name}={shown[0]!r}, but got {name}={shown[1]!r}. "
                f"Leave {name} out to go on with it, and call change() if it should differ from "
                "now on; or pass another path."
            )
