"""What all models share: the runs, the cached algebra, prediction and conditioning."""

import copy
import math
import warnings
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from botorch_hetgp.checks import (
    ArrayLike,
    as_choice,
    as_double,
    as_number,
    as_points,
    as_runs,
    check_count,
    name_indices,
)
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kernels.warp import Warp
from botorch_hetgp.kriging.noise import Noise
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.predictor import JITTER, Kriging
from botorch_hetgp.mlls.guard import SiteErrors, best_predictor
from botorch_hetgp.mlls.hyperparameters import Hyperparameter, Setting, as_setting, to_raw
from botorch_hetgp.mlls.noise_terms import Raw
from botorch_hetgp.mlls.problem import Problem
from botorch_hetgp.mlls.search import Optimum
from botorch_hetgp.models.algebra import Algebra
from botorch_hetgp.models.estimation import (
    RESTART_GROWTH,
    Fit,
    as_state,
    check_optimum,
    make_problem,
    progress_bar,
)
from botorch_hetgp.models.fantasy import FantasyModel, locate_runs
from botorch_hetgp.models.interface import KrigingModel, as_noise
from botorch_hetgp.models.posteriors import DENSE_POINTS, Normal, in_chunks, lazy_normal
from botorch_hetgp.models.runs import Runs
from botorch_hetgp.models.state import FittedState, State
from botorch_hetgp.models.summary import describe_data, describe_fit, describe_guard
from botorch_hetgp.models.transforms import bounds_from_transform, response_from_transform
from botorch_hetgp.replicates import Replicates
from botorch_hetgp.response.law import ErrorLaw
from botorch_hetgp.response.scales import RESPONSES, Response
from botorch_hetgp.space.box import as_bounds, warn_if_transposed


class ReplicatedModel(FittedState, KrigingModel):
    """The base of the model family. A member says how it estimates and predicts the noise."""

    _supports_batched_models = False

    def __init__(
        self,
        runs: tuple[ArrayLike, ArrayLike, ArrayLike | None],
        transforms: tuple[InputTransform | None, OutcomeTransform | None],
        options: Mapping[str, Any],
        hyperparameters: Mapping[str, Hyperparameter],
    ) -> None:
        super().__init__()
        X, Y, Yvar = as_runs(*runs, prefix="train_")
        d, warp = X.shape[1], options["warp"]
        kernel = as_choice("kernel", options["kernel"], [*FAMILIES, "auto"])
        response = as_choice("response", options["response"], RESPONSES)
        response = response_from_transform(transforms[1], response)
        RESPONSES[response](ErrorLaw.normal(X)).check("train_Y", Y)
        implied = bounds_from_transform(transforms[0], d)
        bounds = implied if options["bounds"] is None else options["bounds"]
        self._runs = Runs.of(X, Y, Yvar)
        if bounds is not None:
            box = as_bounds(bounds, X)
            warn_if_transposed(box, X)
            bounds = box.tolist()
        self._algebra_cache: tuple[list[tuple[Tensor, int]], Algebra] | None = None
        if warp is not False:
            hyperparameters = {**hyperparameters, "warp": None if warp is True else warp}
        sizes = {"lengthscale": d, "noise_lengthscale": d, "warp": d, "latent": len(self._like)}
        self._settings = {
            n: as_setting(n, given, sizes.get(n, 1)) for n, given in hyperparameters.items()
        }
        means = {
            n: as_number(n, options[n])
            for n in ("mean", "noise_mean")
            if options.get(n) is not None
        }
        # The constructor's own runs and its keywords, as plain values, rebuild a saved model.
        self._initial_runs = len(X)
        self._options = {
            **options,
            "bounds": bounds,
            "kernel": kernel,
            "response": response,
            "ard": bool(options["ard"]),
            **means,
            **self._settings,
        }
        self._reset()

    def _reset(self) -> None:
        self._set_state(self._kernel_state(next(iter(FAMILIES))))
        problem = self._problem()
        self._set_state(as_state(problem, self._unfitted(problem), runs=0, runs_at_restart=0))
        if self._response.transformed:
            self._set_state({"error_quantiles": ErrorLaw.normal(self._like).quantiles})
        # Samples from a cached root would be normal, whatever the posterior.
        self._supports_cache_root = "df" not in self._settings and not self._response.transformed

    def _add_setting(self, name: str, setting: Setting) -> None:
        self._settings[name] = self._options[name] = setting
        self._reset()

    @abstractmethod
    def _unfitted(self, problem: Problem) -> Fit:
        """The state before any fit."""

    @abstractmethod
    def _fit(self, problem: Problem, start: Raw | None) -> Fit:
        """Fit from scratch, or from `start`, which holds the present hyperparameters."""

    @abstractmethod
    def _noise_function(self) -> Noise:
        """The noise that the present state describes."""

    @property
    def replicates(self) -> Replicates:
        """The runs grouped by site."""
        return self._runs.replicates

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` box given to the constructor, or else the range of the runs."""
        if self._options["bounds"] is None:
            return torch.stack(tuple(self._like.aminmax(dim=0)))
        return self._like.new_tensor(self._options["bounds"])

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The setting of every run, `N x d`, in a tuple as GPyTorch has it."""
        return (self._runs.X,)

    @property
    def train_targets(self) -> Tensor:
        """The response of every run, `N`."""
        return self._runs.y

    @property
    def constant_mean(self) -> Tensor:
        """The constant that the mean response reverts to far from the data, on the GP's scale."""
        return self._kriging.trend.constant

    @property
    def log_likelihood(self) -> Tensor:
        """The log density of all runs, given the hyperparameters and the noise function.

        It is a density of Y, also with a `response`, but a run of exactly zero counts as one of √Y.
        """
        slopes = self._response.slope(self._algebra.runs.y)
        return self._algebra.log_likelihood - slopes[slopes > 0].log().sum()

    @property
    def _like(self) -> Tensor:
        return self.replicates.sites

    @property
    def kernel(self) -> str:
        """The name of the kernel. With `kernel="auto"`, that of the one which the fit chose."""
        name = self._options["kernel"]
        return list(FAMILIES)[int(self.kernel_index)] if name == "auto" else name

    def _kernel_state(self, kernel: str) -> State:
        """What the state needs to remember of a chosen kernel."""
        if self._options["kernel"] != "auto":
            return {}
        return {"kernel_index": self._like.new_tensor(list(FAMILIES).index(kernel))}

    def _problem(self, kernel: str | None = None) -> Problem:
        kernel = kernel or self.kernel
        return make_problem(
            self._runs, self.bounds, self._settings, self._options, kernel, self._response
        )

    def _kernel(self, lengthscale: Tensor, *, warped: bool = True) -> ProductKernel:
        warp = Warp(self.warp) if warped and "warp" in self._settings else None
        return ProductKernel(FAMILIES[self.kernel], lengthscale, self.span, warp)

    @property
    def _response(self) -> Response:
        return RESPONSES[self._options["response"]](
            ErrorLaw(self.error_quantiles)
            if "error_quantiles" in self._buffers
            else ErrorLaw.normal(self._like)
        )

    @property
    def _gp_runs(self) -> Runs:
        return self._runs.on_gp_scale(self._response)

    @property
    def _algebra(self) -> Algebra:
        if self._algebra_cache is not None and self._is_current(self._algebra_cache[0]):
            return self._algebra_cache[1]
        if not self.runs_at_fit and not all("fixed" in s for s in self._settings.values()):
            warnings.warn(
                f"This {type(self).__name__} is not fitted, so it answers from its starting "
                "values. Call fit_hetgp(model) first.",
                stacklevel=2,
            )
        # What is cached under inference mode could not serve gradients later, so the lazy parts
        # are filled here too.
        with torch.inference_mode(False), torch.no_grad():
            algebra = self._build_algebra(self._noise_function())
            algebra.kriging.at(self._like[:1])
            algebra.kriging.mean(self._like[:1])
        return algebra

    def _build_algebra(self, noise: Noise, gaussian: Kriging | None = None) -> Algebra:
        runs, sites = self._gp_runs, self.replicates.sites
        if gaussian is None or (runs.variance is not None and runs.variance.isnan().any()):
            site_noise = noise(sites)
        else:
            # The noise function costs O(n³) at all sites, and an update already knows its values.
            site_noise = gaussian.site_variance * self.replicates.counts
        pooled = runs.pooled(site_noise, self.noise_floor)
        if gaussian is None:
            gaussian = Kriging.build(
                self._kernel(self.lengthscale),
                self.outputscale,
                sites,
                pooled.means,
                pooled.variance,
                known_mean=self._options["mean"],
                noise=noise,
            )
        state = self._state()
        algebra = Algebra(
            runs, pooled, noise, gaussian, state.get("df"), state.get("floor_misfit", 0.0)
        )
        self._algebra_cache = self._stamp(), algebra
        return algebra

    @property
    def _kriging(self) -> Kriging:
        return self._algebra.kriging

    def _predict(self, X: Tensor, noise: bool | Tensor) -> tuple[Normal, float | None]:
        kriging = self._kriging
        given = noise if isinstance(noise, Tensor) else 0.0
        if 1 < X.shape[-2] <= DENSE_POINTS:
            points = kriging.at(X, noise=noise is True)
            return Normal(
                points.mean, kriging.joint_covariance(points, points.noise + given)
            ), kriging.df

        def marginals(chunk: Tensor) -> tuple[Tensor, ...]:
            points = kriging.at(chunk, noise=noise is True)
            return points.mean, points.variance, points.noise

        def covariance(left: Tensor, right: Tensor) -> Tensor:
            return kriging.covariance(kriging.at(left, noise=False), kriging.at(right, noise=False))

        mean, variance, run_variance = in_chunks(marginals, X, len(kriging.sites))
        added = run_variance + given
        nugget = added + JITTER / 100 * kriging.outputscale
        return lazy_normal(X, mean, variance + added, covariance, nugget), kriging.df

    def _gp_noise(self, X: Tensor) -> Tensor:
        noise = self._kriging.noise
        return in_chunks(lambda chunk: (noise(chunk),), X, len(self._like))[0]

    def noise_posterior(self, X: ArrayLike) -> GPyTorchPosterior:
        """The posterior of the log of the noise variance at `... x m x d` points.

        `noise_variance` is exp(mean + variance / 2); under the joint objective, exp(mean).
        """
        X, algebra = as_points("X", X, self._like), self._algebra
        noise, kriging, response = algebra.noise, algebra.kriging, self._response

        def growth(points: Points) -> Tensor:
            """The slope of the log noise of Y in the GP, over one standard deviation each way."""
            sd = points.variance.sqrt()
            low, high = (
                response.moments(points.mean + step, points.variance, points.noise).noise.log()
                for step in (-sd, sd)
            )
            return (high - low) / (2 * sd)

        def marginals(chunk: Tensor) -> tuple[Tensor, Tensor]:
            mean, variance = noise.log_moments(chunk)
            mean = mean + algebra.student_factor.log()
            if not response.transformed:
                return mean, variance
            points = kriging.at(chunk)
            ratio = (
                response.moments(points.mean, points.variance, points.noise).noise / points.noise
            )
            added = growth(points).square() * points.variance
            return mean + ratio.log() - added / 2, variance + added

        def covariance(left: Tensor, right: Tensor) -> Tensor:
            own = noise.log_covariance(left, right)
            if not response.transformed:
                return own
            rows, columns = kriging.at(left), kriging.at(right)
            slopes = growth(rows).unsqueeze(-1) * growth(columns).unsqueeze(-2)
            return own + slopes * kriging.covariance(rows, columns)

        mean, variance = in_chunks(marginals, X, len(self._like))
        return GPyTorchPosterior(lazy_normal(X, mean, variance, covariance, X.new_tensor(1e-12)))

    def condition_on_observations(  # type: ignore[override]
        self, X: ArrayLike, Y: ArrayLike, noise: ArrayLike | None = None
    ) -> KrigingModel:
        """A new model with further runs, and the same hyperparameters and noise function.

        Args:
            X: `... x q x d` settings.
            Y: `... x q x 1` responses, which may have leading fantasy dimensions.
            noise: Their variances, in the units of Y squared. By default, `noise_variance(X)`.

        Returns:
            A model of this class, in O(n²) per run. If the runs are batched or need gradients,
            a fantasy model that predicts and can be conditioned further.
        """
        X, Y = as_points("X", X, self._like), as_double("Y", Y, self._like.device)
        noise = None if noise is None else as_noise("noise", noise, X.shape[:-1], X).unsqueeze(-1)
        if any(t is not None and (t.ndim > 2 or t.requires_grad) for t in (X, Y, noise)):
            runs, z = locate_runs(self._kriging, self._response, X, Y, noise)
            return FantasyModel(self._kriging, self._response, runs, z)
        if noise is not None:
            noise = noise / self._algebra.student_factor
        return self._extended(*as_runs(X, Y, noise, like=self._like), update_algebra=True)

    def _with_runs(self, runs: Runs) -> Self:
        """A model with this one's options and state, on other runs."""
        other = copy.copy(self)
        for name, value in vars(other).items():
            if isinstance(value, dict | set):
                other.__dict__[name] = copy.copy(value)
        other._set_state(self._state())
        other._runs = runs
        return other

    def _with_state(self, state: State) -> Self:
        other = self._with_runs(self._runs)
        other._set_state(state)
        return other

    def _extended(self, X: Tensor, Y: Tensor, Yvar: Tensor | None, *, update_algebra: bool) -> Self:
        response = self._response
        response.check("Y", Y)
        other = self._with_runs(self._runs.extended(X, Y, Yvar))
        # Many updates would cost more than the factorisation that they save.
        if update_algebra and len(X) <= 4 + len(self._like) // 32:
            algebra = self._algebra
            gaussian = algebra.gaussian
            if Yvar is None:
                variance = algebra.noise(X)
            else:
                variance = response.gp_variance(Y, Yvar)[:, 0].clamp_min(self.noise_floor)
            for run in zip(X, response.to_gp(Y[:, 0]), variance):
                gaussian = gaussian.observe(*run)
            other._build_algebra(algebra.noise, gaussian)
        return other

    def _estimate(
        self, *, warm: bool = False, max_iterations: int | None = None, progress: bool = True
    ) -> None:
        """Fit in place. A fit that raises leaves the model as it was."""
        variance = self._runs.variance
        if variance is not None and variance.isnan().any():
            raise ValueError(
                f"A variance is given for some runs, but not for {name_indices(variance.isnan())}. "
                "To fit, give one for every run or for none."
            )
        name, state, size = type(self).__name__, self._state(), len(self.train_targets)
        limit: dict[str, Any] = {}
        if max_iterations is not None:
            limit["max_iterations"] = check_count("max_iterations", max_iterations, 1)
        restart, start = int(self.runs_at_restart) * warm, None
        if restart > 0:
            start = {n: to_raw(n, state[n]).flatten() for n in self._settings if n in state}
        fresh = size >= RESTART_GROWTH * restart
        counters = {"runs": size, "runs_at_restart": size if fresh else restart}
        automatic = self._options["kernel"] == "auto"
        candidates = []
        with progress_bar(name, progress) as bar:
            for kernel in FAMILIES if automatic and fresh else [self.kernel]:
                problem = replace(self._problem(kernel), on_evaluation=bar.update, **limit)
                own_start = start if kernel == self.kernel else None
                for fit in self._fits(problem, own_start, fresh):
                    state = as_state(problem, fit, **counters) | self._kernel_state(kernel)
                    candidates.append((fit.optimum, state))
        optimum, state = self._best_of(candidates)
        check_optimum(name, optimum, problem)
        if problem.sample.spread_to_floor:
            added = replace(problem.sample, floor=float(state["noise_floor"])).added_ss
            noise = self._with_state(state)._noise_function()(self._like)
            state["floor_misfit"] = (added / noise).sum()
        if self._response.transformed:
            state["error_quantiles"] = self._with_state(state)._algebra.error_law.quantiles
        self._set_state(state)
        self.eval()

    def _fits(self, problem: Problem, start: Raw | None, fresh: bool) -> list[Fit]:
        """The fits to choose among: from scratch if `fresh`, and from any `start`."""
        return [self._fit(problem, s) for s in [None] * fresh + [start] * (start is not None)]

    def _best_of(self, fits: list[tuple[Optimum, State]]) -> tuple[Optimum, State]:
        """The fit with the highest objective, of those that predict their sites well."""
        finite = [fit for fit in fits if math.isfinite(fit[0].value)]
        if len(finite) < 2:
            return (finite or fits)[0]
        counts = self.replicates.counts
        errors = [SiteErrors.of(self._with_state(state)._kriging, counts) for _, state in finite]
        return finite[best_predictor([optimum.value for optimum, _ in finite], errors)]

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        optimizer_kwargs: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> MarginalLogLikelihood:
        """The fit of `fit_hetgp`, which `fit_gpytorch_mll` calls in place of its own."""
        remaining = dict(optimizer_kwargs or {})
        options = dict(remaining.pop("options", None) or {})
        max_iterations = options.pop("maxiter", None)
        # The fit is deterministic and picks its own starts, so retries have nothing to add.
        moot = ("max_attempts", "pick_best_of_all_attempts")
        refused = [*remaining, *options, *(k for k, v in kwargs.items() if v and k not in moot)]
        if refused or type(mll).__name__ == "LeaveOneOutPseudoLikelihood":
            raise UnsupportedError(
                f"{type(self).__name__} has its own objective and optimiser, and cannot use "
                f"{', '.join(refused) or type(mll).__name__}. Call fit_hetgp(model)."
            )
        self._estimate(max_iterations=max_iterations)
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

    def _move_data(self, device: torch.device) -> None:
        self._runs, self._algebra_cache = self._runs.to(device), None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_algebra_cache": None}

    def __repr__(self) -> str:
        fitted = int(self.runs_at_fit)
        data = describe_data(self.replicates, self.kernel, self._response, fitted)
        title = f"{type(self).__name__}: {data}"
        if not fitted:
            return title
        state, response = self._state(), self._response
        noise = self.noise_variance(self._like)
        lines = [title, describe_fit(self._kriging, response, state, noise, self.log_likelihood)]
        if state.get("anchored"):
            lines.append(describe_guard(self.train_targets, response))
        return "\n".join(lines)
