"""A criterion and a horizon by name, in plain values, for the loops that store them."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from botorch_hetgp.acquisition.base import Criterion
from botorch_hetgp.acquisition.contour import ContourSUR
from botorch_hetgp.acquisition.contour_region import ContourIMSPE
from botorch_hetgp.acquisition.front_knowledge import LogFrontKG
from botorch_hetgp.acquisition.hypervolume import Reference
from botorch_hetgp.acquisition.improvement import PlugInLogEI
from botorch_hetgp.acquisition.imspe import qIMSPE
from botorch_hetgp.acquisition.knowledge import LogKG
from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import ObjectiveSpec, as_risk
from botorch_hetgp.checks import as_choice, as_number, check_count
from botorch_hetgp.optim.batch import choose_batch
from botorch_hetgp.optim.horizons import AdaptHorizon, Horizon, TargetHorizon
from botorch_hetgp.optim.lookahead import choose_run
from botorch_hetgp.optim.proposal import Proposal
from botorch_hetgp.optim.search import Search

OPTIMIZING, CONTOURS = ("optimize", "ei"), ("contour", "csur")

# The first sites of a search for the best setting. In trials, more of them only delayed it.
FIRST_SITES = 8

_HORIZONS = {"target": TargetHorizon, "adapt": AdaptHorizon}


def default_horizon(criterion: str) -> int:
    """The knowledge gradient values replicates itself. The others need a short lookahead for it."""
    return 0 if criterion == "optimize" else 3


def default_replicates(criterion: str | None, steady: float, sites: int | None) -> int:
    """Of the first design. `LogKG` adds replicates where they pay, so its own design has none.

    But the search for a `steady` setting needs some, and a number of `sites` that the user chose
    means two runs at each.
    """
    return 1 if criterion == "optimize" and not steady and sites is None else 2


def plain_horizon(horizon: Horizon) -> int | dict[str, Any]:
    """A horizon as JSON can hold it."""
    for kind, cls in _HORIZONS.items():
        if isinstance(horizon, cls):
            return {"kind": kind} | asdict(horizon)  # type: ignore[arg-type]
    return check_count("horizon", horizon, -1)


def horizon_from_plain(plain: Any) -> Horizon:
    """The inverse of `plain_horizon`."""
    if isinstance(plain, int):
        return plain
    fields = dict(plain)
    return _HORIZONS[as_choice("The kind of horizon", fields.pop("kind", None), [*_HORIZONS])](
        **fields
    )


@dataclass(frozen=True)
class Goal:
    """What a study is after. `horizon` is as `plain_horizon` gives it."""

    criterion: str
    threshold: float | None
    horizon: int | dict[str, Any]
    risk: float = 0.0

    def __post_init__(self) -> None:
        criterion = as_choice("criterion", self.criterion, [*OPTIMIZING, *CONTOURS, "imspe"])
        object.__setattr__(self, "criterion", criterion)
        if (criterion in CONTOURS) != (self.threshold is not None):
            raise ValueError(
                f"criterion is {criterion!r} and threshold is {self.threshold}. "
                "Pass a threshold with 'contour' or 'csur', and only then."
            )
        if self.threshold is not None:
            object.__setattr__(self, "threshold", as_number("threshold", self.threshold))
        object.__setattr__(self, "risk", as_risk(self.risk))

    def build(
        self,
        aims: Sequence[ObjectiveSpec],
        bounds: Any,
        limits: Limits,
        seed: int,
        reference: Reference = None,
    ) -> Criterion:
        """The criterion for some objectives. Only `"optimize"` reads more than the first model."""
        (model, maximize, risk, target), (models, signs, risks, targets) = aims[0], zip(*aims)
        match self.criterion, self.threshold:
            case "optimize", _ if len(aims) > 1:
                return LogFrontKG(
                    models, bounds, signs, reference, risks, limits, target=targets, seed=seed
                )
            case "optimize", _:
                return LogKG(model, bounds, maximize, risk, limits, target=target, seed=seed)
            case "ei", _:
                return PlugInLogEI(model, maximize)
            case "contour", float(threshold):
                return ContourIMSPE(model, bounds, threshold, seed=seed)
            case "csur", float(threshold):
                return ContourSUR(model, threshold)
        return qIMSPE(model, bounds)

    def propose(self, search: Search, q: int, per_batch: Sequence[int] = ()) -> Proposal:
        """One run by lookahead, or several as a batch."""
        if q > 1:
            return choose_batch(search, q, per_batch=per_batch)
        return choose_run(search, horizon_from_plain(self.horizon))
