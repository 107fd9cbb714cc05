"""Integer and stepped inputs."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral

import torch
from torch import Tensor

from botorch_hetgp.modes import cached
from botorch_hetgp.space.box import box_width
from botorch_hetgp.space.kinds import Kinds

# Settings closer than this share of the box differ only by rounding.
ROUNDING = 1e-9


def as_input_index(name: str, index: object, d: int) -> int:
    """A key of the mapping `name`, as an index from 0 to d - 1."""
    if not isinstance(index, Integral) or not -d <= int(index) < d:
        raise ValueError(f"{name} names input {index!r}, but the inputs are numbered 0 to {d - 1}.")
    return int(index) % d


class Grid:
    """The values lower + k · step that stepped inputs may take in a `2 x d` box.

    A choice has the step 1. Where `lists` name the allowed values or levels, k counts along those.

    Attributes:
        stepped: Which inputs have a step, `d`.
        step: Their steps, with 1 for the others, `d`.
        top: The greatest k of each, `d`.
        is_listed: Which inputs have a list, `d`. Their step is the least gap in it.
    """

    def __init__(
        self,
        bounds: Tensor,
        steps: Mapping[int, float],
        kinds: Kinds,
        lists: Mapping[int, Sequence[float]] | None = None,
    ) -> None:
        self.bounds, self.kinds = bounds, kinds
        step = torch.zeros_like(bounds[0])
        for index, size in steps.items():
            if not 0 < size < math.inf:
                raise ValueError(f"The step of input {index} is {size}. Pass a positive number.")
            step[index] = float(size)
        self.lists = {k: bounds.new_tensor(allowed) for k, allowed in (lists or {}).items()}
        self.is_listed = step.new_tensor([k in self.lists for k in range(len(step))]).bool()
        for index, allowed in self.lists.items():
            step[index] = allowed.diff().min() if len(allowed) > 1 else 1.0
        self.stepped = step > 0
        self.step = step.masked_fill(~self.stepped, 1.0)
        self.top = ((bounds[1] - bounds[0]) / self.step + ROUNDING).floor()
        for index, allowed in self.lists.items():
            self.top[index] = len(allowed) - 1

    def values(self, multiples: Tensor) -> Tensor:
        """The settings at `... x d` values of k."""
        raw, size = self.bounds[0] + multiples * self.step, self.bounds.abs().amax(0)
        for index, allowed in self.lists.items():
            raw[..., index] = allowed[multiples[..., index].long()]
        # Three steps of 0.1 should give the 0.3 that a user would type.
        scale = 10 ** (11 - size.clamp(1e-11, 1e11).log10().ceil())
        decimal = (raw * scale).round() / scale
        tidy = ((decimal - raw).abs() <= 1e-15 * size) & ~self.is_listed
        return torch.where(tidy, decimal, raw).clamp(*self.bounds)

    def _multiples(self, X: Tensor) -> Tensor:
        multiples = torch.minimum(((X - self.bounds[0]) / self.step).round(), self.top)
        for index, allowed in self.lists.items():
            midway = (allowed[1:] + allowed[:-1]) / 2
            multiples[..., index] = torch.bucketize(X[..., index].detach().contiguous(), midway)
        return multiples

    def snap(self, X: Tensor) -> Tensor:
        """The nearest settings in the box and on the grid."""
        X = X.clamp(*self.bounds)
        return torch.where(self.stepped, self.values(self._multiples(X)), X)

    def _rounded(self, X: Tensor, direction: int) -> Tensor:
        nearest = self.snap(X)
        is_short = direction * (X - nearest) > ROUNDING * self.step
        multiples = (self._multiples(nearest) + direction).clamp(0 * self.top, self.top)
        return self.values(multiples).where(self.stepped & is_short, nearest)

    def above(self, X: Tensor) -> Tensor:
        """`snap`, but rounding up where it can."""
        return self._rounded(X, 1)

    def below(self, X: Tensor) -> Tensor:
        """`snap`, but rounding down where it can."""
        return self._rounded(X, -1)

    @cached
    def _edges(self) -> Tensor:
        """The box, widened so that the values at its ends have strata of full size around them."""
        lower, half = self.bounds[0], self.step / 2
        below = (lower - half).maximum(lower / 2).where(self.kinds.is_log(lower), lower - half)
        strata = torch.stack([below, lower + self.top * self.step + half])
        return strata.where(self.stepped, self.bounds)

    def to_unit(self, X: Tensor) -> Tensor:
        """The share of each input's linearized range that lies below its value in `X`."""
        edges, T = self.kinds.linearize(self._edges), self.kinds.linearize(X.clamp(*self._edges))
        shares = (T - edges[0]) / box_width(edges)
        return shares.where(~self.is_listed, (self._multiples(X) + 0.5) / (self.top + 1))

    def from_unit(self, U: Tensor) -> Tensor:
        """Settings from points of the unit cube, spread evenly over the linearized inputs."""
        multiples = torch.minimum((U * (self.top + 1)).floor(), self.top)
        X = torch.where(
            self.stepped, self.values(multiples), self.bounds[0].lerp(self.bounds[1], U)
        )
        if self.kinds.log is None:
            return X
        return self.snap(self.kinds.lerp(self._edges[0], self._edges[1], U)).where(
            self.kinds.log & ~self.is_listed, X
        )

    def shares(self, X: Tensor) -> Tensor:
        """The chance that `from_unit` gives each stepped input its value in `... x d` settings."""
        strata = self.to_unit(X + self.step / 2) - self.to_unit(X - self.step / 2)
        return strata.where(
            self.kinds.is_log(X) & self.stepped & ~self.is_listed, 1 / (self.top + 1)
        )

    @property
    def size(self) -> float:
        """The number of settings, which is infinite if an input is continuous."""
        if (~self.stepped & (self.bounds[1] > self.bounds[0])).any():
            return math.inf
        return float((self.top + 1).prod())

    def enumerate(self) -> Tensor:
        """Every setting of a finite grid."""
        axes = [
            torch.arange(top + 1, dtype=torch.float64, device=self.top.device)
            for top in self.top.tolist()
        ]
        return self.values(torch.cartesian_prod(*axes).view(-1, len(axes)))

    @cached
    def _turns(self) -> Tensor:
        """The changes in k, modulo the number of levels, that lead to each other level."""
        choices = self.kinds.is_choice(self.top).nonzero().flatten().tolist()
        eye = torch.ones_like(self.top).diag()
        turns = [turn * eye[k : k + 1] for k in choices for turn in range(1, int(self.top[k]) + 1)]
        return torch.cat([eye[:0], *turns])

    def neighbours(self, X: Tensor) -> Tensor:
        """`... x d` settings and those a step or a level away along one input, `... x k x d`."""
        moves = torch.ones_like(self.step).diag()[self.stepped & ~self.kinds.is_choice(X)]
        X = X.unsqueeze(-2).clamp(*self.bounds)
        moves = torch.cat([0 * self.step[None], moves, -moves])
        near = self.values((self._multiples(X) + moves).clamp(0 * self.top, self.top))
        near = near.where(self.stepped, X)
        if self.kinds.choice is None:
            return near
        turned = self.values((self._multiples(near[..., :1, :]) + self._turns) % (self.top + 1))
        return torch.cat([near, self.kinds.with_levels(near[..., :1, :], turned)], -2)
