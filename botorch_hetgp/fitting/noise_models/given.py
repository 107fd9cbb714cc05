"""Noise that is known at the sites, from the user or from replicates.

The known variances hold at the sites, and an unwarped GP on their logs carries them elsewhere.
"""

from abc import abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from botorch_hetgp.checks import check_count, name_indices
from botorch_hetgp.fitting.components.base import State
from botorch_hetgp.fitting.hyperparameters import Hyperparameter
from botorch_hetgp.fitting.lbfgs import Ending, Optimum
from botorch_hetgp.fitting.noise_models.base import Earlier, ProcessTreatment, Training
from botorch_hetgp.fitting.problem import Fit, Problem
from botorch_hetgp.fitting.scoring import Scoring
from botorch_hetgp.fitting.starts import fit_constant, fit_given, log_chi_square_bias
from botorch_hetgp.fitting.terms import GivenTerm
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kriging.noise import ProcessNoise

# From the names that the GP on the log variances has in its own fit, to those in the model.
_NAMES = {"lengthscale": "noise_lengthscale", "outputscale": "noise_outputscale"}


def _logs(variances: Tensor, floor: float) -> Tensor:
    """The log of a zero would swamp the GP, so it sees the least of the other variances instead."""
    positive = variances[variances > 2 * floor]
    return (variances.clamp_min(positive.min()) if len(positive) else variances).log()


class _KnownAtSites(ProcessTreatment):
    trains = False

    @abstractmethod
    def _known(self, problem: Problem) -> tuple[Problem, Tensor, Tensor, Tensor | None]:
        """The problem for the mean; sites; their variances; and any degrees of freedom of those."""

    def _smooth(self, problem: Problem, *, search: bool) -> tuple[Problem, Fit]:
        """Fit the GP on the log variances; without `search`, only start it.

        The logs of sample variances have a known bias and variance. The scatter of other logs
        about the GP is estimated.
        """
        problem, sites, variances, dof = self._known(problem)
        variances = variances.clamp_min(problem.data.floor)
        logs = _logs(variances, problem.data.floor)
        nugget = torch.ones_like(logs)
        if dof is not None:
            logs, nugget = logs - log_chi_square_bias(dof), (dof / 2).polygamma(1)
        inner = problem.on_log_variances(sites, logs, self.noise_mean)
        if not search:
            optimum = inner.unsearched(list(_NAMES))
        elif dof is None:
            optimum = fit_constant(inner)
            nugget = (optimum.raw["noise"].exp() + inner.data.floor) * nugget
        else:
            optimum = fit_given(inner, nugget.log())
        raw = {name: optimum.raw[own] for own, name in _NAMES.items()} | {"latent": logs}
        buffers = {"noise_sites": sites, "noise_nugget": nugget, "site_noise": variances}
        return problem, Fit(optimum._replace(raw=raw), buffers)

    def unfitted(self, problem: Problem) -> Fit:
        problem, smoothed = self._smooth(problem, search=False)
        raw = problem.start(problem.signal_names) | smoothed.optimum.raw
        return Fit(Optimum(raw, 0.0), smoothed.buffers)

    def fit(self, problem: Problem, earlier: Earlier | None) -> Fit:
        problem, smoothed = self._smooth(problem, search=True)
        noise = self.noise_function(problem.state(smoothed), problem.family)(problem.data.sites)
        raw, value, ending = fit_given(problem, noise.log(), earlier.raw if earlier else None)
        ending = smoothed.optimum.ending if ending is Ending.CONVERGED else ending
        return Fit(Optimum(raw | smoothed.optimum.raw, value, ending), smoothed.buffers)

    def training(self, problem: Problem, state: State) -> Training:
        runs, problem = problem.runs, self._known(problem)[0]
        data = problem.data
        pooled = runs.pooled(self.noise_function(state, problem.family)(data.sites), data.floor)
        log_noise = (pooled.variance * data.counts).log()
        # The objective gives all runs at a site one variance, and given ones may differ.
        constant = (data.counts.dot(log_noise) - pooled.run_variance.log().sum()) / 2
        return Training(problem, GivenTerm(log_noise), constant)

    def noise_function(self, state: State, family: Family) -> ProcessNoise:
        process = self.process(state, family, warped=False)
        return ProcessNoise(process, state["noise_floor"], given=state["site_noise"])


class GivenNoise(_KnownAtSites):
    """The user gives the variance of each run."""

    learns_noise = False
    scales = True

    def at_scale(self, problem: Problem, state: State, scoring: Scoring) -> State:
        _, sites, variances, _ = self._known(problem)
        variances = variances.clamp_min(problem.data.floor)
        return state | {
            "noise_sites": sites,
            "site_noise": variances,
            "latent": _logs(variances, problem.data.floor),
            "noise_nugget": state["noise_nugget"][0].repeat(len(sites)),
            "noise_inducing_sites": self.projection(problem, state, warped=False).sites,
        }

    def _known(self, problem: Problem) -> tuple[Problem, Tensor, Tensor, None]:
        data = problem.data
        pooled = problem.runs.pooled(data.counts, data.floor)
        noise = pooled.variance * data.counts
        groups = problem.runs.groups(noise[problem.runs.replicates.index] / pooled.run_variance)
        data = replace(data, means=pooled.means, within_ss=pooled.within * noise, groups=groups)
        return replace(problem, data=data), data.sites, noise, None


class SampleNoise(_KnownAtSites):
    """Each site with `min_runs` runs has its sample variance, as in stochastic kriging."""

    def __init__(
        self, min_runs: int, noise_mean: float | None, **hyperparameters: Hyperparameter
    ) -> None:
        super().__init__(noise_mean, **hyperparameters)
        self._min_runs = check_count("min_runs", min_runs, 2)
        self.keywords["min_runs"] = self._min_runs

    def unfitted(self, problem: Problem) -> Fit:
        short = problem.data.counts < self._min_runs
        if short.any():
            raise ValueError(
                f"StochasticKriging needs {self._min_runs} runs at each site, but has fewer at "
                f"{name_indices(short, 'site')} (in order of first appearance; the first is at "
                f"{problem.data.sites[short][0].tolist()}). Add runs there, or use HetGP, which "
                "takes any number."
            )
        return super().unfitted(problem)

    def _known(self, problem: Problem) -> tuple[Problem, Tensor, Tensor, Tensor]:
        data = problem.data
        enough = data.counts >= self._min_runs
        if not enough.any():
            raise ValueError("No site has enough runs for a sample variance. Use HetGP.")
        dof = data.counts[enough] - 1
        return problem, data.sites[enough], data.within_ss[enough] / dof, dof
