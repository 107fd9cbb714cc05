"""A criterion and a horizon by name, in plain values, for the loops that store them."""

from dataclasses import asdict, dataclass
from typing import Any

from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.base import Criterion
from botorch_hetgp.acquisition.contour import ContourSUR
from botorch_hetgp.acquisition.improvement import PlugInLogEI
from botorch_hetgp.acquisition.imspe import qIMSPE
from botorch_hetgp.checks import as_number, check_count
from botorch_hetgp.optim.batch import choose_batch
from botorch_hetgp.optim.horizons import AdaptHorizon, Horizon, TargetHorizon
from botorch_hetgp.optim.lookahead import choose_run
from botorch_hetgp.optim.proposal import Proposal
from botorch_hetgp.optim.search import Search

_HORIZONS = {"target": TargetHorizon, "adapt": AdaptHorizon}


def plain_horizon(horizon: Horizon) -> int | dict[str, Any]:
    """A horizon as JSON can hold it."""
    for kind, cls in _HORIZONS.items():
        if isinstance(horizon, cls):
            return {"kind": kind} | asdict(horizon)  # type: ignore[arg-type]
    return check_count("horizon", horizon, -1)


@dataclass(frozen=True)
class Goal:
    """What a study is after. `horizon` is as `plain_horizon` gives it."""

    criterion: str
    threshold: float | None
    horizon: int | dict[str, Any]

    def __post_init__(self) -> None:
        if self.criterion not in ("imspe", "ei", "contour"):
            raise ValueError(f"criterion is {self.criterion!r}. Pass 'imspe', 'ei' or 'contour'.")
        if (self.criterion == "contour") != (self.threshold is not None):
            raise ValueError(
                f"criterion is {self.criterion!r} and threshold is {self.threshold}. "
                "Pass a threshold with 'contour', and only then."
            )
        if self.threshold is not None:
            object.__setattr__(self, "threshold", as_number("threshold", self.threshold))

    def build(self, model: Model, bounds: Tensor, maximize: bool) -> Criterion:
        """The criterion for a model."""
        if self.threshold is not None:
            return ContourSUR(model, self.threshold)
        return PlugInLogEI(model, maximize) if self.criterion == "ei" else qIMSPE(model, bounds)

    def propose(self, search: Search, q: int) -> Proposal:
        """One run by lookahead, or several as a batch."""
        if q > 1:
            return choose_batch(search, q)
        horizon: Any = self.horizon
        if isinstance(horizon, dict):
            fields = dict(horizon)
            horizon = _HORIZONS[fields.pop("kind")](**fields)
        return choose_run(search, horizon)
