"""What a GPyTorch training loop sees of a model: its modules, its prior and its objective."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import KernelLinearOperator
from torch import Tensor

from botorch_hetgp.fitting.components.base import State
from botorch_hetgp.fitting.differentiable import log_posterior
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.models.interface import KrigingModel
from botorch_hetgp.models.raw_parameters import Level
from botorch_hetgp.models.state import FittedState
from botorch_hetgp.runs import Runs

_MODULES = ("covar_module", "mean_module")


class Trainable(FittedState, KrigingModel):  # type: ignore[misc]
    """In training mode, a model of the family behaves as GPyTorch's `ExactGP` does."""

    runs: Runs

    #: While it is set, a model that has not been fitted does not warn of that.
    _is_quiet = False

    @property
    @abstractmethod
    def algebra(self) -> Algebra:
        """The posterior as plain tensors."""

    @abstractmethod
    def _adopt(self, name: str, module: Any) -> None:
        """Take this module of the user's, and discard any fit."""

    def _runs_now(self) -> Tensor:
        return self.runs.y.new_tensor(len(self.runs.y))

    def _untrained(self) -> Algebra:
        self._is_quiet = True
        try:
            return self.algebra
        finally:
            self._is_quiet = False

    def __getattr__(self, name: str) -> Any:
        if name == "mean_module" and "options" in vars(self) and name not in self.options.modules:
            return Level(self._untrained().kriging.level)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _MODULES:
            self._adopt(name, value)
        else:
            super().__setattr__(name, value)

    def _live_state(self) -> State:
        """The state as a differentiable function of `parameters()`."""
        self._sync()
        links = self._links.items()
        own = {n: k.declared.value(k.parameter) for n, k in links if k.parameter is not None}
        vectors = {name: each.vector(self.span) for name, each in self.options.modules.items()}
        return self._state() | own | vectors

    def forward(self, X: Tensor) -> MultivariateNormal:
        """In eval mode, the posterior of the mean response. In training mode, the GP's prior.

        The prior's covariance matrix is formed only when something asks for it.
        """
        if not self.training:
            return super().forward(X)
        X, signal = self.reader.points("X", X), self.options.signal
        estimated = None if signal.mean.declared else self._untrained().kriging.prior_mean(X)
        state = self._live_state()
        family, sites = FAMILIES[self.options.kernel_name(state)], self.runs.replicates.sites
        covariance = partial(_covariance, *signal.covariance.prior(state, family, sites))
        mean: Any = signal.mean.trend(state).offset(X) if estimated is None else estimated
        return MultivariateNormal(mean, KernelLinearOperator(X, X, covar_func=covariance))

    def _likelihood_noise(self, X: Tensor) -> Tensor:
        """In training mode, that of the objective: on the GP's scale, and without its variance."""
        if not self.training:
            return super()._likelihood_noise(X)
        return self._untrained().noise.log_moments(self.reader.points("X", X))[0].exp()[..., None]

    def added_loss_terms(self) -> Iterator[Any]:
        """GPyTorch's own marginal likelihoods ask for these, and are refused in training mode."""
        if self.training:
            raise UnsupportedError(
                "GPyTorch's marginal likelihoods know nothing of this model's noise, and would "
                "leave it untrained. Train with ReplicatedMLL, or call fit_hetgp(model)."
            )
        return super().added_loss_terms()

    def log_posterior(self) -> Tensor:
        """The objective of a fit, as a differentiable function of `parameters()`."""
        state = self._live_state()
        if self.options.is_approximate(self.runs, state):
            raise UnsupportedError(
                "Training by gradient steps needs exact algebra, but this model uses inducing "
                "sites. Call fit_hetgp(model), or build it with inducing=False."
            )
        if self.options.modules and torch.is_grad_enabled():
            self.runs_at_fit = self._runs_now()  # Steps on the user's modules leave no other trace.
        return log_posterior(self.options, self.runs, state)


def _covariance(kernel: Any, variance: Tensor, left: Tensor, right: Tensor) -> Tensor:
    return variance * kernel.correlation(kernel.coordinates(left), kernel.coordinates(right))
