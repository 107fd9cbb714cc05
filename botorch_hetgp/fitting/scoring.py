"""Learn the noise from all the runs by Fisher scoring, with the signal's hyperparameters held."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.kriging.noise import floored
from botorch_hetgp.kriging.projection import Progress

# Steps end once they move the log noise by less than this, or after this many. Each step costs a
# pass, and the first two do nearly all the work.
_SETTLED, _MOST_STEPS = 0.1, 8

# Information that every site is granted, so that the noise stays put if the runs are silent.
_DAMPING = 0.01

# A step lowers the noise by at most this factor. Only exact ties would ask for more.
_LARGEST_FALL = 20


class Step(NamedTuple):
    """For each site, what its runs alone say of the log noise, and the variance of that."""

    latent: Tensor
    nugget: Tensor


@dataclass(frozen=True, eq=False)
class Scoring:
    """Fisher scoring of the log noise at the n sites.

    Attributes:
        data: All the sites.
        start: The log noise to start from, `n`.
        left_out: From the noise variances of the site means, their leave-one-out errors and the
            variances of the predictions.
        progress: For the passes.
    """

    data: SiteData
    start: Tensor
    left_out: Callable[[Tensor], tuple[Tensor, Tensor]]
    progress: Progress

    def _step(self, log_noise: Tensor) -> Step:
        """(D44)."""
        data, h = self.data, floored(log_noise, log_noise.new_tensor(self.data.floor).log())
        site_variance = h.exp() / data.counts
        errors, variance = self.left_out(site_variance)
        share = site_variance / (site_variance + variance)
        between = share * (errors.square() / (site_variance + variance) - 1)
        score = (data.within_ss / h.exp() - (data.counts - 1) + between) / 2
        information = (data.counts - 1 + share.square()) / 2 + _DAMPING
        return Step(log_noise + (2 * (log_noise - h)).exp() * score / information, 1 / information)

    def solve(self, smooth: Callable[[Step], Tensor]) -> Step:
        """The step whose `smooth` version is the log noise that it was taken from."""
        log_noise = self.start
        for _ in range(_MOST_STEPS):
            step = self._step(log_noise)
            change = smooth(step) - log_noise
            # A step is linear in a variance, so the log of one plus it is the change in the log.
            damped = change.clamp_min(1 / _LARGEST_FALL - 1).log1p()
            log_noise = log_noise + damped
            if damped.square().mean() < _SETTLED**2 and change.max() < 10 * _SETTLED:
                return self._step(log_noise)
        return Step(torch.add(step.latent, damped - change), step.nugget)
