"""Contour criteria that look at a whole region. The notation is that of `contour.py`."""

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import in_use, read_use, use_of
from botorch_hetgp.acquisition.base import LogGain, Outlook
from botorch_hetgp.acquisition.contour import ContourCriterion
from botorch_hetgp.checks import ArrayLike, check_count
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.response.scales import TINY
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.use import Drift, Uncontrolled

# Of the points that fill a box, few are in doubt; the rest would add only to the time.
_FILLING, _REFERENCES = 4096, 256

# ContourIMSPE draws its points from a band this much wider than its weights, so that none of them
# gets a large weight.
_WIDER = 1.5

# A difference of variances means nothing below this share of them.
_LEAST_SHARE = 1e-12


def falls_at(view: Outlook, loadings: Tensor | None, extra: str = "covariance") -> Tensor:
    """The fall in variance from a candidate, at references with these loadings: (D19).

    The candidates have their covariance with the references as this `extra`.
    """
    covariance = view.points.extras[extra]
    variance, _, noise, own = view.measured
    if loadings is not None and own is not None:
        covariance = covariance - own @ loadings.mT
    return covariance.square() / (variance + noise).unsqueeze(-1)


class _OverReferences(ContourCriterion):
    """A criterion that values a run by what it does to the variance at reference points."""

    _reference: Points

    def _filling(self, bounds: Bounds, rng: np.random.Generator | int) -> tuple[Points, Tensor]:
        """Points that fill a region, and D/σ at each."""
        region, use = Region.of(bounds, self.reader), use_of(self.model)
        X = (region if use is None else use.answers(region)).some(_FILLING, rng)
        filling = self.kriging.at(X, noise=self.response.transformed)
        return filling, self._distance(filling) / filling.variance.sqrt()

    def locate(self, X: Tensor) -> Points:
        points = self.kriging.measured.at(X)
        return points.with_extras(covariance=self.kriging.covariance(points, self._reference))


class ContourIMSPE(_OverReferences):
    """The log of the share of the variance near the contour that one run removes.

    It is the IMSPE of a contour: the average over the box of the share of σ²(u) that the run
    removes, with the weight exp(-D²/2σ²) at u. So it knows both the noise at the candidate and how
    much doubtful ground lies around it.

    Example:
        >>> proposal = optimize_batch(ContourIMSPE(model, bounds, 0.0), bounds, q=8)

    Args:
        model: A model of the family, or any exact GP with one output.
        bounds: The `Space` or `2 x d` box in which the contour is sought.
        threshold: The level of the contour, in the units of Y.
        X_pending: `p x d` runs that are under way. They lower σ², and leave the weights alone.
        seed: For the 256 points that stand for the box, which also change with the number of runs.
        uncontrolled: As for `recommend`, and so is `drift`. The contour is then of the average.
    """

    def __init__(
        self,
        model: Model,
        bounds: Bounds,
        threshold: float,
        *,
        X_pending: ArrayLike | None = None,
        seed: int = 0,
        uncontrolled: Uncontrolled = None,
        drift: Drift = None,
    ) -> None:
        model = in_use(model, read_use(model, bounds, uncontrolled, drift))
        super().__init__(model, threshold, X_pending=X_pending)
        rng = np.random.default_rng([check_count("seed", seed, 0), len(self.replicates.index)])
        filling, z = self._filling(bounds, rng)
        # Points are drawn at even steps through their cumulative chances, and reweighted: (D32).
        log_chance = torch.special.log_ndtr(-z / _WIDER).log_softmax(0)
        steps = z.new_tensor((np.arange(_REFERENCES) + rng.random()) / _REFERENCES)
        drawn = torch.searchsorted(log_chance.exp().cumsum(0), steps).clamp_max(len(z) - 1)
        drawn, counts = drawn.unique(return_counts=True)
        weights = (counts.to(z).log() - z[drawn].square() / 2 - log_chance[drawn]).softmax(0)
        self._reference = filling[drawn]
        self._weights, self.promising = weights / self._reference.variance, self._reference.X
        if (use := use_of(model)) is not None:
            self.promising = use.runs_near(self.promising, Region.of(bounds, self.reader), rng)

    def log_gain(self, plan: Plan | None) -> LogGain:
        loadings = None if plan is None else plan.loadings(self._reference)
        return lambda view: (falls_at(view, loadings) @ self._weights).clamp_min(TINY).log()


class ContourICU(_OverReferences):
    """Integrated contour uncertainty: the log of the fall in Σ Φ(-D/σ) over reference points.

    Args:
        model: A model of the family, or any exact GP with one output.
        threshold: The level of the contour, in the units of Y.
        reference_X: `k x d` points to sum over.
        bounds: A `Space` or `2 x d` box to use instead. Of 4,096 points that fill it, the 256
            most likely to be misclassified become the reference points.
        X_pending: `p x d` runs that are under way.
    """

    def __init__(
        self,
        model: Model,
        threshold: float,
        reference_X: ArrayLike | None = None,
        *,
        bounds: Bounds | None = None,
        X_pending: ArrayLike | None = None,
    ) -> None:
        super().__init__(model, threshold, X_pending=X_pending)
        if reference_X is not None and bounds is None and len(reference_X):
            self._reference = self.kriging.at(self.reader.settings("reference_X", reference_X))
        elif reference_X is None and bounds is not None:
            filling, z = self._filling(bounds, 0)
            self._reference = filling[z.topk(min(_REFERENCES, len(z)), largest=False).indices]
        else:
            raise ValueError(
                "ContourICU sums over a region. Pass either reference_X, with at least one row, "
                "or bounds."
            )

    def log_gain(self, plan: Plan | None) -> LogGain:
        reference = self._reference
        loadings = None if plan is None else plan.loadings(reference)

        def score(view: Outlook) -> Tensor:
            fall, variance = falls_at(view, loadings), reference.variance
            if loadings is not None:
                squares = loadings.square().mT
                explained = (
                    squares.sum(-2, keepdim=True)
                    if view.made is None
                    else view.made.to(squares) @ squares
                )
                variance = (variance - explained).clamp_min(_LEAST_SHARE * variance)
            ratio = fall / (variance - fall).clamp_min(_LEAST_SHARE * variance)
            return self._log_fall(reference, variance, ratio).logsumexp(-1)

        return score

    def misclassified_after(self, X: ArrayLike) -> Tensor:
        """Σ Φ(-D/σ_new) once a `batch x 1 x d` candidate and any pending runs are made, `batch`."""
        pending, _ = self._pending()
        before = Outlook.of(
            self.kriging, self._reference, None if pending is None else Plan(self.kriging, pending)
        )
        z = self._distance(self._reference) / before.variance.sqrt()
        return self._standard.log_tail(z).exp().sum() - self(X).exp()
