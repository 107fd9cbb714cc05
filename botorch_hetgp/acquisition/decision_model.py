"""The models that decisions go by, beside the fit that the user sees.

A real response often spans a huge range, of which the part that matters is a sliver. A fit to all
of it spends its hyperparameters on the poor settings. The *surrogate* is a second fit that sees
those compressed, and has firmer priors. `docs/method.md` gives the reasons.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model, in_use
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.acquisition.scalar_utility import ScalarUtility
from botorch_hetgp.checks import as_sign
from botorch_hetgp.fitting.components.product import FIRM, ProductCovariance
from botorch_hetgp.fitting.problem import MAX_ITERATIONS
from botorch_hetgp.kernels.product import ProductKernel
from botorch_hetgp.kriging.noise import ProcessNoise
from botorch_hetgp.kriging.predictor import Kriging
from botorch_hetgp.models.averaged import AveragedModel
from botorch_hetgp.models.base import ReplicatedModel
from botorch_hetgp.models.ensemble import FEW_SITES, THE_FIT, assumptions, ensemble_of
from botorch_hetgp.modes import cached, outside_inference
from botorch_hetgp.replicates import group_rows
from botorch_hetgp.runs import Runs
from botorch_hetgp.space.region import Region

# A site whose mean is within this many noise sds of the best could be the best, and is left alone.
_CLOSE = 2

# If compressing leaves less than this share of the variance, the poor settings had swamped the fit
# whose means it went by. So the surrogate is compressed in turn.
_SWAMPED = 1e-3

# The likes of a penalty have misled a fit if compressing leaves this share of the variance. Only
# then does a surrogate pay under a risk, since a search on it learns the noise less well.
_MISLED = 0.05

# Among several objectives, a result is a penalty if it lies this many times the range of the better
# ones below them. A search draws it in on a scale that much finer, to about half of that range.
_PENALTY_GAP = 20

#: At most so many levels of a lone choice are *policies*. At this lengthscale, they are unrelated.
HANDFUL, _UNRELATED = 32, 0.1

# The runs show no signal if their fitted means vary by less than this share of the noise, and they
# are this many or all equal. A search then expects one with this many times the noise's variance.
_FAINT, _ENOUGH_RUNS, _HIDDEN = 0.25, 16, 10

# Counts and rounded results often repeat by chance, but seldom this many times without a change.
_CHANCE_TIES = 5

# With this variance of the log noise, two distant settings often differ threefold in their sd.
_NOISE_RANGE = 2.0


@dataclass(frozen=True, eq=False)
class DecisionModel:
    """The models of one objective. Whoever owns the fit makes this once, and passes it on.

    If the user has fixed or edited a hyperparameter, all three are that fit.

    Attributes:
        reported: The user's own fit, from which a predicted mean and noise come.
        surrogate: Ranks the settings for the final choice.
        exploring: Chooses the next runs.
        averages: Whether its `members` vary the hyperparameters that the user has left free.
        penalised: The settings of any runs that all three leave out, since they gave a penalty.
    """

    reported: Model
    surrogate: Model
    exploring: Model
    averages: bool = True
    penalised: Tensor | None = None

    @classmethod
    def believing(cls, model: Model, *, averages: bool = True) -> "DecisionModel":
        """The one that decides by a fit as it is."""
        return cls(model, model, model, averages)

    @property
    def _plain(self) -> "DecisionModel":
        """The one of the models that these average."""
        models: Any = self.reported, self.surrogate, self.exploring
        reported, surrogate, exploring = (each.model for each in models)
        return DecisionModel(reported, surrogate, exploring, self.averages)

    @cached
    def members(self) -> list[Kriging]:
        """The posteriors whose mixture gives intervals, probabilities and regret.

        Half are of the surrogate under firm priors. They understate what compressed settings may
        hide, so the rest are of the reported model, unless the poor settings have misled that.
        """
        own, other = self.reported, self.surrogate
        if isinstance(own, AveragedModel):
            return [own.average(each) for each in self._plain.members]
        if not (self.averages and isinstance(own, ReplicatedModel)):
            return [adapt_model(own).kriging]
        assert isinstance(other, ReplicatedModel)
        firm = ensemble_of(other, firm=True)
        if len(firm) == 1 or is_of_policies(own) or _is_misled(own, other.algebra.runs.y):
            return firm
        return [*firm, *ensemble_of(own)]

    @property
    def assumed(self) -> tuple[str, ...]:
        """What the `members` take as known, though it is not."""
        if isinstance(self.reported, AveragedModel):
            return self._plain.assumed
        if not (self.averages and isinstance(self.reported, ReplicatedModel)):
            return (THE_FIT,)
        return tuple(assumptions(self.reported))


def _is_misled(model: ReplicatedModel, left: Tensor) -> bool:
    """Whether the responses that are `left` after compressing have lost nearly all the variance."""
    return bool(left.var() < _MISLED * model.algebra.runs.y.var())


def compressed(z: Tensor, means: Tensor, knee: float, best: float) -> tuple[Tensor, Tensor]:
    """Responses `z` to be maximised, given their `means`; and the factors on their errors: (D50).

    A mean below the `knee` is drawn in logarithmically. Its runs move with it along a straight
    line, so that skewed noise cannot change the order of the means.
    """
    depth = (knee - means).relu() / (best - knee)
    slope = 1 / (1 + depth)
    return z + (best - knee) * (depth - depth.log1p()) + (slope - 1) * (z - means), slope


def _can_be_refitted(model: Model) -> TypeGuard[ReplicatedModel]:
    """Whether its fit is an exact one of its runs, with at most a start from the user."""
    if not isinstance(model, ReplicatedModel):
        return False
    options = model.options
    chosen = options.signal.mean.known is not None or any(
        spec.keys() - {"start"} for spec in options.specs.values()
    )
    chosen |= bool(options.modules) or type(options.signal.covariance) is not ProductCovariance
    chosen |= options.noise_model.keywords.get("noise_mean") is not None
    return model.is_as_fitted and not chosen and not model.algebra.is_approximate


def _without_chance_ties(runs: Runs) -> Runs:
    """Each site's first run, if the repeats are few and all equal to it.

    A fit would conclude that there is no noise, and a search would never repeat a run to find out.
    """
    first, site = group_rows(runs.X)
    is_tied = torch.equal(runs.y, runs.y[first][site]) and runs.variance is None
    return runs.select(first) if is_tied and 0 < len(site) - len(first) < _CHANCE_TIES else runs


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
    surrogate = model.with_runs(_without_chance_ties(runs))
    signal = model.options.signal
    signal = signal._replace(covariance=ProductCovariance(FIRM, **signal.covariance.given))
    surrogate.options = replace(model.options, kernel=model.kernel, signal=signal)
    # The user has heard of any trouble with these runs from the model's own fit.
    with warnings.catch_warnings(action="ignore"):
        warm = len(means) > FEW_SITES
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


def is_of_policies(model: Model) -> bool:
    """Whether its one input is a choice, with runs at a handful of levels."""
    kriging = adapt_model(model).kriging
    return (
        kriging.kernel.kinds.is_choice(kriging.sites).tolist() == [True]
        and len(kriging.sites) <= HANDFUL
    )


def _unpooled(model: ReplicatedModel) -> ReplicatedModel:
    """A fit in which each policy's mean rests on its own runs.

    Where most policies are alike, a fit would conclude that all are, and miss the one ahead.
    """
    other, y = model.with_runs(model.runs), model.algebra.runs.y
    fixed = {"lengthscale": _UNRELATED, "outputscale": _HIDDEN * (float(y.var()) or 1.0)}
    specs = model.options.specs | {name: {"fixed": [value]} for name, value in fixed.items()}
    other.options = replace(model.options, specs=specs)
    with warnings.catch_warnings(action="ignore"):
        other.refit(warm=False, max_iterations=MAX_ITERATIONS, progress=False)
    return other


def _expecting_a_signal(model: ReplicatedModel) -> ReplicatedModel:
    """The model, or if its runs show no signal one that expects a peak between its sites."""
    kriging, y = model.algebra.kriging, model.runs.y
    means = kriging.mean(kriging.sites)[model.replicates.index]
    noise = model.algebra.pooled.run_variance.mean()
    if not (means.var() < _FAINT * noise and (len(y) >= _ENOUGH_RUNS or y.min() == y.max())):
        return model
    other, kernel = model.with_runs(model.runs), kriging.kernel
    assert isinstance(kernel, ProductKernel)
    # Whatever there is to find must be narrower than the gaps between the sites.
    (n, d), width = kriging.sites.shape, kernel.span[1] - kernel.span[0]
    other.lengthscale = kernel.kinds.with_levels(width * n ** (-1 / d) / 2, width)
    other.outputscale = _HIDDEN * noise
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
    # Sites that are better but not allowed must not draw the knee up to the best one.
    knee, best = float(least.minimum(means[means <= means[top]].quantile(0.5))), float(means[top])
    if objective.risk:
        z = sign * algebra.runs.y
        left, _ = compressed(z, means[model.replicates.index], knee, best)
        if not _is_misled(model, left):
            return model
    surrogate = _refitted(model, sign, means, knee, best)
    if surrogate.algebra.runs.y.var() < _SWAMPED * algebra.runs.y.var():
        return _surrogate(surrogate, utility.of(surrogate), region)
    return surrogate


def _for_an_average(average: AveragedModel) -> DecisionModel:
    """Poor settings and penalties are part of an average, so its surrogate compresses nothing."""
    if not _can_be_refitted(model := average.model):
        return DecisionModel.believing(average)
    firm = _refitted(model, 1.0, model.algebra.kriging.means, 0.0, 0.0)
    surrogate, exploring = (in_use(each, average.use) for each in (firm, _expecting_a_signal(firm)))
    return DecisionModel(average, surrogate, exploring)


@outside_inference
@torch.no_grad()
def fit_for_optimum(model: Model, utility: ScalarUtility, region: Region | None) -> DecisionModel:
    """The models by which the setting of most `utility` is sought in `region`, or at the sites."""
    if isinstance(model, AveragedModel):
        return _for_an_average(model)
    if not _can_be_refitted(model):
        return DecisionModel.believing(model)
    if utility.objectives[0].target is not None:  # Neither half of the range is the poor one.
        return DecisionModel(model, model, _with_inflated_noise(model))
    if is_of_policies(model):
        return DecisionModel(model, unpooled := _unpooled(model), unpooled)
    surrogate = _surrogate(model, utility, region)
    exploring = model if surrogate is model else _expecting_a_signal(surrogate)
    return DecisionModel(model, surrogate, exploring)


def _worst_before_penalties(means: Tensor) -> tuple[float, float] | None:
    """The worst of the signed site means that lie above a huge gap, if any, and the best."""
    ordered = means.sort(descending=True).values
    ranges, gaps = ordered[0] - ordered[:-1], -ordered.diff()
    is_edge = (gaps > _PENALTY_GAP * ranges) & (ranges > 0)
    is_edge[: max(2, len(means) // 4)] = False
    return (float(ordered[is_edge.nonzero()[0]]), float(ordered[0])) if is_edge.any() else None


@outside_inference
@torch.no_grad()
def fit_for_front(
    spec: ObjectiveSpec, reference: float | None = None, *, exploring: bool
) -> DecisionModel:
    """The models of one of several objectives. All of its range matters, but for any penalties.

    When `exploring`, a search sees penalties compressed, which keeps it off them. The cliff would
    bend an answer, so that is from the other runs, unless the `reference` shows that such values
    are of interest.
    """
    if isinstance(model := spec.model, AveragedModel) and exploring:
        return replace(_for_an_average(model), surrogate=model)
    if not _can_be_refitted(model):
        return DecisionModel.believing(model)
    sign = as_sign(spec.maximize)
    means = sign * model.algebra.kriging.means
    ends = _worst_before_penalties(means) if spec.target is None else None
    knee, best = ends or (0.0, 0.0)
    if exploring:
        firm = _refitted(model, sign, means, knee, knee + (best - knee) / _PENALTY_GAP)
        return DecisionModel(model, model, firm)
    penalised = (means < knee)[model.replicates.index]
    if ends and (reference is None or (sign * (model.runs.y - reference) <= 0)[penalised].all()):
        rest = model.with_runs(model.runs.select(~penalised))
        rest.refit(warm=False, max_iterations=MAX_ITERATIONS, progress=False)
        return DecisionModel(rest, rest, rest, penalised=model.runs.X[penalised])
    return DecisionModel(model, firm := _refitted(model, sign, means, 0.0, 0.0), firm)
