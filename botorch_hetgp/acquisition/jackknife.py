"""Place runs where leave-one-out errors are large."""

import torch
from botorch.models.model import Model
from botorch.utils.safe_math import log1mexp
from torch import Tensor

from botorch_hetgp.acquisition.adapter import exact_version
from botorch_hetgp.acquisition.base import Criterion, LogGain, Outlook
from botorch_hetgp.acquisition.improvement import log_improvement
from botorch_hetgp.acquisition.tails import Standard
from botorch_hetgp.checks import ArrayLike, as_number
from botorch_hetgp.kernels.families import FAMILIES
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.noise import FlatNoise
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.kriging.trend import Trend
from botorch_hetgp.space.box import enclosing_box

# The criterion recovers from its dip at a site within a tenth of a lengthscale: 1/√100.
_KEEP_OFF = 100.0


class KDSK(Criterion):
    """The log of the EI or PI of a second GP, fitted to the absolute leave-one-out errors.

    The improvement is over the largest error. That GP is smooth by choice and not by fit, since
    the errors are rough. As in the paper, it does not repeat a setting: the criterion falls to zero
    at each site. After Sun, Li and Fu,
    "Bayesian sequential experimental design for stochastic kriging with jackknife error estimates".

    Args:
        model: A model of the family, or any exact GP with one output.
        form: `"ei"` or `"pi"`.
        smoothness: The lengthscale of the error GP, as a share of the diagonal of the sites' box.
        nugget: Its noise variance, as a share of the largest squared error.
        X_pending: `p x d` runs that are under way.

    Attributes:
        errors: The absolute leave-one-out error at each site, on the scale of the model's GP.
    """

    def __init__(
        self,
        model: Model,
        *,
        form: str = "ei",
        smoothness: float = 0.1,
        nugget: float = 0.05,
        X_pending: ArrayLike | None = None,
    ) -> None:
        super().__init__(model, X_pending)
        if form not in ("ei", "pi"):
            raise ValueError(f"form is {form!r}. Pass 'ei' or 'pi'.")
        self.form, response = form, exact_version(self.kriging, type(self).__name__)
        sites = response.sites
        self.errors = (response.leave_one_out()[0] - response.means).abs()
        self._largest = self.errors.max().clamp_min(1e-12 * response.outputscale.sqrt())
        kinds = response.kernel.kinds
        width, corner = kinds.width(enclosing_box(sites)), kinds.linearize(sites[0])
        lengthscale = as_number("smoothness", smoothness, least=1e-6) * len(width) ** 0.5 * width
        span = torch.stack([corner, corner + width])
        kernel = ProductKernel(FAMILIES["matern52"], lengthscale, span, kinds=kinds)
        scale = self._largest.square()
        noise = FlatNoise(as_number("nugget", nugget, least=1e-10) * scale)
        self.kriging = Kriging.build(
            kernel, scale, sites, self.errors, noise(sites), trend=Trend(0.0), noise=noise
        )

    def _log_apart(self, points: Points, others: Tensor) -> Tensor:
        """Zero beyond a tenth of a lengthscale from each of `others`, and very low on them."""
        squared = (points.coordinates.unsqueeze(-2) - others.unsqueeze(-3)).square().sum(-1)
        return log1mexp(-(_KEEP_OFF * squared).clamp_min(1e-100))

    def log_gain(self, plan: Plan | None) -> LogGain:
        def score(view: Outlook) -> Tensor:
            points = view.points
            apart = self._log_apart(points, self.kriging.coordinates).sum(-1)
            if plan is not None:
                planned = self._log_apart(points, plan.runs.coordinates)
                apart = apart + (planned if view.made is None else planned * view.made).sum(-1)
            if self.form == "ei":
                return apart + log_improvement(view, points.mean, self._largest, None)
            return apart + Standard(None).log_tail(
                (self._largest - points.mean) / view.variance.sqrt()
            )

        return score
