"""From many outputs to a few factors, each of which gets a GP, and back: (D64).

A *factor* is one standardised output, or else a principal component of them all.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_hetgp.replicates import Replicates
from botorch_hetgp.response.scales import Moments

# Up to so many outputs each have their own GP. More share at most as many principal components,
# so that the time of a fit does not grow with their number.
_MOST_FACTORS = 32

# Components are dropped once less than this share of the variance is left.
_NEGLIGIBLE = 1e-4

# What is dropped is measured on sites that the components have not seen, in so many folds.
_FOLDS = 4


@dataclass(frozen=True, eq=False)
class Reduction:
    """The m outputs are `centre` + `loadings` f + what is dropped, on the scale of the GPs.

    Attributes:
        centre: `m`.
        loadings: `m x k`. An output that has never varied has none.
        encoder: Takes the outputs less their centre to the k factors f, `m x k`.
        dropped_mean: The variance that is dropped from the mean response, `m`.
        dropped_noise: The same from the noise of a run, `m`.
    """

    centre: Tensor
    loadings: Tensor
    encoder: Tensor
    dropped_mean: Tensor
    dropped_noise: Tensor

    @classmethod
    def of(cls, Z: Tensor, X: Tensor, runs: Replicates, components: int | None) -> "Reduction":
        """For `N x m` outputs, at settings `X` that are scaled to be alike."""
        varies = Z.amax(0) > Z.amin(0)
        centre, scale = Z.mean(0).where(varies, Z[0]), Z.std(0).where(varies, 1.0)
        standard = (Z - centre) / scale
        if not varies.any() or (components is None and Z.shape[1] <= _MOST_FACTORS):
            axes = scale.new_ones(len(scale)).diag()[:, varies if varies.any() else [0]]
            dropped = noise_share = torch.zeros_like(scale)
        else:
            axes = _principal_axes(standard, components) * varies.unsqueeze(-1)
            residuals = _unseen_residuals(standard, runs.index, axes.shape[1])
            dropped = scale.square() * residuals.square().mean(0)
            noise_share = _noise_share(standard - standard @ axes @ axes.mT, X)
        scale = scale.unsqueeze(-1)
        parts = dropped * (1 - noise_share), dropped * noise_share
        return cls(centre, scale * axes, axes / scale, *parts)

    @classmethod
    def identity(cls, template: Tensor) -> "Reduction":
        """That of one output, which is its own factor."""
        zero, one = template.new_zeros(1), template.new_ones(1, 1)
        return cls(zero, one, one, zero, zero)

    @property
    def mixes(self) -> bool:
        """Whether the factors are principal components."""
        return bool(((self.loadings != 0).sum(0) > 1).any())

    def factors(self, Z: Tensor, variance: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Of `N x m` outputs, and their variances if the outputs' errors are independent."""
        of_factors = None if variance is None else variance @ self.encoder.square()
        return (Z - self.centre) @ self.encoder, of_factors

    def outputs(self, factors: Moments, correlation: Tensor, noisiness: Tensor) -> Moments:
        """From `... x k` moments of the factors, whose noise has this `k x k` correlation.

        `noisiness` (`... x 1`) multiplies the noise that is dropped.
        """
        squares = self.loadings.square().mT
        if self.mixes:
            spread = self.loadings * factors.noise.sqrt().unsqueeze(-2)
            noise = ((spread @ correlation) * spread).sum(-1)
        else:
            noise = factors.noise @ squares
        return Moments(
            self.centre + factors.mean @ self.loadings.mT,
            factors.variance @ squares + self.dropped_mean,
            noise + noisiness * self.dropped_noise,
        )


def _principal_axes(standard: Tensor, count: int | None) -> Tensor:
    """`m x k`. No axis without variance is among them, whatever the `count`."""
    _, values, axes = torch.linalg.svd(standard, full_matrices=False)
    left = values.square().flip(0).cumsum(0).flip(0) / values.square().sum()
    least = _NEGLIGIBLE if count is None else torch.finfo(left.dtype).eps
    return axes[: min(count or _MOST_FACTORS, int((left > least).sum()))].mT


def _unseen_residuals(standard: Tensor, site: Tensor, count: int) -> Tensor:
    """Axes follow the very runs that made them, so their own residuals would be too small."""
    residuals = standard.clone()
    for fold in range(_FOLDS):
        held = site % _FOLDS == fold
        axes = torch.linalg.svd(standard[~held], full_matrices=False).Vh[:count]
        residuals[held] -= standard[held] @ axes.mT @ axes
    return residuals


def _noise_share(residuals: Tensor, X: Tensor) -> Tensor:
    """The share of their variance that lies between a run and the nearest other, `m`."""
    nearest = torch.cat(
        [
            torch.cdist(X[rows], X).scatter(1, rows.unsqueeze(-1), torch.inf).argmin(-1)
            for rows in torch.arange(len(X), device=X.device).split(max(1, 2**22 // len(X)))
        ]
    )
    between = (residuals - residuals[nearest]).square().mean(0) / 2
    return (between / residuals.square().mean(0)).nan_to_num(0.0).clamp(0, 1)


def shrunk_correlation(residuals: Tensor) -> Tensor:
    """Of `N x k` residuals, drawn towards the identity by Schäfer and Strimmer's rule: (D65)."""
    size, identity = len(residuals), torch.ones_like(residuals[0]).diag()
    unit = (residuals / residuals.square().mean(0).sqrt()).nan_to_num(0.0)
    found = unit.mT @ unit / size
    errors = (unit.square().mT @ unit.square() / size - found.square()) / (size - 1)
    apart = 1 - identity
    share = ((errors * apart).sum() / (found.square() * apart).sum()).nan_to_num(1.0)
    return identity + apart * found * (1 - share.clamp(1 / size, 1))
