"""The guide: a second fit of a model, which serves only to find the best setting.

A real response often spans a huge range, of which the part that matters is a sliver. A fit to all
of it spends its hyperparameters on the poor settings. The guide sees those compressed, and has
firmer priors. `docs/method.md` gives the reasons, and `docs/benchmarks.md` the gain.
"""

import math
import warnings
from dataclasses import replace
from weakref import WeakKeyDictionary

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.utility import Utility
from botorch_hetgp.fitting.components.product import FIRM, ProductCovariance
from botorch_hetgp.fitting.problem import MAX_ITERATIONS
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.algebra import Algebra
from botorch_hetgp.kriging.noise import ProcessNoise
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.space.region import Region

# A site whose mean is within this many noise sds of the best could be the best, and is left alone.
_CLOSE = 2

# If compressing leaves less than this share of the variance, the poor settings had swamped the fit
# whose means it went by. So the guide is compressed in turn.
_SWAMPED = 1e-3

# With a risk, the answer rests on the noise, which a guided search learns less well. There a guide
# pays only against the likes of a penalty, where compressing leaves this share of the variance.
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

# A search and a recommendation share the guide of one posterior, by direction and knee.
_GUIDES: WeakKeyDictionary[Algebra, dict[tuple[float, ...], ReplicatedModel]] = WeakKeyDictionary()


def compressed(z: Tensor, means: Tensor, knee: float, best: float) -> tuple[Tensor, Tensor]:
    """Responses `z` to be maximised, given their `means`; and the factors on their errors: (D50).

    A mean below the `knee` is drawn in logarithmically. Its runs move with it along a straight
    line, so that skewed noise cannot change the order of the means.
    """
    depth = (knee - means).relu() / (best - knee)
    slope = 1 / (1 + depth)
    return z + (best - knee) * (depth - depth.log1p()) + (slope - 1) * (z - means), slope


def _can_be_refitted(model: ReplicatedModel) -> bool:
    """Whether its fit is an exact one of its runs, in which the user has had no say."""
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
    guide = model.with_runs(runs)
    signal = model.options.signal
    signal = signal._replace(covariance=ProductCovariance(FIRM, **signal.covariance.given))
    guide.options = replace(model.options, kernel=model.kernel, signal=signal)
    # The user has heard of any trouble with these runs from the model's own fit.
    with warnings.catch_warnings(action="ignore"):
        warm = len(means) > _FEW_SITES
        guide.refit(warm=warm, max_iterations=MAX_ITERATIONS, progress=False)
    return guide


@torch.no_grad()
def with_doubted_noise(model: Model) -> ReplicatedModel | None:
    """A model that allows for steadier settings than it has seen, if its noise is a fitted GP.

    A few replicates often look like constant noise, and a search for a target would then never
    leave the first setting that hits it.
    """
    if not isinstance(model, ReplicatedModel) or not _can_be_refitted(model):
        return None
    if (
        not isinstance(model.algebra.noise, ProcessNoise)
        or "noise_outputscale" not in model.state_dict()
    ):
        return None
    other, kernel = model.with_runs(model.runs), model.algebra.kriging.kernel
    assert isinstance(kernel, ProductKernel)
    other.noise_outputscale = model.noise_outputscale.clamp_min(_NOISE_RANGE)
    width = kernel.kinds.with_levels(kernel.span[1] - kernel.span[0], model.noise_lengthscale)
    other.noise_lengthscale = model.noise_lengthscale.minimum(width)
    return other


@torch.no_grad()
def firmer(model: Model) -> ReplicatedModel | None:
    """The guide of one of several objectives. All of its range matters, so none is compressed."""
    if not isinstance(model, ReplicatedModel) or not _can_be_refitted(model):
        return None
    guides = _GUIDES.setdefault(model.algebra, {})
    if () not in guides:
        guides[()] = _refitted(model, 1.0, model.algebra.kriging.means, 0.0, 0.0)
    return guides[()]


@torch.no_grad()
def guide_of(model: Model, utility: Utility, region: Region | None) -> ReplicatedModel | None:
    """The guide to the setting of most `utility` in `region`, if the model can have one."""
    if not isinstance(model, ReplicatedModel) or not _can_be_refitted(model):
        return None
    if utility.merit.target is not None:  # Neither half of the range is the poor one.
        return None
    algebra, sign = model.algebra, utility.merit.sign
    sites, response = algebra.kriging.at(algebra.kriging.sites), algebra.response
    means = sign * response.mean_on_gp_scale(sites.mean, 0 * sites.variance, sites.noise)[0]
    worth = utility.within(None).belief(sites.X).worth
    if region is not None and (allowed := region.contains(sites.X)).any():
        worth = worth.where(allowed, -math.inf)
    top = worth.argmax()
    # A risk counts against the best site, so a steady one with a lower mean could match it.
    least = means[top] - (_CLOSE + utility.merit.risk) * sites.noise[top].sqrt()
    knee, best = float(least.minimum(means.quantile(0.5))), float(means[top])
    if utility.merit.risk:
        z = sign * algebra.runs.y
        if (
            not compressed(z, means[model.replicates.index], knee, best)[0].var()
            < _MISLED * z.var()
        ):
            return None
    guides = _GUIDES.setdefault(algebra, {})
    if (sign, knee, best) not in guides:
        guides[sign, knee, best] = _refitted(model, sign, means, knee, best)
    guide = guides[sign, knee, best]
    if guide.algebra.runs.y.var() < _SWAMPED * algebra.runs.y.var():
        return guide_of(guide, utility.of(guide), region) or guide
    return guide


def sceptic_of(model: Model, guide: ReplicatedModel | None) -> ReplicatedModel | None:
    """The doubted guide, or else the doubted model. Hyperparameters of the user's are believed."""
    if not isinstance(model, ReplicatedModel) or not _can_be_refitted(model):
        return None
    return doubted(guide or model, searching=False)


@torch.no_grad()
def doubted(guide: ReplicatedModel, *, searching: bool = True) -> ReplicatedModel:
    """A guide that allows for more between its sites than it has seen, and so explores."""
    other, kriging, y = guide.with_runs(guide.runs), guide.algebra.kriging, guide.runs.y
    assert isinstance(kriging.kernel, ProductKernel)
    kernel, (n, d), index = kriging.kernel, kriging.sites.shape, guide.replicates.index
    means, noise = kriging.mean(kriging.sites)[index], guide.algebra.pooled.run_variance.mean()
    faint = means.var() < _FAINT * noise and (len(y) >= _ENOUGH_RUNS or y.min() == y.max())
    if faint and searching:
        # Whatever there is to find must be narrower than the gaps between the sites.
        width = kernel.span[1] - kernel.span[0]
        other.lengthscale = kernel.kinds.with_levels(width * n ** (-1 / d) / 2, width)
        other.outputscale = _HIDDEN * noise
    else:
        lengthscale = kernel.lengthscale
        other.lengthscale = kernel.kinds.with_levels(_SHORTER * lengthscale, lengthscale)
        other.outputscale = _LARGER * guide.outputscale
    return other
