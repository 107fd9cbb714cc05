"""Stochastic kriging."""

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform

from botorch_hetgp.checks import ArrayLike, check_count, name_indices
from botorch_hetgp.kriging.noise import ProcessNoise
from botorch_hetgp.mlls.hyperparameters import Hyperparameter
from botorch_hetgp.mlls.noise_terms import Raw
from botorch_hetgp.mlls.problem import Problem
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.estimation import Fit
from botorch_hetgp.models.given_noise import fit_under, noise_process, smooth_variances


class StochasticKriging(ReplicatedModel):
    """A GP that uses each site's sample variance, and a second GP for the noise elsewhere.

    Every site needs `min_runs` runs; about ten make the variances reliable. A site that
    `update_hetgp` adds takes its noise from the second GP until it has that many. The other
    arguments are those of `HetGP`.
    """

    def __init__(
        self,
        train_X: ArrayLike,
        train_Y: ArrayLike,
        *,
        min_runs: int = 2,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        bounds: ArrayLike | None = None,
        response: str = "identity",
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
        options = {
            "bounds": bounds,
            "response": response,
            "kernel": kernel,
            "ard": ard,
            "warp": warp,
            "mean": mean,
        }
        super().__init__(
            (train_X, train_Y, None),
            (input_transform, outcome_transform),
            options | {"noise_mean": noise_mean, "min_runs": check_count("min_runs", min_runs, 2)},
            {
                "lengthscale": lengthscale,
                "outputscale": outputscale,
                "noise_lengthscale": noise_lengthscale,
                "noise_outputscale": noise_outputscale,
            },
        )

    def _unfitted(self, problem: Problem) -> Fit:
        least = self._options["min_runs"]
        short = self.replicates.counts < least
        if short.any():
            first = self.replicates.sites[short][0].tolist()
            raise ValueError(
                f"StochasticKriging needs {least} runs at each site, but has fewer at "
                f"{name_indices(short, 'site')} (in order of first appearance; the first is at "
                f"{first}). Add runs there, or use HetGP, which takes any number."
            )
        return self._fit(problem, None, search=False)

    def _fit(self, problem: Problem, start: Raw | None, *, search: bool = True) -> Fit:
        sample = problem.sample
        enough = sample.counts >= self._options["min_runs"]
        if not enough.any():
            raise ValueError("No site has enough runs for a sample variance. Use HetGP.")
        dof = sample.counts[enough] - 1
        smoothed = smooth_variances(
            problem, sample.sites[enough], sample.within_ss[enough] / dof, dof, search=search
        )
        return fit_under(problem, smoothed, start, search=search)

    def _noise_function(self) -> ProcessNoise:
        kernel = self._kernel(self.noise_lengthscale, warped=False)
        return noise_process(kernel, self._state(), self._options["noise_mean"])
