"""The posteriors of a model under draws of its hyperparameters: (D61).

A fit takes its hyperparameters as known. A mixture of these *members* does not, and so it gives
intervals and regrets that need no widening. What the user has fixed stays as it is.
"""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import islice

import numpy as np
import torch
from scipy.linalg import block_diag

from botorch_hetgp.fitting.components.product import FIRM, ProductCovariance
from botorch_hetgp.fitting.lbfgs import Variable
from botorch_hetgp.fitting.slice_sampling import elliptical_slices
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.kriging.deterministic import Deterministic
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.models.base import ReplicatedModel

# So many members, one for each step of the chain. Much of the cost is before the first.
_MEMBERS = 16

#: The likelihood counts with this power, since no real response is a draw from the model, and the
#: runs of a search crowd where it has been lucky. `docs/benchmarks.md` has the figures for 1.
POWER = 0.4

#: Beyond so many sites, another fit or member is dear, and differs little from the model's own.
FEW_SITES = 300

# A module with more parameters than this is a network, whose weights a short chain cannot explore.
_MOST_PARAMETERS = 32

# The prior of the average log noise, less the log variance of the runs. Centred on the fit, it
# would share the fit's error where a few runs agree by chance.
_NOISE_CENTRE, _NOISE_VARIANCE = -1.5, 4.0

# The mode is sought by at most so many steps of Fisher scoring, with differences of this size.
_SCORING_STEPS, _DIFFERENCE = 4, 1e-4

#: What a model assumes if it is not averaged at all.
THE_FIT = "the fitted hyperparameters"

_LEVEL = "level of the noise"


def assumptions(model: ReplicatedModel) -> list[str]:
    """The arguments by which the user has fixed something, which no member then varies."""
    options = model.options
    if len(model.replicates.sites) > FEW_SITES:
        return [THE_FIT]
    names = [name for name, spec in options.specs.items() if "fixed" in spec]
    names += ["mean"] * (options.signal.mean.known is not None)
    names += ["train_Yvar"] * (model.runs.variance is not None)
    return names + ["noise_mean"] * (options.noise_model.keywords.get("noise_mean") is not None)


def _is_noise_given(model: ReplicatedModel) -> bool:
    """Whether the user has settled its level, and not only how smoothly it varies."""
    options = model.options
    own = {each.name for each in options.noise_model.declared}
    own -= {"noise_lengthscale", "noise_outputscale"}
    has_prior = any("prior" in options.specs[name] for name in own)
    return has_prior or not (own | {"train_Yvar", "noise_mean"}).isdisjoint(assumptions(model))


class _Posterior:
    """The density of a vector θ, which moves the raw hyperparameters that are free."""

    def __init__(self, model: ReplicatedModel, firm: bool) -> None:
        options, self._runs, self._fit = model.options, model.runs, model.algebra
        self._state, signal = model._frozen_state(), options.signal
        if firm and type(signal.covariance) is ProductCovariance:
            signal = signal._replace(covariance=ProductCovariance(FIRM, **signal.covariance.given))
        self._options = replace(options, signal=signal)
        self._problem = problem = self._options.problem(self._runs, model.kernel)
        self._site_noise = self._fit.noise(problem.data.sites)
        variables = self._of_signal() | ({} if _is_noise_given(model) else {_LEVEL: self._level()})
        for name in options.modules:
            if not 0 < len(variables[name].start) <= _MOST_PARAMETERS:
                del variables[name]
        self._variables = {name: each for name, each in variables.items() if np.any(each.step)}
        sizes = [1 if each.tied else len(each.start) for each in self._variables.values()]
        self._ends, self.size = np.cumsum(sizes)[:-1], sum(sizes)
        self._precisions = [
            np.linalg.inv(each.variance * np.eye(len(each.start)) + each.shared)
            for each in self._variables.values()
        ]
        self.at = lru_cache(maxsize=2)(self._algebra)

    def _of_signal(self) -> dict[str, Variable]:
        """They start at the fit. A module's prior is its own, times a unit normal about the fit."""
        signal, variables = self._options.signal, {}
        for each in (*signal.covariance.declared, *signal.mean.declared):
            variable = self._problem.variable(each.name, each.raw(self._state[each.name]))
            if math.isinf(variable.variance):
                variable = replace(variable, centre=variable.start, variance=1.0)
            variables[each.name] = variable
        variables.pop("warp", None)  # Its prior is tight, and it would double the cost.
        return variables

    def _level(self) -> Variable:
        """The average log noise at the sites. No site's noise may fall below the floor."""
        logs = self._site_noise.log().cpu().numpy()
        least = logs.mean() + math.log(float(self._state["noise_floor"])) - logs.min()
        centre = self._problem.data.log_variance + _NOISE_CENTRE
        return Variable(
            logs.mean(keepdims=True), 1.0, least, centre=centre, variance=_NOISE_VARIANCE
        )

    def _raw(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        moves = zip(self._variables.items(), np.split(theta, self._ends))
        return {name: variable.start + move for (name, variable), move in moves}

    def _algebra(self, *theta: float) -> Algebra:
        raw, state, factor = self._raw(np.array(theta)), dict(self._state), 1.0
        if _LEVEL in raw:
            factor = math.exp((raw.pop(_LEVEL) - self._variables[_LEVEL].start).item())
        for name, value in raw.items():
            state[name] = self._problem.declared[name].value(self._site_noise.new_tensor(value))
        noise = self._fit.noise.times(factor)
        return self._options.algebra(self._runs, state, noise, site_noise=factor * self._site_noise)

    def _log_prior(self, theta: np.ndarray) -> float:
        total = 0.0
        for (name, raw), precision in zip(self._raw(theta).items(), self._precisions):
            variable = self._variables[name]
            low, high = (
                np.minimum(variable.lower, variable.start),
                np.maximum(variable.upper, variable.start),
            )
            if not ((low <= raw) & (raw <= high)).all():
                return -math.inf
            value = self._site_noise.new_tensor(raw)
            if variable.prior is not None:  # The user's is a density of the value, not of its log.
                total += float((variable.prior(value) + value).sum())
                continue
            gap = raw - variable.centre
            total -= gap @ precision @ gap / 2
            if own := self._options.modules.get(name):
                total += float(own.function(own.transform.from_raw(value))(None))
        return total

    def log_density(self, theta: np.ndarray) -> float:
        """Of (D61), with the coefficients of the trend integrated out: (D49)."""
        if math.isinf(prior := self._log_prior(theta)):
            return -math.inf
        algebra = self.at(*theta)
        of_trend = algebra.gaussian.regression.root.diagonal().abs().log().sum()
        return prior + POWER * float((algebra.log_likelihood + of_trend).nan_to_num(-math.inf))

    def scoring(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of the log density, and its expected curvature: (D62)."""
        value, factor = self.log_density(theta), self.at(*theta).gaussian.cholesky
        slopes, changes = [], []
        for move in _DIFFERENCE * np.eye(self.size):
            slopes.append(self.log_density(theta + move) - value)
            moved = self.at(*(theta + move)).gaussian.cholesky
            ratio = torch.linalg.solve_triangular(factor, moved - factor, upper=False)
            changes.append((ratio + ratio.mT).flatten() / _DIFFERENCE)
        stacked = torch.stack(changes)
        information = (stacked @ stacked.mT / 2).cpu().numpy()
        if _LEVEL in self._variables:
            information[-1, -1] += (len(self._runs.y) - len(factor)) / 2
        pairs = zip(self._variables.values(), self._precisions)
        prior = block_diag(*(own.sum(keepdims=True) if each.tied else own for each, own in pairs))
        return np.nan_to_num(slopes, neginf=0.0) / _DIFFERENCE, POWER * information + prior

    def near_mode(self) -> tuple[np.ndarray, np.ndarray]:
        """A θ within about one standard deviation of the mode, and the curvature there."""
        theta = np.zeros(self.size)
        for _ in range(_SCORING_STEPS):
            value, (slope, curvature) = self.log_density(theta), self.scoring(theta)
            step = np.linalg.solve(curvature, slope)
            ends = (theta + step / 2**k for k in range(_SCORING_STEPS))
            theta = next((end for end in ends if self.log_density(end) > value), theta)
            if step @ slope < 1:
                break
        return theta, curvature


@torch.no_grad()
def ensemble_of(
    model: ReplicatedModel, count: int = _MEMBERS, *, firm: bool = False
) -> list[Kriging]:
    """`count` members under `firm` priors or its own, or the fit alone if nothing can vary.

    They depend only on its runs, options and state.
    """
    own = model.algebra.kriging
    if len(own.sites) > FEW_SITES or isinstance(own, Deterministic):
        return [own]
    if not (posterior := _Posterior(model, firm)).size:
        return [own]
    chain = elliptical_slices(
        posterior.log_density, *posterior.near_mode(), np.random.default_rng(0)
    )
    return [posterior.at(*theta).kriging for theta in islice(chain, count)]
