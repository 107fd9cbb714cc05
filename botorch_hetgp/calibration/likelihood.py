"""The likelihood of the observations at any setting, from fits that close in on them.

A fit to the whole prior spends itself on settings that are ruled out. So the plausible sites are
fitted again, and the plausible ones among those, as the waves of history matching are. A setting is
judged by the closest fit that has its nearest site, so what one fit rules out stays ruled out.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor
from torch.nn.functional import pad

from botorch_hetgp.calibration.observations import Observations
from botorch_hetgp.calibration.scatter import MOST_RESIDUALS, Scatter
from botorch_hetgp.devices import chunk_rows
from botorch_hetgp.fitting.entry import fit_hetgp
from botorch_hetgp.models.multi import MultiHetGP
from botorch_hetgp.response.scales import TINY, Moments
from botorch_hetgp.space.region import Region

#: Runs go where the likelihood to this power puts them, which reaches 1.6 times as far as the
#: posterior. A fit needs the slopes around it, and an early fit may have its place wrong.
POWER = 0.4

# A site is plausible within the part of that which holds this probability.
_HELD = 0.999

# A closer fit has at least a third of the sites, and this many for each input. It is made only if
# it leaves out a quarter.
_SITES_PER_INPUT, _LEAST_KEPT, _MOST_KEPT = 10, 1 / 3, 3 / 4


class Stage:
    """The likelihood under one fit: (D67)."""

    def __init__(self, model: MultiHetGP, observations: Observations) -> None:
        self.model, self.algebra, self._observations = model, model.algebra, observations
        reduction, seen = model.reduction, observations.seen
        dropped = reduction.dropped_mean + observations.run_noise * reduction.dropped_noise
        sd = (observations.variance + dropped[seen]).sqrt()
        gap = (observations.z - reduction.centre[seen]) / sd
        self._fixed = sd.square()
        axes, self._mixing = torch.linalg.qr(reduction.loadings[seen] / sd.unsqueeze(-1))
        self._target = gap @ axes
        self.constant = -(gap - axes @ self._target).square().sum() / 2 - sd.log().sum()
        self.scatter = Scatter.of(model, observations.run_noise)

    def _spread(self, factors: Moments, share: float = 1.0) -> tuple[Tensor, Tensor]:
        """T D of (D67), and the Cholesky factor of the covariance with this `share` of its part."""
        spread = self._mixing * self.scatter.variance(factors).sqrt().unsqueeze(-2)
        covariance = share * spread @ self.scatter.correlation @ spread.mT
        covariance.diagonal(dim1=-2, dim2=-1).add_(1)
        return spread, torch.linalg.cholesky_ex(covariance)[0]

    def log_likelihood(self, X: Tensor) -> Tensor:
        """At `n x d` settings, up to a constant that all stages share."""
        factors = self.algebra.factors(X)
        spread, root = self._spread(factors, 1 - self.scatter.pull**2)
        gap = (self._target - factors.mean @ self._mixing.mT).unsqueeze(-1)
        both = torch.linalg.solve_triangular(root, torch.cat([gap, spread], -1), upper=False)
        shifts = pad(-self.scatter.pull * self.scatter.residuals, (1, 0), value=1.0)
        misfits = (both @ shifts.mT).square_().sum(-2)
        log_det = root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return self.constant + (-misfits / 2).logsumexp(-1) - math.log(len(shifts)) - log_det

    def whitened_misfits(self, X: Tensor) -> Tensor:
        """At `n x d` settings, the entries of t - T μ in (D67) as independent standard normals."""
        factors = self.algebra.factors(X)
        gap = (self._target - factors.mean @ self._mixing.mT).unsqueeze(-1)
        return torch.linalg.solve_triangular(self._spread(factors)[1], gap, upper=False).squeeze(-1)

    def dense_misses(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The misses of the observed outputs, `n x s`, and their precision matrices."""
        factors, observations = self.algebra.factors(X), self._observations
        misses = observations.z - self.algebra.on_gp_scale(factors).mean[:, observations.seen]
        total = self.scatter.variance(factors)
        spread = self.model.reduction.loadings[observations.seen] * total.sqrt().unsqueeze(-2)
        covariance = spread @ self.scatter.correlation @ spread.mT + self._fixed.diag()
        return misses, torch.linalg.inv(covariance)

    def outputs(self, X: Tensor) -> Tensor:
        """The `Moments` of all outputs on the scale of the GPs, `n x 3 x m`."""
        return torch.stack(self.algebra.on_gp_scale(self.algebra.factors(X)), -2)

    def run_scores(self) -> Tensor:
        """The mean log density of the observed outputs of each run, given the other sites."""
        algebra, observations = self.algebra, self._observations
        mean, variance, noise = algebra.on_gp_scale(algebra.left_out)
        misses = (algebra.responses.to_gp(self.model.runs.Y) - mean)[:, observations.seen]
        total = (variance + noise)[:, observations.seen] + observations.variance
        return -(misses.square() / total + total.log()).mean(-1) / 2

    def information(self, X: Tensor) -> Tensor:
        """How precisely the observations see each factor at `n x d` settings, `n x k`."""
        _, root = self._spread(self.algebra.factors(X))
        return torch.linalg.solve_triangular(root, self._mixing, upper=False).square().sum(-2)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Attributes:
    stages: From the model's own fit to the closest one.
    depths: The last stage that has each of the model's sites, `n`.
    """

    observations: Observations
    region: Region
    stages: list[Stage]
    depths: Tensor

    @classmethod
    def of(
        cls, model: MultiHetGP, region: Region, observations: Observations, *, guided: bool
    ) -> "Likelihood":
        """This makes the closer fits, if it is `guided`."""
        stages, sites = [Stage(model, observations)], model.replicates.sites
        depths, rows = (
            torch.zeros_like(sites[:, 0]).long(),
            torch.arange(len(sites), device=sites.device),
        )
        d = int((region.bounds[0] < region.bounds[1]).sum())
        while guided:
            values = stages[-1].log_likelihood(sites[rows])
            plausible = int((values > values.max() - reach(region)).sum())
            count = max(plausible, int(_LEAST_KEPT * len(rows)), _SITES_PER_INPUT * (d + 1))
            if count > _MOST_KEPT * len(rows):
                break
            is_kept = (
                torch.zeros_like(depths)
                .bool()
                .index_fill(0, rows[values.topk(count).indices], True)
            )
            parent, runs = stages[-1], is_kept[rows][stages[-1].model.replicates.index]
            # The user has heard of any trouble with these runs from the model's own fit.
            with warnings.catch_warnings(action="ignore"):
                stage = Stage(fit_hetgp(parent.model.on_runs(runs), progress=False), observations)
            # Its d + 1 hyperparameters have seen the runs that it is judged on.
            if (stage.run_scores() - parent.run_scores()[runs]).sum() <= d + 1:
                break
            rows, depths = is_kept.nonzero().flatten(), depths + is_kept
            # What an earlier fit has ruled out must not win because a closer one is stricter.
            stage.constant += (values.max() - stage.log_likelihood(sites[rows]).max()).relu()
            stages.append(stage)
        return cls(observations, region, stages, depths)

    @property
    def model(self) -> MultiHetGP:
        """The fit to all runs."""
        return self.stages[0].model

    def by_stage(self, function: Callable[[Stage, Tensor], Tensor], X: Tensor) -> Tensor:
        """`function` at `n x d` settings, each under the stage that judges it."""
        depths = self.depths[self.region.closest(X.detach(), self.model.replicates.sites)[1]]
        size = chunk_rows(len(self.model.models) * MOST_RESIDUALS // 4, X)
        parts = [
            function(stage, chunk)
            for depth, stage in enumerate(self.stages)
            if (depths == depth).any()
            for chunk in X[depths == depth].split(size)
        ]
        return torch.cat(parts)[depths.argsort(stable=True).argsort()]

    def __call__(self, X: Tensor) -> Tensor:
        """The log likelihood at `n x d` settings."""
        return self.by_stage(Stage.log_likelihood, X).nan_to_num(-1 / TINY, neginf=-1 / TINY)

    def outputs(self, X: Tensor) -> Moments:
        """At `n x d` settings, on the scale of the GPs, `n x m`."""
        return Moments(*self.by_stage(Stage.outputs, X).unbind(-2))

    def misses(self, outputs: Moments) -> tuple[Tensor, Tensor]:
        """By how much `outputs` miss each observation, and the variance of that, `n x s`."""
        observations = self.observations
        mean, variance, noise = (each[:, observations.seen] for each in outputs)
        total = variance + observations.run_noise * noise + observations.variance
        return observations.z - mean, total


def reach(region: Region) -> float:
    """By how much the log likelihood of a plausible setting may fall short of the best."""
    d = max(1, int((region.bounds[0] < region.bounds[1]).sum()))
    return float(stats.chi2.ppf(_HELD, d)) / (2 * POWER)
