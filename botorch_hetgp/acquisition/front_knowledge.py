"""The knowledge gradient of the hypervolume."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.front import FrontUtility, Reference, read_objectives
from botorch_hetgp.acquisition.guide import firmer, sceptic_of
from botorch_hetgp.acquisition.knowledge import KnowledgeGradient
from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.sampled_gain import SampledGain
from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region

#: Along each direction, the rivals are the best settings by their means plus so many sds.
HOPES = (0.0, 0.5, 1.0, 1.75, 2.5, 4.0)

# So many directions for each objective beyond the first, each with so many draws of its own.
_DIRECTIONS, _DRAWS = 16, 12

# Runs spread along a front, so no setting is likely to get more than the last of these numbers.
_RUNS = (1, 4, 16)


class LogFrontKG(KnowledgeGradient):
    """The log of how much a run adds to the hypervolume of the front that is finally chosen.

    It is `LogKG` for two to four objectives, each with its own model and noise, which every run is
    taken to measure. The hypervolume is an average of final choices, one along each of some
    directions from the reference point, and the gain is averaged over draws of what runs could
    show.

    Example:
        >>> acqf = LogFrontKG([yield_model, cost_model], space, maximize=[True, False])
        >>> proposal = optimize_batch(acqf, space, q=8)

    Args:
        models: One for each objective, or a `ModelListGP` of them.
        bounds: The `Space` or `2 x d` box in which the front is sought.
        maximize: For each objective, or for all.
        reference: The worst value of each objective that is still of interest. Any that is None
            comes from the predicted front.
        risk: As for `LogKG`, for each objective or for all.
        limits: As for `LogKG`.
        target: For each objective, None or the value that it should hit. It then counts by the
            root mean square miss of one run, and so does its `reference`.
        X_pending: `p x d` runs that are under way.
        seed: For the rivals and the draws, which also change with the number of runs.
        guided: False searches on the models as they are, and not on fits with firmer priors.

    Attributes:
        reference: The one in use.
        rivals: The `k x d` settings that compete for the front.
    """

    # Far more settings compete than for one objective, and a near copy of one adds little.
    replicate_tolerance = 0.35

    def __init__(
        self,
        models: Sequence[Model] | Model,
        bounds: Bounds,
        maximize: Sequence[bool] | bool = True,
        reference: Reference = None,
        risk: Sequence[float] | float = 0.0,
        limits: Limits | None = None,
        *,
        target: Sequence[float | None] | None = None,
        X_pending: ArrayLike | None = None,
        seed: int = 0,
        guided: bool = True,
    ) -> None:
        aims = read_objectives(models, maximize, risk, target)
        self._models: Any = tuple(aim.model for aim in aims)
        utility = FrontUtility(aims, limits, reference)
        super().__init__(aims[0].model, bounds, utility, X_pending, seed, guided)

    @torch.no_grad()
    def _choose_rivals(self, region: Region) -> None:
        rng, self._region = np.random.default_rng(self._entropy), region
        survey = self._utility.first_survey(region, int(rng.integers(2**31)))
        utility = self._utility.within(survey, _DIRECTIONS * (len(self._models) - 1))
        survey = utility.refined(survey, region, HOPES, 2, rng)
        rows, choices = utility.rivals(survey, HOPES).unique(return_inverse=True)
        self.promising = self.rivals = survey.X[rows]
        runs: Tensor = self.rivals.new_tensor(_RUNS)
        self._gain = SampledGain(utility, self.rivals, runs, rng, choices=choices, draws=_DRAWS)
        self.reference = utility.reference

    def _guides(self) -> Sequence[Model] | None:
        sceptics = [sceptic_of(model, firmer(model)) for model in self._models]
        pairs = zip(sceptics, self._models)
        return [sceptic or model for sceptic, model in pairs] if any(sceptics) else None
