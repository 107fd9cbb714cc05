"""The distribution of a run's standardised error ε, learned from residuals."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

# The law is tabulated at these normal scores. They reach far enough for the mean of exp(2ε), and
# lie close enough that a sum over them is a good integral.
_REACH, _NODES = 5.0, 61

# The normal counts for as much as this many residuals, which say little about a 5% tail.
_PRIOR_RUNS = 30


def _scores(template: Tensor) -> Tensor:
    return torch.linspace(-_REACH, _REACH, _NODES, dtype=template.dtype, device=template.device)


@dataclass(frozen=True, eq=False)
class ErrorLaw:
    """ε = Q(u) for a standard normal u, where Q is linear between the tabulated `quantiles`."""

    quantiles: Tensor

    @classmethod
    def normal(cls, template: Tensor) -> "ErrorLaw":
        """The standard normal, on the device of `template`."""
        return cls(_scores(template))

    @classmethod
    def of(cls, residuals: Tensor) -> "ErrorLaw":
        """The quantiles of `N` residuals, shrunk towards a normal's by the weight 30/(N + 30)."""
        size, scores = len(residuals), _scores(residuals).cpu().numpy()
        ranks = ndtri((np.arange(size) + 0.5) / size)
        # Beyond the extreme residuals, the tails go on as a normal's.
        seen = np.interp(scores, ranks, np.sort(residuals.cpu().numpy()) - ranks)
        return cls(residuals.new_tensor(scores + seen * size / (size + _PRIOR_RUNS)))

    @property
    def weights(self) -> Tensor:
        """The weights of `quantiles` in an expectation over ε."""
        return (-_scores(self.quantiles).square() / 2).softmax(0)

    def scores(self, errors: Tensor) -> Tensor:
        """The u at which Q takes these values."""
        inside = errors.clamp(self.quantiles[0], self.quantiles[-1])
        above = torch.searchsorted(self.quantiles, inside.contiguous()).clamp(1, _NODES - 1)
        low, high, nodes = self.quantiles[above - 1], self.quantiles[above], _scores(errors)
        return nodes[above - 1].lerp(nodes[above], (inside - low) / (high - low)) + errors - inside

    def __call__(self, u: Tensor) -> Tensor:
        """Q(u)."""
        inside = u.clamp(-_REACH, _REACH)
        place = (inside + _REACH) * ((_NODES - 1) / (2 * _REACH))
        below = place.detach().floor().long().clamp_max(_NODES - 2)
        between = torch.lerp(self.quantiles[below], self.quantiles[below + 1], place - below)
        return between + (u - inside)
