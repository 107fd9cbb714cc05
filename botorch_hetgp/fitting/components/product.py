"""The default covariance: a warped product kernel, with hand-written gradients."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp.fitting.components.base import Declared, State
from botorch_hetgp.fitting.components.covariance import (
    Covariance,
    Matrices,
    NoiseProcess,
    declare_outputscale,
    kernel_of,
)
from botorch_hetgp.fitting.hyperparameters import REAL, Hyperparameter, Raw, Spec
from botorch_hetgp.fitting.lbfgs import Variable
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.kernels.base import Kernel
from botorch_hetgp.kernels.families import Family, for_choices
from botorch_hetgp.kernels.matrices import Gram
from botorch_hetgp.kernels.warp import warp_and_derivative

# Up to this many sites, a second start costs little and the objective often has two optima.
_FEW_SITES = 300

# The second start is this many times shorter: enough to follow what the first smooths away.
_SHORTER = 5


@dataclass(frozen=True)
class SignalPrior:
    """Normal priors on the logs. The defaults are so weak that they leave a prediction to the data.

    Attributes:
        reach: The median lengthscale of a number, over √d times the side of the box.
        own_variance: The variance of each log lengthscale about the level that all share.
        shared_variance: The variance of that level.
        scale_variance: The variance of the log `outputscale` about the log variance of Y.
        restricted: As for a `Covariance`. The likelihood then does not understate the signal.
    """

    reach: float = 0.5
    own_variance: float = 3.0
    shared_variance: float = 0.0
    scale_variance: float = 9.0
    restricted: bool = False

    def lengthscale(self, data: SiteData) -> Variable:
        """Its default variable."""
        variable = data.lengthscale_variable()
        centre = variable.start + data.is_number * math.log(2 * self.reach)
        variable = replace(variable, start=centre - math.log(2), step=data.step / 2, centre=centre)
        return replace(variable, variance=self.own_variance, shared=self.shared_variance)


WEAK = SignalPrior()

#: For a fit that chooses runs. A few runs can always be explained by some of the inputs alone, and
#: a search that believed that would never vary the others. So all inputs are expected to matter
#: about alike, and the signal to be about as large as the runs show.
FIRM = SignalPrior(0.4, 0.5, 0.5, 1.0, restricted=True)


def _warp(data: SiteData) -> Variable:
    return Variable(
        np.zeros(len(data.width)), min(data.step, 0.2), -8, 8, variance=0.2**2, tail=2.0
    )


class ProductCovariance(Covariance):
    """It has a `warp` if that is among the `given` hyperparameters."""

    def __init__(self, beliefs: SignalPrior = WEAK, **given: Hyperparameter) -> None:
        super().__init__(**given)
        self.beliefs, self.restricted = beliefs, beliefs.restricted
        self.declared = (
            Declared("lengthscale", beliefs.lengthscale, "input"),
            declare_outputscale(beliefs.scale_variance),
            *[Declared("warp", _warp, "input", REAL)] * ("warp" in given),
        )
        self.keywords: dict[str, Any] = {"warp": "warp" in given}

    def prior(self, state: State, family: Family, sites: Tensor) -> tuple[Kernel, Tensor]:
        return kernel_of(state, family), state["outputscale"]

    def other_starts(self, data: SiteData, specs: dict[str, Spec], doubtful: bool) -> list[Raw]:
        """From a long lengthscale, a search can take a quickly varying signal for noise."""
        chosen = specs["lengthscale"].keys() & {"fixed", "start"}
        if chosen or not (len(data.sites) <= _FEW_SITES or doubtful):
            return []
        start = data.means.new_tensor(self.beliefs.lengthscale(data).start)
        return [{"lengthscale": start - math.log(_SHORTER)}]

    def matrices(self, data: SiteData, family: Family) -> Callable[[Raw, NoiseProcess], Matrices]:
        """The fast path: (D7). With any further hyperparameter, autograd takes over.

        Below 200 sites autograd would cost more than the algebra, and above that it would hold d
        matrices of size n x n. This fills only the lower triangles, for both GPs at once.
        """
        if {each.name for each in self.declared} - {"lengthscale", "outputscale", "warp"}:
            return super().matrices(data, family)
        return _HandWritten(data, family, self.keywords["warp"])


class _HandWritten:
    def __init__(self, data: SiteData, family: Family, warped: bool) -> None:
        self._family, self._choice, self._warped = family, data.kinds.choice, warped
        width = data.span[1] - data.span[0]
        self._unit = ((data.kinds.linearize(data.sites) - data.span[0]) / width).mT.contiguous()
        self._log_stretch = (family.scale * width).log()

    def __call__(self, raw: Raw, process: NoiseProcess) -> Matrices:
        u, choice = self._unit, self._choice
        if self._warped:
            u, u_by_warp = warp_and_derivative(u, raw["warp"].unsqueeze(-1))
            if choice is not None:
                u[choice], u_by_warp[choice] = self._unit[choice], 0.0
        own = raw["lengthscale"], raw["outputscale"]
        lengthscales, scales = zip(own, *filter(None, [process]))
        stretch = (self._log_stretch - torch.stack(lengthscales)).exp_().unsqueeze(-1)  # p x d x 1
        capped = for_choices(self._family, stretch.squeeze(-1), choice)
        gram = Gram(capped, u * stretch, torch.cat(scales).view(-1, 1, 1))

        def backward(
            by_signal: Tensor, by_noise: Tensor | None, by_scale: Tensor
        ) -> tuple[Raw, Tensor | None]:
            by_z = gram.backward([each for each in (by_signal, by_noise) if each is not None])
            by_lengthscale = gram.by_log_stretch.neg_()
            gradients = {"lengthscale": by_lengthscale[0], "outputscale": by_scale}
            if self._warped:
                gradients["warp"] = by_z.mul_(stretch).mul_(u_by_warp).sum((0, 2))
            return gradients, by_lengthscale[1] if process else None

        return Matrices(gram.matrices[0], gram.matrices[1] if process else None, backward)
