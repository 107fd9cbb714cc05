"""The posterior for the average block, with every block's own effect integrated out: (D54)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_hetgp import devices
from botorch_hetgp.blocks import Groups
from botorch_hetgp.kernels.base import Kernel
from botorch_hetgp.kriging.block_law import BlockLaw
from botorch_hetgp.kriging.inducing import SiteMeans
from botorch_hetgp.kriging.predictor import Kriging, NoiseFunction
from botorch_hetgp.kriging.trend import Trend
from botorch_hetgp.modes import cached


class Precision(ABC):
    """Q, the inverse covariance of the groups' errors. Groups of different blocks are independent.

    Attributes:
        bend: log |I + W G|, for the groups' precisions W and their block covariance G.
    """

    bend: Tensor

    @abstractmethod
    def times(self, v: Tensor) -> Tensor:
        """Q v, `c`."""

    @abstractmethod
    def among_sites(self, n: int) -> Tensor:
        """Λ, in which Q is summed over the groups of each site, `n x n`."""


class _OfOffsets(Precision):
    """By Sherman and Morrison's formula, so a block may have any size."""

    def __init__(self, groups: Groups, law: BlockLaw) -> None:
        self._groups, total = groups, law.offset * groups.by_block(groups.weights)
        self._left, self.bend = law.offset / (1 + total), total.log1p().sum()

    def times(self, v: Tensor) -> Tensor:
        groups = self._groups
        return groups.weights * (
            v - (self._left * groups.by_block(groups.weights * v))[groups.block]
        )

    def among_sites(self, n: int) -> Tensor:
        groups, weights = self._groups, self._groups.weights
        U = weights.new_zeros(n, len(self._left)).index_put((groups.site, groups.block), weights)
        return torch.addmm(groups.by_site(weights, n).diag(), U * self._left, U.mT, alpha=-1)


class _OfDeviations(Precision):
    """A dense matrix for each block, all padded to the size of the largest."""

    def __init__(self, groups: Groups, law: BlockLaw, sites: Tensor) -> None:
        self._groups, (self._members, real) = groups, groups.members
        X, root = sites[groups.site[self._members]], groups.weights[self._members].sqrt() * real
        scaling = root.unsqueeze(-1) * root.unsqueeze(-2)
        matrix = scaling * law.covariance(X, X) + torch.ones_like(root[0]).diag()
        factor, _ = torch.linalg.cholesky_ex(matrix)
        self.bend = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum()
        self._Q = scaling * torch.linalg.inv_ex(matrix)[0]

    def times(self, v: Tensor) -> Tensor:
        product = (self._Q * v[self._members].unsqueeze(-2)).sum(-1)
        return torch.zeros_like(v).index_put((self._members,), product, accumulate=True)

    def among_sites(self, n: int) -> Tensor:
        site = self._groups.site[self._members]
        places = site.unsqueeze(-1), site.unsqueeze(-2)
        return self._Q.new_zeros(n, n).index_put(places, self._Q, accumulate=True)


class Sums(NamedTuple):
    """What groups say of n sites, measured from some site means. All of it is differentiable.

    Attributes:
        precision: Q.
        information: Λ.
        pull: Q e summed by site, where e is each group's mean less its site's.
        squares: eᵀQe, with the squares within the groups.
    """

    precision: Precision
    information: Tensor
    pull: Tensor
    squares: Tensor

    @classmethod
    def of(cls, groups: Groups, law: BlockLaw, sites: Tensor, means: Tensor) -> "Sums":
        """The weights of the `groups` are the precisions of their means."""
        Q = _OfOffsets(groups, law) if law.kernel is None else _OfDeviations(groups, law, sites)
        errors, n = groups.means - means[groups.site], len(sites)
        weighted = Q.times(errors)
        squares = weighted.dot(errors) + groups.within.sum()
        return cls(Q, Q.among_sites(n), groups.by_site(weighted, n), squares)


class Collapsed(NamedTuple):
    """The site means with the blocks' effects weighed out, by generalised least squares.

    Attributes:
        shift: From the means that the `Sums` were measured from, `n`.
        covariance: V = Λ⁻¹.
        misfit: What the spread of the runs about them adds to that of a likelihood.
        log_det: Likewise, but for the logs of the runs' own variances.
    """

    shift: Tensor
    covariance: Tensor
    misfit: Tensor
    log_det: Tensor

    @classmethod
    def of(cls, sums: Sums) -> "Collapsed":
        """Without gradients."""
        factor, _ = torch.linalg.cholesky_ex(sums.information.detach())
        identity, pull = torch.ones_like(factor[0]).diag(), sums.pull.detach()
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        covariance = root.mT @ root
        shift = covariance @ pull
        log_det = sums.precision.bend.detach() + 2 * factor.diagonal().log().sum()
        return cls(shift, covariance, sums.squares.detach() - pull.dot(shift), log_det)


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockedKriging(Kriging):
    """Kriging with K = ν C + V, where V is the covariance of the `collapsed` site means.

    `means` are the site means less the estimated effects, and `site_variance` is their own noise.
    """

    groups: Groups
    precision: Precision
    collapsed: Collapsed
    collapsed_means: Tensor

    @classmethod
    def from_groups(
        cls,
        prior: tuple[Kernel, Tensor],
        data: SiteMeans,
        groups: Groups,
        law: BlockLaw,
        trend: Trend,
        noise: NoiseFunction,
    ) -> "BlockedKriging":
        """`data` are the plain site means of the `groups`, and `noise` is a run's own."""
        sums = Sums.of(groups, law, data.sites, data.means)
        collapsed = Collapsed.of(sums)
        means = data.means + collapsed.shift
        plain = Kriging.build(*prior, data.sites, means, collapsed.covariance, trend=trend)
        own = {field.name: getattr(plain, field.name) for field in fields(plain)}
        own |= {"noise": law.added_to(noise), "site_variance": data.variance, "shared": law}
        raw = cls(
            **own,
            groups=groups,
            precision=sums.precision,
            collapsed=collapsed,
            collapsed_means=means,
        )
        shifts = groups.by_site(groups.weights * raw._group_shifts, len(means)) * data.variance
        return replace(raw, means=data.means - shifts)

    @property
    def responses(self) -> Tensor:
        return self.collapsed_means

    @cached
    def _errors(self) -> Tensor:
        """Each group's mean, less the posterior mean at its site."""
        fitted = self.collapsed_means - self.collapsed.covariance @ self.weights
        return self.groups.means - fitted[self.groups.site]

    @cached
    def _group_shifts(self) -> Tensor:
        return self._errors - self.precision.times(self._errors) / self.groups.weights

    @property
    def shifts(self) -> Tensor:
        """The estimated effect of its block on each run, `N`."""
        return self._group_shifts[self.groups.index]

    def offset_moments(self) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of each block's offset: (D56)."""
        assert self.shared is not None
        groups, scale = self.groups, self.shared.offset
        weights = scale * self.precision.times(torch.ones_like(groups.means))
        on_sites = weights.new_zeros(len(groups.used), len(self.sites))
        on_sites[groups.block, groups.site] = weights
        uncertainty = on_sites @ self.joint_covariance(self.at(self.sites, noise=False)) * on_sites
        variance = scale * (1 - groups.by_block(weights)) + uncertainty.sum(-1)
        return groups.by_block(weights * self._errors), variance.clamp_min(0)

    def errors_from(self, normals: Tensor) -> Tensor:
        return normals @ devices.cholesky(self.collapsed.covariance).mT
