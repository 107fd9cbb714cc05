"""One data set with its specs: the default starts, limits and priors of each hyperparameter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from botorch_hetgp.fitting.hyperparameters import (
    PER_INPUT,
    Raw,
    Spec,
    from_raw,
    raw_support,
    to_raw,
)
from botorch_hetgp.fitting.lbfgs import Block, Optimum, maximize
from botorch_hetgp.fitting.objective import Objective
from botorch_hetgp.fitting.priors import build_prior
from botorch_hetgp.fitting.signal_prior import SignalPrior
from botorch_hetgp.fitting.site_data import LEAST_NOISE, SiteData
from botorch_hetgp.fitting.terms import NoiseTerm
from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kernels.warp import Warp
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.runs import Runs
from botorch_hetgp.space.kinds import Kinds

# Searches stop when a few iterations gain less than this in log density.
TOLERANCE = 3e-3

# A search needs tens of iterations, so this many mean that something is wrong.
MAX_ITERATIONS = 1000

# Noise is harder to learn than a mean, so it is expected to vary this many times more slowly.
NOISE_SMOOTHNESS = 2

# The objective's curvature in a log hyperparameter grows by about one for this many sites.
_SITES_PER_CURVATURE = 20

# Without replicates, the noise starts this far below the variance of Y. With them, it starts at
# their pooled variance, but not so low that the likelihood is flat there.
_SIGNAL_TO_NOISE, _LEAST_START = 10, 1e-4

# Searches keep this far inside a prior's support, so that rounding cannot take them outside.
_MARGIN = 1e-9


# A model's hyperparameters, and any other tensors that its predictions need, in the user's units.
State = dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class Fit:
    """Where a search ended, and any other tensors that the noise function needs."""

    optimum: Optimum
    buffers: State = field(default_factory=dict)


def kernel_of(
    state: State, family: Family, lengthscale: str = "lengthscale", *, warped: bool = True
) -> ProductKernel:
    """The kernel of the mean process, or of another one with its own lengthscale."""
    warp = Warp(state["warp"]) if warped and "warp" in state else None
    return ProductKernel(family, state[lengthscale], state["span"], warp, Kinds.of_state(state))


def _host(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy().ravel()


def _under_prior(block: Block, name: str, prior: Distribution) -> Block:
    """`block` with the user's prior in place of its own, kept within that prior's support."""
    low, high = raw_support(name, prior)
    margin = np.minimum(_MARGIN, (high - low) / 100)
    lower = np.where(np.isfinite(low), low + margin, np.minimum(block.lower, high - 1))
    upper = np.where(np.isfinite(high), high - margin, np.maximum(block.upper, low + 1))
    # At the edge, a density can be too steep for a search to start from.
    inward = np.minimum(block.step, (high - low) / 2)
    start = np.where(block.start <= low, low + inward, block.start)
    start = np.where(block.start >= high, high - inward, start)
    return replace(block, start=start, lower=lower, upper=upper, prior=prior, variance=math.inf)


@dataclass(frozen=True, eq=False)
class Problem:
    """What every way of fitting needs.

    Attributes:
        runs: On the scale of the GPs.
        data: The same, by site.
        family: The kernel.
        specs: What the user specified for each hyperparameter that the model has.
        mean: The known constant mean, or None.
        ard: Whether each input has its own lengthscale.
        max_iterations: The limit for each search.
        on_evaluation: Called after each evaluation of an objective.
        prior: On the signal's hyperparameters.
        held: Raw values that searches leave as they are, although their priors count.
    """

    runs: Runs
    data: SiteData
    family: Family
    specs: dict[str, Spec]
    mean: float | None = None
    ard: bool = True
    prior: SignalPrior = field(default_factory=SignalPrior)
    max_iterations: int = MAX_ITERATIONS
    on_evaluation: Callable[[], object] = lambda: None
    held: Raw = field(default_factory=dict)

    @property
    def signal_names(self) -> list[str]:
        """The hyperparameters of the mean process."""
        return ["lengthscale", "outputscale", *(n for n in ("warp", "df") if n in self.specs)]

    @property
    def log_variance(self) -> float:
        """The log of the variance by which signal and noise are judged."""
        return math.log(self.data.variance)

    def default_block(self, name: str) -> Block:
        """The block of a hyperparameter that the user has left alone.

        `docs/method.md` gives the reason for each prior. Limits lie far out in the priors' tails,
        and only keep the algebra finite. A step is about one over the root of the curvature that
        the objective usually has.
        """
        data, prior, one, usual = self.data, self.prior, np.ones(1), self.log_variance
        n, d = data.sites.shape
        step = 1 / math.sqrt(1 + n / _SITES_PER_CURVATURE)
        match name:
            case "lengthscale" | "noise_lengthscale":
                width = _host(data.width.log())
                typical = width + math.log(math.sqrt(d) / 2)
                block = Block(typical, step, width - 8, width + 8, tied=not self.ard)
                linked = _host(~data.kinds.is_choice(data.width))
                if name == "lengthscale":
                    centre = typical + linked * math.log(2 * prior.reach)
                    block = replace(block, start=centre - math.log(2), step=step / 2, centre=centre)
                    if not self.ard:
                        return replace(block, variance=prior.own_variance + prior.shared_variance)
                    return replace(block, variance=prior.own_variance, shared=prior.shared_variance)
                # Levels with nearly the same mean can differ widely in noise.
                centre = math.log(NOISE_SMOOTHNESS) + typical * ~linked
                block = replace(block, centre=centre, variance=1.0)
                return replace(block, relative_to="lengthscale", linked=linked)
            case "outputscale":
                limits = usual - 20, usual + 14
                return Block(usual * one, step, *limits, usual, prior.scale_variance)
            case "warp":
                return Block(np.zeros(d), min(step, 0.2), -8.0, 8.0, variance=0.2**2, tail=2.0)
            case "df":
                return Block(math.log(8) * one, 1.0, -3.0, 7.0, centre=math.log(8), variance=1.0)
            case "noise":
                repeats = float(data.counts.sum()) - n
                pooled = float(data.within_ss.sum()) / max(repeats, 1)
                start = max(pooled, _LEAST_START * data.variance)
                start = start if repeats else data.variance / _SIGNAL_TO_NOISE
                lowest = math.log(data.floor) - 2
                return Block(math.log(start) * one, math.sqrt(2 / (n + repeats)), lowest, usual + 7)
            case "noise_outputscale":
                return Block(0 * one, 2 * step, -12.0, 6.0, variance=4.0)
            case "noise_ratio":
                return Block(math.log(NOISE_SMOOTHNESS) * one, step, 0.0, math.log(100))
            case "smoothing":
                return Block(0 * one, step, math.log(1e-8), 0.0)
            case "latent":
                start = usual - math.log(_SIGNAL_TO_NOISE)
                return Block(np.full(n, start), _host((2 / data.counts).sqrt()))
        raise KeyError(f"{name} has no default block. Pass one to Problem.block.")

    def block(self, name: str, start: Tensor | None = None, default: Block | None = None) -> Block:
        """The default block, with the user's spec, and started at the raw `start` if any."""
        block, spec = default or self.default_block(name), self.specs.get(name, {})
        template = self.data.means
        if "fixed" in spec:
            return Block(_host(to_raw(name, template.new_tensor(spec["fixed"]))), 0.0)
        if start is None and "start" in spec:
            start = to_raw(name, template.new_tensor(spec["start"]))
        if start is not None:
            shift = _host(start) - block.start
            block = replace(block, start=block.start + (shift.mean() if block.tied else shift))
        if "prior" in spec:
            block = _under_prior(block, name, build_prior(spec["prior"], template))
        if name in self.held:
            return replace(block, start=_host(self.held[name]), step=0.0)
        return block

    def at_edge_of_prior(self, raw: Raw) -> list[str]:
        """The hyperparameters that `raw` has at an end of the support of the user's prior."""
        found = []
        for name, spec in self.specs.items():
            if "prior" in spec and name in raw:
                ends = raw_support(name, build_prior(spec["prior"], raw[name]))
                if any((np.abs(_host(raw[name]) - end) <= 2 * _MARGIN).any() for end in ends):
                    found.append(name)
        return found

    def blocks(self, names: Sequence[str], start: Raw | None = None) -> dict[str, Block]:
        """The blocks of `names`, started at `start` where it has them."""
        return {name: self.block(name, (start or {}).get(name)) for name in names}

    def start(self, names: Sequence[str], start: Raw | None = None) -> Raw:
        """The raw values at which `blocks` start."""
        return {
            n: self.data.means.new_tensor(b.start) for n, b in self.blocks(names, start).items()
        }

    def unsearched(self, names: Sequence[str]) -> Optimum:
        """The starts of `names`, in place of the end of a search."""
        return Optimum(self.start(names), 0.0)

    def unless_started(self, guesses: Raw) -> Raw:
        """The guesses for which the user gave no start."""
        return {n: raw for n, raw in guesses.items() if "start" not in self.specs.get(n, {})}

    def on_log_variances(self, sites: Tensor, logs: Tensor, mean: float | None) -> "Problem":
        """The problem of fitting an unwarped GP, with the noise's specs, to one value a site."""
        ones = torch.ones_like(logs)
        data = replace(
            self.data,
            sites=sites,
            counts=ones,
            means=logs,
            within_ss=0 * ones,
            variance=1.0,
            floor=LEAST_NOISE,
            spread_to_floor=False,
        )
        specs = {
            name: self.specs.get(f"noise_{name}", {}) for name in ("lengthscale", "outputscale")
        }
        return replace(self, data=data, specs=specs, mean=mean)

    def state(self, fit: Fit) -> State:
        """What a model keeps of a fit."""
        values = {name: from_raw(name, raw) for name, raw in fit.optimum.raw.items()}
        vectors = (*PER_INPUT, "latent")
        values = {name: v if name in vectors else v.squeeze(0) for name, v in values.items()}
        floor = self.data.means.new_tensor(self.data.floor)
        return (
            values
            | {"span": self.data.span, "noise_floor": floor}
            | self.data.kinds.as_state()
            | fit.buffers
        )

    def kriging(self, state: State, noise: Tensor) -> Kriging:
        """The posterior of the mean process, under this variance of a run at each site."""
        data, kernel = self.data, kernel_of(state, self.family)
        known = data.sites, data.means, noise / data.counts
        return Kriging.build(kernel, state["outputscale"], *known, known_mean=self.mean)

    def objective(self, noise: NoiseTerm) -> Objective:
        """The objective with this noise term."""
        return Objective(self.data, self.family, self.mean, noise, self.prior.restricted)

    def maximize(
        self,
        noise: NoiseTerm,
        blocks: dict[str, Block],
        *,
        iterations: int | None = None,
        tolerance: float = TOLERANCE,
    ) -> Optimum:
        """Search over `blocks`, for at most `iterations`."""
        return maximize(
            self.objective(noise),
            blocks,
            self.data.means,
            max_iterations=min(iterations or self.max_iterations, self.max_iterations),
            tolerance=tolerance,
            on_evaluation=self.on_evaluation,
        )
