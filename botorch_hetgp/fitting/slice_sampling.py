"""Draws from a smooth density of a few variables, for which a normal approximation is at hand."""

import math
from collections.abc import Callable, Iterator

import numpy as np

# After so many halvings of the bracket, a proposal is the present point up to rounding.
_MOST_PROPOSALS = 40


def elliptical_slices(
    log_density: Callable[[np.ndarray], float],
    centre: np.ndarray,
    precision: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """The states of a Markov chain that starts at `centre`, and leaves the density unchanged.

    It is the elliptical slice sampling of Murray, Adams and MacKay (2010), with the normal of this
    `centre` and `precision` in place of the prior. The closer that is, the faster the chain mixes.
    """
    root = np.linalg.inv(np.linalg.cholesky(precision))

    def excess(z: np.ndarray) -> float:
        return log_density(centre + z @ root) + z @ z / 2

    z = np.zeros_like(centre)
    value = excess(z)
    while True:
        other, least = rng.normal(size=len(z)), value - rng.exponential()
        angle = rng.uniform(0, 2 * math.pi)
        low, high = angle - 2 * math.pi, angle
        for _ in range(_MOST_PROPOSALS):
            proposal = z * math.cos(angle) + other * math.sin(angle)
            if (found := excess(proposal)) > least:
                z, value = proposal, found
                break
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = rng.uniform(low, high)
        yield centre + z @ root
