"""What a user chose for a model, and what those choices make of its runs and its state."""

import copy
from dataclasses import dataclass, replace
from typing import Any

from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_hetgp.fitting.approximation import (
    MAX_EXACT_SITES,
    USUAL_EXACT_SITES,
    Inducing,
    approximate_kriging,
    noise_at_sites,
)
from botorch_hetgp.fitting.components.base import Component, Declared, State
from botorch_hetgp.fitting.components.covariance import kernel_of
from botorch_hetgp.fitting.components.signal import Signal
from botorch_hetgp.fitting.components.user_module import UserModule
from botorch_hetgp.fitting.floors import rounding_variance
from botorch_hetgp.fitting.hyperparameters import Spec, as_spec
from botorch_hetgp.fitting.noise_models.base import NoiseModel
from botorch_hetgp.fitting.problem import Problem
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.kriging.inducing import SiteMeans
from botorch_hetgp.kriging.noise import Noise
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.kriging.projection import Progress, silent
from botorch_hetgp.response.law import ErrorLaw
from botorch_hetgp.response.naming import response_named
from botorch_hetgp.response.scales import Response
from botorch_hetgp.runs import Runs
from botorch_hetgp.space.box import enclosing_box
from botorch_hetgp.space.kinds import Kinds
from botorch_hetgp.space.named import Space

_ONLY_SOME = (
    "only HetGP with its default objective and HomGP can use inducing sites: the joint objective, "
    "Student-t processes, stochastic kriging and your own kernel or mean need the exact likelihood "
    "of all sites."
)


@dataclass(frozen=True, eq=False)
class Options:
    """The checked arguments of a model, but for its runs. They are those of `HetGP`.

    Attributes:
        specs: Of each hyperparameter that the model has.
        space: The one given as `bounds`, or else that of the table of runs, if any.
    """

    signal: Signal
    noise_model: NoiseModel
    bounds: list[list[float]] | None
    response: str
    kernel: str
    ard: bool
    specs: dict[str, Spec]
    space: Space | None = None
    inducing: Inducing = False

    @property
    def components(self) -> list[Component]:
        """All that own hyperparameters."""
        return [*self.signal, self.noise_model]

    @property
    def declared(self) -> dict[str, Declared]:
        """The model's hyperparameters, by name."""
        return {each.name: each for part in self.components for each in part.declared}

    @property
    def modules(self) -> dict[str, UserModule]:
        """Any that the user gave, by the name of the argument."""
        return {part.own.name: part.own for part in self.signal if part.own is not None}

    def specified(self, n: int, d: int) -> "Options":
        """With the specs that the components were given, for n sites and d inputs."""
        specs, sizes = {}, {"input": d, "site": n}
        for part in self.components:
            for each in part.declared:
                given = part.given.get(each.name)
                specs[each.name] = as_spec(each.name, given, sizes.get(each.per, 1), each.transform)
        return replace(self, specs=specs)

    def with_own_modules(self) -> "Options":
        """With copies of the user's modules, in eval mode."""
        if not self.modules:
            return self
        signal = Signal._make(map(copy.copy, self.signal))
        for part in signal:
            part.own = part.own and part.own.copied()
        return replace(self, signal=signal)

    def keywords(self) -> dict[str, Any]:
        """The constructor's keywords as plain values, but for the user's modules."""
        own = {key: getattr(self, key) for key in ("bounds", "response", "kernel", "ard")}
        own |= {} if self.inducing is False else {"inducing": self.inducing}
        for part in self.components:
            own |= part.keywords
        return own | {name: spec for name, spec in self.specs.items() if spec}

    def approximates(self, runs: Runs) -> bool:
        """Whether a fit to these runs uses inducing sites. Refuses runs that no method can take."""
        n, inducing = len(runs.replicates.sites), self.inducing
        able = self.noise_model.scales and not (self.signal.tails.rescales or self.modules)
        if inducing and not able:
            raise UnsupportedError(f"inducing is {inducing}, but {_ONLY_SOME} Leave it out.")
        if inducing is not False and able:
            return n > (USUAL_EXACT_SITES if inducing is None else inducing)
        if n > MAX_EXACT_SITES:
            remedy = "Leave out inducing=False" if able else f"And {_ONLY_SOME} Use one of those"
            raise ValueError(
                f"The runs have {n:,} distinct sites, but exact algebra is limited to "
                f"{MAX_EXACT_SITES:,} sites. {remedy}, round the inputs so that near runs become "
                "replicates, or fit a subset."
            )
        return False

    def is_approximate(self, runs: Runs, state: State) -> bool:
        """Whether the posterior uses inducing sites. An exact fit stays exact while it can."""
        if "inducing_sites" in state:
            return True
        exact = bool(state["runs_at_fit"]) and len(runs.replicates.sites) <= MAX_EXACT_SITES
        return not exact and self.approximates(runs)

    def box(self, runs: Runs) -> Tensor:
        """`bounds`, or else the range of the runs."""
        sites = runs.replicates.sites
        if self.bounds is not None:
            return sites.new_tensor(self.bounds)
        if self.space is None:
            return enclosing_box(sites)
        return self.space.kinds(sites).with_levels(
            enclosing_box(sites), sites.new_tensor(self.space.box)
        )

    def kernel_name(self, state: State) -> str:
        """`kernel`, or the one that the fit chose."""
        return list(FAMILIES)[int(state["kernel_index"])] if self.kernel == "auto" else self.kernel

    def scale(self, runs: Runs, state: State | None = None) -> Response:
        """The `Response`, with the law of the errors that the state holds, if any."""
        stored = (state or {}).get("error_quantiles")
        law = ErrorLaw.normal(runs.y) if stored is None else ErrorLaw(stored)
        return response_named(self.response, law)

    def problem(self, runs: Runs, kernel: str) -> Problem:
        """The problem of fitting these runs with this kernel."""
        response = self.scale(runs)
        seen = runs.on_gp_scale(response)
        kinds = Kinds() if self.space is None else self.space.kinds(runs.X)
        data = SiteData.of(seen, self.box(runs), kinds)
        if self.noise_model.learns_noise and "fixed" not in self.specs.get("noise", {}):
            rounding = rounding_variance(runs.y, runs.replicates.index, response)
            data = data.with_floor(rounding, student=self.signal.tails.rescales)
        parts = self.signal, self.noise_model.declared, self.specs
        return Problem(seen, data, FAMILIES[kernel], *parts, self.ard)

    def approximate_algebra(
        self,
        runs: Runs,
        state: State,
        noise: Noise | None = None,
        earlier: Algebra | None = None,
        progress: Progress = silent,
    ) -> Algebra:
        """The posterior through inducing sites, from any `earlier` one with the first runs."""
        family, response = FAMILIES[self.kernel_name(state)], self.scale(runs, state)
        noise = (
            earlier.noise if earlier else noise or self.noise_model.noise_function(state, family)
        )
        runs = runs.on_gp_scale(response)
        pooled = runs.pooled(noise_at_sites(noise, runs, earlier, progress), state["noise_floor"])
        kernel = kernel_of(state, family)
        gaussian = approximate_kriging(
            kernel,
            state,
            runs,
            pooled,
            earlier=earlier,
            progress=progress,
            noise=noise,
            known_mean=self.signal.mean.known,
            inducing=self.inducing,
            shared=self.signal.shared.law(state),
        )
        return Algebra(response, runs, pooled, noise, gaussian, None, 0.0)

    def algebra(
        self,
        runs: Runs,
        state: State,
        noise: Noise | None = None,
        gaussian: Kriging | None = None,
        site_noise: Tensor | None = None,
    ) -> Algebra:
        """The exact posterior. The caller may pass any of its parts that it has already."""
        family, response = FAMILIES[self.kernel_name(state)], self.scale(runs, state)
        noise = noise or self.noise_model.noise_function(state, family)
        runs, sites = runs.on_gp_scale(response), runs.replicates.sites
        if gaussian is None or (runs.variance is not None and runs.variance.isnan().any()):
            site_noise = noise(sites) if site_noise is None else site_noise
        else:
            # The noise function costs O(n³) at all sites, and an update already knows its values.
            site_noise = gaussian.site_variance * runs.replicates.counts
        pooled = runs.pooled(site_noise, state["noise_floor"])
        data = SiteMeans(sites, pooled.means, pooled.variance)
        groups = runs.groups(1 / pooled.run_variance)
        gaussian = gaussian or self.signal.kriging(state, family, data, noise, groups)
        student = self.signal.tails.of_state(state)
        return Algebra(response, runs, pooled, noise, gaussian, *student)
