"""A user's GPyTorch kernel or mean, as a function of one vector of its trainable parameters."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from gpytorch import Module
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor
from torch.func import functional_call

from botorch_hetgp.devices import Frozen
from botorch_hetgp.fitting.hyperparameters import Transform
from botorch_hetgp.fitting.lbfgs import Variable

# A positive parameter is searched within this many factors of e from its start.
_REACH = 30.0

# A search stays this share inside the ends of a prior's support, where its density may be zero.
_INSIDE = 1e-6

with torch.device("cpu"):
    _FREE = GreaterThan(-np.inf, transform=None)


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


class _Range(NamedTuple):
    """Of a raw parameter. If soft it goes through a softplus, and if plain it is positive."""

    is_soft: Tensor
    is_plain: Tensor
    low: Tensor
    high: Tensor


def _range(owner: torch.nn.Module, name: str) -> _Range:
    """A search itself must keep to a bound with no transform, and to a prior's support."""
    raw = owner.get_parameter(name).detach()
    endless = torch.full_like(raw, torch.inf)
    constraint = getattr(owner, f"{name}_constraint", _FREE)
    low, high = (
        end.to(raw).expand_as(raw) for end in (constraint.lower_bound, constraint.upper_bound)
    )
    prior = getattr(owner, f"{name.removeprefix('raw_')}_prior", None)
    support = getattr(prior, "support", None)
    least, most = (
        torch.as_tensor(getattr(support, end, default), dtype=raw.dtype, device=raw.device)
        for end, default in [("lower_bound", -endless), ("upper_bound", endless)]
    )
    margin = _INSIDE * (most - least).nan_to_num(posinf=1.0)
    ends = [
        constraint.inverse_transform(inner).where(binds, default if constraint.enforced else outer)
        for inner, binds, outer, default in [
            (least + margin, least > low, low, -endless),
            (most - margin, most < high, high, endless),
        ]
    ]
    is_soft = low.isfinite() & high.isinf() & constraint.enforced
    return _Range(is_soft, (low > 0) & (not constraint.enforced), *ends)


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

    masks: Callable[[Tensor], Tensor]

    def to_raw(self, value: Tensor) -> Tensor:
        soft, plain = self.masks(value)
        excess = torch.logaddexp(value, torch.zeros_like(value)).where(soft, value)
        return excess.where(soft | plain, 1.0).log().where(soft | plain, value)

    def from_raw(self, raw: Tensor) -> Tensor:
        soft, plain = self.masks(raw)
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
            parts = dict(zip(self._trainable().values(), self._split(vector).values()))
            whole = _InUnits(self.module, self.units)
            # Torch's own tying would swap a submodule twice if it is used twice, and not restore
            # it.
            values = {
                name: parts[parameter]
                for path, owner in whole.named_modules()
                for name, parameter in owner.named_parameters(path, False, remove_duplicate=False)
                if parameter in parts
            }
            call = partial(functional_call, whole, values, tie_weights=False)
            return lambda *points: call(points)
        own = self.copied()
        own.fill(vector)
        return Frozen(_InUnits(own.module, self.units))

    def _ranges(self, template: Tensor) -> Tensor:
        """The `_Range` of each value, as `4 x p`."""
        places = (name.rpartition(".") for name in self._trainable())
        ranges = [_range(self.module.get_submodule(path), name) for path, _, name in places]
        rows = [torch.stack(each).reshape(4, -1).to(template) for each in ranges]
        return torch.cat([template.new_zeros(4, 0), *rows], 1)

    def limits(self, template: Tensor) -> Tensor:
        """The least and the greatest `vector` that its constraints and priors allow."""
        return self._ranges(template)[2:]

    def _masks(self, template: Tensor) -> Tensor:
        return self._ranges(template)[:2].bool()

    @property
    def transform(self) -> Transform:
        """Between `vector` and the scale of a search."""
        return _ForSearch(self._masks)

    def variable(self, template: Tensor, step: np.ndarray | float) -> Variable:
        """A search from the present values, within the `limits`."""
        limits = self.limits(template)
        values = torch.stack([self.vector(template).detach().clamp(*limits), *limits])
        start, low, high = self.transform.to_raw(values).cpu().numpy()
        reach = np.where(self._masks(template)[0].cpu().numpy(), _REACH, np.inf)
        return Variable(
            start, step, np.maximum(low, start - reach), np.minimum(high, start + reach)
        )
