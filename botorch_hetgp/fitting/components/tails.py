"""Whether the runs are jointly Gaussian or Student-t."""

import math

import numpy as np
from torch import Tensor

from botorch_hetgp.fitting.components.base import Component, Declared, State
from botorch_hetgp.fitting.hyperparameters import Above, Raw
from botorch_hetgp.fitting.lbfgs import Variable
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.kriging.density import log_density

# The prior median of df - 2. One data set says almost nothing about it.
_TYPICAL_EXCESS = math.log(8)


def _df(data: SiteData) -> Variable:
    return Variable(np.array([_TYPICAL_EXCESS]), 1.0, -3.0, 7.0, _TYPICAL_EXCESS, 1.0)


class Tails(Component):
    """Gaussian tails.

    Attributes:
        rescales: Whether the process rescales all its variances to the spread that it sees.
    """

    child, rescales = "tails_module", False

    def density(
        self, raw: Raw, misfit: Tensor, log_det: Tensor, size: int
    ) -> tuple[Tensor, Tensor | float, Raw]:
        """The log density (D3), and its derivatives: in -misfit/2, and in its own of `raw`."""
        return log_density(misfit, log_det, size, None), 1.0, {}

    def of_state(self, state: State) -> tuple[Tensor | None, Tensor | float]:
        """The `df` and the `floor_misfit` of an `Algebra`."""
        return None, 0.0


class StudentTails(Tails):
    """With `df` > 2 degrees of freedom."""

    rescales = True
    declared = (Declared("df", _df, transform=Above(2.0)),)

    def density(
        self, raw: Raw, misfit: Tensor, log_det: Tensor, size: int
    ) -> tuple[Tensor, Tensor | float, Raw]:
        """(D5)."""
        excess = raw["df"][0].exp()
        df = excess + 2
        weight = (df + size) / (excess + misfit)
        digammas = ((df + size) / 2).digamma() - (df / 2).digamma()
        by_df = (excess * (digammas - (misfit / excess).log1p()) - size + weight * misfit) / 2
        return log_density(misfit, log_det, size, df), weight, {"df": by_df.view(1)}

    def of_state(self, state: State) -> tuple[Tensor | None, Tensor | float]:
        return state["df"], state.get("floor_misfit", 0.0)
