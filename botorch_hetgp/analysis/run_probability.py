"""The chance that one run passes a limit."""

import math
from abc import ABC, abstractmethod

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from botorch_hetgp.checks import ArrayLike, as_number
from botorch_hetgp.devices import chunk_rows
from botorch_hetgp.fitting.classifier import Classifier
from botorch_hetgp.fitting.entry import check_member
from botorch_hetgp.kriging.logistic import Chances
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.posteriors import INTERVAL
from botorch_hetgp.modes import cached, outside_inference
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.use import Drift, RealUse, Uncontrolled
from botorch_hetgp.tables.frames import index_of

# So many draws put the ends of an interval within about a tenth of its sd.
_DRAWS = 1000

# The logistic function of this times z is within 0.01 of Φ(z).
_PROBIT = 1.702


class _Estimate(ABC):
    """One way to the chance that a run is a yes.

    Attributes:
        left_out: Φ of this is the chance of each run, when its site is left out, `N`.
    """

    left_out: Tensor

    @abstractmethod
    def draws(self, X: Tensor, count: int) -> Tensor:
        """Of the chance at `m x J x d` settings, as `m x J x count`. They are joint along J."""


class _ByCounts(_Estimate):
    """A logistic GP of which runs passed, which assumes nothing of their distribution."""

    def __init__(self, model: ReplicatedModel, passed: Tensor, region: Region) -> None:
        sites, counts, index = (
            model.replicates.sites,
            model.replicates.counts,
            model.replicates.index,
        )
        yes = index[passed].bincount(minlength=len(sites)).to(sites)
        self._fit = fit = Classifier(sites, yes, counts - yes, region)
        mean, variance = fit.logistic.leave_one_out(fit.weights)
        self.left_out = (mean / (_PROBIT**2 + variance).sqrt())[index]

    @cached
    def _chances(self) -> Chances:
        return self._fit.logistic.sampled(self._fit.weights, _DRAWS, np.random.default_rng(0))

    def draws(self, X: Tensor, count: int) -> Tensor:
        features = self._fit.features(X.flatten(0, 1)).unflatten(0, X.shape[:2])
        return self._chances(features)[..., :count]


class _ByResiduals(_Estimate):
    """The model's mean and noise, with the law of its residuals, as `quantile` has them."""

    def __init__(self, model: ReplicatedModel, limit: Tensor, sign: float) -> None:
        self._algebra = algebra = model.algebra
        self._limit, self._sign = algebra.response.to_gp(limit), sign
        left, index = algebra.leave_one_out(), model.replicates.index
        gaps = self._limit - algebra.shifts - left.mean[index]
        self.left_out = self._scores(gaps / (left.variance[index] + left.noise).sqrt())

    def _scores(self, errors: Tensor) -> Tensor:
        return -self._sign * self._algebra.error_law.scores(errors)

    def draws(self, X: Tensor, count: int) -> Tensor:
        algebra, rng = self._algebra, np.random.default_rng(0)
        points = algebra.kriging.at(X)
        values, vectors = torch.linalg.eigh(algebra.kriging.joint_covariance(points))
        normals = X.new_tensor(rng.normal(size=(X.shape[1] + 2, count)))
        f = points.mean.unsqueeze(-1) + vectors * values.relu().sqrt().unsqueeze(-2) @ normals[2:]
        # N runs know their own log variance to within √(2/N), and a normal score to √(π/2N).
        size, doubt = len(algebra.runs.y), algebra.noise.log_moments(X)[1].unsqueeze(-1)
        doubt = doubt + 2 / size
        noise = points.noise.unsqueeze(-1) * (doubt.sqrt() * normals[0] - doubt / 2).exp()
        scores = self._scores((self._limit - f) / noise.sqrt())
        return ndtr(scores + math.sqrt(math.pi / 2 / size) * normals[1])


def _shares(estimates: list[_Estimate], passed: Tensor) -> list[int]:
    """How many draws each gives: in proportion to the probability of the runs that it left out."""
    logs = [log_ndtr(each.left_out.where(passed, -each.left_out)).sum() for each in estimates]
    return (torch.stack(logs).softmax(0) * _DRAWS).round().long().tolist()


@outside_inference
@torch.no_grad()
def run_probability(
    model: ReplicatedModel,
    X: ArrayLike,
    *,
    above: float | None = None,
    below: float | None = None,
    uncontrolled: Uncontrolled = None,
    drift: Drift = None,
) -> pd.DataFrame:
    """The chance that a single run is `above` a value, or `below` one.

    It does not assume that runs are normal, so it suits a run that either dies out or takes off.
    It weighs a logistic GP of which runs passed against the model's own distribution, by how well
    each predicts runs that it has not seen. For the mean, see `exceedance_probability`.

    Example:
        >>> run_probability(model, X, above=500, uncontrolled=["demand"])

    Args:
        model: A fitted model of the family.
        X: `m x d` settings, or a table of them.
        above: The value, in the units of Y. A run that equals it does not pass.
        below: Likewise. Pass one of the two.
        uncontrolled: As for `recommend`, and so is `drift`. The run is then one in real use.

    Returns:
        A table of the `probability`, and its 95% interval from `low` to `high`.
    """
    check_member(model, "run_probability")
    if (above is None) == (below is None):
        raise ValueError(f"above is {above} and below is {below}. Pass one of the two.")
    y, sign = model.runs.y, 1.0 if below is None else -1.0
    limit = y.new_tensor(as_number("above", above) if below is None else as_number("below", below))
    region, passed = Region(model.space or model.bounds, model.reader), sign * (y - limit) > 0
    use = RealUse(region, uncontrolled, drift)
    settings = use.reader_of_answers(model.reader).settings("X", X)

    estimates: list[_Estimate] = []
    if passed.any() and not passed.all():
        estimates.append(_ByCounts(model, passed, region))
    least, most = model.algebra.response.ends
    if least < limit < most or not estimates:
        estimates.append(_ByResiduals(model, limit.clamp(least, most), sign))
    shares, nodes, parts = _shares(estimates, passed), use.joint, []
    for chunk in settings.split(chunk_rows(len(nodes.weights) * _DRAWS, settings)):
        moved = use.moved(chunk, nodes)
        drawn = [nodes.weights @ e.draws(moved, n) for e, n in zip(estimates, shares) if n]
        chances = torch.cat(drawn, -1)
        parts.append(
            torch.cat([chances.mean(-1)[None], chances.quantile(y.new_tensor(INTERVAL), -1)])
        )
    mean, low, high = torch.cat(parts, -1)
    # N runs cannot tell a chance from one that differs by less than 1/N.
    columns = mean, low.minimum(mean) - 1 / len(y), high.maximum(mean) + 1 / len(y)
    values = torch.stack(columns, -1).clamp(0, 1).cpu().numpy()
    return pd.DataFrame(
        values, index_of(X, model.reader.names, len(values)), ["probability", "low", "high"]
    )
