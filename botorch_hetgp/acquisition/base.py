"""The one interface through which the optimisers read a criterion."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model
from botorch_hetgp.checks import ArrayLike
from botorch_hetgp.devices import Movable
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.kriging.points import Points
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.response.scales import Moments
from botorch_hetgp.space.region import Region

# Patience grows slowly with the horizon: 1.3 at h = 5. A longer one should replicate more, but
# a gain that is concentrated in one run is soon lost by waiting.
_PATIENCE_POWER = 0.15


class Measurement(NamedTuple):
    """What a run at each candidate measures: its mean, plus any effect of the plan's block.

    Attributes:
        variance: Of that, once the planned runs are made, `... x m`.
        with_mean: Its covariance with the candidate's mean then, `... x m`.
        noise: The variance that each run adds of its own, `... x m`.
        loadings: Its loadings, as an `Outlook` has them.
    """

    variance: Tensor
    with_mean: Tensor
    noise: Tensor
    loadings: Tensor | None


@dataclass(frozen=True, eq=False)
class Outlook:
    """`... x m` candidates, seen after some planned runs whose responses equal their predictions.

    Attributes:
        points: The candidates before those runs. Their mean and noise do not change.
        variance: The variance left, `... x m`.
        loadings: On the planned runs, and zero on those not made, `... x m x j`. None if no plan.
        made: Which planned runs each candidate comes after, `... x m x j`. None if all.
        measured: What a run there would measure. Without blocks, that is the mean itself.
    """

    points: Points
    variance: Tensor
    loadings: Tensor | None
    made: Tensor | None
    measured: Measurement

    @classmethod
    def of(
        cls, kriging: Kriging, points: Points, plan: Plan | None, depth: Tensor | None = None
    ) -> "Outlook":
        """The view after the first `depth` (`... x m`) runs of `plan`, or after all."""
        variance, loadings, made, law = points.variance, None, None, kriging.shared
        if plan is not None:
            loadings = plan.loadings(points)
            if depth is not None:
                made = torch.arange(len(plan.runs), device=depth.device) < depth.unsqueeze(-1)
                loadings = loadings * made
            variance = plan.variance_left(points, loadings)
        measured = Measurement(variance, variance, kriging.own_noise(points), loadings)
        if law is not None:
            measured = measured._replace(variance=points.variance + law.variance)
        if law is not None and plan is not None and loadings is not None:  # (D58)
            of_block = law.covariance(points.X, plan.runs.X) @ plan.whitener.mT
            both = loadings + (of_block if made is None else of_block * made)
            left = (measured.variance - both.square().sum(-1)).clamp_min(kriging.least_variance)
            with_mean = points.variance - (loadings * both).sum(-1)
            measured = Measurement(left, with_mean, measured.noise, both)
        return cls(points, variance, loadings, made, measured)


LogGain = Callable[[Outlook], Tensor]
Scorer = Callable[..., Tensor]


class Criterion(Movable, AcquisitionFunction):
    """The log of what one more run would gain, given other runs that are planned.

    A subclass defines `log_gain`. The criterion describes the model as it was at construction.

    Example:
        >>> class SignalToNoise(Criterion):
        ...     def log_gain(self, plan):
        ...         return lambda outlook: (outlook.variance / outlook.points.noise).log()

    Args:
        model: A model of the family, or any exact GP with one output.
        X_pending: `p x d` runs that are under way.
    """

    _log = True
    X_pending: Tensor | None  # type: ignore[assignment]

    #: By default, optimisers replicate unless exploring gains more by this share.
    replicate_tolerance = 1e-2

    #: The search for one run may end this far below its peak. None asks for the optimisers' best.
    precision: float | None = None

    #: Whether scoring is so dear that a batch should mostly score only its best candidates again.
    is_dear = False

    #: Settings near which the gain is likely to be high, `k x d`. Searches start from them too.
    promising: Tensor | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        # A criterion that was built under inference mode must still have gradients.
        super().__init_subclass__(**kwargs)
        if "__init__" in vars(cls):
            cls.__init__ = outside_inference(cls.__init__)  # type: ignore[method-assign]

    @outside_inference
    def __init__(self, model: Model, X_pending: ArrayLike | None = None) -> None:
        super().__init__(model)
        self.kriging, self.replicates, self.response, self.reader = adapt_model(model)
        self._pending_cache: tuple[Tensor | None, Points | None, Scorer] | None = None
        self.set_X_pending(X_pending)

    @abstractmethod
    def log_gain(self, plan: Plan | None) -> LogGain:
        """A function that scores candidates after `plan`, with any work on the plan alone done.

        `plan` is None if no run is planned. The function takes an *outlook* on `... x m`
        candidates, and returns their `... x m` log gains. `outlook.variance` is that of their mean
        once the planned runs are made, and `outlook.points` has their `X`, `mean` and `noise`.
        With a `response`, those are on the scale of the GP.
        """

    def locate(self, X: Tensor) -> Points:
        """All that `log_gain` needs to know of `... x m x d` points, whatever the plan."""
        return self.kriging.measured.at(X)

    def within(self, region: Region) -> "Criterion":
        """The criterion for a search of `region`. Most do not depend on it."""
        return self

    def _for_model(self, model: Model) -> Self:
        """A copy that describes another model."""
        other = copy.copy(self)
        other._modules, other._pending_cache = {"model": model}, None
        other.kriging, other.replicates, other.response, other.reader = adapt_model(model)
        return other

    def sketch(self) -> "Criterion":
        """The criterion to search with, if a quicker or a sounder one exists."""
        return self

    def as_planned(self, run: Points, q: int) -> Points:
        """How a run that was picked for a batch of q counts for the later picks."""
        return run

    def moments(self, points: Points) -> Moments:
        """The mean response and the noise at `points`, in the units of Y."""
        return self.response.moments(points.mean, points.variance, points.noise)

    def patience(self, horizon: int) -> float:
        """A lookahead explores at once if that gains this many times as much as any replicate.

        Paths that differ only in order gain the same, so without a limit a lookahead could put
        off a valuable new site for ever.
        """
        return (horizon + 1) ** _PATIENCE_POWER

    def report(self, log_gain: Tensor) -> Tensor:
        """The value that a user sees for a log gain."""
        return log_gain

    def scorer(self, runs: Points | None) -> Scorer:
        """A function of candidates, and optionally a depth, that gives log gains after `runs`."""
        plan = None if runs is None or len(runs) == 0 else Plan(self.kriging, runs)
        log_gain = self.log_gain(plan)
        return lambda points, depth=None: log_gain(Outlook.of(self.kriging, points, plan, depth))

    @outside_inference
    def set_X_pending(self, X_pending: ArrayLike | None = None) -> None:
        """Score candidates as if these `p x d` runs had been made."""
        if X_pending is not None:
            X_pending = self.reader.settings("X_pending", X_pending).clone()
        self.X_pending = X_pending

    @outside_inference
    def _pending(self) -> tuple[Points | None, Scorer]:
        """The pending runs and the scorer after them, worked out once for each `X_pending`."""
        X = self.X_pending
        if self._pending_cache is None or self._pending_cache[0] is not X:
            runs = None if X is None or len(X) == 0 else self.locate(X)
            self._pending_cache = X, runs, self.scorer(runs)
        return self._pending_cache[1:]

    def _template(self) -> Tensor:
        return self.kriging.sites

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._pending_cache = None
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pending_cache": None}

    def _as_batches(self, X: ArrayLike) -> Tensor:
        X = self.reader.points("X", X)
        return X.unsqueeze(0) if X.ndim == 2 else X

    def _as_singles(self, X: ArrayLike) -> Tensor:
        X = self._as_batches(X)
        if X.shape[-2] != 1:
            raise UnsupportedError(
                f"{type(self).__name__} scores one run at a time, but got shape {tuple(X.shape)}. "
                "Pass (batch, 1, d), as X.unsqueeze(-2) gives. To choose several runs, use "
                "optimize_batch, or optimize_acqf with sequential=True. For IMSPE, qIMSPE takes "
                "any q."
            )
        return X

    def forward(self, X: Tensor) -> Tensor:
        """The criterion at `batch x 1 x d` candidates, as `batch`."""
        X = self._as_singles(X)
        _, scorer = self._pending()
        log_gain = scorer(self.locate(X.flatten(0, -2)))
        return self.report(log_gain).view(X.shape[:-2])
