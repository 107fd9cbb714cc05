"""Draws from a kernel's prior, as sums of random waves.

After Wilson, Borovitskiy, Terenin, Mostowsky and Deisenroth, "Efficiently sampling functions from
Gaussian process posteriors".
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Cauchy, Distribution, Normal, StudentT

from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kernels.product import ProductKernel

# What runs leave uncertain lies in rare, fast waves. So half of all waves draw their frequency
# along one input from a Cauchy law of this scale, and count for less.
_FAST_SCALE = 4.0


def _spectrum(family: Family, template: Tensor) -> Distribution:
    """The law of the frequency along one input: (D47)."""
    if family.coefficients is None:
        return Normal(template.new_zeros(()), template.new_tensor(math.sqrt(2)))
    df = template.new_tensor(2.0 * len(family.coefficients) - 1)
    return StudentT(df, 0 * df, df.rsqrt())


@dataclass(frozen=True, eq=False)
class Waves:
    """Features whose inner products approximate a kernel.

    Attributes:
        kernel: That kernel.
        frequencies: `d x w`, and zero for a choice.
        amplitudes: `w`.
        phases: For each choice by its number, the `levels x w` phases of its levels.
    """

    kernel: ProductKernel
    frequencies: Tensor
    amplitudes: Tensor
    phases: dict[int, Tensor]

    @classmethod
    def draw(cls, kernel: ProductKernel, levels: list[int], count: int) -> "Waves":
        """`count` waves, from torch's generator. `levels` are as in `Space.level_counts`."""
        template, d = kernel.lengthscale, len(levels)
        law, fast = (
            _spectrum(kernel.family, template),
            Cauchy(0 * template[0], _FAST_SCALE + 0 * template[0]),
        )
        along = torch.randint(2 * d, (count,), device=template.device)
        hastened = along == torch.arange(d, device=template.device).unsqueeze(-1)
        frequencies = torch.where(hastened, fast.sample((d, count)), law.sample((d, count)))
        ratios = (fast.log_prob(frequencies) - law.log_prob(frequencies)).exp()
        z = kernel.split(kernel.coordinates(kernel.kinds.restore(kernel.span)))[0]
        unlike, phases = 1 - kernel.factors(z[:1], z[1:]).flatten(), {}
        for k, size in enumerate(levels):
            if size:  # Along a choice, the rare waves are those whose phase differs by level.
                apart = hastened[k] | (torch.rand_like(ratios[k]) < unlike[k])
                phases[k] = apart * template.new_empty(size, count).uniform_(0, 2 * math.pi)
                frequencies[k], ratios[k] = 0.0, apart / unlike[k].clamp_min(1e-300)
        weights = 1 / (1 + ratios.mean(0))
        return cls(kernel, frequencies, (weights / weights.sum()).sqrt(), phases)

    def __call__(self, X: Tensor) -> Tensor:
        """The features of `... x d` points: a cosine and a sine of each wave, then the ramps."""
        z, ramps = self.kernel.split(self.kernel.coordinates(X))
        angles = z @ self.frequencies
        for k, phases in self.phases.items():
            angles = angles + phases[X[..., k].long()]
        return torch.cat(
            [angles.cos() * self.amplitudes, angles.sin() * self.amplitudes, ramps], -1
        )
