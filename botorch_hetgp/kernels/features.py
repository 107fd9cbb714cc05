"""Draws from a kernel's prior, as sums of random waves.

After Wilson, Borovitskiy, Terenin, Mostowsky and Deisenroth, "Efficiently sampling functions from
Gaussian process posteriors".
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Cauchy

from botorch_hetgp.kernels.families import Family

# What runs leave uncertain lies in rare, fast waves. So half of all waves draw their frequency
# along one input from a Cauchy law of this scale, and count for less.
_FAST_SCALE = 4.0


@dataclass(frozen=True, eq=False)
class Waves:
    """Features whose inner products approximate a product of correlations.

    Attributes:
        frequencies: `d x w`, and zero for a choice.
        amplitudes: `w`.
        phases: For each choice by its number, the `levels x w` phases of its levels.
    """

    frequencies: Tensor
    amplitudes: Tensor
    phases: dict[int, Tensor]

    @classmethod
    def draw(cls, family: Family, alike: Tensor, levels: list[int], count: int) -> "Waves":
        """`count` waves. A choice has so many `levels`, of which any two correlate by `alike`."""
        template, d = alike, len(levels)
        law = family.spectrum(template)
        fast = Cauchy(0 * template[0], _FAST_SCALE + 0 * template[0])
        along = torch.randint(2 * d, (count,), device=template.device)
        hastened = along == torch.arange(d, device=template.device).unsqueeze(-1)
        frequencies = torch.where(hastened, fast.sample((d, count)), law.sample((d, count)))
        ratios = (fast.log_prob(frequencies) - law.log_prob(frequencies)).exp()
        unlike, phases = 1 - alike, {}
        for k, size in enumerate(levels):
            if size:  # Along a choice, the rare waves are those whose phase differs by level.
                apart = hastened[k] | (torch.rand_like(ratios[k]) < unlike[k])
                phases[k] = apart * template.new_empty(size, count).uniform_(0, 2 * math.pi)
                frequencies[k], ratios[k] = 0.0, apart / unlike[k].clamp_min(1e-300)
        weights = 1 / (1 + ratios.mean(0))
        return cls(frequencies, (weights / weights.sum()).sqrt(), phases)

    def __call__(self, z: Tensor, X: Tensor) -> Tensor:
        """A cosine and a sine of each wave, at the coordinates `z` of `... x d` points `X`."""
        angles = z @ self.frequencies
        for k, phases in self.phases.items():
            angles = angles + phases[X[..., k].long()]
        return torch.cat([angles.cos() * self.amplitudes, angles.sin() * self.amplitudes], -1)
