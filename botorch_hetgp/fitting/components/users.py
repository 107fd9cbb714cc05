"""The covariance and the mean that a user's GPyTorch modules give."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from gpytorch import kernels, means
from scipy.signal import lombscargle
from torch import Tensor

from botorch_hetgp.fitting.components.base import Declared, State
from botorch_hetgp.fitting.components.covariance import Covariance, declare_outputscale
from botorch_hetgp.fitting.components.mean import Mean
from botorch_hetgp.fitting.components.product import WEAK
from botorch_hetgp.fitting.components.user_module import Units, UserModule
from botorch_hetgp.fitting.hyperparameters import Raw, Spec
from botorch_hetgp.fitting.lbfgs import Variable
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.kernels.base import Kernel
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kernels.wrapped import WrappedKernel, approximating_kernel
from botorch_hetgp.kriging.trend import Trend
from botorch_hetgp.space.kinds import Kinds

# A lengthscale that the user has left alone also starts at these shares of the box, and a period
# at these multiples of the strongest one in the site means, which may be a harmonic.
_REACHES, _MULTIPLES = (0.25, 0.05), (1, 2)

# The periodogram has this many frequencies to each cycle over the box, up to this many cycles.
_PER_CYCLE, _MOST_CYCLES = 8, 250

# A mean with at most this many parameters starts from least squares, by differences of this size.
_FEW_PARAMETERS, _DIFFERENCE = 64, 1e-4

_KINDS = {"covar_module": kernels.Kernel, "mean_module": means.Mean}


def adopt(name: str, given: object, units: Units, sites: Tensor) -> UserModule:
    """Check the argument `name`, and move it to the device of the linearized sites, in float64."""
    if isinstance(given, UserModule):
        units, given = given.units, given.module
    if not isinstance(given, kind := _KINDS[name]):
        raise TypeError(
            f"{name} is a {type(given).__name__}. Pass an instance of a subclass of "
            f"{kind.__module__.rpartition('.')[0]}.{kind.__name__}."
        )
    if approximating := approximating_kernel(given):
        raise UnsupportedError(
            f"{name} holds a {approximating}, but the likelihood of replicates needs exact "
            "covariances. Pass its base_kernel in its place."
        )
    own, X = UserModule(name, given.to(sites), units), units.inputs(sites[:3])
    own.fill(own.vector(sites).detach().clamp(*own.limits(sites)))
    try:
        with torch.no_grad():  # A lazy kernel would put off its errors and its random features.
            shape = tuple(given(X).to_dense().shape)
    except Exception as error:
        raise ValueError(
            f"{name} fails on settings of shape {tuple(X.shape)}: {error}. Build it for "
            f"{X.shape[1]} inputs."
        ) from error
    if shape != (expected := (len(X),) * (2 if kind is kernels.Kernel else 1)):
        raise UnsupportedError(
            f"{name} gives the shape {shape} for {len(X)} settings, and not {expected}. The model "
            "has one output and no batch, so leave out batch_shape, and fit a model to each output."
        )
    return own


def check_separate(modules: Iterable[UserModule]) -> None:
    """A fit gives each module a vector of its own, so it would fit a shared parameter twice."""
    trainable = [id(p) for each in modules for p in each.module.parameters() if p.requires_grad]
    if len(set(trainable)) < len(trainable):
        raise UnsupportedError(
            "covar_module and mean_module share parameters, which fit_hetgp cannot fit as one. "
            "Train the model with ReplicatedMLL, freeze them, or give each module a copy."
        )


def _declare(own: UserModule, default: Callable[[SiteData], Variable]) -> Declared:
    return Declared(own.name, default, "module", own.transform, shown=False)


def _strongest_periods(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along each of the `n x d` inputs, the period that explains most of y, and how much."""
    found = []
    for x in X.T:
        cycles = min(max(len(np.unique(x)) / 2, 2), _MOST_CYCLES)
        periods = (np.ptp(x) or 1) / np.arange(1, cycles, 1 / _PER_CYCLE)
        basis = np.c_[np.ones_like(x), x - x.mean()]
        power = lombscargle(x, y - basis @ np.linalg.lstsq(basis, y)[0], 2 * np.pi / periods)
        found.append((periods[power.argmax()], power.max()))
    periods, power = np.array(found).T
    return periods, power


def _is_unset(kernel: kernels.Kernel, name: str) -> bool:
    """Whether a raw parameter is GPyTorch's zero, or the bound to which `adopt` has raised that."""
    raw, constraint = getattr(kernel, name), getattr(kernel, f"{name}_constraint", None)
    least = 0.0 if constraint is None or constraint.enforced else constraint.lower_bound
    return not raw.any() or bool((raw == least).all())


class ModuleCovariance(Covariance):
    """A kernel that has no variance of its own is scaled by the model's `outputscale`."""

    child, shape, is_users = "scale_module", "covar_module", True
    own: UserModule

    def __init__(self, own: UserModule, sites: Tensor) -> None:
        super().__init__()
        self.own = own
        with torch.inference_mode(False), torch.enable_grad():
            kernel = own.copied().module.requires_grad_()
            variances = kernel(own.units.inputs(sites[:8].clone()), diag=True).sum()
            if variances.requires_grad:
                variances.backward()
        # Rounding leaves a correlation of a point with itself some slope, but far less than this.
        self._is_scaled = any(
            p.grad is not None and p.grad.abs().max() > 1e-9 for p in kernel.parameters()
        )

    @property
    def declared(self) -> tuple[Declared, ...]:  # type: ignore[override]
        """They follow the module, whose parameters the user may freeze at any time."""
        own = _declare(self.own, self._default)
        return (own,) if self._is_scaled else (own, declare_outputscale(WEAK.scale_variance))

    def _default(self, data: SiteData) -> Variable:
        return self.own.variable(data.means, data.step)

    def prior(self, state: State, family: Family, sites: Tensor) -> tuple[Kernel, Tensor]:
        function = self.own.function(state[self.shape])
        kernel = WrappedKernel.of(function, sites, Kinds.of_state(state))
        return kernel, kernel.variance * (
            1 if self._is_scaled else state["outputscale"] / self.own.units.unit**2
        )

    def log_prior(self, state: State) -> Tensor | float:
        return self.own.function(state[self.shape])(None)

    def other_starts(self, data: SiteData, specs: dict[str, Spec], doubtful: bool) -> list[Raw]:
        """GPyTorch starts every raw value at zero, whatever the units. These suit the data."""
        starts = [self._suited(data, *pair) for pair in zip(_REACHES, _MULTIPLES)]
        own = self.own.vector(data.means)
        raw = self.own.transform.to_raw
        return [{self.shape: raw(start)} for start in starts if not torch.equal(start, own)]

    def _suited(self, data: SiteData, reach: float, multiple: int) -> Tensor:
        own, y = self.own.copied(), data.means.cpu().numpy()
        X = own.units.inputs(data.kinds.linearize(data.sites)).cpu().numpy()

        variance = data.variance / own.units.unit**2

        def suit(
            kernel: kernels.Kernel, name: str, value: Callable[[], np.ndarray | float]
        ) -> None:
            raw = getattr(kernel, f"raw_{name}", None)
            if raw is not None and raw.requires_grad and _is_unset(kernel, f"raw_{name}"):
                # It may be beyond its constraint, or of other inputs.
                with contextlib.suppress(RuntimeError):
                    setattr(kernel, name, raw.new_tensor(value()).expand_as(raw))

        def visit(kernel: torch.nn.Module, X: np.ndarray, inherited: Tensor | None) -> None:
            if isinstance(kernel, kernels.Kernel):
                # A ScaleKernel repeats the active inputs of its base.
                if (active := kernel.active_dims) is not None and active is not inherited:
                    X = X[:, active.cpu().numpy().clip(max=X.shape[1] - 1)]
                inherited, each = active, (kernel.ard_num_dims or 1) > 1

                def period() -> np.ndarray:
                    periods, power = _strongest_periods(X, y)
                    return multiple * (periods if each else periods[power.argmax()])

                width = reach * np.sqrt(X.shape[1]) * np.where(np.ptp(X, 0) > 0, np.ptp(X, 0), 1)
                suit(kernel, "outputscale", lambda: variance)
                if not any(isinstance(each, kernels.ScaleKernel) for each in own.module.modules()):
                    suit(kernel, "variance", lambda: variance / np.square(X).sum(1).mean())
                suit(kernel, "period_length", period)
                if not isinstance(kernel, kernels.PeriodicKernel):  # Its lengthscale has no unit.
                    suit(kernel, "lengthscale", lambda: width if each else width.mean())
            for child in kernel.children():
                visit(child, X, inherited)

        visit(own.module, X, None)
        return own.vector(data.means).detach().clamp(*own.limits(data.means))


@dataclass(frozen=True, eq=False)
class _Offset:
    function: Callable[[Tensor], Tensor]
    kinds: Kinds

    def __call__(self, X: Tensor) -> Tensor:
        return self.function(self.kinds.linearize(X)) if X.numel() else X.sum(-1)


class ModuleMean(Mean):
    """As in GPyTorch, a prediction takes the fitted mean as known."""

    own: UserModule

    def __init__(self, own: UserModule) -> None:
        super().__init__()
        self.own = own

    @property
    def declared(self) -> tuple[Declared, ...]:  # type: ignore[override]
        """They follow the module, whose parameters the user may freeze at any time."""
        return (_declare(self.own, self._default),)

    def trend(self, state: State) -> Trend:
        return Trend(_Offset(self.own.function(state[self.own.name]), Kinds.of_state(state)))

    def log_prior(self, state: State) -> Tensor | float:
        return self.own.function(state[self.own.name])(None)

    @torch.no_grad()
    def _default(self, data: SiteData) -> Variable:
        """A few parameters start a Gauss-Newton step on, and step by what moves the mean alike."""
        own, y, X = self.own.copied(), data.means, data.kinds.linearize(data.sites)
        variable, transform = own.variable(y, data.step), own.transform
        if not 0 < len(variable.start) <= _FEW_PARAMETERS:
            return variable

        def residuals(raw: np.ndarray) -> np.ndarray:
            return (y - own.function(transform.from_raw(y.new_tensor(raw)))(X)).cpu().numpy()

        left, moves = residuals(variable.start), _DIFFERENCE * np.eye(len(variable.start))
        slopes = (
            np.stack([left - residuals(variable.start + move) for move in moves], 1) / _DIFFERENCE
        )
        sizes = np.sqrt(np.square(slopes).mean(0))
        sizes = np.where(sizes > 0, sizes, data.variance**0.5)
        start = variable.start + np.linalg.lstsq(slopes / sizes, left)[0] / sizes
        start = start.clip(variable.lower, variable.upper)
        better = np.square(residuals(start)).sum() < np.square(left).sum()
        step = data.step * data.variance**0.5 / sizes
        return replace(variable, start=start if better else variable.start, step=step)
