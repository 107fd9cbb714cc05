"""What a posterior, a search and a fit need of a kernel."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from botorch_hetgp.space.kinds import Kinds

# From `... x d` points to `... x f` values.
Features = Callable[[Tensor], Tensor]


class Kernel(ABC):
    """A covariance function of the user's inputs, over the signal variance. It never changes.

    Any kernel can be fitted by autograd and averaged by quadrature. `ProductKernel` also has
    hand-written gradients and closed-form averages.

    Attributes:
        lengthscale: The `d` linearized distances over which it changes much. A search steps by
            them, so a rough guess serves.
        kinds: Which inputs are logarithmic, and which are choices.
    """

    lengthscale: Tensor
    kinds: Kinds

    @abstractmethod
    def coordinates(self, X: Tensor) -> Tensor:
        """All the work that `... x d` points need one by one, as `... x ·`."""

    @abstractmethod
    def correlation(self, left: Tensor, right: Tensor) -> Tensor:
        """The kernel between coordinates of `... x m` and of `... x n` points, `... x m x n`."""

    @abstractmethod
    def diagonal(self, coordinates: Tensor) -> Tensor:
        """The kernel between each point and itself."""

    @abstractmethod
    def features(self, sites: Tensor, levels: list[int], count: int) -> Features:
        """About `count` features whose inner products approximate it around the `n x d` sites.

        They come from torch's generator. `levels` are as in `Space.level_counts`.
        """
