"""The scales of several outputs, which stand side by side along the last dimension."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_hetgp.devices import chunk_rows
from botorch_hetgp.response.law import ErrorLaw
from botorch_hetgp.response.naming import response_named
from botorch_hetgp.response.scales import Response


@dataclass(frozen=True, eq=False)
class Responses:
    """Each distinct scale, with the places of the outputs that have it."""

    groups: list[tuple[Response, list[int]]]

    @classmethod
    def named(cls, names: Sequence[str], template: Tensor) -> "Responses":
        """From the option `response` of each output. Errors are taken as normal."""
        law = ErrorLaw.normal(template)
        return cls(
            [
                (response_named(name, law), [k for k, each in enumerate(names) if each == name])
                for name in dict.fromkeys(names)
            ]
        )

    @property
    def transformed(self) -> bool:
        """Whether any is."""
        return any(response.transformed for response, _ in self.groups)

    def each(self, function: Callable[..., Tensor], *values: Tensor) -> Tensor:
        """`function(response, *values)` for `... x m` values, each output on its own scale."""
        values = tuple(torch.broadcast_tensors(*values))
        if len(self.groups) == 1:
            return function(self.groups[0][0], *values)
        parts = [function(own, *(v[..., places] for v in values)) for own, places in self.groups]
        order = [k for _, places in self.groups for k in places]
        return torch.cat(parts, -1)[..., sorted(range(len(order)), key=order.__getitem__)]

    def to_gp(self, y: Tensor) -> Tensor:
        """As for one output."""
        return self.each(lambda response, part: response.to_gp(part), y)

    def from_gp(self, z: Tensor) -> Tensor:
        """As for one output."""
        return self.each(lambda response, part: response.from_gp(part), z)

    def gp_variance(self, y: Tensor, variance: Tensor) -> Tensor:
        """As for one output."""
        return self.each(lambda response, *parts: response.gp_variance(*parts), y, variance)

    def _over_law(self, function: Callable[..., Tensor], f: Tensor, r: Tensor) -> Tensor:
        """`each`, in flat memory, for a function that sums over the nodes of the law."""
        f, r = torch.broadcast_tensors(f, r)
        size = chunk_rows(f.shape[-1] * len(self.groups[0][0].law.quantiles), f)
        parts = zip(*(each.reshape(-1, f.shape[-1]).split(size) for each in (f, r)))
        return torch.cat([self.each(function, *part) for part in parts]).view(f.shape)

    def mean_given(self, f: Tensor, r: Tensor) -> Tensor:
        """As for one output."""
        return self._over_law(lambda response, *parts: response.mean_given(*parts), f, r)

    def noise_given(self, f: Tensor, r: Tensor) -> Tensor:
        """As for one output."""
        return self._over_law(lambda response, *parts: response.noise_given(*parts), f, r)

    def check(self, name: str, Y: Tensor, outputs: Sequence[str]) -> None:
        """Refuse `N x m` responses that their scales cannot give."""
        for response, places in self.groups:
            for k in response.outside(Y[:, places]).any(0).nonzero().flatten().tolist():
                response.check(f"{outputs[places[k]]!r} of {name}", Y[:, places[k], None])
