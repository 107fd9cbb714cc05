"""A model of the family: runs, options, and the state that a fit leaves."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from botorch_hetgp.alerts import warn
from botorch_hetgp.blocks import Blocks, read_labels
from botorch_hetgp.checks import ArrayLike, as_choice, as_flag
from botorch_hetgp.fitting.approximation import Inducing, as_inducing
from botorch_hetgp.fitting.components.tails import StudentTails
from botorch_hetgp.fitting.components.users import check_separate
from botorch_hetgp.fitting.entry import Fittable
from botorch_hetgp.fitting.estimation import fit_state, is_settled, unfitted_state
from botorch_hetgp.fitting.hyperparameters import Hyperparameter
from botorch_hetgp.fitting.noise_models.base import Earlier, NoiseModel
from botorch_hetgp.fitting.options import Options
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.kriging.noise import Noise
from botorch_hetgp.models.block_report import effects_table, warn_if_confounded
from botorch_hetgp.models.component_factory import SIGNAL_KEYWORDS, build_signal, with_blocks
from botorch_hetgp.models.noise_posterior import log_noise_posterior
from botorch_hetgp.models.posteriors import Normal, in_chunks, predict
from botorch_hetgp.models.state import Stamp
from botorch_hetgp.models.summary import describe_data, describe_fit
from botorch_hetgp.models.training import Trainable
from botorch_hetgp.models.transforms import (
    bounds_from_transform,
    expansion_of,
    is_normalizing,
    module_units,
    response_from_transform,
)
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.replicates import Replicates
from botorch_hetgp.response.law import ErrorLaw
from botorch_hetgp.response.naming import Between, as_response, response_named
from botorch_hetgp.response.scales import Response
from botorch_hetgp.runs import Runs
from botorch_hetgp.space.alignment import Bounds, read_box
from botorch_hetgp.space.box import as_bounds
from botorch_hetgp.space.kinds import Kinds
from botorch_hetgp.space.named import Inferred, Space
from botorch_hetgp.space.reader import Reader, first_runs
from botorch_hetgp.tables.cells import Level

# Up to 4 + n/32 runs, updating the factorisation run by run costs less than making it afresh.
_FEW_RUNS, _SITES_PER_RUN = 4, 32


class ModelCore(Trainable, Fittable):  # type: ignore[misc]
    """Runs, a kernel and a `noise_model`. The other arguments are those of `HetGP`.

    Beside the public attributes, the layers above may use `options`, `algebra`,
    `with_runs` and the methods of `Fittable`.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        noise_model: NoiseModel,
        train_Yvar: ArrayLike | None = None,
        *,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        bounds: Bounds | None = None,
        response: str | Between = "identity",
        kernel: str = "matern52",
        ard: bool = True,
        warp: bool | Hyperparameter = True,
        mean: float | None = None,
        lengthscale: Hyperparameter = None,
        outputscale: Hyperparameter = None,
        inducing: Inducing = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        blocks: Any = None,
    ) -> None:
        super().__init__()
        declared = bounds if isinstance(bounds, Space) else None
        (X, Y, Yvar), space = first_runs(train_X, train_Y, train_Yvar, declared)
        implied = bounds_from_transform(input_transform, X.shape[1])
        bounds = implied if bounds is None else bounds
        self.expansion = expansion_of(input_transform)
        blocks = None if blocks is None else Blocks.of(read_labels(blocks, len(X)), X)
        self.runs = Runs.of(X, Y, Yvar, blocks)
        if isinstance(bounds, Space):
            bounds = as_bounds(bounds.box, X)
        elif bounds is not None:
            bounds = read_box(bounds, Reader(X, space))
        response = response_from_transform(outcome_transform, as_response(response))
        scale = response_named(response, ErrorLaw.normal(X))
        scale.check("train_Y", Y)
        kernel, ard = as_choice("kernel", kernel, [*FAMILIES, "auto"]), as_flag("ard", ard)
        kinds = Kinds() if space is None else space.kinds(X)
        self._units = module_units(
            input_transform, outcome_transform, self._sites, kinds, scale.to_gp(Y)
        )
        own = {"lengthscale": lengthscale, "outputscale": outputscale, "warp": warp, "mean": mean}
        own |= {
            "kernel": kernel,
            "ard": ard,
            "covar_module": covar_module,
            "mean_module": mean_module,
        }
        signal = build_signal(noise_model, self._units, self._linearized(space), **own)
        signal = signal if blocks is None else with_blocks(signal, noise_model)
        box = None if bounds is None else bounds.tolist()
        options = Options(
            signal, noise_model, box, response, kernel, ard, {}, space, as_inducing(inducing)
        )
        self.options = options.specified(*self._sites.shape)
        # The constructor's own runs and its keywords rebuild a saved model.
        self.initial_runs = len(X)
        self._cache: tuple[Stamp, Algebra] | None = None
        self._reset()
        warn_if_confounded(self.runs, self.reader.names)

    def __setattr__(self, name: str, value: Any) -> None:
        """A transform that is assigned must work, or be refused, as one that is passed would."""
        if name == "input_transform":
            expansion = expansion_of(value)
            if self.options.modules and is_normalizing(value):
                raise UnsupportedError(
                    "An assigned Normalize cannot change the units of the model's own modules. "
                    "Pass it to the constructor."
                )
            name, value = "expansion", expansion
        elif name == "outcome_transform" and value is not None:
            response = self.options.response
            if response_from_transform(value, response) != response or self.options.modules:
                raise UnsupportedError(
                    "An assigned outcome_transform cannot change the scale of a fit. Pass it to "
                    "the constructor."
                )
            return
        super().__setattr__(name, value)

    def _reset(self) -> None:
        state = unfitted_state(self.options.with_own_modules(), self.runs)
        self._replace_state({n: v for n, v in state.items() if n not in self.options.modules})
        # The noise model that made the state. Only loading another model's state can change it.
        self._fitted_by = self.options.noise_model
        # Samples from a cached root would be normal, whatever the posterior.
        self._supports_cache_root = not (
            self.options.signal.tails.rescales or self._response.transformed
        )

    def _make_student(self, df: Hyperparameter) -> None:
        if self.runs.blocks is not None:
            raise UnsupportedError("A Student-t process cannot take blocks. Use HetGP or HomGP.")
        self._change_signal(tails=StudentTails(df=df))

    def _change_signal(self, **components: Any) -> None:
        options = replace(self.options, signal=self.options.signal._replace(**components))
        self.options = options.specified(*self._sites.shape)
        self._reset()

    def _linearized(self, space: Space | None) -> Tensor:
        return self._sites if space is None else space.kinds(self._sites).linearize(self._sites)

    def _adopt(self, name: str, module: Any) -> None:
        options = self.options
        kept = options.keywords() | options.modules
        own = {n: kept[n] for n in SIGNAL_KEYWORDS if n in kept} | {name: module}
        signal = build_signal(
            options.noise_model, self._units, self._linearized(options.space), **own
        )
        self._change_signal(covariance=signal.covariance, mean=signal.mean)

    def restore_space(self, space: Space) -> None:
        """Give a model that was rebuilt from tensors its space. Any fit is discarded."""
        self.options = replace(self.options, space=space)
        self._reset()

    @property
    def reader(self) -> Reader:
        return Reader(self._sites, self.options.space)

    @property
    def space(self) -> Space | None:
        """The `Space` given as `bounds`, or else one made from the table of runs, or None."""
        space = self.options.space
        return space.within(self.bounds.tolist()) if isinstance(space, Inferred) else space

    @property
    def replicates(self) -> Replicates:
        """The runs grouped by site."""
        return self.runs.replicates

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` box given to the constructor, or else the range of the runs."""
        return self.options.box(self.runs)

    @property
    def kernel(self) -> str:
        """The name of the kernel. With `kernel="auto"`, that of the one which the fit chose."""
        return self.options.kernel_name(self._state())

    @property
    def is_as_fitted(self) -> bool:
        """Whether it has had neither new runs nor new hyperparameters since its last fit."""
        self._sync()
        return int(self.runs_at_fit) == len(self.runs.y) and bool(self.runs_at_restart)

    @property
    def constant_mean(self) -> Tensor:
        """What the mean response reverts to far from the data, on the GP's scale.

        With a `mean_module`, it is the average of that over the sites.
        """
        return self.algebra.kriging.level

    @property
    def log_likelihood(self) -> Tensor:
        """The log density of all runs, given the hyperparameters and the noise function.

        It is a density of Y, also with a `response`, but a run of exactly zero counts as one of √Y.
        """
        return self.algebra.log_likelihood

    @property
    def _sites(self) -> Tensor:
        return self.replicates.sites

    @property
    def _response(self) -> Response:
        return self.options.scale(self.runs, self._state())

    @property
    def algebra(self) -> Algebra:
        """The posterior as plain tensors. It is rebuilt whenever the state has changed."""
        if self._cache is not None and self._is_current(self._cache[0]):
            return self._cache[1]
        self._sync()
        ready = self.runs_at_fit or all("fixed" in spec for spec in self.options.specs.values())
        if not (ready or self._is_quiet):
            warn(
                f"This {type(self).__name__} is not fitted, so it answers from its starting "
                "values. Call fit_hetgp(model) first."
            )
        # What is cached under inference mode could not serve gradients later, so the lazy parts
        # are filled here too.
        with torch.inference_mode(False), torch.no_grad():
            options, state = self.options, self._frozen_state()
            approximate = options.is_approximate(self.runs, state)
            build = options.approximate_algebra if approximate else options.algebra
            return self._keep(build(self.runs, state, self._noise_function(state)))

    def _keep(self, algebra: Algebra) -> Algebra:
        algebra.kriging.at(self._sites[:1])
        algebra.kriging.mean(self._sites[:1])
        self._cache = self._stamp(), algebra
        return algebra

    def _noise_function(self, state: dict[str, Tensor]) -> Noise:
        return self._fitted_by.noise_function(state, FAMILIES[self.kernel])

    def _predict(self, X: Tensor, noise: bool | Tensor) -> tuple[Normal, float | None]:
        kriging = self.algebra.kriging
        return predict(kriging, X, noise), kriging.df

    def _gp_noise(self, X: Tensor) -> Tensor:
        kriging = self.algebra.kriging
        return in_chunks(lambda chunk: (kriging.noise(chunk),), X, len(kriging.basis))[0]

    def noise_posterior(self, X: ArrayLike) -> GPyTorchPosterior:
        """The posterior of the log of the noise variance at `... x m x d` points.

        `noise_variance` is exp(mean + variance / 2); under the joint objective, exp(mean).
        """
        return log_noise_posterior(self.algebra, self.reader.points("X", X))

    def block_effects(self) -> pd.DataFrame:
        """A row for each `block`: the `effect` of its offset, the `sd` of that, and its `runs`.

        With a `response`, the effects are on the scale of the GPs.
        """
        return effects_table(self.algebra)

    def with_runs(self, runs: Runs) -> Self:
        """A model with this one's options and state, on other runs."""
        self._sync()
        other = copy.copy(self)
        for name, value in vars(other).items():
            if isinstance(value, dict | set):
                other.__dict__[name] = copy.copy(value)
        other.options, other.runs, other._cache = self.options.with_own_modules(), runs, None
        other._modules.clear()
        other._set_state(self._buffers)
        return other

    @outside_inference
    def extended(
        self,
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor | None,
        *,
        update_algebra: bool,
        labels: Sequence[Level] | None = None,
    ) -> Self:
        self._response.check("Y", Y)
        other = self.with_runs(self.runs.extended(X, Y, Yvar, labels))
        options, runs, state = self.options, other.runs, other._frozen_state()
        options.approximates(runs)  # Refuses too many sites now, and not at the first prediction.
        few = len(X) <= _FEW_RUNS + len(self._sites) // _SITES_PER_RUN and runs.blocks is None
        if update_algebra and options.is_approximate(runs, state):
            with torch.no_grad():
                other._keep(options.approximate_algebra(runs, state, earlier=self.algebra))
        elif update_algebra and few:
            gaussian = self.algebra.observe(X, Y, Yvar, self.noise_floor)
            other._cache = (
                other._stamp(),
                options.algebra(runs, state, self.algebra.noise, gaussian),
            )
        return other

    def needs_refit(self, added: int) -> bool:
        return not is_settled(self._state(), len(self.runs.y) + added)

    def refit(self, *, warm: bool, max_iterations: int, progress: bool) -> None:
        self._sync()
        check_separate(self.options.modules.values())
        options, state, earlier = self.options.with_own_modules(), self._state(), None
        if warm and self.runs_at_restart > 0:
            earlier = Earlier.of(options.declared, state, self._noise_function(state))
        name = type(self).__name__
        state, algebra = fit_state(name, options, self.runs, earlier, max_iterations, progress)
        self._replace_state(state)
        self._fitted_by = self.options.noise_model
        if algebra is not None and not torch.is_inference_mode_enabled():
            self._keep(algebra)
        self.eval()

    def _move_data(self, device: torch.device) -> None:
        self.runs, self._cache = self.runs.to(device), None
        self.expansion = tuple(copy.deepcopy(step).to(device) for step in self.expansion)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": None}

    def __repr__(self) -> str:
        self._sync()
        fitted, own = int(self.runs_at_fit), self.options.signal.covariance.own
        kernel = f"{self.kernel} kernel" if own is None else type(own.module).__name__
        data = describe_data(self.replicates, kernel, self._response, fitted)
        title = f"{type(self).__name__}: {data}"
        if not fitted:
            return title
        noise = self.noise_variance(self.algebra.kriging.basis)
        fit = describe_fit(self.algebra, self._state(), noise, self.runs.y, self.options)
        return f"{title}\n{fit}"
