"""What the runs of one block have in common."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from botorch_hetgp.kernels.base import Kernel


@dataclass(frozen=True, eq=False)
class BlockLaw:
    """A block adds an offset with the variance `offset`, and perhaps a smooth deviation.

    That is a GP with the variance `deviation` and the correlations of `kernel`, if there is one.
    """

    offset: Tensor
    deviation: Tensor | float = 0.0
    kernel: Kernel | None = None

    @property
    def variance(self) -> Tensor:
        """Of a block's whole effect at one setting."""
        return self.offset + self.deviation

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """Of one block's effects at `... x m x d` and `... x k x d` settings, `... x m x k`."""
        if self.kernel is None:
            return self.offset + 0 * (left[..., :1].detach() + right[..., :1].detach().mT)
        z = (self.kernel.coordinates(X) for X in (left, right))
        return self.offset + self.deviation * self.kernel.correlation(*z)

    def added_to(self, noise: Callable[[Tensor], Tensor]) -> "_InNewBlock":
        """The variance of a run in a new block, from that of its own noise."""
        return _InNewBlock(noise, self.variance)


@dataclass(frozen=True, eq=False)
class _InNewBlock:
    noise: Callable[[Tensor], Tensor]
    added: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        return self.noise(X) + self.added
