"""The models that decisions go by, beside the fit that the user sees.

A real response often spans a huge range, of which the part that matters is a sliver. A fit to all
of it spends its hyperparameters on the poor settings. The *surrogate* is a second fit that sees
those compressed, and has firmer priors. `docs/method.md` gives the reasons.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import TypeGuard

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model
from botorch_hetgp.acquisition.scalar_utility import ScalarUtility
from botorch_hetgp.fitting.components.product import FIRM, ProductCovariance
from botorch_hetgp.fitting.problem import MAX_ITERATIONS
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.noise import ProcessNoise
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.space.region import Region

# A site whose mean is within this many noise sds of the best could be the best, and is left alone.
_CLOSE = 2

# If compressing leaves less than this share of the variance, the poor settings had swamped the fit
# whose means it went by. So the surrogate is compressed in turn.
_SWAMPED = 1e-3

# With a risk, the answer rests on the noise, which a search on the surrogate learns less well.
# There a surrogate pays only against the likes of a penalty, where compressing leaves this share of
# the variance.
_MISLED = 0.05

# Beyond this many sites a fit from scratch is dear, and the model's own fit is a good start.
_FEW_SITES = 300

# A search takes the lengthscales of numbers as this much shorter, and the signal's variance as this
# much larger. Runs that crowd around one peak say too little of the others, and overstate both.
_SHORTER, _LARGER = 0.7, 1.5

# The runs show no signal if their fitted means vary by less than this share of the noise, and they
# are this many or all equal. A search then expects one with this many times the noise's variance.
_FAINT, _ENOUGH_RUNS, _HIDDEN = 0.25, 16, 10

# With this variance of the log noise, two distant settings often differ threefold in their sd.
_NOISE_RANGE = 2.0


@dataclass(frozen=True, eq=False)
class DecisionModel:
    """The models of one objective. Whoever owns the fit makes this once, and passes it on.

    If the user has had a say in the fit, it is believed, and all four are that fit.

    Attributes:
        reported: The user's own fit, from which a predicted mean and noise come.
        surrogate: Ranks the settings for the final choice.
        inflated: That with more variance between its sites, for credible intervals and regret.
        exploring: Chooses the next runs.
    """

    reported: Model
    surrogate: Model
    inflated: Model
    exploring: Model

    @classmethod
    def believing(cls, model: Model) -> "DecisionModel":
        """The one that takes a fit as it is."""
        return cls(model, model, model, model)

    @property
    def widening(self) -> float:
        """√(1 + p/n) on an sd, for p = 2d hyperparameters that n sites have had to teach."""
        if self.inflated is self.reported:
            return 1.0
        n, d = adapt_model(self.inflated).kriging.sites.shape
        return math.sqrt(1 + 2 * d / n)


def compressed(z: Tensor, means: Tensor, knee: float, best: float) -> tuple[Tensor, Tensor]:
    """Responses `z` to be maximised, given their `means`; and the factors on their errors: (D50).

    A mean below the `knee` is drawn in logarithmically. Its runs move with it along a straight
    line, so that skewed noise cannot change the order of the means.
    """
    depth = (knee - means).relu() / (best - knee)
    slope = 1 / (1 + depth)
    return z + (best - knee) * (depth - depth.log1p()) + (slope - 1) * (z - means), slope


def _can_be_refitted(model: Model) -> TypeGuard[ReplicatedModel]:
    """Whether its fit is an exact one of its runs, in which the user has had no say."""
    if not isinstance(model, ReplicatedModel):
        return False
    options = model.options
    chosen = options.signal.mean.known is not None or any(options.specs.values())
    chosen |= bool(options.modules) or type(options.signal.covariance) is not ProductCovariance
    chosen |= options.noise_model.keywords.get("noise_mean") is not None
    return model.is_as_fitted and not chosen and not model.algebra.is_approximate


def _refitted(
    model: ReplicatedModel, sign: float, means: Tensor, knee: float, best: float
) -> ReplicatedModel:
    runs, response = model.runs, model.algebra.response
    if best > knee:
        before, shifts = model.algebra.runs.y, model.algebra.shifts
        z, slope = compressed(sign * (before - shifts), means[runs.replicates.index], knee, best)
        z = sign * z + shifts
        runs = runs.with_responses(response.from_gp(z))
        if runs.variance is not None:
            growth = (response.slope(z) / response.slope(before)).nan_to_num(1.0, 1.0)
            runs = replace(runs, variance=runs.variance * (slope * growth).square())
    surrogate = model.with_runs(runs)
    signal = model.options.signal
    signal = signal._replace(covariance=ProductCovariance(FIRM, **signal.covariance.given))
    surrogate.options = replace(model.options, kernel=model.kernel, signal=signal)
    # The user has heard of any trouble with these runs from the model's own fit.
    with warnings.catch_warnings(action="ignore"):
        warm = len(means) > _FEW_SITES
        surrogate.refit(warm=warm, max_iterations=MAX_ITERATIONS, progress=False)
    return surrogate


def _with_inflated_noise(model: ReplicatedModel) -> ReplicatedModel:
    """A model that allows for steadier settings than it has seen, if its noise is a fitted GP.

    A few replicates often look like constant noise, and a search for a target would then never
    leave the first setting that hits it.
    """
    is_fitted = "noise_outputscale" in model.state_dict()
    if not (is_fitted and isinstance(model.algebra.noise, ProcessNoise)):
        return model
    other, kernel = model.with_runs(model.runs), model.algebra.kriging.kernel
    assert isinstance(kernel, ProductKernel)
    other.noise_outputscale = model.noise_outputscale.clamp_min(_NOISE_RANGE)
    width = kernel.kinds.with_levels(kernel.span[1] - kernel.span[0], model.noise_lengthscale)
    other.noise_lengthscale = model.noise_lengthscale.minimum(width)
    return other


def _inflated(model: ReplicatedModel, *, exploring: bool = False) -> ReplicatedModel:
    """A model that allows for more between its sites than it has seen."""
    other, kriging, y = model.with_runs(model.runs), model.algebra.kriging, model.runs.y
    kernel = kriging.kernel
    assert isinstance(kernel, ProductKernel)
    means = kriging.mean(kriging.sites)[model.replicates.index]
    noise = model.algebra.pooled.run_variance.mean()
    faint = means.var() < _FAINT * noise and (len(y) >= _ENOUGH_RUNS or y.min() == y.max())
    if faint and exploring:
        # Whatever there is to find must be narrower than the gaps between the sites.
        (n, d), width = kriging.sites.shape, kernel.span[1] - kernel.span[0]
        other.lengthscale = kernel.kinds.with_levels(width * n ** (-1 / d) / 2, width)
        other.outputscale = _HIDDEN * noise
    else:
        lengthscale = kernel.lengthscale
        other.lengthscale = kernel.kinds.with_levels(_SHORTER * lengthscale, lengthscale)
        other.outputscale = _LARGER * model.outputscale
    return other


def _surrogate(
    model: ReplicatedModel, utility: ScalarUtility, region: Region | None
) -> ReplicatedModel:
    """The fit that attends to the best site in `region`, or the model if that would not pay."""
    algebra, (objective,) = model.algebra, utility.objectives
    sites, sign = algebra.kriging.at(algebra.kriging.sites), objective.sign
    means = sign * algebra.response.mean_on_gp_scale(sites.mean, 0 * sites.variance, sites.noise)[0]
    values = utility.within(None).values(utility.survey(sites.X))
    if region is not None and (allowed := region.contains(sites.X)).any():
        values = values.where(allowed, -math.inf)
    top = values.argmax()
    # A risk counts against the best site, so a steady one with a lower mean could match it.
    least = means[top] - (_CLOSE + objective.risk) * sites.noise[top].sqrt()
    knee, best = float(least.minimum(means.quantile(0.5))), float(means[top])
    if objective.risk:
        z = sign * algebra.runs.y
        left, _ = compressed(z, means[model.replicates.index], knee, best)
        if not left.var() < _MISLED * z.var():
            return model
    surrogate = _refitted(model, sign, means, knee, best)
    if surrogate.algebra.runs.y.var() < _SWAMPED * algebra.runs.y.var():
        return _surrogate(surrogate, utility.of(surrogate), region)
    return surrogate


@outside_inference
@torch.no_grad()
def fit_for_optimum(model: Model, utility: ScalarUtility, region: Region | None) -> DecisionModel:
    """The models by which the setting of most `utility` is sought in `region`, or at the sites."""
    if not _can_be_refitted(model):
        return DecisionModel.believing(model)
    if utility.objectives[0].target is not None:  # Neither half of the range is the poor one.
        return DecisionModel(model, model, _inflated(model), _with_inflated_noise(model))
    surrogate = _surrogate(model, utility, region)
    exploring = model if surrogate is model else _inflated(surrogate, exploring=True)
    return DecisionModel(model, surrogate, _inflated(surrogate), exploring)


@outside_inference
@torch.no_grad()
def fit_for_front(model: Model, *, exploring: bool) -> DecisionModel:
    """The models of one of several objectives. All of its range matters, so none is compressed.

    Only `exploring` needs the fit with firmer priors, so an answer can do without its cost.
    """
    if not _can_be_refitted(model):
        return DecisionModel.believing(model)
    firm = _refitted(model, 1.0, model.algebra.kriging.means, 0.0, 0.0) if exploring else model
    return DecisionModel(model, model, _inflated(model), _inflated(firm))
