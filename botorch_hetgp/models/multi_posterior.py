"""The joint posterior of several outputs that are made of independent factors."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from botorch.exceptions import UnsupportedError
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from botorch_hetgp.devices import chunk_rows
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.kriging.predictor import JITTER, Kriging
from botorch_hetgp.models.posteriors import INTERVAL, ReshapedPosterior, predict
from botorch_hetgp.models.reduction import Reduction, shrunk_correlation
from botorch_hetgp.models.response_posterior import response_moments
from botorch_hetgp.response.columns import Responses
from botorch_hetgp.response.scales import TINY, Moments


@dataclass(frozen=True, eq=False)
class MultiAlgebra:
    """The posterior of m outputs as plain tensors.

    Attributes:
        processes: That of each of the k factors.
        reduction: The way from those to the outputs, on the scale of the GPs.
        left_out: The moments of the factors at each run, given the other sites, `N x k`.
        residuals: The runs' errors from those, in standard deviations, `N x k`.
        correlation: Of those, `k x k`.
        responses: The way on to the units of Y.
    """

    processes: list[Kriging]
    reduction: Reduction
    left_out: Moments
    residuals: Tensor
    correlation: Tensor
    responses: Responses

    @classmethod
    def of(cls, own: list[Algebra], reduction: Reduction, responses: list[str]) -> "MultiAlgebra":
        """From that of each factor, and the names of the outputs' responses."""
        index, left = own[0].runs.replicates.index, [each.leave_one_out() for each in own]
        mean, variance, noise, residuals = (torch.stack(column, -1) for column in zip(*left))
        return cls(
            [each.kriging for each in own],
            reduction,
            Moments(mean[index], variance[index], noise),
            residuals,
            shrunk_correlation(residuals),
            Responses.named(responses, residuals),
        )

    def factors(self, X: Tensor) -> Moments:
        """Their moments at `... x d` points, `... x k`."""
        flat, size = X.reshape(-1, X.shape[-1]), len(self.processes[0].basis)

        def moments(process: Kriging) -> Tensor:
            parts = map(process.at, flat.split(chunk_rows(size, X)))
            return torch.cat([torch.stack([p.mean, p.variance, p.noise]) for p in parts], -1)

        stacked = torch.stack([moments(process) for process in self.processes], -1)
        return Moments(*stacked.view(3, *X.shape[:-1], len(self.processes)))

    def noisiness(self, noise: Tensor) -> Tensor:
        """The noise that is dropped varies as that of the lesser half of the factors does."""
        shares = noise / self.left_out.noise.mean(0)
        return shares[..., len(self.processes) // 2 :].mean(-1, keepdim=True)

    def on_gp_scale(self, factors: Moments) -> Moments:
        """The moments of the outputs, `... x m`."""
        loadings, shape = self.reduction.loadings, factors.mean.shape[:-1]
        flat = torch.stack(factors).view(3, -1, len(self.processes))
        parts = [
            self.reduction.outputs(Moments(*part), self.correlation, self.noisiness(part[2]))
            for part in flat.split(chunk_rows(loadings.numel(), flat), 1)
        ]
        return Moments(*(torch.cat(column).view(*shape, len(loadings)) for column in zip(*parts)))

    def in_units(self, outputs: Moments) -> Moments:
        """The moments of `on_gp_scale`, in the units of Y."""

        def stacked(*given: object) -> Tensor:
            return torch.stack(response_moments(*given))  # type: ignore[arg-type]

        return Moments(*self.responses.each(stacked, *outputs))

    def run_intervals(self, outputs: Moments) -> Tensor:
        """The 95% interval of one run in the units of Y, from `on_gp_scale`, `2 x ... x m`."""
        sd = (outputs.variance + outputs.noise).sqrt()
        scores = torch.special.ndtri(sd.new_tensor(INTERVAL))
        return torch.stack([self.responses.from_gp(outputs.mean + sd * z) for z in scores])

    def select(self, outputs: list[int], names: list[str]) -> "MultiAlgebra":
        """That of some outputs, whose responses have these `names`."""
        own = Reduction(*(part[outputs] for part in vars(self.reduction).values()))
        return replace(self, reduction=own, responses=Responses.named(names, own.centre))


class MultiPosterior(ReshapedPosterior):
    """The mean responses at `... x q x d` points, or with `noise` new runs there.

    `distribution` is a normal with the same means and variances, and the correlations on the scale
    of the GPs. It has (q m)² entries, so it is formed only when something asks for it.

    Args:
        noise: True for runs. A `... x q x m` tensor adds normal noise of those variances.
    """

    _is_mt = True

    def __init__(self, algebra: MultiAlgebra, X: Tensor, noise: bool | Tensor) -> None:
        self._algebra, self._X, self._is_run = algebra, X, noise is True
        self._factors = algebra.factors(X)
        self._outputs = algebra.on_gp_scale(self._factors)
        self._mean, variance, own = algebra.in_units(self._outputs)
        self._given = noise if isinstance(noise, Tensor) else torch.zeros_like(own)
        self._variance = variance + own * self._is_run + self._given

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self._variance

    @property
    def device(self) -> torch.device:
        return self._mean.device

    @property
    def dtype(self) -> torch.dtype:
        return self._mean.dtype

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -2

    @property
    def base_sample_shape(self) -> torch.Size:
        """At each point: one for each factor's mean and its noise, and two for each output."""
        return torch.Size([*self._X.shape[:-1], sum(self._sizes)])

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return sample_shape + self._mean.shape

    @property
    def _sizes(self) -> list[int]:
        (m, k), reduction = self._algebra.reduction.loadings.shape, self._algebra.reduction
        return [k, k * self._is_run, m * self._is_dropping(reduction), m * self._has_given]

    @staticmethod
    def _is_dropping(reduction: Reduction) -> bool:
        return bool((reduction.dropped_mean + reduction.dropped_noise).any())

    @cached_property
    def _has_given(self) -> bool:
        return bool(self._given.any())

    @cached_property
    def _latent(self) -> list[GPyTorchPosterior]:
        return [
            GPyTorchPosterior(predict(each, self._X, False)) for each in self._algebra.processes
        ]

    @cached_property
    def _dropped(self) -> Tensor:
        """The variance that no factor carries, `... x q x m`."""
        reduction, noisiness = self._algebra.reduction, self._algebra.noisiness(self._factors.noise)
        return reduction.dropped_mean + self._is_run * noisiness * reduction.dropped_noise

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        algebra, reduction = self._algebra, self._algebra.reduction
        of_means, of_noise, of_dropped, of_given = base_samples.split(self._sizes, -1)
        drawn = zip(self._latent, of_means.unbind(-1))
        f = torch.cat(
            [p.rsample_from_base_samples(sample_shape, z.contiguous()) for p, z in drawn], -1
        )
        if self._is_run:
            root = torch.linalg.cholesky(algebra.correlation)
            f = f + self._factors.noise.sqrt() * (of_noise @ root.mT)
        z = reduction.centre + f @ reduction.loadings.mT
        if of_dropped.shape[-1]:
            z = z + (self._dropped + TINY).sqrt() * of_dropped
        if self._is_run:
            return algebra.responses.from_gp(z)
        y = algebra.responses.mean_given(z, self._outputs.noise + TINY)
        return y + self._given.sqrt() * of_given if self._has_given else y

    @cached_property
    def distribution(self) -> MultitaskMultivariateNormal:  # type: ignore[override]
        """With the outputs of each point next to each other."""
        loadings = self._algebra.reduction.loadings
        among = torch.stack([each.distribution.covariance_matrix for each in self._latent], -1)
        covariance = torch.einsum("...pqk,ik,jk->...piqj", among, loadings, loadings)
        if self._is_run:
            spread = loadings * self._factors.noise.sqrt().unsqueeze(-2)
            within = spread @ self._algebra.correlation @ spread.mT
            covariance = covariance + within.movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
        covariance = covariance.flatten(-4, -3).flatten(-2)
        on_gp_scale = covariance.diagonal(dim1=-2, dim2=-1) + self._dropped.flatten(-2)
        scale = ((self._variance - self._given).flatten(-2) / (on_gp_scale + TINY) + TINY).sqrt()
        covariance = scale.unsqueeze(-1) * covariance * scale.unsqueeze(-2)
        diagonal = self._variance.flatten(-2) * (1 + JITTER) + TINY
        covariance = covariance.diagonal_scatter(diagonal, dim1=-2, dim2=-1)
        return MultitaskMultivariateNormal(self._mean, DenseLinearOperator(covariance))

    def quantile(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack([self.quantile(each) for each in value])
        (mean, variance, noise), responses = self._outputs, self._algebra.responses
        if self._has_given and responses.transformed:
            raise UnsupportedError(
                "With a transformed response, added variances have no quantiles. Pass "
                "observation_noise=True, or take quantiles of rsample."
            )
        sd = (variance + noise * self._is_run + self._given).sqrt()
        z = mean + sd * torch.special.ndtri(value.to(mean))
        return responses.from_gp(z) if self._is_run else responses.mean_given(z, noise)

    def density(self, value: Tensor) -> Tensor:
        raise UnsupportedError("Several outputs have no one density. Use quantile or rsample.")
