"""A module whose fitted state can change size, and always stays in float64."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from gpytorch import Module
from torch import Tensor
from torch.nn import Parameter

from botorch_hetgp.fitting.approximation import APPROXIMATION_NAMES
from botorch_hetgp.fitting.hyperparameters import PER_INPUT

# Each tensor of a state, with the count of its changes in place.
Stamp = list[tuple[Tensor, int]]

# The rest of a model's state is held in buffers.
_PARAMETERS = (*PER_INPUT, "outputscale", "df", "noise", "noise_outputscale", "latent")

# Their first dimension counts the sites of the last fit, which need not be the model's own.
_PER_SITE = ("latent", "noise_sites", "noise_nugget", "site_noise")

# A state may have these or not, whatever the state that it replaces.
_OPTIONAL = (
    "site_noise",
    "anchored",
    "baseline",
    "baseline_error",
    "floor_misfit",
    *APPROXIMATION_NAMES,
)


class FittedState(Module):
    """Holds hyperparameters in the user's units, and tells when they have changed."""

    lengthscale: Tensor
    outputscale: Tensor
    warp: Tensor
    df: Tensor
    noise: Tensor
    noise_lengthscale: Tensor
    noise_outputscale: Tensor
    latent: Tensor
    span: Tensor
    noise_floor: Tensor
    runs_at_fit: Tensor
    runs_at_restart: Tensor

    def _set_state(self, values: Mapping[str, Tensor]) -> None:
        for name, value in values.items():
            with torch.inference_mode(False):
                value = value.detach().clone()
            if name in _PARAMETERS:
                self._parameters[name] = Parameter(value, requires_grad=False)
            else:
                self._buffers[name] = value

    def _replace_state(self, values: Mapping[str, Tensor]) -> None:
        self._parameters.clear()
        self._buffers.clear()
        self._set_state(values)

    def _state(self) -> dict[str, Tensor]:
        return {**self._parameters, **self._buffers}

    def _stamp(self) -> Stamp:
        """Equal stamps mean that no tensor of the state was replaced or changed in place."""
        return [(tensor, tensor._version) for tensor in self._state().values()]

    def _is_current(self, stamp: Stamp) -> bool:
        now = self._stamp()
        return len(now) == len(stamp) and all(
            a is b and v == w for (a, v), (b, w) in zip(now, stamp)
        )

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        same_kind = ("latent" in self._parameters) == (prefix + "latent" in state_dict)
        if same_kind and prefix + "lengthscale" in state_dict:
            for name in _OPTIONAL:
                self._buffers.pop(name, None)
                if prefix + name in state_dict:
                    self._set_state({name: state_dict[prefix + name].to(self.span)})
        state = self._state()
        for name in _PER_SITE:
            incoming = state_dict.get(prefix + name)
            if (
                name in state
                and incoming is not None
                and incoming.shape[1:] == state[name].shape[1:]
            ):
                self._set_state({name: state[name].new_zeros(incoming.shape)})
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _move_data(self, device: torch.device) -> None:
        """Move what is neither a parameter nor a buffer."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # BoTorch casts a model to the dtype of each query. Rounding the data to float32 would
        # merge sites and spoil the fit, so only the device is followed.
        state = self._state()
        probe = next(iter(state.values())).new_empty(0)
        device = fn(probe).device
        if device != probe.device:
            self._set_state({name: tensor.to(device) for name, tensor in state.items()})
            self._move_data(device)
        return self
