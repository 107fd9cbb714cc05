"""One data set with a model's components and specs: the searches over their hyperparameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from torch import Tensor
from torch.distributions import Distribution

from botorch_hetgp.fitting.blocked_objective import BlockedObjective
from botorch_hetgp.fitting.choice import SiteErrors
from botorch_hetgp.fitting.components.base import Declared, State
from botorch_hetgp.fitting.components.mean import Mean
from botorch_hetgp.fitting.components.product import ProductCovariance
from botorch_hetgp.fitting.components.shared import Shared, SharedInBlocks
from botorch_hetgp.fitting.components.signal import Signal
from botorch_hetgp.fitting.components.tails import Tails
from botorch_hetgp.fitting.hyperparameters import Raw, Spec, Transform
from botorch_hetgp.fitting.lbfgs import Optimum, Variable, maximize
from botorch_hetgp.fitting.objective import Objective
from botorch_hetgp.fitting.priors import build_prior
from botorch_hetgp.fitting.site_data import LEAST_NOISE, SiteData
from botorch_hetgp.fitting.terms import NOISE, NoiseTerm
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kriging.inducing import SiteMeans
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.runs import Runs

# Searches stop when a few iterations gain less than this in log density.
TOLERANCE = 3e-3

# A search needs tens of iterations, so this many mean that something is wrong.
MAX_ITERATIONS = 1000

# Searches keep this far inside a prior's support, so that rounding cannot take them outside.
_MARGIN = 1e-9


@dataclass(frozen=True, eq=False)
class Fit:
    """Where a search ended, what else the noise function needs, and its errors if known."""

    optimum: Optimum
    buffers: State = field(default_factory=dict)
    errors: SiteErrors | None = None


def _host(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy().ravel()


def _under_prior(variable: Variable, transform: Transform, prior: Distribution) -> Variable:
    """`variable` with the user's prior in place of its own, kept within that prior's support."""
    low, high = transform.support(prior)
    margin = np.minimum(_MARGIN, (high - low) / 100)
    lower = np.where(np.isfinite(low), low + margin, np.minimum(variable.lower, high - 1))
    upper = np.where(np.isfinite(high), high - margin, np.maximum(variable.upper, low + 1))
    # At the edge, a density can be too steep for a search to start from.
    inward = np.minimum(variable.step, (high - low) / 2)
    start = np.where(variable.start <= low, low + inward, variable.start)
    start = np.where(variable.start >= high, high - inward, start)
    variable = replace(variable, start=start, lower=lower, upper=upper, variance=math.inf)
    return replace(variable, prior=lambda raw: prior.log_prob(transform.from_raw(raw)))


@dataclass(frozen=True, eq=False)
class Problem:
    """What every way of fitting needs.

    Attributes:
        runs: On the scale of the GPs.
        data: The same, by site.
        family: Of any product kernel.
        signal: The components of the mean process.
        of_noise: The hyperparameters of the noise model.
        specs: What the user specified for each hyperparameter that the model has.
        ard: Whether each input has its own lengthscale.
        max_iterations: The limit for each search.
        enough: If given, the tolerance of every search.
        on_evaluation: Called after each evaluation of an objective.
        held: Raw values that searches leave as they are, although their priors count.
    """

    runs: Runs
    data: SiteData
    family: Family
    signal: Signal
    of_noise: Sequence[Declared]
    specs: dict[str, Spec]
    ard: bool = True
    max_iterations: int = MAX_ITERATIONS
    enough: float | None = None
    on_evaluation: Callable[[], object] = lambda: None
    held: Raw = field(default_factory=dict)

    @cached_property
    def signal_names(self) -> list[str]:
        """The hyperparameters of the mean process."""
        return [each.name for each in self.signal.declared]

    @property
    def names(self) -> list[str]:
        """Those, and the hyperparameters of the noise."""
        return [*self.signal_names, *(each.name for each in self.of_noise)]

    @cached_property
    def declared(self) -> dict[str, Declared]:
        """The model's hyperparameters, and the constant noise from which any fit may start."""
        return {each.name: each for each in (NOISE, *self.signal.declared, *self.of_noise)}

    def default_variable(self, name: str) -> Variable:
        """The variable of a hyperparameter that the user has left alone."""
        variable = self.declared[name].default(self.data)
        if variable.relative_to and variable.relative_to not in self.declared:
            variable = replace(variable, centre=variable.start, relative_to=None)
        if variable.tied and not self.ard:
            return replace(variable, variance=variable.variance + variable.shared, shared=0.0)
        return replace(variable, tied=False)

    def variable(
        self, name: str, start: Tensor | None = None, default: Variable | None = None
    ) -> Variable:
        """The default variable, with the user's spec, and started at the raw `start` if any."""
        variable, spec = default or self.default_variable(name), self.specs.get(name, {})
        template, declared = self.data.means, self.declared[name]
        if "fixed" in spec:
            return Variable(_host(declared.raw(template.new_tensor(spec["fixed"]))), 0.0)
        if start is None and "start" in spec:
            start = declared.raw(template.new_tensor(spec["start"]))
        if start is not None:
            shift = _host(start) - variable.start
            variable = replace(
                variable, start=variable.start + (shift.mean() if variable.tied else shift)
            )
        if "prior" in spec:
            variable = _under_prior(
                variable, declared.transform, build_prior(spec["prior"], template)
            )
        if name in self.held:
            return replace(variable, start=_host(self.held[name]), step=0.0)
        return variable

    def at_edge_of_prior(self, raw: Raw) -> list[str]:
        """The hyperparameters that `raw` has at an end of the support of the user's prior."""
        found = []
        for name, spec in self.specs.items():
            if "prior" in spec and name in raw:
                ends = self.declared[name].transform.support(build_prior(spec["prior"], raw[name]))
                if any((np.abs(_host(raw[name]) - end) <= 2 * _MARGIN).any() for end in ends):
                    found.append(name)
        return found

    def variables(self, names: Sequence[str], start: Raw | None = None) -> dict[str, Variable]:
        """The variables of `names`, started at `start` where it has them."""
        return {name: self.variable(name, (start or {}).get(name)) for name in names}

    def start(self, names: Sequence[str], start: Raw | None = None) -> Raw:
        """The raw values at which `variables` start."""
        return {
            n: self.data.means.new_tensor(b.start) for n, b in self.variables(names, start).items()
        }

    def unsearched(self, names: Sequence[str]) -> Optimum:
        """The starts of `names`, in place of the end of a search."""
        return Optimum(self.start(names), 0.0)

    def unless_started(self, guesses: Raw) -> Raw:
        """The guesses for which the user gave no start."""
        return {n: raw for n, raw in guesses.items() if "start" not in self.specs.get(n, {})}

    def on_log_variances(self, sites: Tensor, logs: Tensor, mean: float | None) -> "Problem":
        """The problem of fitting an unwarped GP, with the noise's specs, to one value a site."""
        ones = logs.new_ones(len(logs))
        data = replace(self.data, sites=sites, counts=ones, means=logs, within_ss=0 * ones)
        data = replace(data, variance=1.0, floor=LEAST_NOISE, spread_to_floor=False, groups=None)
        signal = Signal(ProductCovariance(), Mean(mean), Tails())
        specs = {each.name: self.specs.get(f"noise_{each.name}", {}) for each in signal.declared}
        return replace(self, data=data, signal=signal, specs=specs, enough=None)

    def at_sites(self, chosen: Tensor) -> "Problem":
        """The problem of the sites that a mask has `chosen`, on the same scales."""
        runs = self.runs.select(chosen[self.runs.replicates.index])
        return replace(self, runs=runs, data=self.data.for_runs(runs))

    def deviating(self, deviates: bool) -> "Problem":
        """With or without a smooth deviation for each block, if there are blocks."""
        if self.data.groups is None:
            return self
        return replace(self, signal=self.signal._replace(shared=SharedInBlocks(deviates)))

    def unblocked(self, shifts: Tensor) -> "Problem":
        """The problem of the runs less these `N` effects of their blocks, as if it had none."""
        runs = replace(self.runs.with_responses(self.runs.y - shifts), blocks=None)
        signal = self.signal._replace(shared=Shared())
        return replace(self, runs=runs, data=self.data.for_runs(runs), signal=signal)

    def state(self, fit: Fit) -> State:
        """What a model keeps of a fit."""
        values = {name: self.declared[name].value(raw) for name, raw in fit.optimum.raw.items()}
        floor = self.data.means.new_tensor(self.data.floor)
        frame = self.data.frame | self.signal.shared.frame(floor)
        return values | frame | {"noise_floor": floor} | fit.buffers

    def kriging(self, state: State, noise: Tensor) -> Kriging:
        """The posterior of the mean process, under this variance of a run at each site."""
        data = SiteMeans(self.data.sites, self.data.means, noise / self.data.counts)
        groups = self.data.groups and self.data.groups.over(noise)
        return self.signal.kriging(state, self.family, data, groups=groups)

    def objective(self, noise: NoiseTerm) -> Objective:
        """The objective with this noise term."""
        kind = Objective if self.data.groups is None else BlockedObjective
        return kind(self.data, self.family, self.signal, noise)

    def maximize(
        self,
        noise: NoiseTerm,
        variables: dict[str, Variable],
        *,
        iterations: int | None = None,
        tolerance: float = TOLERANCE,
    ) -> Optimum:
        """Search over `variables`, for at most `iterations`."""
        return maximize(
            self.objective(noise),
            variables,
            self.data.means,
            max_iterations=min(iterations or self.max_iterations, self.max_iterations),
            tolerance=self.enough or tolerance,
            on_evaluation=self.on_evaluation,
        )
