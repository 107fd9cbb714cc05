"""A module whose fitted state can change size, always stays in float64, and can be trained.

The state is a set of buffers in the user's units, with the parameters of any modules of the user's.
Each of the model's own hyperparameters also has a raw copy in a `RawParameters`, for an optimiser.
Whichever of the two has changed is copied to the other before either is used.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import torch
from botorch.exceptions import UnsupportedError
from gpytorch import Module
from torch import Tensor
from torch.nn import Parameter

from botorch_hetgp.checks import as_double
from botorch_hetgp.fitting.approximation import APPROXIMATION_NAMES
from botorch_hetgp.fitting.components.base import Declared, State
from botorch_hetgp.fitting.options import Options
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.models.raw_parameters import OwnKernel, RawParameters

# `tensor.data` changes a tensor without a trace, and GPyTorch's `initialize` uses it. So a stamp
# keeps the values of tensors up to this size, which covers every state of an exact fit.
_COPIED = 2**15


class Stamp(NamedTuple):
    """Each tensor of a state with the count of its changes in place, and the small ones' values."""

    versions: list[tuple[Tensor, int]]
    values: Tensor


class _Link(NamedTuple):
    """A hyperparameter, any raw copy of it, and what both were when they last agreed."""

    declared: Declared
    parameter: Parameter | None
    raw: Tensor
    value: Tensor


def _differ(a: Tensor, b: Tensor) -> bool:
    """They are compared as bits, since a state may hold NaN."""
    return not torch.equal(a.detach().view(torch.long), b.view(torch.long))


class FittedState(Module):
    """Holds hyperparameters in the user's units, and tells when they have changed."""

    options: Options
    span: Tensor
    noise_floor: Tensor
    runs_at_fit: Tensor
    runs_at_restart: Tensor
    _links: dict[str, _Link]

    def _edit(self, values: Mapping[str, Any]) -> None:
        """Change hyperparameters. No runs at the last restart then says so, also in a file."""
        self._set_state({**values, "runs_at_restart": torch.zeros_like(self.runs_at_restart)})

    def _set_state(self, values: Mapping[str, Any]) -> None:
        modules = self.options.modules
        with torch.inference_mode(False):
            for name, value in values.items():
                if name in modules:
                    modules[name].fill(value)
                else:
                    self._buffers[name] = value.detach().clone()
        self._link()

    def _replace_state(self, values: State) -> None:
        self._buffers.clear()
        self._set_state(values)

    def _link(self) -> None:
        """Make the children, and copy the state to them. A parameter stays the same object."""
        options, links = self.options, {}
        children: dict[str, Any] = {name: own.module for name, own in options.modules.items()}
        with torch.inference_mode(False), torch.no_grad():
            for part in options.components:
                own = [each for each in part.declared if each.per != "module"]
                if own:
                    kind = OwnKernel if part.child == "covar_module" else RawParameters
                    module = self._modules.get(part.child)
                    children[part.child] = module = module if type(module) is kind else kind()
                for each in own:
                    value = self._buffers[each.name]
                    assert value is not None and module is not None
                    raw, parameter = each.raw(value).clone(), None
                    if part.trains and "fixed" not in options.specs[each.name]:
                        parameter = module._parameters.get(f"raw_{each.name}")
                        if parameter is None:
                            parameter = module._parameters[f"raw_{each.name}"] = Parameter(raw)
                        parameter.data = raw.clone()
                    links[each.name] = _Link(each, parameter, raw, value.clone())
        if isinstance(kernel := children["covar_module"], OwnKernel):
            state = self._state()
            kernel.source = options.signal.covariance, FAMILIES[options.kernel_name(state)], state
        self._modules.clear()
        self._modules.update(children)
        self._links = links

    def _sync(self) -> None:
        """Follow an optimiser's steps, or else any change to the state."""
        links, buffers = self._links, self._buffers
        steps = {
            name: link.parameter.detach()
            for name, link in links.items()
            if link.parameter is not None and _differ(link.parameter, link.raw)
        }
        if steps or any(_differ(buffers[name], link.value) for name, link in links.items()):
            trained = {name: links[name].declared.value(raw) for name, raw in steps.items()}
            self._edit(trained | ({"runs_at_fit": self._runs_now()} if steps else {}))

    def _runs_now(self) -> Tensor:
        raise NotImplementedError

    def _state(self) -> State:
        """As of the last `_sync`. A user's module is one vector."""
        state: Any = dict(self._buffers)
        return state | {
            n: own.vector(state["span"]).detach() for n, own in self.options.modules.items()
        }

    def _frozen_state(self) -> State:
        """A checked copy, on which later changes to the model have no effect."""
        self._sync()
        for name, link in self._links.items():
            if not link.raw.isfinite().all():
                raise ValueError(
                    f"The model's {name} has been set to {link.value.flatten()[:8].tolist()}, "
                    "which it cannot take. Set it to another value, or call fit_hetgp."
                )
        return {name: tensor.clone() for name, tensor in self._state().items()}

    def _stamp(self) -> Stamp:
        """Equal stamps mean that no tensor of the state was replaced or changed."""
        tensors: list[Any] = [*self._buffers.values()]
        tensors += [link.parameter for link in self._links.values() if link.parameter is not None]
        for own in self.options.modules.values():
            tensors += [*own.module.parameters(), *own.module.buffers()]
        small = [each.detach().flatten() for each in tensors if each.numel() <= _COPIED]
        versions = [(each, 0 if each.is_inference() else each._version) for each in tensors]
        return Stamp(versions, torch.cat(small))

    def _is_current(self, stamp: Stamp) -> bool:
        now = self._stamp()
        same = (a is b and v == w for (a, v), (b, w) in zip(now.versions, stamp.versions))
        alike = len(now.versions) == len(stamp.versions) and all(same)
        return alike and not _differ(now.values, stamp.values)

    def __getattr__(self, name: str) -> Any:
        links = vars(self).get("_links")
        if links is not None and (name in links or name == "covar_module"):
            self._sync()
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """A hyperparameter can be set to a number or an array, as a GPyTorch kernel's can."""
        if name in vars(self).get("_links", ()):
            old = getattr(self, name)
            new = as_double(name, value, old.device)
            if new.numel() not in (1, old.numel()):
                raise ValueError(f"{name} has {new.numel()} values. Pass one or {old.numel()}.")
            if not torch.equal(new := new.flatten().expand(old.numel()).reshape(old.shape), old):
                self._edit({name: new})
        else:
            super().__setattr__(name, value)

    def initialize(self, **kwargs: Any) -> Self:
        """Set hyperparameters, in the user's units. A later fit starts afresh."""
        for name, value in kwargs.items():
            if name in self._links:
                setattr(self, name, value)
            elif name.partition(".")[0] in self.options.modules:
                super().initialize(**{name: value})
            else:
                known = ", ".join([*self._links, *self.options.modules])
                raise ValueError(f"Cannot initialize {name}. The model has {known}.")
        return self

    def register_prior(self, *args: Any, **kwargs: Any) -> None:
        """Refused, since the fit would not see it."""
        raise UnsupportedError(
            "The fit reads GPyTorch's priors and constraints only on your own covar_module or "
            "mean_module. Else pass Estimate(prior=...) to the constructor; a Uniform prior serves "
            "as a constraint."
        )

    register_constraint = register_prior

    def _save_to_state_dict(self, *args: Any) -> None:
        self._sync()
        super()._save_to_state_dict(*args)

    def _load_from_state_dict(self, state_dict: Mapping[str, Any], prefix: str, *args: Any) -> None:
        self._sync()
        noise_model, buffers = self.options.noise_model, self._buffers
        with torch.inference_mode(False):
            if all(prefix + name in state_dict for name in (*self._links, "span")):
                for name in (*noise_model.optional, "floor_misfit", *APPROXIMATION_NAMES):
                    buffers.pop(name, None)
                    if prefix + name in state_dict:
                        buffers[name] = state_dict[prefix + name].to(self.span).clone()
            for name in noise_model.per_site:
                own, incoming = buffers.get(name), state_dict.get(prefix + name)
                if own is not None and incoming is not None and incoming.shape[1:] == own.shape[1:]:
                    buffers[name] = own.new_zeros(incoming.shape)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._link()

    def _move_data(self, device: torch.device) -> None:
        """Move what is neither a parameter nor a buffer."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # BoTorch casts a model to the dtype of each query. Rounding the data to float32 would
        # merge sites and spoil the fit, so only the device is followed.
        probe = self.span.new_empty(0)
        device = fn(probe).device
        if device != probe.device:
            self._sync()
            for child in self.children():
                child.to(device)
            self._set_state(
                {name: each.to(device) for name, each in self.named_buffers(recurse=False)}
            )
            self._move_data(device)
        return self
