"""One data set with its settings: the default starts, limits and priors of each hyperparameter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kernels.warp import Warp
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.mlls.hyperparameters import Setting, build_prior, raw_support, to_raw
from botorch_hetgp.mlls.noise_terms import NoiseTerm, Raw
from botorch_hetgp.mlls.objective import Objective, Sample
from botorch_hetgp.mlls.search import Block, Optimum, maximize

# Searches stop when a few iterations gain less than this in log density.
TOLERANCE = 3e-3

# Searches keep this far inside a prior's support, so that rounding cannot take them outside.
_MARGIN = 1e-9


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
        sample: The data.
        family: The kernel.
        settings: The user's setting of each hyperparameter that the model has.
        mean: The known constant mean, or None.
        noise_mean: The known mean of the log noise, or None.
        ard: Whether each input has its own lengthscale.
        max_iterations: The limit for each search.
        on_evaluation: Called after each evaluation of an objective.
        held: Raw values that searches leave as they are, although their priors count.
    """

    sample: Sample
    family: Family
    settings: dict[str, Setting]
    mean: float | None = None
    noise_mean: float | None = None
    ard: bool = True
    max_iterations: int = 1000
    on_evaluation: Callable[[], object] = lambda: None
    held: Raw = field(default_factory=dict)

    @property
    def signal_names(self) -> list[str]:
        """The hyperparameters of the mean process."""
        return ["lengthscale", "outputscale", *(n for n in ("warp", "df") if n in self.settings)]

    @property
    def level(self) -> float:
        """The log of the variance by which signal and noise are judged."""
        return math.log(self.sample.variance)

    def default_block(self, name: str) -> Block:
        """The block of a hyperparameter that the user has left alone.

        A step is about one over the root of the curvature that the objective usually has.
        """
        sample, one = self.sample, np.ones(1)
        n, d = sample.sites.shape
        level = self.level
        step = 1 / math.sqrt(1 + n / 20)
        match name:
            case "lengthscale" | "noise_lengthscale":
                width = _host(sample.width.log())
                typical = width + math.log(math.sqrt(d) / 2)
                block = Block(typical, step, width - 8, width + 8, typical, 3.0, tied=not self.ard)
                if name == "lengthscale":
                    return replace(block, start=typical - math.log(2), step=step / 2)
                return replace(block, centre=math.log(2), variance=1.0, relative_to="lengthscale")
            case "outputscale":
                return Block(level * one, step, level - 20, level + 14, level, 9.0)
            case "warp":
                # The narrow core keeps an input straight unless the data insist.
                return Block(np.zeros(d), min(step, 0.2), -8.0, 8.0, 0.0, 0.2**2, tail=2.0)
            case "df":
                return Block(math.log(8) * one, 1.0, -3.0, 7.0, math.log(8), 1.0)
            case "noise":
                repeats = float(sample.counts.sum()) - n
                pooled = float(sample.within_ss.sum()) / max(repeats, 1)
                start = max(pooled, 1e-4 * sample.variance) if repeats else sample.variance / 10
                lowest = math.log(sample.floor) - 2
                return Block(math.log(start) * one, math.sqrt(2 / (n + repeats)), lowest, level + 7)
            case "noise_outputscale":
                return Block(0 * one, 2 * step, -12.0, 6.0, 0.0, 4.0)
            case "noise_ratio":
                return Block(math.log(2) * one, step, 0.0, math.log(100))
            case "smoothing":
                return Block(0 * one, step, math.log(1e-8), 0.0)
            case "latent":
                return Block(np.full(n, level - math.log(10)), _host((2 / sample.counts).sqrt()))
        raise KeyError(name)

    def block(self, name: str, start: Tensor | None = None, default: Block | None = None) -> Block:
        """The default block, with the user's setting, and started at the raw `start` if any."""
        block, setting = default or self.default_block(name), self.settings.get(name, {})
        like = self.sample.means
        if "fixed" in setting:
            return Block(_host(to_raw(name, like.new_tensor(setting["fixed"]))), 0.0)
        if start is None and "start" in setting:
            start = to_raw(name, like.new_tensor(setting["start"]))
        if start is not None:
            shift = _host(start) - block.start
            block = replace(block, start=block.start + (shift.mean() if block.tied else shift))
        if "prior" in setting:
            block = _under_prior(block, name, build_prior(setting["prior"], like))
        if name in self.held:
            return replace(block, start=_host(self.held[name]), step=0.0)
        return block

    def at_edge_of_prior(self, raw: Raw) -> list[str]:
        """The hyperparameters that `raw` has at an end of the support of the user's prior."""
        found = []
        for name, setting in self.settings.items():
            if "prior" in setting and name in raw:
                ends = raw_support(name, build_prior(setting["prior"], raw[name]))
                if any((np.abs(_host(raw[name]) - end) <= 2 * _MARGIN).any() for end in ends):
                    found.append(name)
        return found

    def blocks(self, names: Sequence[str], start: Raw | None = None) -> dict[str, Block]:
        """The blocks of `names`, started at `start` where it has them."""
        return {name: self.block(name, (start or {}).get(name)) for name in names}

    def start(self, names: Sequence[str], start: Raw | None = None) -> Raw:
        """The raw values at which `blocks` start."""
        return {
            n: self.sample.means.new_tensor(b.start) for n, b in self.blocks(names, start).items()
        }

    def unless_started(self, guesses: Raw) -> Raw:
        """The guesses for which the user gave no start."""
        return {n: raw for n, raw in guesses.items() if "start" not in self.settings.get(n, {})}

    def on_log_variances(self, sites: Tensor, logs: Tensor) -> "Problem":
        """The problem of fitting an unwarped GP, with the noise's settings, to one value a site."""
        ones = torch.ones_like(logs)
        sample = replace(
            self.sample,
            sites=sites,
            counts=ones,
            means=logs,
            within_ss=0 * ones,
            variance=1.0,
            floor=1e-8,
            spread_to_floor=False,
        )
        settings = {
            name: self.settings.get(f"noise_{name}", {}) for name in ("lengthscale", "outputscale")
        }
        return replace(self, sample=sample, settings=settings, mean=self.noise_mean)

    def kernel(self, log_lengthscale: Tensor, warp: Tensor | None) -> ProductKernel:
        """The kernel with these raw hyperparameters."""
        bend = None if warp is None else Warp(warp)
        return ProductKernel(self.family, log_lengthscale.exp(), self.sample.span, bend)

    def kriging(self, raw: Raw, noise: Tensor) -> Kriging:
        """The posterior of the mean process, under this variance of a run at each site."""
        return Kriging.build(
            self.kernel(raw["lengthscale"], raw.get("warp")),
            raw["outputscale"][0].exp(),
            self.sample.sites,
            self.sample.means,
            noise / self.sample.counts,
            known_mean=self.mean,
        )

    def objective(self, noise: NoiseTerm) -> Objective:
        """The objective with this noise term."""
        return Objective(self.sample, self.family, self.mean, noise)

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
            self.sample.means,
            max_iterations=min(iterations or self.max_iterations, self.max_iterations),
            tolerance=tolerance,
            on_evaluation=self.on_evaluation,
        )
