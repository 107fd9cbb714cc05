"""Find where the mean response crosses a threshold.

After Binois and Gramacy, "hetGP", section 4.2. Below, μ and σ² are the posterior mean and variance,
D = |μ - threshold|, and Φ is the normal distribution function, or that of a Student-t model.
With a `response`, both are on the scale of the GP, to which the threshold is carried at each point.
"""

import math

from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model, in_use, read_use, use_of
from botorch_hetgp.acquisition.base import Criterion, LogGain, Outlook
from botorch_hetgp.acquisition.tails import Standard
from botorch_hetgp.checks import ArrayLike, as_number
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.models.posteriors import in_chunks
from botorch_hetgp.response.scales import Response
from botorch_hetgp.space.use import Drift, Uncontrolled

# R's hetGP uses this variance for the band of the targeted MSE, on a standardised response.
_BAND_VARIANCE = 0.05


def _as_threshold(threshold: float, response: Response) -> Tensor:
    threshold = as_number("threshold", threshold)
    response.check_reach(f"threshold is {threshold:g}", threshold, threshold)
    return response.law.quantiles.new_tensor(threshold)


def exceedance_probability(
    model: Model,
    X: ArrayLike,
    threshold: float,
    *,
    uncontrolled: Uncontrolled = None,
    drift: Drift = None,
) -> Tensor:
    """The probability that the mean response exceeds `threshold` at `... x m x d` points.

    With `uncontrolled` or `drift`, as for `recommend`, that mean is the average over real use. For
    the chance that a single run exceeds it, see `run_probability`.

    Returns:
        `... x m x 1` probabilities.
    """
    model = in_use(model, read_use(model, None, uncontrolled, drift))
    kriging, _, response, reader = adapt_model(model)
    reader = reader if (use := use_of(model)) is None else use.reader_of_answers(reader)
    X, limit = reader.points("X", X), _as_threshold(threshold, response)

    def probability(chunk: Tensor) -> tuple[Tensor]:
        points = kriging.at(chunk, noise=response.transformed)
        z = (response.crossing(limit, points.noise) - points.mean) / points.variance.sqrt()
        return (Standard(kriging.df).log_tail(z).exp(),)

    (probabilities,) = in_chunks(probability, X, len(kriging.basis))
    return probabilities.unsqueeze(-1)


class ContourCriterion(Criterion):
    """What the criteria for a contour share: the threshold, and a point's distance from it."""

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


class ContourSUR(ContourCriterion):
    """The log of Φ(-D/σ) - Φ(-D/σ_new), the fall in the chance of misclassifying the candidate.

    σ_new is the standard deviation after one run with the noise at the candidate.

    Example:
        >>> proposal = optimize_lookahead(ContourSUR(model, 0.0), bounds, horizon=5)

    Args:
        model: A model of the family, or any exact GP with one output.
        threshold: The level of the contour, in the units of Y.
        X_pending: `p x d` runs that are under way.
    """

    def log_gain(self, plan: Plan | None) -> LogGain:
        def score(view: Outlook) -> Tensor:
            variance, with_mean, noise, _ = view.measured
            blurred = (view.variance * variance - with_mean.square()).relu()
            ratio = with_mean.square() / (view.variance * noise + blurred)
            return self._log_fall(view.points, view.variance, ratio)

        return score


class ContourMEE(ContourCriterion):
    """Maximum empirical error: the log of Φ(-D/σ). The arguments are those of `ContourSUR`."""

    def log_gain(self, plan: Plan | None) -> LogGain:
        return lambda view: self._standard.log_tail(
            self._distance(view.points) / view.variance.sqrt()
        )


class ContourMCU(ContourCriterion):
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


class ContourTMSE(ContourCriterion):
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
