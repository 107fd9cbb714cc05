"""Find where the mean response crosses a threshold.

After Binois and Gramacy, "hetGP", section 4.2. Below, μ and σ² are the posterior mean and variance,
D = |μ - threshold|, and Φ is the normal distribution function, or that of a Student-t model.
With a `response`, both are on the scale of the GP, to which the threshold is carried at each point.
"""

import math
from dataclasses import replace

from botorch.models.model import Model
from scipy.stats import qmc
from torch import Tensor

from botorch_hetgp.acquisition.base import Criterion, LogGain, Outlook
from botorch_hetgp.acquisition.reading import read_model
from botorch_hetgp.acquisition.tails import Standard
from botorch_hetgp.checks import ArrayLike, as_number, as_points, as_settings
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.models.posteriors import in_chunks
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.box import as_bounds

# R's hetGP uses this variance for the band of the targeted MSE, on a standardised response.
_BAND_VARIANCE = 0.05

# Of the points that fill a box, few are in doubt; the rest would add only to the time of ICU.
_FILLING, _REFERENCES = 4096, 256

# A difference of variances means nothing below this share of them.
_LEAST_SHARE = 1e-12


def _as_threshold(threshold: float, response: Response) -> Tensor:
    threshold = as_number("threshold", threshold)
    if response.transformed and threshold <= 0:
        raise ValueError(
            f"threshold is {threshold:g}, but with response={response.name!r} the mean response is "
            "above zero everywhere. Pass a positive threshold, in the units of Y."
        )
    return response.law.quantiles.new_tensor(threshold)


def exceedance_probability(model: Model, X: ArrayLike, threshold: float) -> Tensor:
    """The probability that the mean response exceeds `threshold` at `... x m x d` points.

    Returns:
        `... x m x 1` probabilities.
    """
    kriging, _, response = read_model(model)
    X, limit = as_points("X", X, kriging.sites), _as_threshold(threshold, response)

    def probability(chunk: Tensor) -> tuple[Tensor]:
        points = kriging.at(chunk, noise=response.transformed)
        z = (response.crossing(limit, points.noise) - points.mean) / points.variance.sqrt()
        return (Standard(kriging.df).log_tail(z).exp(),)

    (probabilities,) = in_chunks(probability, X, len(kriging.sites))
    return probabilities.unsqueeze(-1)


class _ContourCriterion(Criterion):
    def __init__(
        self, model: Model, threshold: float, *, X_pending: ArrayLike | None = None
    ) -> None:
        super().__init__(model, X_pending)
        self._threshold = _as_threshold(threshold, self.response)
        self.threshold = float(self._threshold)
        # The units of Y in one unit of the GP, on the contour.
        self._slope = float(self.response.slope(self.response.to_gp(self._threshold)))
        self._standard = Standard(self.kriging.df)

    def _distance(self, points: Points) -> Tensor:
        return (points.mean - self.response.crossing(self._threshold, points.noise)).abs()

    def _log_fall(self, points: Points, variance: Tensor, ratio: Tensor) -> Tensor:
        """The log fall in Φ(-D/σ), when σ² is divided by 1 + `ratio`."""
        z = self._distance(points) / variance.sqrt()
        return self._standard.log_between(z, z * ratio / (1 + (1 + ratio).sqrt()))

    @property
    def _spread(self) -> float:
        """A scale of the response, for defaults that do not depend on its unit."""
        return float(self.kriging.means.std().nan_to_num()) or float(
            self.kriging.outputscale.sqrt()
        )


class ContourSUR(_ContourCriterion):
    """The log of Φ(-D/σ) - Φ(-D/σ_new), the fall in the chance of misclassifying the candidate.

    σ_new is the standard deviation after one run with the noise at the candidate.

    Example:
        >>> proposal = optimize_lookahead(ContourSUR(model, 0.0), bounds, horizon=5)

    Args:
        model: A model of the family, or a `SingleTaskGP` with its default kernel.
        threshold: The level of the contour, in the units of Y.
        X_pending: `p x d` runs that are under way.
    """

    def log_gain(self, plan: Plan | None) -> LogGain:
        return lambda view: self._log_fall(
            view.points, view.variance, view.variance / view.points.noise
        )


class ContourMEE(_ContourCriterion):
    """Maximum empirical error: the log of Φ(-D/σ). The arguments are those of `ContourSUR`."""

    def log_gain(self, plan: Plan | None) -> LogGain:
        return lambda view: self._standard.log_tail(
            self._distance(view.points) / view.variance.sqrt()
        )


class ContourMCU(_ContourCriterion):
    """Maximum contour uncertainty: `weight` σ - D, in the units of Y.

    It takes either sign and has a gradient everywhere, so it is not a log. The other arguments
    are those of `ContourSUR`.
    """

    _log = False

    def __init__(
        self,
        model: Model,
        threshold: float,
        *,
        weight: float = 2.0,
        X_pending: ArrayLike | None = None,
    ) -> None:
        super().__init__(model, threshold, X_pending=X_pending)
        self.weight, self._unit = as_number("weight", weight, least=0), self._spread

    def log_gain(self, plan: Plan | None) -> LogGain:
        return lambda view: (
            (self.weight * view.variance.sqrt() - self._distance(view.points)) / self._unit
        )

    def report(self, log_gain: Tensor) -> Tensor:
        return log_gain * (self._unit * self._slope)


class ContourTMSE(_ContourCriterion):
    """Targeted mean squared error: the log of σ² times the density of D under σ² + `bandwidth`².

    `bandwidth` is in the units of Y. By default it is √0.05 times the standard deviation of the
    site means. The other arguments are those of `ContourSUR`.
    """

    def __init__(
        self,
        model: Model,
        threshold: float,
        *,
        bandwidth: float | None = None,
        X_pending: ArrayLike | None = None,
    ) -> None:
        super().__init__(model, threshold, X_pending=X_pending)
        self.bandwidth = (
            math.sqrt(_BAND_VARIANCE) * self._spread * self._slope
            if bandwidth is None
            else as_number("bandwidth", bandwidth, least=0)
        )

    def log_gain(self, plan: Plan | None) -> LogGain:
        def score(view: Outlook) -> Tensor:
            sd = (view.variance + (self.bandwidth / self._slope) ** 2).sqrt()
            return (self._slope * view.variance / sd).log() + self._standard.log_pdf(
                self._distance(view.points) / sd
            )

        return score


class ContourICU(_ContourCriterion):
    """Integrated contour uncertainty: the log of the fall in Σ Φ(-D/σ) over reference points.

    Args:
        model: A model of the family, or a `SingleTaskGP` with its default kernel.
        threshold: The level of the contour, in the units of Y.
        reference_X: `k x d` points to sum over.
        bounds: A `2 x d` box to use instead. Of 4,096 points that fill it, the 256 most likely to
            be misclassified become the reference points.
        X_pending: `p x d` runs that are under way.
    """

    def __init__(
        self,
        model: Model,
        threshold: float,
        reference_X: ArrayLike | None = None,
        *,
        bounds: ArrayLike | None = None,
        X_pending: ArrayLike | None = None,
    ) -> None:
        super().__init__(model, threshold, X_pending=X_pending)
        sites = self.kriging.sites
        if reference_X is not None and bounds is None and len(reference_X):
            self._reference = self.kriging.at(as_settings("reference_X", reference_X, sites))
        elif reference_X is None and bounds is not None:
            unit = sites.new_tensor(qmc.Sobol(sites.shape[1], rng=0).random(_FILLING))
            lower, upper = as_bounds(bounds, sites)
            filling = self.kriging.at(lower.lerp(upper, unit), noise=self.response.transformed)
            z = self._distance(filling) / filling.variance.sqrt()
            self._reference = filling[z.topk(_REFERENCES, largest=False).indices]
        else:
            raise ValueError(
                "ContourICU sums over a region. Pass either reference_X, with at least one row, "
                "or bounds."
            )

    def locate(self, X: Tensor) -> Points:
        points = self.kriging.at(X)
        return replace(points, extras=(self.kriging.covariance(points, self._reference),))

    def log_gain(self, plan: Plan | None) -> LogGain:
        reference = self._reference
        loadings = None if plan is None else plan.loadings(reference)

        def score(view: Outlook) -> Tensor:
            covariance, variance = view.points.extras[0], reference.variance
            if loadings is not None and view.loadings is not None:
                covariance = covariance - view.loadings @ loadings.mT
                squares = loadings.square().mT
                explained = (
                    squares.sum(-2, keepdim=True)
                    if view.made is None
                    else view.made.to(squares) @ squares
                )
                variance = (variance - explained).clamp_min(_LEAST_SHARE * variance)
            fall = covariance.square() / (view.variance + view.points.noise).unsqueeze(-1)
            ratio = fall / (variance - fall).clamp_min(_LEAST_SHARE * variance)
            return self._log_fall(reference, variance, ratio).logsumexp(-1)

        return score

    def misclassified_after(self, X: ArrayLike) -> Tensor:
        """Σ Φ(-D/σ_new) once a `batch x 1 x d` candidate and any pending runs are made, `batch`."""
        pending, _ = self._pending()
        before = Outlook.of(
            self._reference, None if pending is None else Plan(self.kriging, pending)
        )
        z = self._distance(self._reference) / before.variance.sqrt()
        return self._standard.log_tail(z).exp().sum() - self(X).exp()
