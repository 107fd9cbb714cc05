"""A module whose fitted state can change size, and always stays in float64."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import torch
from botorch.exceptions import UnsupportedError
from gpytorch import Module
from torch import Tensor
from torch.nn import Parameter

from botorch_hetgp.checks import as_double
from botorch_hetgp.fitting.approximation import APPROXIMATION_NAMES
from botorch_hetgp.fitting.hyperparameters import PER_INPUT, to_raw

# `tensor.data` changes a tensor without a trace, and GPyTorch's `initialize` uses it. So a stamp
# keeps the values of tensors up to this size, which covers every state of an exact fit.
_COPIED = 2**15


class Stamp(NamedTuple):
    """Each tensor of a state with the count of its changes in place, and the small ones' values."""

    versions: list[tuple[Tensor, int]]
    values: Tensor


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

    #: Whether a hyperparameter has been assigned since the last fit.
    _edited = False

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
        self._edited = False

    def _state(self) -> dict[str, Tensor]:
        return {**self._parameters, **self._buffers}

    def _frozen_state(self) -> dict[str, Tensor]:
        """A checked copy, on which later changes to the model have no effect."""
        state = {name: tensor.detach().clone() for name, tensor in self._state().items()}
        for name in _PARAMETERS:
            if name in state and not to_raw(name, state[name]).isfinite().all():
                raise ValueError(
                    f"The model's {name} has been set to {state[name].flatten()[:8].tolist()}, "
                    "which it cannot take. Set it to another value, or call fit_hetgp."
                )
        return state

    def _stamp(self) -> Stamp:
        """Equal stamps mean that no tensor of the state was replaced or changed."""
        tensors = self._state().values()
        small = [each.detach().flatten() for each in tensors if each.numel() <= _COPIED]
        return Stamp([(each, each._version) for each in tensors], torch.cat(small))

    def _is_current(self, stamp: Stamp) -> bool:
        now = self._stamp()
        same = (a is b and v == w for (a, v), (b, w) in zip(now.versions, stamp.versions))
        # The values are compared as bits, since a state may hold NaN.
        bits = (each.values.view(torch.long) for each in (now, stamp))
        return len(now.versions) == len(stamp.versions) and all(same) and torch.equal(*bits)

    def __setattr__(self, name: str, value: Any) -> None:
        """A hyperparameter can be set to a number or an array, as a GPyTorch kernel's can."""
        if name in _PARAMETERS and name in vars(self).get("_parameters", ()):
            old = self._parameters[name]
            new = as_double(name, value, old.device)
            if new.numel() not in (1, old.numel()):
                raise ValueError(f"{name} has {new.numel()} values. Pass one or {old.numel()}.")
            self._set_state({name: new.flatten().expand(old.numel()).reshape(old.shape)})
            self._edited = True
        else:
            super().__setattr__(name, value)

    def initialize(self, **kwargs: Any) -> Self:
        """Set hyperparameters, in the user's units. A later fit starts afresh."""
        for name, value in kwargs.items():
            if name not in self._parameters:
                raise ValueError(
                    f"Cannot initialize {name}. The model has {', '.join(self._parameters)}."
                )
            setattr(self, name, value)
        return self

    def register_prior(self, *args: Any, **kwargs: Any) -> None:
        """Refused, since the fit would not see it."""
        raise UnsupportedError(
            "The fit does not read GPyTorch's registered priors and constraints. Pass "
            "Estimate(prior=...) to the constructor; a Uniform prior serves as a constraint."
        )

    register_constraint = register_prior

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
