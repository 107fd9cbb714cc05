"""Real data that ship with the package."""

from importlib import resources

import numpy as np
import torch
from torch import Tensor

__all__ = ["motorcycle"]


def motorcycle() -> tuple[Tensor, Tensor]:
    """Head accelerations in a simulated motorcycle crash: 133 runs at 94 times.

    The data are from B. W. Silverman (1985), "Some aspects of the spline smoothing approach to
    non-parametric regression curve fitting", as tabulated in the R package MASS (`mcycle`).

    Returns:
        Milliseconds after impact (`133 x 1`), and acceleration in g (`133 x 1`).
    """
    with resources.files(__name__).joinpath("mcycle.csv").open() as file:
        table = torch.from_numpy(np.loadtxt(file, delimiter=",", skiprows=1))
    return table[:, :1].contiguous(), table[:, 1:].contiguous()
