"""Posterior draws of the mean response as functions, for BoTorch's pathwise sampling."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import SamplePath, draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from torch import Tensor
from torch.distributions import Chi2

from botorch_hetgp.devices import Movable
from botorch_hetgp.kernels.base import Features
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.kriging.trend import solve_lower
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.fantasy import FantasyModel
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.reader import Reader

# With this many features, the spread of the paths is within about 10% of the posterior's.
_FEATURES = 2048

# Features may lack this share of the posterior variance, which costs about as much.
_MOST_MISSED = 0.2


def _dot(rows: Tensor, weights: Tensor) -> Tensor:
    """`... x m x k` with `... x k`, where the leading shapes broadcast without being copied."""
    return torch.einsum("...mk,...k->...m", rows, weights)


def _check_features(kriging: Kriging, features: Features) -> None:
    """Refuse features that lack too much of the variance left halfway between sites."""
    kernel, sites = kriging.kernel, kriging.basis[:_FEATURES]
    points = kriging.at(kernel.kinds.lerp(sites, sites.roll(1, 0), 0.5), noise=False)
    missed = kernel.diagonal(points.coordinates) - features(points.X).square().sum(-1)
    if (share := float(kriging.outputscale * missed.sum() / points.variance.sum())) > _MOST_MISSED:
        raise UnsupportedError(
            f"Paths of this kernel would lack {share:.0%} of the posterior variance. Pass "
            "prior_sampler=partial(draw_kernel_feature_paths, num_features=...) with more "
            "features, or sample the posterior at fixed points."
        )


class PosteriorPath(Movable, SamplePath):
    """Paths of a `shape`, each a draw from the prior that is moved onto the runs: (D48).

    Points `... x m x d` give values `... x m`, where `...` broadcasts with that shape. If they
    are `checked`, too few `features` are refused.
    """

    def __init__(
        self,
        kriging: Kriging,
        response: Response,
        reader: Reader,
        shape: torch.Size,
        features: int,
        *,
        checked: bool = True,
    ) -> None:
        super().__init__()
        self._kriging, self._response, self._reader = kriging, response, reader
        basis = kriging.basis
        levels = [0] * basis.shape[1] if reader.space is None else reader.space.level_counts()
        self._features = kriging.kernel.features(basis, levels, features)
        if checked:
            _check_features(kriging, self._features)
        at_basis = self._features(basis)
        self._weights = (
            kriging.outputscale.sqrt() * basis.new_empty(*shape, at_basis.shape[1]).normal_()
        )
        errors = kriging.errors_from(basis.new_empty(*shape, len(basis)).normal_())
        own = solve_lower(kriging.cholesky, self._weights @ at_basis.mT + errors)
        self._whitened = own
        self._trend = basis.new_empty(*shape, len(kriging.regression.root)).normal_()
        self._plan: Plan | None = None
        self._stretch = self._drawn_stretch(kriging.df)

    def _drawn_stretch(self, df: float | None) -> Tensor | float:
        """A Student-t process draws one scale for each path."""
        if df is None:
            return 1.0
        return ((df - 2) / Chi2(torch.full_like(self._whitened[..., :1], df)).sample()).sqrt()

    def condition(self, fantasy: FantasyModel) -> None:
        """Move the paths onto the further runs of a fantasy too."""
        plan, df = fantasy.plan, self._kriging.df
        drawn = self._deviation(plan.runs)
        drawn = drawn + plan.drawn_errors(drawn)
        self._plan, self._factor = plan, fantasy.student_factor()
        self._innovations, self._drawn = fantasy.innovations, _dot(plan.whitener, drawn)
        self._stretch = self._drawn_stretch(df and df + len(plan.runs)) * self._factor**0.5

    def _deviation(self, points: Points) -> Tensor:
        whitened, scale = self._kriging.unscaled(points)
        prior = _dot(self._features(points.X), self._weights)
        return scale * (prior - _dot(whitened, self._whitened) + _dot(points.trend, self._trend))

    def forward(self, X: Tensor) -> Tensor:
        """The values of the paths, in the units of Y."""
        points = self._kriging.at(self._reader.points("X", X), noise=self._response.transformed)
        mean, deviation, noise = points.mean, self._deviation(points), points.noise
        if self._plan is not None:
            loadings, noise = self._plan.loadings(points), self._factor * noise
            mean = mean + _dot(loadings, self._innovations)
            deviation = deviation - _dot(loadings, self._drawn)
        f = mean + self._stretch * deviation
        return self._response.mean_given(f, noise.expand_as(f)) if self._response.transformed else f

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """These models are not ensembles, so this changes nothing."""

    def _template(self) -> Tensor:
        return self._weights


def _feature_count(prior_sampler: Callable[..., Any], update_strategy: Callable[..., Any]) -> int:
    keywords = dict(getattr(prior_sampler, "keywords", {}))
    count = keywords.pop("num_features", _FEATURES)
    usual = getattr(prior_sampler, "func", prior_sampler) is draw_kernel_feature_paths
    if keywords or not usual or update_strategy is not gaussian_update:
        raise UnsupportedError(
            "This model draws its own features, so of prior_sampler and update_strategy it can "
            "only take partial(draw_kernel_feature_paths, num_features=...). Leave the rest out."
        )
    return count


@DrawMatheronPaths.register(ReplicatedModel)
@outside_inference
def _draw_paths(model: ReplicatedModel, sample_shape: torch.Size, **options: Any) -> PosteriorPath:
    posterior = model.algebra.kriging, model.algebra.response, model.reader
    return PosteriorPath(*posterior, torch.Size(sample_shape), _feature_count(**options))


@DrawMatheronPaths.register(FantasyModel)
@outside_inference
def _draw_fantasy_paths(
    model: FantasyModel, sample_shape: torch.Size, **options: Any
) -> PosteriorPath:
    shape = torch.Size([*sample_shape, *model.batch_shape])
    paths = PosteriorPath(
        model.plan.kriging, model.response, model.reader, shape, _feature_count(**options)
    )
    paths.condition(model)
    return paths
