"""The heteroskedastic GP."""

from dataclasses import replace
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.datasets import SupervisedDataset

from botorch_hetgp.checks import ArrayLike, name_indices
from botorch_hetgp.mlls.hyperparameters import Hyperparameter
from botorch_hetgp.mlls.noise_terms import Raw
from botorch_hetgp.mlls.problem import Problem
from botorch_hetgp.mlls.search import Optimum
from botorch_hetgp.mlls.strategies import LATENT_NAMES, fit_latent, refit_latent
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.estimation import Fit
from botorch_hetgp.models.given_noise import fit_under, noise_process, smooth_variances
from botorch_hetgp.models.noise import ProcessNoise


class HetGP(ReplicatedModel):
    """A GP whose log noise variance is a second GP.

    It takes every run as a row, finds the replicates, and costs O(n³) in the n distinct sites.
    After Binois and Gramacy, "hetGP: Heteroskedastic Gaussian process modeling and sequential
    design in R".

    A hyperparameter is estimated when it is None, fixed when it is a number or a tensor, and
    started or given a prior through `Estimate`. All are in the units of X and Y.

    Example:
        >>> model = fit_hetgp(HetGP(X, Y, bounds=bounds))
        >>> model.posterior(x).mean, model.noise_variance(x)

    Args:
        train_X: `N x d` settings, one row per run.
        train_Y: `N x 1` responses.
        train_Yvar: `N x 1` known variances of the runs. They hold at the sites, and the noise
            process is fitted to them to predict the noise elsewhere.
        input_transform: None or `Normalize`, which only supplies `bounds`.
        outcome_transform: None or `Standardize`. The model scales Y itself either way.
        bounds: The `2 x d` region of interest. By default, the range of `train_X`.
        kernel: `"matern52"`, `"matern32"` or `"gaussian"`, as a product over the inputs.
        ard: False gives all inputs one lengthscale, relative to their ranges.
        warp: Whether to bend each input so that the response may saturate along it; or the
            `d` curvatures.
        mean: The constant mean. When it is estimated, variances include its uncertainty.
        lengthscale: `d` lengthscales of the mean response.
        outputscale: The prior variance of the mean response.
        noise_mean: The constant mean of the log noise variance.
        noise_lengthscale: `d` lengthscales of the log noise variance.
        noise_outputscale: The prior variance of the log noise variance.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        train_Yvar: ArrayLike | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        bounds: ArrayLike | None = None,
        kernel: str = "matern52",
        ard: bool = True,
        warp: bool | Hyperparameter = True,
        mean: float | None = None,
        lengthscale: Hyperparameter = None,
        outputscale: Hyperparameter = None,
        noise_mean: float | None = None,
        noise_lengthscale: Hyperparameter = None,
        noise_outputscale: Hyperparameter = None,
    ) -> None:
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            input_transform,
            outcome_transform,
            bounds=bounds,
            kernel=kernel,
            ard=ard,
            warp=warp,
            means={"mean": mean, "noise_mean": noise_mean},
            hyperparameters={
                "lengthscale": lengthscale,
                "outputscale": outputscale,
                "noise_lengthscale": noise_lengthscale,
                "noise_outputscale": noise_outputscale,
            },
        )

    def _unfitted(self, problem: Problem) -> Fit:
        if self._runs.variance is not None:
            return self._fit_given(problem, None, search=False)
        raw = problem.start([*problem.signal_names, *LATENT_NAMES])
        return self._laplace(problem, Optimum(raw, 0.0, True))

    def _fit(self, problem: Problem, start: Raw | None) -> Fit:
        variance = self._runs.variance
        given = (
            torch.zeros_like(self.train_targets).bool() if variance is None else ~variance.isnan()
        )
        if (given != given[0]).any():
            raise ValueError(
                f"A variance is given for some runs, but not for {name_indices(~given)}. "
                "Give one for every run, or for none."
            )
        if variance is not None:
            return self._fit_given(problem, start)
        if start is None:
            return self._laplace(problem, fit_latent(problem))
        log_noise = self._noise_function().process.mean(problem.sample.sites)
        return self._laplace(problem, refit_latent(problem, start, log_noise))

    @staticmethod
    def _laplace(problem: Problem, optimum: Optimum) -> Fit:
        return Fit(
            optimum,
            {"noise_sites": problem.sample.sites, "noise_nugget": 2 / problem.sample.counts},
        )

    def _fit_given(self, problem: Problem, start: Raw | None, *, search: bool = True) -> Fit:
        sample = problem.sample
        pooled = self._runs.pooled(sample.counts, sample.floor)
        noise = pooled.variance * sample.counts
        problem = replace(
            problem, sample=replace(sample, means=pooled.means, within_ss=pooled.within * noise)
        )
        smoothed = smooth_variances(problem, sample.sites, noise, None, search=search)
        return fit_under(problem, smoothed, start, search=search)

    def _noise_function(self) -> ProcessNoise:
        state = self._state()
        kernel = self._kernel(self.noise_lengthscale, warped="site_noise" not in state)
        return noise_process(kernel, state, self._options["noise_mean"])
