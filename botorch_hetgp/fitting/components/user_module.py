"""A user's GPyTorch kernel or mean, as a function of one vector of its trainable parameters."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from gpytorch import Module
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor
from torch.func import functional_call

from botorch_hetgp.devices import Frozen
from botorch_hetgp.fitting.hyperparameters import Transform
from botorch_hetgp.fitting.lbfgs import Variable

# A positive parameter is searched within this many factors of e from its start.
_REACH = 30.0


class Units(NamedTuple):
    """A module sees (x - origin)/width, and speaks of (y - centre)/unit."""

    origin: list[float]
    width: list[float]
    centre: float = 0.0
    unit: float = 1.0

    def inputs(self, X: Tensor) -> Tensor:
        """`... x d` linearized settings as the module sees them."""
        if not any(self.origin) and set(self.width) == {1.0}:
            return X
        return (X - X.new_tensor(self.origin)) / X.new_tensor(self.width)


class _InUnits(torch.nn.Module):
    def __init__(self, module: Module, units: Units) -> None:
        super().__init__()
        self.module, self.units = module, units

    def forward(self, X: Tensor | None, other: Tensor | None = None) -> Tensor | float:
        """A mean or a `Covariance` in the user's units. Without points, the log prior."""
        module, units = self.module, self.units
        if X is None:
            priors = module.named_priors()
            return sum(
                prior.log_prob(closure(owner)).sum() for _, owner, prior, closure, _ in priors
            )
        if not isinstance(module, Kernel):
            values = module(units.inputs(X.reshape(-1, X.shape[-1])))
            return units.centre + units.unit * values.reshape(X.shape[:-1])
        if other is None:
            return units.unit**2 * to_dense(module(units.inputs(X), diag=True))
        return units.unit**2 * module(units.inputs(X), units.inputs(other)).to_dense()


@dataclass(frozen=True, eq=False)
class _ForSearch(Transform):
    """GPyTorch's softplus is linear for large values, but a search needs a log throughout."""

    ranges: Callable[[], np.ndarray]

    def _masks(self, template: Tensor) -> tuple[Tensor, Tensor]:
        """Of the values that go through a softplus, and of those that are themselves positive."""
        soft, low, _ = template.new_tensor(self.ranges()).unbind(-1)
        return soft > 0, low > 0

    def to_raw(self, value: Tensor) -> Tensor:
        soft, plain = self._masks(value)
        excess = torch.logaddexp(value, torch.zeros_like(value)).where(soft, value)
        return excess.where(soft | plain, 1.0).log().where(soft | plain, value)

    def from_raw(self, raw: Tensor) -> Tensor:
        soft, plain = self._masks(raw)
        excess = raw.where(soft | plain, 0.0).exp()
        return (excess + (-excess).expm1().neg().log()).where(soft, excess.where(plain, raw))


@dataclass(frozen=True, eq=False)
class UserModule:
    """The live `module`, which the model holds as its child `name`."""

    name: str
    module: Module
    units: Units

    def _trainable(self) -> dict[str, Tensor]:
        return {name: p for name, p in self.module.named_parameters() if p.requires_grad}

    def vector(self, template: Tensor) -> Tensor:
        """GPyTorch's raw values of all trainable parameters, differentiably."""
        return torch.cat(
            [template.new_zeros(0), *(p.flatten() for p in self._trainable().values())]
        )

    def _split(self, vector: Tensor) -> dict[str, Tensor]:
        own = self._trainable()
        parts = vector.split([p.numel() for p in own.values()])
        return {name: part.view_as(own[name]) for name, part in zip(own, parts)}

    @torch.no_grad()
    def fill(self, vector: Tensor) -> None:
        """The inverse of `vector`, in place."""
        for name, value in self._split(vector).items():
            self.module.get_parameter(name).copy_(value)

    def copied(self) -> Self:
        """One with a module of its own, in eval mode."""
        with torch.inference_mode(False):
            return replace(self, module=copy.deepcopy(self.module).eval())

    def function(self, vector: Tensor) -> Callable[..., Any]:
        """`_InUnits.forward` at these values: differentiable in them, or else frozen for good."""
        if vector.requires_grad:
            values = {f"module.{name}": part for name, part in self._split(vector).items()}
            call = partial(functional_call, _InUnits(self.module, self.units), values)
            return lambda *points: call(points)
        own = self.copied()
        own.fill(vector)
        return Frozen(_InUnits(own.module, self.units))

    def _ranges(self) -> np.ndarray:
        """For each value: whether it is soft, and the ends that a search itself must keep to."""
        rows = [np.zeros((0, 3))]
        for name, parameter in self._trainable().items():
            path, _, own = name.rpartition(".")
            limits = getattr(self.module.get_submodule(path), f"{own}_constraint", None)
            row = np.tile([0, -np.inf, np.inf], (parameter.numel(), 1))
            if limits is not None:
                ends = (limits.lower_bound, limits.upper_bound)
                low, high = (end.expand_as(parameter).flatten().cpu().numpy() for end in ends)
                if limits.enforced:
                    row[:, 0] = np.isfinite(low) & np.isinf(high)
                else:
                    row[:, 1], row[:, 2] = low, high
            rows.append(row)
        return np.concatenate(rows)

    @property
    def transform(self) -> Transform:
        """Between `vector` and the scale of a search."""
        return _ForSearch(self._ranges)

    def variable(self, template: Tensor, step: np.ndarray | float) -> Variable:
        """A search from the present values, within the constraints."""
        soft, low, high = self._ranges().T
        start = self.transform.to_raw(self.vector(template).detach()).cpu().numpy()
        low, high = (
            np.where(low > 0, np.log(np.where(low > 0, end, 1)), end) for end in (low, high)
        )
        reach = np.where(soft > 0, _REACH, np.inf)
        return Variable(
            start, step, np.maximum(low, start - reach), np.minimum(high, start + reach)
        )
