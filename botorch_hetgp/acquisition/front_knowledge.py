"""The knowledge gradient of the hypervolume."""

from collections.abc import Sequence

from botorch.models.model import Model

from botorch_hetgp.acquisition.adapter import in_use, read_use
from botorch_hetgp.acquisition.decision_model import DecisionModel, fit_for_front
from botorch_hetgp.acquisition.hypervolume import HypervolumeUtility, Reference, read_objectives
from botorch_hetgp.acquisition.knowledge import KnowledgeGradient
from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.use import Drift, Uncontrolled

# So many directions for each objective beyond the first.
_DIRECTIONS = 16


class LogFrontKG(KnowledgeGradient):
    """The log of how much a run adds to the hypervolume of the front that is finally chosen.

    It is `LogKG` for two to four objectives, each with its own model and noise, which every run is
    taken to measure. The hypervolume is an average of final choices, one along each of some
    directions from the reference point, and the gain is averaged over draws of what runs could
    show.

    A search for a front that trusted this gain alone would stay too near the front that it knows.
    So `optimize_lookahead` and `optimize_batch` give four runs in every eight to the largest fall
    in variance over the whole region.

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
        uncontrolled: As for `LogKG`, and so is `drift`.

    Attributes:
        rivals: The `k x d` settings that compete for the front.
    """

    # Far more settings compete than for one objective, and a near copy of one adds little.
    replicate_tolerance = 0.35

    # Among so many close rivals even one run can change a choice. Directions pool their draws.
    _RUNS, _DRAWS = (1,), 12

    def __init__(
        self,
        models: Sequence[Model] | Model,
        bounds: Bounds | Region,
        maximize: Sequence[bool] | bool = True,
        reference: Reference = None,
        risk: Sequence[float] | float = 0.0,
        limits: Limits | None = None,
        *,
        target: Sequence[float | None] | None = None,
        X_pending: ArrayLike | None = None,
        seed: int = 0,
        guided: bool = True,
        uncontrolled: Uncontrolled = None,
        drift: Drift = None,
    ) -> None:
        specs = read_objectives(models, maximize, risk, target)
        use = read_use(specs[0].model, bounds, uncontrolled, drift)
        self._specs = specs = [each._replace(model=in_use(each.model, use)) for each in specs]
        utility = HypervolumeUtility(specs, limits, reference, _DIRECTIONS * (len(specs) - 1))
        super().__init__(specs[0].model, bounds, utility, X_pending, seed, guided)

    @property
    def reference(self) -> tuple[float, ...]:
        """The reference point in use."""
        return self._utility.reference

    def _fit_decision_models(self) -> list[DecisionModel]:
        return [fit_for_front(spec, exploring=True) for spec in self._specs]
