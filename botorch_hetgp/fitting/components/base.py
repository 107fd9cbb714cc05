"""A part of a model that owns hyperparameters, and how it declares each."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from botorch_hetgp.fitting.components.user_module import UserModule
from botorch_hetgp.fitting.hyperparameters import POSITIVE, Hyperparameter, Raw, Transform
from botorch_hetgp.fitting.lbfgs import Variable
from botorch_hetgp.fitting.site_data import SiteData

# A model's hyperparameters, and any other tensors that its predictions need, in the user's units.
State = dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class Declared:
    """One hyperparameter. Searches, training, the state, files and the summary all go by this.

    Attributes:
        name: Its key in the state, and its attribute on the model.
        default: Gives its start, step, limits and prior, on the raw scale. `docs/method.md` has
            the reason for each prior. Limits lie far out in the priors' tails, and only keep the
            algebra finite. A lambda here would keep the model from being pickled.
        per: Whether it has one value, one for each input or for each site, or a number of its own.
        transform: Between the user's units and the raw scale.
        shown: Whether the summary lists it.
    """

    name: str
    default: Callable[[SiteData], Variable]
    per: Literal["model", "input", "site", "module"] = "model"
    transform: Transform = POSITIVE
    shown: bool = True

    def value(self, raw: Tensor) -> Tensor:
        """A raw vector as the state holds it."""
        value = self.transform.from_raw(raw)
        return value.squeeze(0) if self.per == "model" else value

    def raw(self, value: Tensor) -> Tensor:
        """The inverse of `value`."""
        return self.transform.to_raw(value.flatten())


class Component:
    """A kernel, a trend, the tails or a noise model. It holds options only.

    Args:
        **given: What the user passed for any of its hyperparameters.

    Attributes:
        declared: Its hyperparameters.
        keywords: Any other arguments of the model's constructor, which a saved model keeps.
        child: The model's child module that holds its raw hyperparameters for training.
        trains: Whether gradient steps on `ReplicatedMLL` change its hyperparameters.
        own: The user's GPyTorch module, if it stands for one.
    """

    declared: tuple[Declared, ...] = ()
    child, trains = "noise_module", True
    own: UserModule | None = None

    def __init__(self, **given: Hyperparameter) -> None:
        self.given = given
        self.keywords: dict[str, Any] = {}

    def values(self, raw: Mapping[str, Tensor]) -> State:
        """Its own among `raw` hyperparameters, as the state holds them."""
        return {each.name: each.value(raw[each.name]) for each in self.declared}


@contextmanager
def recording(raw: Raw) -> Iterator[Raw]:
    """Copies of `raw` whose use autograd records, whatever the caller's mode."""
    with torch.inference_mode(False), torch.enable_grad():
        yield {name: value.detach().clone().requires_grad_() for name, value in raw.items()}


def pull_back(leaves: Raw, *pairs: tuple[Tensor | float | None, Tensor | float | None]) -> Raw:
    """The gradients in `leaves`, given tensors that were made from them, each with its gradient."""
    with torch.inference_mode(False), torch.enable_grad():
        terms = [
            (made * (by.clone() if isinstance(by, Tensor) else by)).sum()
            for made, by in pairs
            if isinstance(made, Tensor) and made.requires_grad and by is not None
        ]
        if not terms:
            return {name: torch.zeros_like(leaf) for name, leaf in leaves.items()}
        found = torch.autograd.grad(terms, [*leaves.values()], materialize_grads=True)
    return dict(zip(leaves, found))
