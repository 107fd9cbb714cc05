"""The posterior in the units of Y, when the GPs model its log or its root."""

import torch
from botorch.exceptions import UnsupportedError
from botorch.posteriors import GPyTorchPosterior
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, MatmulLinearOperator
from torch import Tensor

from botorch_hetgp.models.posteriors import Normal, ReshapedPosterior, in_chunks, normal_scores
from botorch_hetgp.response.scales import TINY, Moments, Response

# About how many numbers the moments of one point pass through.
_WORK_PER_POINT = 2048


def response_moments(response: Response, m: Tensor, v: Tensor, r: Tensor) -> Moments:
    """`response.moments`, in flat memory."""
    if not response.transformed:
        return Moments(m, v, r)
    stacked = torch.stack(torch.broadcast_tensors(m, v, r), -1)
    return Moments(
        *in_chunks(lambda part: response.moments(*part.unbind(-1)), stacked, _WORK_PER_POINT)
    )


class ResponsePosterior(ReshapedPosterior):
    """The mean response M(f) at some points, or new runs there.

    `distribution` is a normal with the same means and variances and the correlations of f, which
    is what BoTorch's analytic criteria read. Samples and quantiles are skewed, and never negative.

    Args:
        latent: The posterior of f.
        gp_noise: The noise variance r on the scale of the GPs, `... x m`.
        response: Gives M.
        noise: True for runs. A `... x m` tensor adds lognormal noise of those variances to M.
    """

    def __init__(
        self, latent: GPyTorchPosterior, gp_noise: Tensor, response: Response, noise: bool | Tensor
    ) -> None:
        f = latent.distribution
        self._latent, self._response, self._noise = latent, response, noise
        self._gp_noise = gp_noise.expand_as(f.mean)
        self._moments = mean, variance, own = response_moments(
            response, f.mean, f.variance, gp_noise
        )
        added = (noise if isinstance(noise, Tensor) else own * noise).expand_as(mean)
        scale, inner = (variance / f.variance).sqrt(), f.lazy_covariance_matrix
        if isinstance(inner, DenseLinearOperator):
            covariance = scale.unsqueeze(-1) * inner.tensor * scale.unsqueeze(-2)
            covariance = covariance + added.diag_embed()
        else:
            scaling = DiagLinearOperator(scale)
            covariance = MatmulLinearOperator(scaling, MatmulLinearOperator(inner, scaling))
            covariance = covariance + DiagLinearOperator(added)
        super().__init__(Normal(mean, covariance, variance=variance + added))

    @property
    def base_sample_shape(self) -> torch.Size:
        """Those of f, and with noise one more for each point."""
        *batch, size = self._latent.base_sample_shape
        return torch.Size([*batch, size + self._gp_noise.shape[-1] * (self._noise is not False)])

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        size, response, r = self._latent.base_sample_shape[-1], self._response, self._gp_noise
        own, scores = base_samples[..., :size].contiguous(), base_samples[..., size:]
        f = self._latent.rsample_from_base_samples(sample_shape, own)[..., 0]
        if self._noise is True:
            return response.from_gp(f + r.sqrt() * response.law(scores)).unsqueeze(-1)
        values = response.mean_given(f, r)
        if isinstance(self._noise, Tensor):
            mean, variance, _ = self._moments
            spread = (self._noise / (mean.square() + variance)).log1p() + TINY
            values = values * (spread.sqrt() * scores - spread / 2).exp()
        return values.unsqueeze(-1)

    def quantile(self, value: Tensor) -> Tensor:
        if isinstance(self._noise, Tensor):
            raise UnsupportedError(
                "With a transformed response, added variances have no quantiles. Pass "
                "observation_noise=True, or take quantiles of rsample."
            )
        f, r = self._latent.distribution, self._gp_noise
        scores = normal_scores(value.to(r).view(-1), getattr(self._latent, "df", None))
        if self._noise:
            found = self._response.quantiles(f.mean, f.variance + r, scores)
        else:
            at = f.mean.unsqueeze(-1) + f.variance.sqrt().unsqueeze(-1) * scores
            found = self._response.mean_given(at, r.unsqueeze(-1))
        return found if value.numel() == 1 else found.movedim(-1, 0).unsqueeze(-1)

    def density(self, value: Tensor) -> Tensor:
        raise UnsupportedError(
            "With a transformed response, the posterior has no density in closed form. Use "
            "quantile or rsample."
        )
