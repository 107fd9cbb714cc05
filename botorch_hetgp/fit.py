"""Fit a model, and update it with new runs."""

from typing import TypeVar

from botorch_hetgp.checks import ArrayLike, as_runs
from botorch_hetgp.models.base import ReplicatedModel

ModelT = TypeVar("ModelT", bound=ReplicatedModel)


def check_member(model: object, function: str) -> None:
    """Refuse a model that is not of this package's family."""
    if not isinstance(model, ReplicatedModel):
        raise TypeError(
            f"{function} takes a HetGP, HomGP, HetTP, HomTP or StochasticKriging, but got a "
            f"{type(model).__name__}. For a ModelListGP, call it on each of its models."
        )


def fit_hetgp(model: ModelT, *, max_iterations: int = 1000, progress: bool = True) -> ModelT:
    """Fit any model of the family, in place. The fit is deterministic.

    Args:
        model: The model. Any earlier fit is discarded.
        max_iterations: The limit for each search. Reaching it gives an `OptimizationWarning`.
        progress: Whether a fit that takes over three seconds shows a bar on a terminal.

    Returns:
        `model`, in eval mode.
    """
    check_member(model, "fit_hetgp")
    model._estimate(max_iterations=max_iterations, progress=progress)
    return model


def update_hetgp(
    model: ModelT,
    X: ArrayLike,
    Y: ArrayLike,
    Yvar: ArrayLike | None = None,
    *,
    refit: bool = True,
    max_iterations: int = 1000,
    progress: bool = True,
) -> ModelT:
    """A new model with further runs. The old one is left as it was.

    The refit starts from the old fit. Each time the runs have grown by a quarter, a fit from
    scratch is made too, and the better one is kept.

    Args:
        model: Any model of the family.
        X: `q x d` settings, which may lie outside the old range.
        Y: `q x 1` responses.
        Yvar: Their `q x 1` variances, if and only if the model was given `train_Yvar`.
        refit: False keeps the hyperparameters and the noise function, and costs O(n²) a run.
        max_iterations: As for `fit_hetgp`.
        progress: As for `fit_hetgp`.
    """
    check_member(model, "update_hetgp")
    runs = as_runs(X, Y, Yvar, like=model.replicates.sites)
    if (Yvar is None) != (model._runs.variance is None):
        raise ValueError(
            "The model was given the variances of its runs. Pass Yvar for the new ones too."
            if Yvar is None
            else "The model estimates its noise, so it cannot use Yvar. Leave it out, or build a "
            "HetGP with train_Yvar for all runs."
        )
    updated = model._extended(*runs, update_algebra=not refit)
    if refit:
        updated._estimate(warm=True, max_iterations=max_iterations, progress=progress)
    return updated
