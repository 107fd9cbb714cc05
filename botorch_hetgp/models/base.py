"""What BoTorch, GPyTorch and Ax ask of a model of the family."""

import inspect
from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from botorch.exceptions import InputDataWarning
from botorch.utils.datasets import SupervisedDataset
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from botorch_hetgp.alerts import warn
from botorch_hetgp.checks import ArrayLike, as_double
from botorch_hetgp.fitting.entry import iterations_for_botorch
from botorch_hetgp.models.averaged import AveragedModel
from botorch_hetgp.models.core import ModelCore
from botorch_hetgp.models.fantasy import FantasyModel, locate_runs
from botorch_hetgp.models.interface import KrigingModel, as_noise
from botorch_hetgp.runs import Runs
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.use import Drift, RealUse, Uncontrolled


class ReplicatedModel(ModelCore):
    """The base of every model. The arguments are those of `ModelCore`."""

    _supports_batched_models = False

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """A copy of the setting of every run, `N x d`, in a tuple as GPyTorch has it."""
        return (self.runs.X.clone(),)

    @property
    def train_targets(self) -> Tensor:
        """A copy of the response of every run, `N`. `set_train_data` changes them."""
        return self.runs.y.clone()

    def predict(
        self, X: ArrayLike, *, uncontrolled: Uncontrolled = None, drift: Drift = None
    ) -> pd.DataFrame:
        """A table of predictions at `m x d` settings, on the index of `X` if that is a table.

        Its columns are the `mean` response, the `sd` of that prediction, and the `noise_sd` of one
        run, all in the units of Y.

        With `uncontrolled` or `drift`, as for `recommend`, the mean is the average over real use,
        and `noise_sd` includes the spread that this brings. A table may then lack the uncontrolled
        inputs.
        """
        if uncontrolled is not None or drift is not None:
            region, algebra = Region(self.space or self.bounds, self.reader), self.algebra
            if (use := RealUse.of(region, uncontrolled, drift)) is not None:
                average = AveragedModel(self, algebra.kriging, algebra.response, self.reader, use)
                return average.predict(X)
        return super().predict(X)

    def condition_on_observations(  # type: ignore[override]
        self, X: ArrayLike, Y: ArrayLike, noise: ArrayLike | None = None
    ) -> KrigingModel:
        """A new model with further runs, and the same hyperparameters and noise function.

        If the model has blocks, the runs share a new one.

        Args:
            X: `... x q x d` settings.
            Y: `... x q x 1` responses, which may have leading fantasy dimensions.
            noise: Their variances, in the units of Y squared. By default, `noise_variance(X)`.

        Returns:
            A model of this class, in O(n²) per run. If the runs are batched or need gradients,
            a fantasy model that predicts and can be conditioned further.
        """
        X, Y = self.reader.points("X", X), as_double("Y", Y, self._sites.device)
        noise = None if noise is None else as_noise("noise", noise, X.shape[:-1], X).unsqueeze(-1)
        if any(t is not None and (t.ndim > 2 or t.requires_grad) for t in (X, Y, noise)):
            posterior = self.algebra.kriging, self._response
            runs = locate_runs(*posterior, X, Y, noise)
            return FantasyModel(*posterior, *runs, self.reader, self.expansion)
        if noise is not None:
            noise = noise / self.algebra.student_factor
        return self.extended(*self.reader.runs(X, Y, noise), update_algebra=True)

    def set_train_data(
        self, inputs: ArrayLike | None = None, targets: ArrayLike | None = None, strict: bool = True
    ) -> None:
        """Replace the settings or the responses, and keep the hyperparameters and noise function.

        With `strict`, as in GPyTorch, the number of runs may not change.
        """
        if isinstance(inputs, tuple) and len(inputs) == 1:
            (inputs,) = inputs
        X, Y, _ = self.reader.runs(
            self.runs.X if inputs is None else inputs, self.runs.y if targets is None else targets
        )
        variance = self.runs.variance
        tied = variance is not None or self.runs.blocks is not None
        if len(X) != len(self.runs.y) and (strict or tied):
            remedy = (
                "Its variances or blocks are given, so build a new model"
                if tied
                else "Pass strict=False"
            )
            raise ValueError(f"The model has {len(self.runs.y)} runs, but got {len(X)}. {remedy}.")
        self._response.check("targets", Y)
        runs = Runs.of(X, Y, None if variance is None else variance.unsqueeze(-1), self.runs.blocks)
        self.options.approximates(runs)
        self.runs = runs
        self.initial_runs = len(X) if variance is None else self.initial_runs
        self._cache = None

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        optimizer_kwargs: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> MarginalLogLikelihood:
        """The fit of `fit_hetgp`, which `fit_gpytorch_mll` calls in place of its own."""
        self.refit(
            warm=False,
            max_iterations=iterations_for_botorch(mll, optimizer_kwargs, **kwargs),
            progress=True,
        )
        return mll.eval()

    def load_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Take the hyperparameters and the noise function of a model, whatever its runs.

        The state is in the user's units, so `keep_transforms` makes no difference.
        """
        return torch.nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset) -> dict[str, Any]:
        """The constructor's arguments for a data set, as Ax asks for them.

        Variances that the model cannot use are left out, with a warning.
        """
        inputs: dict[str, Any] = super().construct_inputs(training_data)
        if "train_Yvar" not in inputs:
            return inputs
        if "train_Yvar" not in inspect.signature(cls).parameters:
            reason = f"{cls.__name__} takes no known variances, so none is used"
            remedy = "Use HetGP, or give no SEM."
        elif inputs["train_Yvar"].isnan().any():
            reason = "Only some runs have a known variance, so none is used"
            remedy = "Give a SEM for every run, or for none."
        else:
            return inputs
        message = f"{reason}: the noise is estimated from the responses. {remedy}"
        warn(message, InputDataWarning)
        return {name: value for name, value in inputs.items() if name != "train_Yvar"}
