"""What differs between a CPU and a GPU: the size of a chunk, waiting for the host, and moving."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import MethodType
from typing import Any, Self

import torch
from torch import Tensor

# A core's cache holds a few temporaries of the first size. A GPU needs the second to be kept busy.
_CPU_CHUNK, _GPU_CHUNK = 2**17, 2**26

# A chunk of work that ends in a matrix product needs this many elements to run at full speed.
_LEAST_CHUNK = 2**20


def chunk_elements(template: Tensor) -> int:
    """How many elements a temporary of entrywise work should hold on this device."""
    return _CPU_CHUNK if template.is_cpu else _GPU_CHUNK


def chunk_rows(row_size: int, template: Tensor) -> int:
    """How many points should meet `row_size` others at a time on this device."""
    return max(1, max(_LEAST_CHUNK, chunk_elements(template)) // row_size)


def cholesky(K: Tensor) -> Tensor:
    """The lower factor. Off the CPU, a failure gives NaN, since raising would wait for the host."""
    if K.is_cpu:
        return torch.linalg.cholesky(K)
    factor, failed = torch.linalg.cholesky_ex(K)
    return factor.masked_fill((failed > 0)[..., None, None], torch.nan)


def cholesky_inverse(factor: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹. Off the CPU, torch's own routine would wait for the host to check it."""
    if factor.is_cpu:
        return torch.cholesky_inverse(factor)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    return inverse.mT @ inverse


class Frozen:
    """A module that nothing will change or train, as a function that `moved` can move."""

    def __init__(self, module: torch.nn.Module) -> None:
        self.module = module.requires_grad_(False)

    def __call__(self, *arguments: Any) -> Any:
        return self.module(*arguments)


def moved(value: Any, device: torch.device, seen: dict[int, Any] | None = None) -> Any:
    """A copy of `value` with its tensors on `device`, through containers and our own objects."""
    seen = {} if seen is None else seen
    move = partial(moved, device=device, seen=seen)
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, Tensor):
        return seen.setdefault(id(value), value.to(device))
    if isinstance(value, Frozen):
        return seen.setdefault(id(value), Frozen(copy.deepcopy(value.module).to(device)))
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(map(move, value))
    if type(value) is dict:
        return {key: move(each) for key, each in value.items()}
    if isinstance(value, partial):
        return partial(move(value.func), *move(value.args), **move(value.keywords))
    if isinstance(value, MethodType):
        return MethodType(value.__func__, move(value.__self__))
    own = any(kind.__module__.startswith("botorch_hetgp.") for kind in type(value).__mro__)
    if not own or isinstance(value, torch.nn.Module) or not hasattr(value, "__dict__"):
        return value
    other = seen[id(value)] = copy.copy(value)
    vars(other).update(move(dict(vars(value))))
    return other


class Movable(torch.nn.Module):
    """A module whose `to` also moves the tensors in its attributes. They stay in float64."""

    def _template(self) -> Tensor:
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        probe = self._template().new_empty(0)
        if (device := fn(probe).device) != probe.device:
            own = {k: v for k, v in vars(self).items() if k not in vars(torch.nn.Module())}
            vars(self).update(moved(own, device))
        return super()._apply(fn, recurse)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Within it, torch's generator for a device has this seed. Afterwards it is as it was."""
    is_cpu = device.type == "cpu"
    with torch.random.fork_rng(
        [] if is_cpu else [device], device_type="cuda" if is_cpu else device.type
    ):
        torch.default_generator.manual_seed(seed)
        if not is_cpu:
            with torch.get_device_module(device).device(device):
                torch.get_device_module(device).manual_seed(seed)
        yield
