"""The log density of a vector, Gaussian or Student-t. Fits and posteriors share it."""

import math

from torch import Tensor


def log_density(misfit: Tensor, log_det: Tensor, size: int, df: Tensor | None) -> Tensor:
    """The log density of `size` values with covariance K, from yᵀK⁻¹y and log |K|: (D3).

    It is Gaussian when `df` is None, and else Student-t with `df` > 2 degrees of freedom.
    """
    if df is None:
        return (misfit + log_det).add_(size * math.log(2 * math.pi)).mul_(-0.5)
    shape = (df + size) / 2
    normalizer = shape.lgamma() - (df / 2).lgamma() - size / 2 * (math.pi * (df - 2)).log()
    return normalizer - log_det / 2 - shape * (misfit / (df - 2)).log1p()
