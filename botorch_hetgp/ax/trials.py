"""What the trials of an experiment give a model, and what they rule out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.observation import ObservationFeatures
from ax.exceptions.core import SearchSpaceExhausted

from botorch_hetgp.space.region import Region

# A model needs two arms. Ax's cross-validation drops one, so a tracking metric waits for three.
_ARMS_TO_FIT, _ARMS_TO_TRACK = 2, 3

# A setting within this share of the box of an abandoned arm is that arm in all but name.
_APART = 0.01


def usable_data(experiment: Experiment, data: Data | None) -> Data | None:
    """The data without tracking metrics that have too few arms. None if a needed metric has."""
    data = experiment.lookup_data() if data is None else data
    kept = [
        i for i, t in experiment.trials.items() if not (t.status.is_failed or t.status.is_abandoned)
    ]
    rows = data.df[data.df["trial_index"].isin(kept) & data.df["mean"].notna()]
    arms = rows.groupby("metric_name")["arm_name"].nunique().to_dict()
    config = experiment.optimization_config
    needed = set(arms) if config is None else set(config.metric_names)
    if any(arms.get(name, 0) < _ARMS_TO_FIT for name in needed) or not needed:
        return None
    names = [name for name, count in arms.items() if name in needed or count >= _ARMS_TO_TRACK]
    return (
        data if len(names) == data.df["metric_name"].nunique() else data.filter(metric_names=names)
    )


def abandoned_arms(experiment: Experiment) -> list[Arm]:
    """Those that Ax's user does not want to see again."""
    return [
        arm
        for trial in experiment.trials.values()
        for arm in (trial.arms if trial.status.is_abandoned else trial.abandoned_arms)
    ]


class FailedTrials(NamedTuple):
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

    def without_abandoned(self, region: Region) -> Region:
        """The part of a region that is away from the abandoned arms."""
        if not self.abandoned:
            return region
        arms = region.bounds.new_tensor(self.abandoned)
        rest = region.without(lambda X: region.distances(X, arms).amin(-1) < _APART, arms[:0])
        if rest is None:
            raise SearchSpaceExhausted(
                "Every allowed arm has been abandoned. Widen the search space."
            )
        return rest
