"""The child modules that hold a model's own hyperparameters in raw form, for gradient steps."""

from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from gpytorch import Module
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from botorch_hetgp.fitting.components.base import State
from botorch_hetgp.fitting.components.covariance import Covariance
from botorch_hetgp.kernels.families import Family

# Without this, a `Kernel` makes a constraint on the default device, even if it needs none.
_UNUSED = Positive()


class RawParameters(Module):
    """It has the parameter `raw_` + name for each hyperparameter that is not fixed.

    The model's `state_dict` holds them in the user's units, so this adds nothing to it.
    """

    def _save_to_state_dict(self, *args: Any) -> None:
        pass

    def _load_from_state_dict(self, *args: Any) -> None:
        pass


class OwnKernel(RawParameters, Kernel):
    """A model's own covariance as a GPyTorch kernel. The model keeps `source` up to date."""

    source: tuple[Covariance, Family, State]

    def __init__(self) -> None:
        super().__init__(lengthscale_constraint=_UNUSED)

    def _values(self) -> State:
        covariance, _, state = self.source
        raw = {each: self._parameters.get(f"raw_{each.name}") for each in covariance.declared}
        return state | {each.name: each.value(own) for each, own in raw.items() if own is not None}

    @property
    def lengthscale(self) -> Tensor:
        """`1 x d`, as in GPyTorch."""
        return self._values()["lengthscale"].unsqueeze(0)

    @lengthscale.setter
    def lengthscale(self, value: Tensor) -> None:
        raise UnsupportedError("The default kernel follows its model. Assign model.lengthscale.")

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """The prior covariance on the scale of the GP, at settings in the user's units."""
        covariance, family, _ = self.source
        kernel, variance = covariance.prior(self._values(), family, x1)
        left, right = (kernel.coordinates(x.to(variance)) for x in (x1, x2))
        if diag:
            return variance * kernel.correlation(left.unsqueeze(-2), right.unsqueeze(-2))[..., 0, 0]
        return variance * kernel.correlation(left, right)


class Level(Mean):
    """A constant that least squares has found, and that therefore needs no training."""

    def __init__(self, constant: Tensor) -> None:
        super().__init__()
        self.constant = constant

    def forward(self, x: Tensor) -> Tensor:
        return self.constant.expand(torch.Size(x.shape[:-1]))
