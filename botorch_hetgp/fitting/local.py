"""Fit the local process to what inducing sites leave of the signal, leaf by leaf."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_hetgp import devices
from botorch_hetgp.fitting.hyperparameters import Raw
from botorch_hetgp.fitting.lbfgs import Variable, maximize
from botorch_hetgp.fitting.leaves import Leaves, shared_with_neighbours
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.neighbours import LocalProcess, local_covariance, places

# Lengthscales are fitted to this many leaves, which pins them to within a few per cent.
_FITTED_LEAVES = 16

# A second round cuts the leaves by the first one's lengthscales. Gains below 0.5 are chance.
_ROUNDS, _ITERATIONS, _TOLERANCE = 2, 20, 0.5

# A subset can judge an input idle that matters up close, so none starts above this many widths.
_LONGEST_START = 4

# Only replicates tell the nugget from noise. Without them, this prior on its log keeps it small.
_NUGGET_CENTRE, _NUGGET_VARIANCE = -7.0, 4.0

# The ratios of signal to noise that are tried in each leaf, 1.33 apart.
_RATIOS = np.geomspace(1e-4, 1e10, 113)

# A variance that makes a repeated site count for nothing.
_IGNORED = 1e100


class Metric(NamedTuple):
    """A kernel and the `levels` of each input, which together give `places`."""

    kernel: ProductKernel
    levels: list[int]

    def at(self, log_lengthscale: Tensor) -> "Metric":
        """With these lengthscales."""
        family, lengthscale = FAMILIES["matern52"], log_lengthscale.exp()
        return Metric(replace(self.kernel, family=family, lengthscale=lengthscale), self.levels)

    def places(self, X: Tensor) -> Tensor:
        """Those of `... x d` points."""
        return places(self.kernel, X, self.levels)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The `n` `values` that a fit leaves at the sites of `data`, at places `z` and in `leaves`."""

    data: SiteData
    values: Tensor
    metric: Metric
    z: Tensor
    leaves: Leaves

    @classmethod
    def of(cls, data: SiteData, values: Tensor, metric: Metric) -> "Residuals":
        """Cut the leaves by this metric."""
        z = metric.places(data.sites)
        return cls(data, values, metric, z, Leaves.of(z))

    @classmethod
    def at_start(cls, data: SiteData, values: Tensor, metric: Metric) -> "Residuals":
        """Cut them by the lengthscales of the mean."""
        start = metric.kernel.lengthscale.minimum(_LONGEST_START * data.width)
        return cls.of(data, values, metric.at(start.log()))

    def shared(self) -> Tensor:
        """`shared_with_neighbours`, for the residuals weighted by their runs."""
        return shared_with_neighbours(self.z, self.leaves, self.values * self.data.counts.sqrt())

    def variances(self, leaves: Leaves, nugget: Tensor) -> tuple[Tensor, Tensor]:
        """The likeliest variance of the process in each leaf, and of a constant noise: (D45)."""
        data, ratios, found = self.data, self.values.new_tensor(_RATIOS), []
        for part in leaves.chunks():
            sites, kept = part.sites, ~part.repeats
            roots = data.counts[sites].sqrt() * kept
            C = local_covariance(self.z[sites], torch.ones_like(roots[:, 0]), nugget, 0 * roots)
            values, vectors = torch.linalg.eigh(C * roots.unsqueeze(-1) * roots.unsqueeze(-2))
            squares = ((roots * self.values[sites]).unsqueeze(-2) @ vectors).square()
            gains = 1 + ratios.unsqueeze(-1) * values.clamp_min(0).unsqueeze(-2)
            runs = roots.square().sum(-1, keepdim=True)
            misfit = (squares / gains).sum(-1) + (data.within_ss[sites] * kept).sum(-1, True)
            noise = (misfit / runs).clamp_min(data.floor)
            best = (misfit / noise + runs * noise.log() + gains.log().sum(-1)).argmin(-1, True)
            found.append(torch.stack([(ratios * noise).gather(-1, best), noise.gather(-1, best)]))
        variance, noise = torch.cat(found, 1).squeeze(-1)
        return variance, noise

    def left_out(self, local: LocalProcess, site_variance: Tensor) -> tuple[Tensor, Tensor]:
        """Each one's error when kriged from the rest of its leaf, and its variance: (D16)."""
        errors, variances, done = [], [], 0
        for part in self.leaves.chunks():
            noise = site_variance[part.sites].masked_fill(part.repeats, _IGNORED)
            scale, done = local.variances[done : done + len(noise)], done + len(noise)
            K = local_covariance(self.z[part.sites], scale, local.nugget, noise)
            precision = devices.cholesky_inverse(devices.cholesky(K))
            variances.append(precision.diagonal(dim1=-2, dim2=-1).reciprocal())
            errors.append((precision @ self.values[part.sites, None])[..., 0] * variances[-1])
        error, variance = (self.leaves.by_site(torch.cat(each)) for each in (errors, variances))
        return error, (variance - site_variance).clamp_min(0)


@dataclass(frozen=True, eq=False)
class _Objective:
    """The log likelihood of leaves as if they were independent, each with its own two variances."""

    residuals: Residuals
    leaves: Leaves

    @torch.inference_mode(False)
    @torch.enable_grad()
    def __call__(self, raw: Raw) -> tuple[Tensor, Raw]:
        raw = {name: value.detach().clone().requires_grad_() for name, value in raw.items()}
        data, sites, kept = self.residuals.data, self.leaves.sites, ~self.leaves.repeats
        z = self.residuals.metric.at(raw["lengthscale"]).places(data.sites[sites])
        log_noise = raw["noise"].unsqueeze(-1)
        noise = (log_noise.exp() / data.counts[sites]).where(kept, _IGNORED)
        K = local_covariance(z, raw["variance"].exp(), raw["nugget"].exp(), noise)
        spread = data.within_ss[sites] / log_noise.exp() + (data.counts[sites] - 1) * log_noise
        within = (spread * kept).sum()
        with torch.no_grad():
            factor, values = devices.cholesky(K), self.residuals.values[sites, None]
            precision = devices.cholesky_inverse(factor)
            weights = precision @ values
            log_det = 2 * (factor.diagonal(dim1=-2, dim2=-1).log() * kept).sum()
            value = -((weights * values).sum() + log_det + within) / 2
            by_K = (weights @ weights.mT - precision) / 2  # (D4)
        gradients = torch.autograd.grad((K * by_K).sum() - within / 2, list(raw.values()))
        return value, dict(zip(raw, gradients))


def _search(residuals: Residuals, nugget: Tensor) -> Raw:
    # A narrow peak lies in a few leaves, so half of those fitted are the ones that share most.
    ranked, half = residuals.shared().sum(-1).argsort(descending=True), _FITTED_LEAVES // 2
    rest = ranked[half:]
    leaves = residuals.leaves[torch.cat([ranked[:half], rest[:: max(1, len(rest) // half)][:half]])]
    starts = (
        residuals.metric.kernel.lengthscale,
        nugget.view(1),
        *residuals.variances(leaves, nugget),
    )
    lengthscale, share, variance, noise = (start.log().cpu().numpy() for start in starts)
    # As for the mean, a step is about one over the root of the curvature, and limits lie far out.
    searched = {
        "lengthscale": Variable(lengthscale, 0.1, lengthscale - 6, lengthscale + 6),
        "nugget": Variable(share, 0.3, -20.0, 1.0, _NUGGET_CENTRE, _NUGGET_VARIANCE),
        "variance": Variable(variance, 0.2, variance - 20, variance + 20),
        "noise": Variable(noise, 0.1, math.log(residuals.data.floor), noise + 20),
    }
    return maximize(
        _Objective(residuals, leaves),
        searched,
        nugget,
        max_iterations=_ITERATIONS,
        tolerance=_TOLERANCE,
        on_evaluation=lambda: None,
    ).raw


def fit_local(residuals: Residuals) -> tuple[LocalProcess, Residuals]:
    """The GP of the residuals, and the same residuals in its leaves."""
    data, values, metric = residuals.data, residuals.values, residuals.metric
    # Lengthscales start at the size of a leaf, across which residuals lose their likeness.
    size = residuals.z[residuals.leaves.sites].var(1).sum(-1).median().clamp_min(1e-12).sqrt() / 2
    metric = metric.at((size * metric.kernel.lengthscale).log())
    residuals = replace(residuals, metric=metric, z=residuals.z / size)
    nugget = values.new_tensor(_NUGGET_CENTRE).exp()
    for _ in range(_ROUNDS):
        raw = _search(residuals, nugget)
        nugget = raw["nugget"][0].exp()
        residuals = Residuals.of(data, values, metric.at(raw["lengthscale"]))
    centres = residuals.z[residuals.leaves.sites].mean(1)
    variances, _ = residuals.variances(residuals.leaves, nugget)
    unset = torch.ones_like(nugget), torch.zeros_like(nugget)
    return LocalProcess(*residuals.metric, centres, variances, nugget, *unset), residuals
