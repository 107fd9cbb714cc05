"""Which inputs are logarithmic and which are choices, as the algebra needs to know it."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_hetgp.space.box import box_width


@dataclass(frozen=True, eq=False)
class Kinds:
    """Masks over the d inputs. None stands for a mask that is false throughout, and costs nothing.

    Settings are always in the user's units. Lengths, lengthscales and averages are taken on the
    *linearized* inputs, in which a logarithmic one is replaced by its natural log.
    """

    log: Tensor | None = None
    choice: Tensor | None = None

    @classmethod
    def of_state(cls, state: Mapping[str, Tensor]) -> "Kinds":
        """Those that a model's state records."""
        return cls(state.get("log_inputs"), state.get("choice_inputs"))

    def as_state(self) -> dict[str, Tensor]:
        """The inverse of `of_state`."""
        masks = {"log_inputs": self.log, "choice_inputs": self.choice}
        return {name: mask for name, mask in masks.items() if mask is not None}

    def select(self, inputs: Tensor) -> "Kinds":
        """Those of some inputs."""
        return Kinds(*(None if mask is None else mask[inputs] for mask in (self.log, self.choice)))

    def is_log(self, template: Tensor) -> Tensor:
        """`log`, also where it is None."""
        return template.new_zeros(template.shape[-1]).bool() if self.log is None else self.log

    def is_choice(self, template: Tensor) -> Tensor:
        """`choice`, also where it is None."""
        return Kinds(self.choice).is_log(template)

    def linearize(self, X: Tensor) -> Tensor:
        """`... x d` settings with their logarithmic inputs logged."""
        return X if self.log is None else torch.where(self.log, X.where(self.log, 1.0).log(), X)

    def restore(self, T: Tensor) -> Tensor:
        """The inverse of `linearize`."""
        return T if self.log is None else torch.where(self.log, T.where(self.log, 0.0).exp(), T)

    def lerp(self, start: Tensor, end: Tensor, share: Tensor | float) -> Tensor:
        """The setting at `share` of the linearized way. A choice stays at its `start`."""
        between = self.restore(torch.lerp(self.linearize(start), self.linearize(end), share))
        return self.with_levels(between, start)

    def with_levels(self, X: Tensor, levels: Tensor) -> Tensor:
        """`X`, with the values of `levels` at the choices."""
        return X if self.choice is None else torch.where(self.choice, levels, X)

    def width(self, bounds: Tensor) -> Tensor:
        """The linearized sides of a box. Any two levels of a choice are 1 apart."""
        width = box_width(self.linearize(bounds))
        return self.with_levels(width, torch.ones_like(width))
