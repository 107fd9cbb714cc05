"""A model conditioned on batches of runs, differentiably."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_hetgp.checks import ArrayLike, as_double
from botorch_hetgp.devices import chunk_rows
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.models.interface import KrigingModel, as_noise
from botorch_hetgp.models.posteriors import DENSE_POINTS, Normal, lazy_normal
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.reader import Reader


def locate_runs(
    kriging: Kriging, response: Response, X: Tensor, Y: ArrayLike, noise: ArrayLike | None
) -> tuple[Points, Tensor]:
    """Check batched runs `... x q x d` and `... x q x 1`. Their noise is r(x) unless given.

    Returns:
        The runs and their responses, on the scale of the GPs.
    """
    Y = as_double("Y", Y, X.device)
    if Y.shape[-2:] != (X.shape[-2], 1):
        raise ValueError(
            f"Y has shape {tuple(Y.shape)}, but X has shape {tuple(X.shape)}. "
            f"Pass one value per run, with shape (..., {X.shape[-2]}, 1)."
        )
    if not (X.isfinite().all() and Y.isfinite().all()):
        raise ValueError("X or Y has NaN or infinity. Drop failed runs before conditioning.")
    response.check("Y", Y)
    y = Y[..., 0]
    if noise is None:
        return kriging.at(X), response.to_gp(y)
    variance = response.gp_variance(y, as_noise("noise", noise, X.shape[:-1], X))
    variance = variance if kriging.shared is None else variance + kriging.shared.variance
    shape = torch.broadcast_shapes(X.shape[:-1], variance.shape)
    runs = replace(kriging.at(X, noise=False).expand(shape[:-1]), noise=variance.expand(shape))
    return runs, response.to_gp(y)


class FantasyModel(KrigingModel):
    """A posterior after further `runs` with responses `y`, on the GP's scale and with their batch.

    The hyperparameters and the noise function are those of `kriging`.
    """

    def __init__(
        self,
        kriging: Kriging,
        response: Response,
        runs: Points,
        y: Tensor,
        reader: Reader,
        expansion: tuple[Any, ...] = (),
    ) -> None:
        super().__init__()
        self.plan, self.response, self._reader = Plan(kriging, runs), response, reader
        self.expansion = expansion
        self.innovations = self.plan.innovations(y)
        self._y = y.expand_as(self.innovations)
        self._supports_cache_root = kriging.df is None and not response.transformed
        self.eval()

    @property
    def _response(self) -> Response:
        return self.response

    @property
    def reader(self) -> Reader:
        return self._reader

    @property
    def batch_shape(self) -> torch.Size:
        return self._y.shape[:-1]

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The sites, then the further runs."""
        parts = (self.plan.kriging.sites, self.plan.runs.X)
        return (torch.cat([X.expand(*self.batch_shape, -1, -1) for X in parts], -2),)

    @property
    def train_targets(self) -> Tensor:
        """The site means, then the further responses."""
        means = self.plan.kriging.means.expand(*self.batch_shape, -1)
        return self._response.from_gp(torch.cat([means, self._y], -1))

    def student_factor(self) -> Tensor | float:
        """By how much the responses rescale the variances of a Student-t process."""
        df = self.plan.kriging.df
        if df is None:
            return 1.0
        misfit = self.innovations.square().sum(-1, keepdim=True)
        return (df - 2 + misfit) / (df - 2 + self._y.shape[-1])

    def _gp_noise(self, X: Tensor) -> Tensor:
        return self.student_factor() * self.plan.kriging.noise(X)

    def _predict(self, X: Tensor, noise: bool | Tensor) -> tuple[Normal, float | None]:
        plan, kriging, factor = self.plan, self.plan.kriging, self.student_factor()
        df = None if kriging.df is None else kriging.df + len(plan.runs)
        rows = max(DENSE_POINTS, chunk_rows(len(kriging.basis) * X.shape[:-2].numel(), X))
        parts = []
        for chunk in X.split(rows, -2):
            points = kriging.at(chunk, noise=noise is True)
            own = plan.loadings(points)
            columns = torch.broadcast_tensors(
                points.mean, plan.variance_left(points, own), points.noise
            )
            parts.append(torch.cat([torch.stack(columns, -1), own], -1))
        found = torch.cat(parts, -2)
        (mean, left, added), loadings = found[..., :3].unbind(-1), found[..., 3:]
        mean = mean + (loadings * self.innovations.unsqueeze(-2)).sum(-1)
        added = (factor * added + (noise if isinstance(noise, Tensor) else 0.0)).expand_as(mean)
        variance = factor * left + added
        scale = factor.unsqueeze(-1) if isinstance(factor, Tensor) else factor
        if X.shape[-2] <= DENSE_POINTS:
            covariance = (kriging.covariance(points, points) - loadings @ loadings.mT) * scale
            covariance = covariance.expand(*mean.shape, -1).contiguous()
            return Normal(
                mean, covariance.diagonal_scatter(variance, dim1=-2, dim2=-1), variance=variance
            ), df
        # Each point carries its loadings and its scale, so that a batch can be cut from the whole.
        roots = torch.ones_like(mean) * factor**0.5
        shape, d = (*mean.shape, -1), X.shape[-1]
        carried = torch.cat([X.expand(shape), loadings.expand(shape), roots.unsqueeze(-1)], -1)

        def between(a: Tensor, b: Tensor) -> Tensor:
            before = kriging.covariance(
                *(kriging.at(each[..., :d], noise=False) for each in (a, b))
            )
            return (before - a[..., d:-1] @ b[..., d:-1].mT) * a[..., -1:] * b[..., -1:].mT

        return lazy_normal(carried, mean, variance, between, added + kriging.least_variance), df

    def condition_on_observations(  # type: ignore[override]
        self, X: ArrayLike, Y: ArrayLike, noise: ArrayLike | None = None
    ) -> "FantasyModel":
        """This model after still more runs."""
        runs, y = locate_runs(
            self.plan.kriging, self._response, self.reader.points("X", X), Y, noise
        )
        batch = torch.broadcast_shapes(self.batch_shape, y.shape[:-1])
        y = torch.cat([self._y.expand(*batch, -1), y.expand(*batch, -1)], -1)
        return FantasyModel(
            self.plan.kriging,
            self._response,
            self.plan.runs.join(runs),
            y,
            self.reader,
            self.expansion,
        )
