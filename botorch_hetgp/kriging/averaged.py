"""The posterior of the mean response, averaged over real use."""

from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from botorch_hetgp.devices import chunk_rows
from botorch_hetgp.kernels.averaged import AveragedKernel, InputByInput, OverNodes
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.deterministic import Deterministic
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.kriging.trend import Regression
from botorch_hetgp.modes import cached
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.use import RealUse


def _known_average(process: Kriging, use: RealUse, X: Tensor) -> Tensor:
    return process.mean(use.moved(X, use.joint)) @ use.joint.weights


def averaged(kriging: Kriging, response: Response, use: RealUse) -> Kriging:
    """The posterior of (D70), in the units of Y, from one on the scale of a `response`."""
    kernel = kriging.kernel
    if isinstance(kriging, Deterministic):
        function = partial(_known_average, kriging, use)
        return Deterministic.of(function, kriging.sites, kernel, kriging.rounding)
    is_plain = kriging.is_basis_sum and kriging.trend.is_constant and not response.transformed
    factorises = isinstance(kernel, ProductKernel) and is_plain and use.is_independent
    return AveragedKriging(
        (InputByInput if factorises else OverNodes)(kernel, use),  # type: ignore[arg-type]
        kriging.outputscale,
        kriging.trend,
        kriging.noise,
        kriging.sites,
        response.from_gp(kriging.means),
        kriging.site_variance,
        kriging.cholesky,
        kriging.df,
        kriging.shared,
        plain=kriging,
        response=response,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class AveragedKriging(Kriging):
    """`at` gives averages, whose `noise` is the variance of one run in real use: (D72).

    `covariance` takes them, and the points of the `plain` posterior, which runs measure.
    """

    kernel: AveragedKernel = field(kw_only=False)
    plain: Kriging
    response: Response

    @property
    def measured(self) -> Kriging:
        return self.plain

    @property
    def basis(self) -> Tensor:
        return self.plain.basis

    @property
    def listed_sites(self) -> Tensor:
        return self.plain.listed_sites

    @cached
    def coordinates(self) -> Tensor:
        return self.plain.coordinates

    @cached
    def regression(self) -> Regression:
        return self.plain.regression

    @cached
    def least_variance(self) -> Tensor:
        """It must be small in the units of the GP and of Y alike."""
        slope = self.response.slope(self.plain.means).square().mean()
        return self.plain.least_variance * slope.where((slope > 0) & (slope < 1), 1.0)

    def mean(self, X: Tensor) -> Tensor:
        return self.at(X, noise=False).mean

    def at(self, X: Tensor, *, noise: bool = True) -> Points:
        size = len(self.kernel.use.joint.weights) * len(self.basis)
        if X.ndim == 2 and len(X) > (rows := chunk_rows(size, X)):
            return Points.joined([self.at(part, noise=noise) for part in X.split(rows)])
        use = self.kernel.use
        if isinstance(self.kernel, InputByInput):
            points = super().at(X, noise=False)
            if not noise:
                return points
        nodes = self.plain.at(use.moved(X, use.joint), noise=noise or self.response.transformed)
        moments = self.response.moments(nodes.mean, nodes.variance, nodes.noise)
        weights = use.joint.weights
        if isinstance(self.kernel, OverNodes):
            slopes = (moments.variance / nodes.variance).sqrt()
            points = self._summed(X, moments.mean @ weights, nodes, weights * slopes)
        if not noise:
            return points
        own, centre = moments.noise @ weights, moments.mean @ weights
        between = (moments.mean - centre.unsqueeze(-1)).square() @ weights
        unsure = (moments.variance @ weights - points.variance).relu()
        return replace(points, noise=own + between + unsure, extras={"own": own.unsqueeze(-1)})

    def _summed(self, X: Tensor, mean: Tensor, nodes: Points, weights: Tensor) -> Points:
        """A sum over `... x m x J` nodes with these weights, whose `mean` is given."""
        whitened, scale = self.plain.unscaled(nodes)
        weights = weights * scale
        whitened, trend = (
            (weights.unsqueeze(-2) @ each)[..., 0, :] for each in (whitened, nodes.trend)
        )
        z = OverNodes.packed(nodes.coordinates, weights)
        prior = self.outputscale * self.kernel.diagonal(z)
        variance = (prior - whitened.square().sum(-1)).relu() + trend.square().sum(-1)
        return Points(X, z, mean, variance + self.least_variance, 0 * mean, whitened, trend)

    def covariance(self, left: Points, right: Points) -> Tensor:
        scales, sides = [], []
        for points in (left, right):
            is_run = self.kernel.is_of_runs(points.coordinates)
            whitened, scale = self.plain.unscaled(points) if is_run else (points.whitened, 1.0)
            sides.append(replace(points, whitened=whitened))
            scales.append(scale * torch.ones_like(points.mean))
        return super().covariance(*sides) * scales[0].unsqueeze(-1) * scales[1].unsqueeze(-2)

    def own_noise(self, points: Points) -> Tensor:
        """Of an average, it is the part that the inputs do not bring."""
        if self.kernel.is_of_runs(points.coordinates) or "own" not in points.extras:
            return self.plain.own_noise(points)
        return points.extras["own"][..., 0]
