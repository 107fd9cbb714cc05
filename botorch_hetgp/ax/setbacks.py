"""The trials that gave no result, and where they keep a search from going."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ax.core.arm import Arm
from ax.core.experiment import Experiment
from ax.core.observation import ObservationFeatures
from ax.exceptions.core import SearchSpaceExhausted

from botorch_hetgp.ax.trials import abandoned_arms
from botorch_hetgp.optim.success import Success
from botorch_hetgp.space.region import Region

# A setting within this share of the box of an abandoned arm is that arm in all but name.
_APART = 0.01


class Setbacks(NamedTuple):
    """Settings as the model sees them: the `abandoned`, and the `finished` with which `failed`."""

    abandoned: Sequence[list[float]] = ()
    finished: Sequence[list[float]] = ()
    failed: Sequence[bool] = ()

    @staticmethod
    def plain(experiment: Experiment, adapter: Any) -> dict[str, Any]:
        """The fields for an experiment, as Ax's options can hold them."""

        def settings(arms: list[Arm]) -> list[list[float]]:
            features = [ObservationFeatures.from_arm(arm) for arm in arms]
            return adapter.transform_observation_features(features).tolist() if arms else []

        def is_inside(arm: Arm) -> bool:
            return experiment.search_space.check_membership(arm.parameters)

        ended = [
            (arm, trial.status.is_failed)
            for trial in experiment.trials.values()
            if trial.status.is_terminal and not trial.status.is_abandoned
            for arm in filter(is_inside, trial.arms)
        ]
        ended = ended if any(failed for _, failed in ended) else []
        return {
            "abandoned": settings([*filter(is_inside, abandoned_arms(experiment))]),
            "finished": settings([arm for arm, _ in ended]),
            "failed": [failed for _, failed in ended],
        }

    def likely(self, region: Region, share: float) -> Region:
        """Where in `region` a trial is likely enough to succeed, as for `Success.narrowed`."""
        if not self.failed:
            return region
        X = region.bounds.new_tensor(self.finished)
        return Success(X, self.failed, region).narrowed(region, share)

    def narrowed(self, region: Region, share: float) -> Region:
        """`likely`, and away from the abandoned arms."""
        if self.abandoned:
            unwanted, distances = region.bounds.new_tensor(self.abandoned), region.distances
            rest = region.without(lambda X: distances(X, unwanted).amin(-1) < _APART, unwanted[:0])
            if rest is None:
                raise SearchSpaceExhausted(
                    "Every allowed arm has been abandoned. Widen the search space."
                )
            region = rest
        return self.likely(region, share)
