"""The setting to use once the runs are spent."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.base import Criterion, LogGain, Outlook
from botorch_hetgp.checks import as_sign
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.optim.lookahead import optimize_lookahead
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.tables import side_by_side

# A search stops at small absolute gains, so the mean is scored in hundredths of the signal's sd.
_SHARPNESS = 100


@dataclass(frozen=True, eq=False, repr=False)
class Recommendation:
    """The setting with the best predicted mean.

    Attributes:
        X: Its setting, `1 x d`.
        mean: Its predicted mean response.
        sd: The standard deviation of that prediction.
        noise_sd: The standard deviation of one run there.
        runs: How many runs it has had, which is 0 for a new setting.
        reader: Labels the setting.
    """

    X: Tensor
    mean: float
    sd: float
    noise_sd: float
    runs: int
    reader: Reader | None = None

    def to_frame(self) -> pd.DataFrame:
        """One row: the setting by name, and then `mean`, `sd`, `noise_sd` and `runs`."""
        results = {name: getattr(self, name) for name in ("mean", "sd", "noise_sd", "runs")}
        return side_by_side((self.reader or Reader(self.X)).frame(self.X), results)

    def __repr__(self) -> str:
        (setting,) = (self.reader or Reader(self.X)).describe(self.X)
        return (
            f"Recommendation(X=[{setting}], mean={self.mean:.4g}, sd={self.sd:.3g}, "
            f"noise_sd={self.noise_sd:.3g}, runs={self.runs})"
        )


class _Mean(Criterion):
    """The predicted mean, free of the unit and the origin of Y."""

    def __init__(self, model: Model, maximize: bool) -> None:
        super().__init__(model)
        self._unit = self.kriging.outputscale.sqrt() * as_sign(maximize)

    def log_gain(self, plan: Plan | None) -> LogGain:
        def score(view: Outlook) -> Tensor:
            mean = self.response.to_gp(self.moments(view.points).mean)
            return _SHARPNESS * (mean - self.kriging.trend.constant) / self._unit

        return score


def recommend(
    model: Model, bounds: Bounds | None = None, *, maximize: bool = True, **options: Any
) -> Recommendation:
    """The best setting, judged by its predicted mean and not by its luckiest run.

    Args:
        model: A model of the family, or a `SingleTaskGP` with its default kernel.
        bounds: The `Space` or `2 x d` box to search. Without it, the best site is recommended.
        maximize: False recommends the lowest mean.
        **options: With `bounds`, those of `optimize_lookahead`, such as `steps`.
    """
    criterion = _Mean(model, maximize)
    sites, counts = criterion.kriging.sites, criterion.replicates.counts
    if bounds is not None:
        options = {"tolerance": 0.0, "seed": 0, **options}
        proposal = optimize_lookahead(criterion, bounds, **options)
        X, reader = proposal.X, proposal.reader
    elif options:
        raise ValueError(f"{', '.join(options)} can only narrow a search. Pass bounds too.")
    else:
        reader = criterion.reader
        X = sites[criterion(sites.unsqueeze(-2)).argmax(0, keepdim=True)]
    best, runs = criterion.moments(criterion.kriging.at(X)), int(counts[(sites == X).all(-1)].sum())
    return Recommendation(
        X, float(best.mean), float(best.variance.sqrt()), float(best.noise.sqrt()), runs, reader
    )
