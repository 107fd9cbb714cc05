"""A campaign's options, as the plain values that its file keeps."""

from typing import Any

from botorch_hetgp.campaign.store import Setting
from botorch_hetgp.checks import as_number, as_seed, as_sign, check_count
from botorch_hetgp.designs.initial import design_sites
from botorch_hetgp.optim.goal import OPTIMIZING, Goal, default_horizon, plain_horizon
from botorch_hetgp.space.box import as_bounds
from botorch_hetgp.space.region import Region

_PLAIN = {
    "bounds": lambda bounds: as_bounds(bounds).tolist(),
    "criterion": str,
    "threshold": lambda threshold: as_number("threshold", threshold),
    "maximize": lambda maximize: as_sign(maximize) > 0,
    "horizon": plain_horizon,
    "steps": lambda steps: sorted([int(index), float(step)] for index, step in steps.items()),
    "initial_sites": lambda count: check_count("initial_sites", count, 2),
    "replicates": lambda count: check_count("replicates", count, 1),
    "seed": lambda seed: check_count("seed", seed, 0),
}


def given_options(**options: Any) -> dict[str, Any]:
    """The options that are not None."""
    return {name: _PLAIN[name](value) for name, value in options.items() if value is not None}  # type: ignore[operator]


def new_campaign(path: object, given: dict[str, Any]) -> tuple[dict[str, Any], list[Setting]]:
    """All options, and the initial design: every site once, then every site again."""
    if "bounds" not in given:
        raise FileNotFoundError(f"There is no campaign at {path}. Pass bounds to create one.")
    region = Region(given["bounds"], steps=dict(given.get("steps", [])))
    bounds, size = region.bounds, region.grid.size
    if size < 2:
        raise ValueError(f"The bounds {given['bounds']} allow only one setting. Widen them.")
    criterion = given.get("criterion", "optimize" if "maximize" in given else "imspe")
    options: dict[str, Any] = {
        "criterion": criterion,
        "threshold": None,
        "maximize": True,
        "horizon": default_horizon(criterion),
        "steps": [],
        "initial_sites": int(min(4 * bounds.shape[1] + 4, size)),
        "replicates": 2,
    } | given
    options["seed"] = as_seed(options.get("seed"), bounds)
    Goal(options["criterion"], options["threshold"], options["horizon"])
    if not options["maximize"] and criterion not in OPTIMIZING:
        raise ValueError(
            "maximize=False has no effect on this criterion. Pass criterion='optimize' with it."
        )
    sites = design_sites(region, options["initial_sites"], options["seed"])
    return options, sites.tolist() * options["replicates"]


def check_unchanged(path: object, stored: dict[str, Any], given: dict[str, Any]) -> None:
    """Refuse options that differ from those in the file."""
    for name, value in given.items():
        if value != stored[name]:
            raise ValueError(
                f"{path} holds a campaign with {name}={stored[name]!r}, but got {name}={value!r}. "
                f"Leave {name} out to go on with it, or pass another path."
            )
