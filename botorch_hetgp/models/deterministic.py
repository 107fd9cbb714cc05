"""An output that is a known function of the inputs."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from torch import Tensor

from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.kriging.deterministic import Deterministic
from botorch_hetgp.kriging.noise import FlatNoise
from botorch_hetgp.models.homgp import HomGP
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.kinds import Kinds


class DeterministicOutput(HomGP):
    """A `function` of `... x d` settings, as a model whose runs are at the `N x d` settings `X`.

    It has neither variance nor noise, and nothing to fit. `rounding` is as for `Deterministic`.
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], X: Tensor, bounds: Bounds, rounding: float
    ) -> None:
        super().__init__(X, function(X), bounds=bounds, warp=False)
        self._function, self._rounding = function, rounding

    @property
    def algebra(self) -> Algebra:
        if self._cache is None:
            runs, box = self.runs, self.bounds
            kinds = self.space.kinds(box) if self.space else Kinds()
            kernel = ProductKernel(
                FAMILIES[self.kernel], kinds.width(box), kinds.linearize(box), None, kinds
            )
            process = Deterministic.of(self._function, self._sites, kernel, self._rounding)
            pooled = runs.pooled(process.least_variance.expand(len(self._sites)), 0.0)
            noise = FlatNoise(process.least_variance)
            self._cache = (
                self._stamp(),
                Algebra(self._response, runs, pooled, noise, process, None, 0.0),
            )
        return self._cache[1]

    def predict(self, X: ArrayLike, **use: Any) -> pd.DataFrame:
        return super().predict(X, **use).assign(sd=0.0, noise_sd=0.0)

    def refit(self, *, warm: bool, max_iterations: int, progress: bool) -> None:
        pass

    def __repr__(self) -> str:
        return f"DeterministicOutput at {len(self._sites)} sites"
