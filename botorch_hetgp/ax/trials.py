"""What the trials of an experiment give a model, and what they rule out."""

from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment

# A model needs two arms. Ax's cross-validation drops one, so a tracking metric waits for three.
_ARMS_TO_FIT, _ARMS_TO_TRACK = 2, 3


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
