"""Student-t processes.

The N runs are jointly Student-t with `df` degrees of freedom and the covariance of the matching
GP. The posterior has `df` + N degrees of freedom. Its variances, those of the noise too, are the
GP's times (df - 2 + misfit) / (df - 2 + N). After Binois and Gramacy, "hetGP", section 3.2.
"""

from typing import Any

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform

from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.fitting.hyperparameters import Hyperparameter
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.models.homgp import HomGP


class HetTP(HetGP):
    """`HetGP` as a Student-t process, with `df` > 2 degrees of freedom, estimated if None."""

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        df: Hyperparameter = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(train_X, train_Y, train_Yvar, input_transform, outcome_transform, **kwargs)
        self._make_student(df)


class HomTP(HomGP):
    """`HomGP` as a Student-t process, with `df` > 2 degrees of freedom, estimated if None."""

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        df: Hyperparameter = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(train_X, train_Y, input_transform, outcome_transform, **kwargs)
        self._make_student(df)
