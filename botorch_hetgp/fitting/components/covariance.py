"""The prior covariance of the mean response, for predicting and for fitting."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from botorch_hetgp.fitting.components.base import Component, Declared, State, pull_back, recording
from botorch_hetgp.fitting.hyperparameters import Raw, Spec
from botorch_hetgp.fitting.lbfgs import Variable
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.kernels.base import Kernel
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kernels.warp import Warp
from botorch_hetgp.space.kinds import Kinds

# The log lengthscales and the log variance of the GP of the log noise, if there is one.
NoiseProcess = tuple[Tensor, Tensor] | None


def kernel_of(
    state: State, family: Family, lengthscale: str = "lengthscale", *, warped: bool = True
) -> ProductKernel:
    """The product kernel of the mean process, or of another one with its own lengthscale."""
    warp = Warp(state["warp"]) if warped and "warp" in state else None
    return ProductKernel(family, state[lengthscale], state["span"], warp, Kinds.of_state(state))


def _outputscale(variance: float, data: SiteData) -> Variable:
    usual = data.log_variance
    return Variable(np.array([usual]), data.step, usual - 20, usual + 14, usual, variance)


def declare_outputscale(variance: float) -> Declared:
    """The signal variance, whose log has this prior variance about that of the variance of Y."""
    return Declared("outputscale", partial(_outputscale, variance), shown=False)


class Matrices(NamedTuple):
    """The covariances at the sites, of which the caller may overwrite the lower triangles.

    Attributes:
        signal: Of the mean process.
        noise: Of any noise process.
        backward: From the gradients in those two and in the log of a factor on the first, to those
            in the covariance's raw hyperparameters and in the log lengthscales of the noise.
        log_prior: Any that the blocks of the search do not hold. `backward` adds its gradient.
    """

    signal: Tensor
    noise: Tensor | None
    backward: Callable[[Tensor, Tensor | None, Tensor], tuple[Raw, Tensor | None]]
    log_prior: Tensor | float = 0.0


class Covariance(Component, ABC):
    """A subclass declares its hyperparameters and defines `prior`, and autograd does the rest.

    Attributes:
        shape: The hyperparameter by which two optima of a fit are told apart.
        restricted: Whether fits integrate an estimated mean out of the likelihood: (D49).
        is_users: Whether it is the user's own, so that a constant noise gets no prior either.
    """

    child, shape = "covar_module", "lengthscale"
    restricted = is_users = False

    @abstractmethod
    def prior(self, state: State, family: Family, sites: Tensor) -> tuple[Kernel, Tensor]:
        """The kernel and the signal variance that a state describes, differentiably."""

    def log_prior(self, state: State) -> Tensor | float:
        """Any log prior density beyond that which the declarations give."""
        return 0.0

    def other_starts(self, data: SiteData, specs: dict[str, Spec], doubtful: bool) -> list[Raw]:
        """Further places to search from. A first search that is `doubtful` found little signal."""
        return []

    def matrices(self, data: SiteData, family: Family) -> Callable[[Raw, NoiseProcess], Matrices]:
        """For a fit to `data`: a function of the raw hyperparameters."""

        def among_sites(kernel: Kernel, variance: Tensor) -> Tensor:
            z = kernel.coordinates(data.sites.clone())
            return variance * kernel.correlation(z, z)

        def build(raw: Raw, process: NoiseProcess) -> Matrices:
            own = {each.name: raw[each.name] for each in self.declared}
            with recording(own | ({"of noise": process[0]} if process else {})) as leaves:
                state = {n: v.clone() for n, v in data.frame.items()} | self.values(leaves)
                signal, noise = among_sites(*self.prior(state, family, data.sites.clone())), None
                if process:
                    state["of noise"] = leaves["of noise"].exp()
                    noise = among_sites(kernel_of(state, family, "of noise"), process[1].exp())
                log_prior = self.log_prior(state)

            def backward(
                by_signal: Tensor, by_noise: Tensor | None, _: Tensor
            ) -> tuple[Raw, Tensor | None]:
                found = pull_back(leaves, (signal, by_signal), (noise, by_noise), (log_prior, 1.0))
                return found, found.pop("of noise", None)

            copies = signal.detach().clone(), None if noise is None else noise.detach().clone()
            return Matrices(*copies, backward, log_prior)

        return build
