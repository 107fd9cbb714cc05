"""The heteroskedastic GP."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from botorch.exceptions import InputDataWarning
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.datasets import SupervisedDataset

from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.kriging.noise import ProcessNoise
from botorch_hetgp.mlls.guard import Baseline, fit_guarded
from botorch_hetgp.mlls.hyperparameters import Hyperparameter
from botorch_hetgp.mlls.joint import fit_joint, joint_names
from botorch_hetgp.mlls.noise_terms import Raw
from botorch_hetgp.mlls.problem import Problem
from botorch_hetgp.mlls.search import Optimum
from botorch_hetgp.mlls.strategies import LATENT_NAMES
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.estimation import Fit
from botorch_hetgp.models.given_noise import fit_under, noise_process, smooth_variances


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
        outcome_transform: None or `Standardize`, since the model scales Y itself either way; or
            `Log`, which means `response="log"`.
        bounds: The `2 x d` region of interest. By default, the range of `train_X`.
        response: `"log"` or `"sqrt"` models that function of Y, which suits skewed positive
            responses and counts. Answers stay in the units of Y, but the hyperparameters are then
            those of log Y or √Y.
        kernel: `"matern52"`, `"matern32"` or `"gaussian"`, as a product over the inputs. `"auto"`
            fits all three and keeps the one that the data support best.
        ard: False gives all inputs one lengthscale, relative to their ranges.
        warp: Whether to bend each input so that the response may saturate along it; or the
            `d` curvatures.
        mean: The constant mean. When it is estimated, variances include its uncertainty.
        lengthscale: `d` lengthscales of the mean response.
        outputscale: The prior variance of the mean response.
        noise_mean: The constant mean of the log noise variance.
        noise_lengthscale: `d` lengthscales of the log noise variance.
        noise_outputscale: The prior variance of the log noise variance.
        objective: `"laplace"` integrates the log noise out. `"joint"` is the papers' joint
            likelihood; with `warp=False` it follows R's hetGP.
        smoothing: For `"joint"`, the nugget g of the noise process.
        latent: For `"joint"`, the `n` latent log variances Δ.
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
        objective: str = "laplace",
        smoothing: Hyperparameter = None,
        latent: Hyperparameter = None,
    ) -> None:
        if objective not in ("laplace", "joint"):
            raise ValueError(f"objective is {objective!r}. Pass 'laplace' or 'joint'.")
        noise = {"noise_outputscale": noise_outputscale, "smoothing": smoothing, "latent": latent}
        used = ["smoothing", "latent"] if objective == "joint" else ["noise_outputscale"]
        unused = [name for name in noise if name not in used and noise[name] is not None]
        if objective == "joint" and train_Yvar is not None:
            unused.append("train_Yvar")
        if unused:
            raise ValueError(
                f"objective={objective!r} has no use for {unused[0]}. Leave it out, or change "
                "the objective."
            )
        options = {
            "bounds": bounds,
            "response": response,
            "kernel": kernel,
            "ard": ard,
            "warp": warp,
            "mean": mean,
        }
        super().__init__(
            (train_X, train_Y, train_Yvar),
            (input_transform, outcome_transform),
            options | {"noise_mean": noise_mean, "objective": objective},
            {
                "lengthscale": lengthscale,
                "outputscale": outputscale,
                "noise_lengthscale": noise_lengthscale,
            }
            | {name: noise[name] for name in used},
        )

    @classmethod
    def construct_inputs(cls, training_data: SupervisedDataset) -> dict[str, Any]:
        """The constructor's arguments for a data set, as Ax asks for them.

        Where only some runs have a variance, the noise is estimated for all, with a warning.
        """
        inputs: dict[str, Any] = super().construct_inputs(training_data)
        if "train_Yvar" in inputs and inputs["train_Yvar"].isnan().any():
            warnings.warn(
                "Only some runs have a known variance, so none is used: the noise is estimated "
                "from the responses. Give a SEM for every run, or for none.",
                InputDataWarning,
                stacklevel=2,
            )
            del inputs["train_Yvar"]
        return inputs

    def _unfitted(self, problem: Problem) -> Fit:
        if self._runs.variance is not None:
            return self._fit_given(problem, None, search=False)
        joint = self._options["objective"] == "joint"
        names = [*joint_names(problem), "noise_outputscale"] if joint else LATENT_NAMES
        return self._latent_fit(
            problem, Optimum(problem.start([*problem.signal_names, *names]), 0.0)
        )

    def _fits(self, problem: Problem, start: Raw | None, fresh: bool) -> list[Fit]:
        if self._runs.variance is not None or self._options["objective"] == "joint":
            return super()._fits(problem, start, fresh)
        state, names, warm, baseline = self._state(), [*problem.signal_names, "noise"], None, None
        if start is not None:
            warm = start, self._noise_function().process.mean(problem.sample.sites)
            if "baseline" in state:
                sizes = [len(start[name]) for name in problem.signal_names]
                raw = dict(zip(names, state["baseline"].split([*sizes, 1])))
                baseline = Baseline(raw, float(state["baseline_error"]))
        guarded = fit_guarded(problem, fresh=fresh, warm=warm, baseline=baseline)
        fit, like = self._latent_fit(problem, guarded.optimum), problem.sample.means
        buffers = {
            "noise_floor": like.new_tensor(guarded.problem.sample.floor),
            "anchored": like.new_tensor(guarded.anchored),
            "baseline": torch.cat([guarded.baseline.raw[name] for name in names]),
            "baseline_error": like.new_tensor(guarded.baseline.error),
        }
        return [Fit(fit.optimum, fit.buffers | buffers)]

    def _fit(self, problem: Problem, start: Raw | None) -> Fit:
        if self._runs.variance is not None:
            return self._fit_given(problem, start)
        if problem.settings["latent"] and len(self.latent) != len(self._like):
            raise ValueError(
                "latent was given for the first sites only, so this model cannot be refitted on "
                "other sites. Pass refit=False, or build a new model."
            )
        if start is None:
            return self._latent_fit(problem, fit_joint(problem))
        log_noise = self._noise_function().process.mean(problem.sample.sites)
        ratio = (start["noise_lengthscale"] - start["lengthscale"]).mean(0, keepdim=True)
        return self._latent_fit(
            problem, fit_joint(problem, start | {"latent": log_noise, "noise_ratio": ratio})
        )

    @staticmethod
    def _latent_fit(problem: Problem, optimum: Optimum) -> Fit:
        raw = dict(optimum.raw)
        if "noise_ratio" in raw:
            raw["noise_lengthscale"] = raw["lengthscale"] + raw.pop("noise_ratio")
        nugget = (raw["smoothing"] + raw["noise_outputscale"]).exp() if "smoothing" in raw else 2
        sample = problem.sample
        return Fit(
            optimum._replace(raw=raw),
            {"noise_sites": sample.sites, "noise_nugget": nugget / sample.counts},
        )

    def _fit_given(self, problem: Problem, start: Raw | None, *, search: bool = True) -> Fit:
        sample = problem.sample
        pooled = self._gp_runs.pooled(sample.counts, sample.floor)
        noise = pooled.variance * sample.counts
        problem = replace(
            problem, sample=replace(sample, means=pooled.means, within_ss=pooled.within * noise)
        )
        smoothed = smooth_variances(problem, sample.sites, noise, None, search=search)
        return fit_under(problem, smoothed, start, search=search)

    def _noise_function(self) -> ProcessNoise:
        state = self._state()
        kernel = self._kernel(self.noise_lengthscale, warped="site_noise" not in state)
        return noise_process(
            kernel, state, self._options["noise_mean"], plug_in="smoothing" in state
        )
