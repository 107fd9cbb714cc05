"""Logs of tail quantities, for a normal or Student-t variable Z with mean 0 and variance 1."""

import math
from dataclasses import dataclass

import torch
from botorch.acquisition.analytic import _log_ei_helper
from botorch.utils.safe_math import log1mexp
from torch import Tensor

from botorch_hetgp.kriging.density import log_density

# The ends and the size of the rule (D29). Its step of 1/12, times π/2, is the π/24 of its weights.
_RULE = (-3.5, 3.0, 79)

# Over a narrower gap, a difference of tails has fewer good digits than the midpoint rule.
_NARROW = 1e-4


@dataclass(frozen=True)
class Standard:
    """Z is normal if `df` is None, and Student-t otherwise."""

    df: float | None

    def log_pdf(self, z: Tensor) -> Tensor:
        """The log density."""
        df = None if self.df is None else z.new_full((), self.df)
        return log_density(z.square(), z.new_zeros(()), 1, df)

    def _log_tail_moment(self, z: Tensor, power: int) -> Tensor:
        """log ∫ s^power pdf(z + s) ds over s > 0, for z >= 0: (D29).

        Torch has no Student-t distribution function. A double-exponential rule, scaled to the
        decay of the density, gives nine digits however far out z is.
        """
        assert self.df is not None
        t = torch.linspace(*_RULE, dtype=z.dtype, device=z.device)
        decay = (self.df + 1) * z / (self.df - 2 + z.square()) + 1 / (1 + z)
        log_s = math.pi / 2 * t.sinh() - decay.detach().log().unsqueeze(-1)
        log_weights = (math.pi / 24 * t.cosh()).log() + (power + 1) * log_s
        return (self.log_pdf(z.unsqueeze(-1) + log_s.exp()) + log_weights).logsumexp(-1)

    def log_tail(self, z: Tensor) -> Tensor:
        """log P(Z > z)."""
        if self.df is None:
            return torch.special.log_ndtr(-z)
        far = self._log_tail_moment(torch.where(z < 0, -z, z), 0)
        return torch.where(z < 0, log1mexp(far), far)

    def log_excess(self, z: Tensor) -> Tensor:
        """log E max(Z - z, 0)."""
        if self.df is None:
            return _log_ei_helper(-z)
        far = self._log_tail_moment(torch.where(z < 0, -z, z), 1)
        return torch.where(z < 0, (far.exp() + (-z).clamp_min(1e-300)).log(), far)

    def log_between(self, z: Tensor, gap: Tensor) -> Tensor:
        """log P(z < Z < z + gap), for z >= 0 and gap >= 0."""
        narrow = gap * (1 + z) < _NARROW
        near = self.log_tail(z)
        difference = (self.log_tail(z + gap.masked_fill(narrow, 1.0)) - near).clamp_max(-1e-12)
        midpoint = self.log_pdf(z + gap / 2) + gap.clamp_min(1e-150).log()
        return torch.where(narrow, midpoint, near + log1mexp(difference))
