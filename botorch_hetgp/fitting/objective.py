"""The likelihood of all N runs at the cost of n sites, with its gradient: (D1) to (D7).

The gradient is written by hand throughout: below 200 sites autograd would cost more than the
algebra, and above that it would hold d matrices of size n x n.

That is also why K and its likelihood are built here and again for predicting, in `Kriging` and
`Algebra`. A fit fills only the lower triangles, for both GPs at once, and overwrites them with
gradients. A posterior keeps its factor, needs the ramps beyond the data, and lets runs at one site
differ in variance. They share the correlations, the trend and the density, and
`test_the_objective_and_the_posterior_have_one_likelihood` holds the rest together.
"""

import math

import torch
from torch import Tensor

from botorch_hetgp.fitting.factorization import Factorization
from botorch_hetgp.fitting.hyperparameters import Raw
from botorch_hetgp.fitting.site_data import SiteData
from botorch_hetgp.fitting.terms import NoiseTerm
from botorch_hetgp.kernels.families import Family, for_choices
from botorch_hetgp.kernels.matrices import Gram
from botorch_hetgp.kernels.warp import warp_and_derivative
from botorch_hetgp.kriging.density import log_density
from botorch_hetgp.kriging.noise import floored
from botorch_hetgp.kriging.predictor import JITTER


def _student_gradients(misfit: Tensor, size: int, df: Tensor) -> tuple[Tensor, Tensor]:
    """The Student-t log density's derivatives in -misfit/2 and in log(df - 2): (D5)."""
    excess = df - 2
    weight = (df + size) / (excess + misfit)
    digammas = ((df + size) / 2).digamma() - (df / 2).digamma()
    return weight, (excess * (digammas - (misfit / excess).log1p()) - size + weight * misfit) / 2


class Objective:
    """The log likelihood plus the noise term, as a function of raw hyperparameters.

    Raw values are vectors: the logs of `lengthscale` and `outputscale`, and where they apply
    `warp`, the log of `df` - 2, the log of `noise_lengthscale` or of its `noise_ratio` to
    `lengthscale`, and those of the noise term. A `restricted` likelihood has its mean
    integrated out.
    """

    def __init__(
        self,
        data: SiteData,
        family: Family,
        mean: float | None,
        noise: NoiseTerm,
        restricted: bool = False,
    ) -> None:
        self._restricted = restricted and mean is None
        self._data, self._family, self._mean, self._noise = data, family, mean, noise
        width = data.span[1] - data.span[0]
        self._unit_sites = (
            (data.kinds.linearize(data.sites) - data.span[0]) / width
        ).mT.contiguous()
        self._log_stretch = (family.scale * width).log()
        self._size = int(data.counts.sum())
        self._within_ss = data.within_ss + data.added_ss
        self._repeats = data.counts - 1
        self._log_counts = data.counts.log().sum()
        self._log_floor = width.new_tensor(math.log(data.floor))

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
        u, choice = self._unit_sites, self._data.kinds.choice
        if "warp" in raw:
            u, u_by_warp = warp_and_derivative(u, raw["warp"].unsqueeze(-1))
            if choice is not None:
                u[choice], u_by_warp[choice] = self._unit_sites[choice], 0.0
        lengthscales, scales = self._processes(raw)
        stretch = (self._log_stretch - torch.stack(lengthscales)).exp_().unsqueeze(-1)
        z = u * stretch  # p x d x n
        gram = Gram(
            for_choices(self._family, stretch.squeeze(-1), choice),
            z,
            torch.cat(scales).view(-1, 1, 1),
        )
        K, *noise_covariance = gram.matrices.unbind()

        log_noise, backward = self._noise(raw, noise_covariance[0] if noise_covariance else None)
        value, gradients, by_log_noise, by_K = self._likelihood(raw, K, log_noise)
        share = backward(value, by_log_noise)
        gradients.update(share.gradients)

        # From the covariance matrices to the coordinates, and on to what scales them: (D7).
        by_z = gram.backward([each for each in (by_K, share.by_covariance) if each is not None])
        by_lengthscale, *by_noise_lengthscale = gram.by_log_stretch.neg_().unbind()
        if "noise_ratio" in raw:
            gradients["noise_ratio"] = by_noise_lengthscale[0].sum(0, keepdim=True)
            by_lengthscale = by_lengthscale + by_noise_lengthscale[0]
        elif by_noise_lengthscale:
            gradients["noise_lengthscale"] = by_noise_lengthscale[0]
        gradients["lengthscale"] = by_lengthscale
        if "warp" in raw:
            gradients["warp"] = by_z.mul_(stretch).mul_(u_by_warp).sum((0, 2))
        return value + share.value, gradients

    def _likelihood(
        self, raw: Raw, K: Tensor, log_noise: Tensor
    ) -> tuple[Tensor, Raw, Tensor, Tensor]:
        """The log likelihood, and its gradients: in ν and df, in `log_noise`, and in K."""
        data = self._data
        h = floored(log_noise, self._log_floor)
        noise = h.exp()
        site_variance, within = noise / data.counts, self._within_ss / noise
        K.diagonal().mul_(1 + JITTER).add_(site_variance)
        factorization = Factorization(K, data.means, self._mean, self._restricted)
        between, weights = factorization.misfit, factorization.weights
        misfit = between + within.sum()
        log_det = self._repeats.dot(h).add_(factorization.log_det).add_(self._log_counts)
        gradients, df, size = {}, None, self._size - self._restricted
        if "df" in raw:
            df = raw["df"][0].exp() + 2
            weight, by_df = _student_gradients(misfit, size, df)
            gradients["df"] = by_df.view(1)
            between, weights, within = weight * between, weight * weights, weight * within
        by_K = factorization.covariance_gradient(weights)
        by_log_variance = by_K.diagonal() * site_variance
        # Scaling all of K has the gradient (misfit - n)/2; ν scales all but the noise: (D6).
        by_scale = (between - (len(h) - self._restricted)) / 2
        gradients["outputscale"] = (by_scale - by_log_variance.sum()).view(1)
        by_h = by_log_variance.add_(within - self._repeats, alpha=0.5)
        by_log_noise = by_h.mul_((log_noise - h).mul_(2).exp_())
        return log_density(misfit, log_det, size, df), gradients, by_log_noise, by_K
