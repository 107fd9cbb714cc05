"""Integrated mean squared prediction error, in closed form."""

import copy
from functools import wraps
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model
from botorch_hetgp.acquisition.base import Criterion, LogGain, Outlook
from botorch_hetgp.acquisition.summed import Summed
from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.kriging.integrated import integrator
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.models.multi import MultiHetGP
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region

# IMSPE is not greedy, so it may put off a new site for all but the most worthless replicates.
_PATIENCE = 100.0


def integrated_variance(model: Model, bounds: Bounds) -> Tensor:
    """The IMSPE: the average of `model.posterior(x).variance` over a `Space` or a `2 x d` box.

    A logarithmic input is averaged on the log scale, and a choice or a stepped input over its
    values. An input with a `distribution` is weighted by that. With one, or under rules, there is
    no closed form, and the average is by quadrature.

    With a `response`, it is the variance of the GP for log Y or √Y. For the log, that is a squared
    relative error. For a `MultiHetGP`, it is the mean over the outputs of that variance, each as a
    share of the variance of its runs.
    """
    if isinstance(model, MultiHetGP):
        return qIMSPE(model, bounds).imspe
    adapter = adapt_model(model)
    return integrator(adapter.kriging, Region.of(bounds, adapter.reader)).imspe


class qIMSPE(Criterion):
    """The log of the fall in IMSPE from q runs, beyond what any pending runs bring.

    The fall is tr(S⁻¹ G), where S is the covariance of the q responses and G holds the averages
    over u of cov(x, u) cov(x', u). After Zhang, Gramacy, Johnson, Rose and Smith,
    "Batch-sequential design and heteroskedastic surrogate modeling for delta smelt conservation".

    Example:
        >>> acqf = qIMSPE(model, bounds)
        >>> X, value = optimize_acqf(acqf, bounds, q=4, num_restarts=8, raw_samples=128)

    Args:
        model: A model of the family, a `MultiHetGP`, or any exact GP with one output.
        bounds: The `Space` or `2 x d` box over which the variance is averaged, as in
            `integrated_variance`.
        X_pending: `p x d` runs that are under way.
    """

    replicate_tolerance = 1e-3
    precision = replicate_tolerance / 5

    def __init__(self, model: Model, bounds: Bounds, *, X_pending: ArrayLike | None = None) -> None:
        super().__init__(model, X_pending)
        self.region = region = Region.of(bounds, self.reader)
        self.bounds, self.integrator = region.bounds, integrator(self.kriging, region)

    @wraps(__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, model: Any = None, *args: Any, **kwargs: Any) -> Self:
        is_summed = isinstance(model, MultiHetGP) and cls in (qIMSPE, IMSPE)
        kind: Any = _SummedIMSPE if is_summed else cls
        return super().__new__(kind)

    @property
    def imspe(self) -> Tensor:
        """That of the model, before any further run."""
        return self.integrator.imspe

    def patience(self, horizon: int) -> float:
        return _PATIENCE

    def sketch(self) -> "qIMSPE":
        other = copy.copy(self)
        other.integrator, other._pending_cache = self.integrator.coarse(), None
        return other

    def locate(self, X: Tensor) -> Points:
        return self.integrator.attach(self.kriging.at(X))

    def _innovation_overlaps(self, plan: Plan) -> Tensor:
        """G for the plan's standardised innovations. The diagonal is each run's fall: (D27)."""
        return plan.whitener @ self.integrator.overlap(plan.runs, plan.runs) @ plan.whitener.mT

    def log_gain(self, plan: Plan | None) -> LogGain:
        among = None if plan is None else self._innovation_overlaps(plan)

        def score(outlook: Outlook) -> Tensor:
            points, (variance, _, noise, loadings) = outlook.points, outlook.measured
            overlap = points.extras["overlap"].squeeze(-1)
            if plan is not None and loadings is not None and among is not None:
                across = self.integrator.overlap(points, plan.runs) @ plan.whitener.mT
                overlap = overlap + (loadings * (loadings @ among - 2 * across)).sum(-1)
            return (overlap.clamp_min(self._least) / (variance + noise)).log()

        return score

    @property
    def _least(self) -> Tensor:
        """A floor for overlaps, far below any that means something, which keeps logs finite."""
        return 1e-30 * self.integrator.resolution

    def falls(self, runs: Points) -> Tensor:
        """The fall in IMSPE from each of `... x j` runs, given those before it."""
        falls = self._innovation_overlaps(Plan(self.kriging, runs)).diagonal(dim1=-2, dim2=-1)
        return falls.clamp_min(self._least / self.kriging.outputscale)

    def _falls_with_pending(self, X: Tensor) -> Tensor:
        runs, (pending, _) = self.locate(X), self._pending()
        return self.falls(runs if pending is None else pending.join(runs))

    def forward(self, X: Tensor) -> Tensor:
        """The log fall for `batch x q x d` candidates, as `batch`."""
        X = self._as_batches(X)
        if X.shape[-2] == 1:
            return super().forward(X)
        return self._falls_with_pending(X)[..., -X.shape[-2] :].sum(-1).log()

    def imspe_after(self, X: ArrayLike) -> Tensor:
        """The IMSPE once the `batch x q x d` candidates and any pending runs are made, `batch`."""
        fall = self._falls_with_pending(self._as_batches(X)).sum(-1)
        return (self.imspe - fall).clamp_min(0)


class IMSPE(qIMSPE):
    """The log of the fall in IMSPE from one run: `qIMSPE` for q = 1.

    After Binois, Huang, Gramacy and Ludkovski, "Replication or exploration? Sequential design for
    stochastic simulation experiments".
    """

    def forward(self, X: Tensor) -> Tensor:
        """The log fall for `batch x 1 x d` candidates, as `batch`."""
        return Criterion.forward(self, X)


class _SummedIMSPE(Summed, IMSPE):
    """What `qIMSPE` and `IMSPE` give for several outputs: (D66)."""

    forward = qIMSPE.forward

    def __init__(self, model: MultiHetGP, bounds: Bounds, *, X_pending: ArrayLike | None = None):
        self.region = region = Region.of(bounds, model.reader)
        spread = model.algebra.responses.to_gp(model.runs.Y).std(0).unsqueeze(-1)
        weights = (model.reduction.loadings / spread.where(spread > 0, 1.0)).square().mean(0)
        super().__init__(model, [qIMSPE(each, region) for each in model.models], weights, X_pending)
        self.bounds = region.bounds

    @property
    def imspe(self) -> Tensor:
        return torch.stack([part.imspe for part in self.parts]) @ self.weights  # type: ignore[misc]

    def sketch(self) -> qIMSPE:
        other = copy.copy(self)
        other._modules, other._pending_cache = dict(self._modules), None
        other.parts = torch.nn.ModuleList([part.sketch() for part in self.parts])  # type: ignore[operator]
        return other

    def falls(self, runs: Points) -> Tensor:
        own = [part.falls(runs.unpacked(k)) for k, part in enumerate(self.parts)]  # type: ignore[operator]
        return torch.stack(own, -1) @ self.weights
