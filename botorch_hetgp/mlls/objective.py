"""The likelihood of all N runs at the cost of n sites, with its gradient.

With counts a, means ȳ, sums of squares S, log noise h, r = exp(h) and K = ν C + diag(r/a), the
covariance of the N runs has

    misfit  = (ȳ - β)ᵀ K⁻¹ (ȳ - β) + Σ S/r
    log_det = log |K| + Σ [(a - 1) h + log a]

The gradient is written by hand throughout: below 200 sites autograd would cost more than the
algebra, and above that it would hold d matrices of size n x n.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_hetgp.kernels.families import Family
from botorch_hetgp.kernels.matrices import Gram
from botorch_hetgp.kernels.warp import warp_and_derivative
from botorch_hetgp.kriging.noise import floored
from botorch_hetgp.kriging.predictor import JITTER
from botorch_hetgp.mlls.density import Factorization, log_density, student_gradients
from botorch_hetgp.mlls.noise_terms import NoiseTerm, Raw


@dataclass(frozen=True, eq=False)
class Sample:
    """The data of a fit, in the user's units.

    Attributes:
        sites: `n x d`.
        counts: `n`, as floats.
        means: `n`.
        within_ss: `n`.
        span: The `2 x d` box that holds the sites and that the warp sees as the unit cube.
        width: The `d` lengths by which lengthscales are judged.
        variance: The variance by which signal and noise are judged.
        floor: The least variance of a run.
        spread_to_floor: Whether each site's runs count as spread at least as widely as the floor.
            A Student-t process needs that, since it rescales all its variances, the floor too,
            to the spread that it sees.
    """

    sites: Tensor
    counts: Tensor
    means: Tensor
    within_ss: Tensor
    span: Tensor
    width: Tensor
    variance: float
    floor: float
    spread_to_floor: bool = False

    @property
    def added_ss(self) -> Tensor:
        """What `spread_to_floor` adds to each site's sum of squares."""
        return (self.counts * self.floor - self.within_ss).relu() * self.spread_to_floor


class Objective:
    """The log likelihood plus the noise term, as a function of raw hyperparameters.

    Raw values are vectors: the logs of `lengthscale` and `outputscale`, and where they apply
    `warp`, the log of `df` - 2, the log of `noise_lengthscale` or of its `noise_ratio` to
    `lengthscale`, and those of the noise term.
    """

    def __init__(
        self, sample: Sample, family: Family, mean: float | None, noise: NoiseTerm
    ) -> None:
        self._sample, self._family, self._mean, self._noise = sample, family, mean, noise
        width = sample.span[1] - sample.span[0]
        self._unit_sites = ((sample.sites - sample.span[0]) / width).mT.contiguous()
        self._log_stretch = (family.scale * width).log()
        self._size = int(sample.counts.sum())
        self._within_ss = sample.within_ss + sample.added_ss
        self._repeats = sample.counts - 1
        self._log_counts = sample.counts.log().sum()
        self._log_floor = width.new_tensor(math.log(sample.floor))

    def _processes(self, raw: Raw) -> tuple[list[Tensor], list[Tensor]]:
        """The log lengthscales and log variances of the mean process and any noise process."""
        lengthscales, scales = [raw["lengthscale"]], [raw["outputscale"]]
        if "noise_ratio" in raw:
            lengthscales.append(raw["lengthscale"] + raw["noise_ratio"])
        elif "noise_lengthscale" in raw:
            lengthscales.append(raw["noise_lengthscale"])
        if len(lengthscales) == 2:
            known = "noise_outputscale" in raw
            scales.append(raw["noise_outputscale"] if known else torch.zeros_like(scales[0]))
        return lengthscales, scales

    def __call__(self, raw: Raw) -> tuple[Tensor, Raw]:
        """The value, and its gradient in each raw hyperparameter."""
        u = self._unit_sites
        if "warp" in raw:
            u, u_by_warp = warp_and_derivative(u, raw["warp"].unsqueeze(-1))
        lengthscales, scales = self._processes(raw)
        stretch = (self._log_stretch - torch.stack(lengthscales)).exp_().unsqueeze(-1)
        z = u * stretch  # p x d x n
        gram = Gram(self._family, z, torch.cat(scales).view(-1, 1, 1))
        K, *noise_covariance = gram.matrices.unbind()

        log_noise, backward = self._noise(raw, noise_covariance[0] if noise_covariance else None)
        value, gradients, by_log_noise, sensitivity = self._likelihood(raw, K, log_noise)
        pullback = backward(value, by_log_noise)
        gradients.update(pullback.gradients)

        sensitivities = [s for s in (sensitivity, pullback.sensitivity) if s is not None]
        by_z = gram.backward(sensitivities)
        by_lengthscale, *by_noise_lengthscale = (by_z * z).sum(-1).neg_().unbind()
        if "noise_ratio" in raw:
            gradients["noise_ratio"] = by_noise_lengthscale[0].sum(0, keepdim=True)
            by_lengthscale = by_lengthscale + by_noise_lengthscale[0]
        elif by_noise_lengthscale:
            gradients["noise_lengthscale"] = by_noise_lengthscale[0]
        gradients["lengthscale"] = by_lengthscale
        if "warp" in raw:
            gradients["warp"] = by_z.mul_(stretch).mul_(u_by_warp).sum((0, 2))
        return value + pullback.penalty, gradients

    def _likelihood(
        self, raw: Raw, K: Tensor, log_noise: Tensor
    ) -> tuple[Tensor, Raw, Tensor, Tensor]:
        """The log likelihood, and its gradients: in ν and df, in `log_noise`, and in K."""
        sample = self._sample
        h = floored(log_noise, self._log_floor)
        noise = h.exp()
        site_variance, within = noise / sample.counts, self._within_ss / noise
        K.diagonal().mul_(1 + JITTER).add_(site_variance)
        factorization = Factorization(K, sample.means, self._mean)
        between, pull = factorization.misfit, factorization.weights
        misfit = between + within.sum()
        log_det = self._repeats.dot(h).add_(factorization.log_det).add_(self._log_counts)
        gradients, df = {}, None
        if "df" in raw:
            df = raw["df"][0].exp() + 2
            weight, by_df = student_gradients(misfit, self._size, df)
            gradients["df"] = by_df.view(1)
            between, pull, within = weight * between, weight * pull, weight * within
        sensitivity = factorization.sensitivity(pull)
        by_log_variance = sensitivity.diagonal() * site_variance
        # Scaling all of K has the gradient (misfit - n)/2; ν scales all of it but the noise.
        gradients["outputscale"] = ((between - len(h)) / 2 - by_log_variance.sum()).view(1)
        by_h = by_log_variance.add_(within - self._repeats, alpha=0.5)
        by_log_noise = by_h.mul_((log_noise - h).mul_(2).exp_())
        return log_density(misfit, log_det, self._size, df), gradients, by_log_noise, sensitivity
