"""Problems whose mean and noise are known exactly."""

import math
from abc import abstractmethod

import numpy as np
import torch
from botorch.test_functions.base import BaseTestProblem
from torch import Tensor


class NoisyProblem(BaseTestProblem):
    """A problem on the unit cube with Gaussian noise that depends on the inputs.

    Args:
        noise_std: A constant standard deviation to use in place of the problem's own.
        negate: Whether runs have their sign flipped. As in BoTorch, `evaluate_true` does not.
    """

    def __init__(self, noise_std: float | None = None, negate: bool = False) -> None:
        self._bounds = [(0.0, 1.0)] * self.dim
        self.continuous_inds = list(range(self.dim))
        super().__init__(noise_std=noise_std, negate=negate)

    @abstractmethod
    def _noise_variance(self, X: Tensor) -> Tensor: ...

    def noise_variance(self, X: Tensor) -> Tensor:
        """The variance of one run at `... x d` settings, as `...`."""
        if self.noise_std is None:
            return self._noise_variance(X)
        return X.new_tensor(self.noise_std).square().expand(X.shape[:-1])

    def _check_settings(self, X: Tensor) -> None:
        if X.shape[-1] != self.dim or not ((X >= 0) & (X <= 1)).all():
            raise ValueError(
                f"{type(self).__name__} takes settings (..., {self.dim}) in [0, 1], but got shape "
                f"{tuple(X.shape)} or values outside."
            )

    def _draw(self, X: Tensor) -> Tensor:
        mean = self.evaluate_true(X)
        return mean + self.noise_variance(X).sqrt() * torch.randn_like(mean)

    def forward(self, X: Tensor, noise: bool = True) -> Tensor:
        """One run at each of `... x d` settings, as `...`; or the mean, without `noise`."""
        y = self._draw(X) if noise else self.evaluate_true(X)
        return -y if self.negate else y


class Forrester(NoisyProblem):
    """(6x - 2)² sin(12x - 4), with noise of standard deviation 1.1 + sin 2πx."""

    dim = 1

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return (6 * X[..., 0] - 2).square() * (12 * X[..., 0] - 4).sin()

    def _noise_variance(self, X: Tensor) -> Tensor:
        return (1.1 + (2 * math.pi * X[..., 0]).sin()).square()


class Bump(NoisyProblem):
    """2 [exp(-30 (x - ¼)²) + sin πx²] - 2, with noise of standard deviation exp(sin 2πx) / 3.

    Its maximum lies where the noise is largest, and a lower one where it is smallest.
    """

    dim = 1
    _is_minimization_by_default = False

    def _evaluate_true(self, X: Tensor) -> Tensor:
        x = X[..., 0]
        return 2 * ((-30 * (x - 0.25).square()).exp() + (math.pi * x.square()).sin()) - 2

    def _noise_variance(self, X: Tensor) -> Tensor:
        return (2 * (2 * math.pi * X[..., 0]).sin()).exp() / 9


class Toy2D(NoisyProblem):
    """Two copies of a peak beside a trough, one of them in a patch of high noise.

    The mean is 20 Σ a₁ exp(-|a|²) over a = 6x - 4.1 and a = 6x - 1.7. The noise variance is 0.001
    plus the density of N((0.7, 0.7), 0.02 I).
    """

    dim = 2

    def _evaluate_true(self, X: Tensor) -> Tensor:
        first, second = (
            a[..., 0] * (-a.square().sum(-1)).exp() for a in (6 * X - 4.1, 6 * X - 1.7)
        )
        return 20 * (first + second)

    def _noise_variance(self, X: Tensor) -> Tensor:
        return 0.001 + (-(X - 0.7).square().sum(-1) / 0.04).exp() / (0.04 * math.pi)


class Friedman(NoisyProblem):
    """10 sin πx₁x₂ + 20 (x₃ - ½)² + 10x₄ + 5x₅, with noise sd exp(2.5x₁ - 1.5x₅ - 0.5)."""

    dim = 5

    def _evaluate_true(self, X: Tensor) -> Tensor:
        x1, x2, x3, x4, x5 = X.unbind(-1)
        return 10 * (math.pi * x1 * x2).sin() + 20 * (x3 - 0.5).square() + 10 * x4 + 5 * x5

    def _noise_variance(self, X: Tensor) -> Tensor:
        return (5 * X[..., 0] - 3 * X[..., 4] - 1).exp()


class SIR(NoisyProblem):
    """An epidemic in a population of 2,000, simulated event by event.

    It starts with 1,200 + 600x₁ susceptible and 200x₂ infected, both rounded. Infections occur at
    rate 0.5 SI / 2,000 and recoveries at rate 0.5 I, until no one is infected. The response is
    the number of new infections over 800. The true mean and variance solve the Markov chain.
    """

    dim = 2
    _POPULATION, _UNIT = 2000, 800

    def __init__(self, negate: bool = False) -> None:
        super().__init__(negate=negate)
        self._moments: Tensor | None = None

    def _start(self, X: Tensor) -> tuple[Tensor, Tensor]:
        self._check_settings(X)
        return (1200 + 600 * X[..., 0]).round().long(), (200 * X[..., 1]).round().long()

    def _draw(self, X: Tensor) -> Tensor:
        initial, infected = self._start(X)
        susceptible = initial
        while infected.any():
            # The times of events do not affect the count, so only their order is drawn.
            for chance in X.new_empty(32, *X.shape[:-1]).uniform_():
                active = infected > 0
                infection = active & (chance * (susceptible + self._POPULATION) < susceptible)
                susceptible = susceptible - infection.long()
                infected = infected + 2 * infection - active.long()
        return (initial - susceptible).to(X) / self._UNIT

    def _solve_chain(self) -> Tensor:
        """The first two moments of the infections to come, by susceptible and infected."""
        from scipy.signal import lfilter  # It is slow to import, and seldom needed.

        size = self._POPULATION + 2
        moments = np.zeros((2, size))
        table = [moments[:, :201]]
        for susceptible in range(1, 1801):
            p = susceptible / (susceptible + self._POPULATION)
            first, second = np.pad(moments[:, 2:], ((0, 0), (0, 1)))
            # m(S, I) = p (moment after an infection) + (1 - p) m(S, I - 1), and m(S, 0) = 0.
            infection = np.stack([1 + first, 1 + 2 * first + second])
            moments = np.pad(lfilter([p], [1, p - 1], infection), ((0, 0), (1, 0)))
            table.append(moments[:, :201])
        return torch.from_numpy(np.stack(table, 1))

    def _true_moments(self, X: Tensor) -> Tensor:
        if self._moments is None:
            self._moments = self._solve_chain()
        susceptible, infected = self._start(X)
        return self._moments.to(X)[:, susceptible, infected]

    def _evaluate_true(self, X: Tensor) -> Tensor:
        return self._true_moments(X)[0] / self._UNIT

    def _noise_variance(self, X: Tensor) -> Tensor:
        first, second = self._true_moments(X)
        return (second - first.square()) / self._UNIT**2
