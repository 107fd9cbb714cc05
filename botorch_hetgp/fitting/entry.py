"""Fit a model, and update it with new runs."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeVar

from botorch.exceptions import UnsupportedError
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from botorch_hetgp.blocks import read_labels
from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.fitting.problem import MAX_ITERATIONS
from botorch_hetgp.runs import Runs
from botorch_hetgp.space.reader import Reader, Triple
from botorch_hetgp.tables.cells import Level


class Fittable:
    """What fitting needs of a model of the family."""

    runs: Runs
    has_several_outputs = False

    @property
    @abstractmethod
    def reader(self) -> Reader:
        """Reads the user's settings."""

    def read_runs(self, X: ArrayLike, Y: Any, Yvar: Any) -> Triple:
        """Checked copies of further runs."""
        return self.reader.runs(X, Y, Yvar)

    @abstractmethod
    def refit(self, *, warm: bool, max_iterations: int, progress: bool) -> None:
        """Fit in place, if `warm` from the present fit. A fit that raises changes nothing."""

    @abstractmethod
    def needs_refit(self, added: int) -> bool:
        """Whether this many further runs could change the fit."""

    @abstractmethod
    def extended(
        self,
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor | None,
        *,
        update_algebra: bool,
        labels: Sequence[Level] | None = None,
    ) -> Self:
        """A copy with these checked runs too, whose posterior is updated now or built when used."""


ModelT = TypeVar("ModelT", bound=Fittable)


def check_member(model: object, function: str, *, several: bool = False) -> None:
    """Refuse a model that is not of this package's family, or has `several` outputs."""
    if isinstance(model, Fittable) and model.has_several_outputs and not several:
        raise TypeError(
            f"{function} takes a model of one output, but got a {type(model).__name__}. Fit a "
            "HetGP to the output that you want."
        )
    if not isinstance(model, Fittable):
        raise TypeError(
            f"{function} takes a HetGP, HomGP, HetTP, HomTP or StochasticKriging, but got a "
            f"{type(model).__name__}. For a Campaign, pass its model(). For a ModelListGP, call "
            "it on each of its models."
        )


def fit_hetgp(
    model: ModelT, *, max_iterations: int = MAX_ITERATIONS, progress: bool = True
) -> ModelT:
    """Fit any model of the family, in place. On a CPU, the fit is deterministic.

    Args:
        model: The model. Any earlier fit is discarded.
        max_iterations: The limit for each search. Reaching it gives an `OptimizationWarning`.
        progress: Whether a fit that takes over three seconds shows a bar on a terminal.

    Returns:
        `model`, in eval mode.
    """
    check_member(model, "fit_hetgp", several=True)
    model.refit(warm=False, max_iterations=max_iterations, progress=progress)
    return model


def update_hetgp(
    model: ModelT,
    X: ArrayLike,
    Y: ArrayLike,
    Yvar: ArrayLike | None = None,
    *,
    blocks: Any = None,
    refit: bool = True,
    max_iterations: int = MAX_ITERATIONS,
    progress: bool = True,
) -> ModelT:
    """A new model with further runs. The old one is left as it was.

    The refit starts from the old fit. Each time the runs have grown by a quarter, a fit from
    scratch is made too, and the better one is kept. A model with inducing sites only conditions on
    new runs until they number 500, or 2% of those that it was fitted to.

    Args:
        model: Any model of the family.
        X: `q x d` settings or a table of them, which may lie outside the old range.
        Y: `q x 1` responses.
        Yvar: Their `q x 1` variances, if and only if the model was given `train_Yvar`.
        blocks: Their labels, old or new, if and only if the model was given `blocks`.
        refit: False keeps the hyperparameters and the noise function, and costs O(n²) a run.
        max_iterations: As for `fit_hetgp`.
        progress: As for `fit_hetgp`.
    """
    check_member(model, "update_hetgp", several=True)
    runs = model.read_runs(X, Y, Yvar)
    if (Yvar is None) != (model.runs.variance is None):
        raise ValueError(
            "The model was given the variances of its runs. Pass Yvar for the new ones too."
            if Yvar is None
            else "The model estimates its noise, so it cannot use Yvar. Leave it out, or build a "
            "HetGP with train_Yvar for all runs."
        )
    if (blocks is None) != (model.runs.blocks is None):
        raise ValueError(
            "The model's runs have blocks. Pass blocks, a label for each of the new ones."
            if blocks is None
            else "The model has no blocks. Leave them out, or build it with blocks for all runs."
        )
    labels = None if blocks is None else read_labels(blocks, len(runs[0]))
    refit = refit and model.needs_refit(len(runs[0]))
    updated = model.extended(*runs, update_algebra=not refit, labels=labels)
    if refit:
        updated.refit(warm=True, max_iterations=max_iterations, progress=progress)
    return updated


def iterations_for_botorch(
    mll: MarginalLogLikelihood, optimizer_kwargs: Mapping[str, Any] | None = None, **kwargs: Any
) -> int:
    """The limit on iterations among the arguments of `fit_gpytorch_mll`. Others are refused."""
    remaining = dict(optimizer_kwargs or {})
    options = dict(remaining.pop("options", None) or {})
    max_iterations = options.pop("maxiter", None)
    # The fit is deterministic and picks its own starts, so retries have nothing to add.
    moot = ("max_attempts", "pick_best_of_all_attempts")
    refused = [*remaining, *options, *(k for k, v in kwargs.items() if v and k not in moot)]
    if refused or type(mll).__name__ == "LeaveOneOutPseudoLikelihood":
        raise UnsupportedError(
            f"{type(mll.model).__name__} has its own objective and optimiser, and cannot use "
            f"{', '.join(refused) or type(mll).__name__}. Call fit_hetgp(model)."
        )
    return MAX_ITERATIONS if max_iterations is None else max_iterations
