"""Maximise an objective plus priors by L-BFGS-B."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import Bounds, OptimizeResult, minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from botorch_hetgp.fitting.hyperparameters import Raw

# A search has converged when this many iterations together gain less than its tolerance, or when
# one does and ends on a gentle slope.
_WINDOW = 3

# A long memory pays, since an evaluation costs far more than an update. `ftol` is relative to the
# loss, whose origin depends on the unit of Y, so it is off, as is `gtol`. A line search that needs
# more than a dozen trials is lost in rounding.
_LBFGS_OPTIONS = {"maxcor": 30, "ftol": 0.0, "gtol": 0.0, "maxls": 12}

# A search has stalled if it ends on a slope this steep, in log density per step. At an optimum
# the slope is a hundred times less.
_STEEP = 10.0

# It is on a plateau if a factor of e in a hyperparameter changes the log density by less than this.
_FLAT = 1e-3


@dataclass(frozen=True, eq=False)
class Variable:
    """One raw hyperparameter, as the search sees it.

    Attributes:
        start: Its values at the start.
        step: The change in it that should matter about as much as any other variable's step.
            Zero fixes it.
        lower: Its least value.
        upper: Its greatest value.
        centre: The mean of its normal prior, measured from the variable `relative_to` if any.
        variance: The variance of that prior.
        shared: A further variance, which all its values have in common.
        linked: Masks the values to which `relative_to` applies.
        tail: If finite, the prior is a Student-t with these degrees of freedom and that
            squared scale.
        prior: The log density of the user's prior at each of its raw values.
        tied: Whether its values move as one. In a default variable, whether `ard=False` ties them.
    """

    start: np.ndarray
    step: np.ndarray | float
    lower: np.ndarray | float = -math.inf
    upper: np.ndarray | float = math.inf
    centre: np.ndarray | float = 0.0
    variance: float = math.inf
    shared: float = 0.0
    tail: float = math.inf
    relative_to: str | None = None
    linked: np.ndarray | float = 1.0
    prior: Callable[[Tensor], Tensor] | None = None
    tied: bool = False


#: The released name.
Block = Variable


class Ending(Enum):
    """Why a search ended, and what the user can do about it."""

    CONVERGED = ""
    OUT_OF_ITERATIONS = "It reached the limit of {limit} iterations. Raise max_iterations."
    FLAT = (
        "It stopped where the objective is flat in a hyperparameter that has your prior. Start "
        "that one at a plausible value, in the units of X and Y."
    )
    STALLED = (
        "It stopped beside values at which the objective is not finite. Check the "
        "hyperparameters, starts and priors that you gave against the units of X and Y."
    )


class Optimum(NamedTuple):
    """Where a search ended."""

    raw: Raw
    value: float
    ending: Ending = Ending.CONVERGED


class _Layout:
    """Maps the optimiser's vector x to all raw values: start + step · x[index]."""

    def __init__(self, variables: dict[str, Variable]) -> None:
        self.variables = variables
        self.sizes = [len(variable.start) for variable in variables.values()]
        ends = np.cumsum(self.sizes)
        self.slices = {
            name: slice(end - size, end) for name, size, end in zip(variables, self.sizes, ends)
        }

        def spread(field: str) -> np.ndarray:
            return np.concatenate(
                [np.zeros(len(each.start)) + getattr(each, field) for each in variables.values()]
            )

        self.start, self.step, self.centre = spread("start"), spread("step"), spread("centre")
        self.precision = 1 / spread("variance")
        self.index = np.arange(ends[-1])
        for name, variable in variables.items():
            if variable.tied:
                self.index[self.slices[name]] = self.slices[name].start
                self.precision[self.slices[name]] /= len(variable.start)
        moves = self.step > 0
        step = np.where(moves, self.step, 1.0)
        limits = [
            np.where(moves, (spread(end) - self.start) / step, 0) for end in ("lower", "upper")
        ]
        self.bounds = Bounds(*limits)

    def values(self, x: np.ndarray) -> np.ndarray:
        return self.start + self.step * x[self.index]

    def probes(self, x: np.ndarray) -> list[list[np.ndarray]]:
        """For each variable under a user's prior: x with it 1 lower and 1 higher, where allowed."""
        found = []
        for name, variable in self.variables.items():
            if variable.prior is not None and np.all(variable.step > 0):
                move = np.zeros_like(x)
                for other, linked in self.variables.items():
                    if name in (other, linked.relative_to) and np.all(linked.step > 0):
                        move[self.slices[other]] = 1 / linked.step
                pair = [x + sign * move for sign in (-1, 1)]
                found.append([p for p in pair if np.min(self.bounds.residual(p)) >= 0])
        return [pair for pair in found if pair]

    def split(self, values: np.ndarray, template: Tensor) -> Raw:
        return dict(
            zip(self.variables, torch.as_tensor(values, device=template.device).split(self.sizes))
        )

    def log_prior(self, values: np.ndarray, raw: Raw) -> tuple[float, np.ndarray]:
        """The log prior density, up to a constant, and its gradient in the raw values."""
        linked = [
            (self.slices[n], self.slices[each.relative_to], each.linked)
            for n, each in self.variables.items()
            if each.relative_to
        ]
        deviation = values - self.centre
        for own, other, mask in linked:
            deviation[own] -= mask * values[other]
        gradient = -self.precision * deviation
        for name, variable in self.variables.items():
            if variable.shared:  # Sherman and Morrison's inverse of the prior covariance.
                part = gradient[self.slices[name]]
                part -= (
                    part.sum() * variable.shared / (variable.variance + len(part) * variable.shared)
                )
        terms = gradient * deviation / 2
        for name, variable in self.variables.items():
            if variable.tail < math.inf:
                own = self.slices[name]
                spread = 1 - 2 * terms[own] / variable.tail
                terms[own] = -(variable.tail + 1) / 2 * np.log(spread)
                gradient[own] *= (1 + 1 / variable.tail) / spread
        total = terms.sum()
        for own, other, mask in linked:
            gradient[other] -= mask * gradient[own]
        for name, variable in self.variables.items():
            if variable.prior is not None:
                with torch.enable_grad():
                    leaf = raw[name].clone().requires_grad_()
                    density = variable.prior(leaf)
                    density = density.mean() if variable.tied else density.sum()
                    if density.requires_grad:
                        gradient[self.slices[name]] += (
                            torch.autograd.grad(density, leaf)[0].cpu().numpy()
                        )
                total += density.item()
        return total, gradient


def log_prior(variables: dict[str, Variable], raw: Raw) -> tuple[float, Raw]:
    """The log density of the priors of `variables` up to a constant, and its gradient."""
    layout, values = _Layout(variables), torch.cat([raw[name] for name in variables])
    total, gradient = layout.log_prior(values.cpu().numpy(), raw)
    return total, layout.split(gradient, values)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def maximize(
    objective: Callable[[Raw], tuple[Tensor, Raw]],
    variables: dict[str, Variable],
    template: Tensor,
    *,
    max_iterations: int,
    tolerance: float,
    on_evaluation: Callable[[], object],
) -> Optimum:
    """Maximise `objective` plus the priors of `variables`, on the device of `template`.

    `tolerance` is in units of log density, so it means the same for any unit or amount of data.
    """
    layout = _Layout(variables)
    lower, upper = layout.bounds.lb, layout.bounds.ub
    history: list[float] = []  # The loss at the start, and after each iteration.
    refusals = 0

    @lru_cache(maxsize=1)
    def loss_at(key: bytes) -> tuple[float, np.ndarray]:
        nonlocal refusals
        values = layout.values(x := np.frombuffer(key))
        raw = layout.split(values, template)
        with torch.inference_mode():
            value, gradients = objective(raw)
            both = torch.cat([*(gradients[name] for name in variables), value.view(1)])
        on_evaluation()
        result, (prior, by_prior) = both.cpu().numpy(), layout.log_prior(values, raw)
        total, gradient = result[-1] + prior, result[:-1] + by_prior
        if not (np.isfinite(total) and np.isfinite(gradient).all()):
            # The line search cannot back away from NaN, and from a huge loss it backs away so far
            # that it stops. A loss just above the present one shortens its step gently.
            refusals += 1
            return (history[-1] if history else math.inf) + 1, np.zeros_like(x)
        return -total, -np.bincount(layout.index, layout.step * gradient, len(x))

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        return loss_at(x.tobytes())

    def slope(x: np.ndarray) -> np.ndarray:
        """The way down, as far as the limits allow."""
        return np.clip(x - loss(x)[1], lower, upper) - x

    def is_settled(x: np.ndarray) -> bool:
        if len(history) > _WINDOW and history[-1 - _WINDOW] - history[-1] < tolerance:
            return True
        # The steps make the curvature about 1, so half the squared slope is what is left to gain.
        return history[-2] - history[-1] < tolerance and np.square(slope(x)).sum() / 2 < tolerance

    x = np.clip(np.zeros(len(layout.start)), lower, upper)
    history.append(loss(x)[0])
    if not (len(x) and math.isfinite(history[0])):
        return Optimum(layout.split(layout.values(x), template), -history[0])
    # SciPy's first step suits a gradient and a distance of about 1. In these units, it moves each
    # variable by at most about its own step, however steep the start.
    reach, ending = math.sqrt(len(x)), Ending.OUT_OF_ITERATIONS
    unit = reach * max(reach, float(np.linalg.norm(loss(x)[1])))

    def rescaled(v: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(reach * v)
        return value / unit, gradient * (reach / unit)

    def record(intermediate_result: OptimizeResult) -> None:
        nonlocal ending
        history.append(unit * intermediate_result.fun)
        if is_settled(reach * intermediate_result.x):
            ending = Ending.CONVERGED
            raise StopIteration

    # SciPy's idle BLAS threads spin, and take the cores from torch's. BoTorch does the same.
    with _thread_pools().limit(limits=1, user_api="blas"):
        # A failed line search is tried again with a fresh memory, for as long as that gains.
        while ending is Ending.OUT_OF_ITERATIONS and (before := len(history)) <= max_iterations:
            result = minimize(
                rescaled,
                x / reach,
                jac=True,
                method="L-BFGS-B",
                bounds=Bounds(lower / reach, upper / reach),
                callback=record,
                options={"maxiter": max_iterations + 1 - before, **_LBFGS_OPTIONS},
            )
            x, is_stuck = reach * result.x, history[before - 1] - history[-1] < tolerance
            if result.success or len(history) == before or (is_stuck and before > 1):
                ending = Ending.CONVERGED
    best = history[-1]  # After a failure, SciPy reports the loss of its last trial.
    if ending is Ending.CONVERGED and refusals:
        ending = Ending.STALLED if np.abs(slope(x)).max() > _STEEP else ending
    if ending is Ending.CONVERGED:
        # The default priors always lead off a plateau, but a user's may be flat there too.
        for pair in layout.probes(x):
            if all(abs(loss(probe)[0] - best) < _FLAT for probe in pair):
                ending = Ending.FLAT
    return Optimum(layout.split(layout.values(x), template), -best, ending)
