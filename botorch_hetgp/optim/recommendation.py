"""The setting to use once the runs are spent."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model, in_use, read_use
from botorch_hetgp.acquisition.base import Criterion, LogGain
from botorch_hetgp.acquisition.decision_model import DecisionModel, fit_for_optimum
from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.acquisition.scalar_utility import ScalarUtility
from botorch_hetgp.alerts import warn
from botorch_hetgp.checks import as_flag
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.models.posteriors import in_chunks
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.optim.lookahead import choose_run
from botorch_hetgp.optim.search import Search, region_and_rest
from botorch_hetgp.optim.uncertainty import credible_intervals, regret_of
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.use import Drift, Uncontrolled
from botorch_hetgp.tables.frames import setting_of, side_by_side

# A search stops at small absolute gains, so a value is scored in hundredths of its spread.
_SHARPNESS = 100

#: A mean counts as this many standard errors worse, so that an unexplored corner cannot win by a
#: guess. Two did as well in trials, and none lost up to a sixth.
WARINESS = 1.0

# A setting is likely to be feasible from this probability on.
_LIKELY = 0.5

# P of (D35) is this where a limit holds with a probability of 0.9. Below it, a loss of P weighs
# this many times as much as a like gain in the objective. So where no setting is safe, the safest
# wins.
_SAFE, _CAUTION = 0.8, 30

# A limit that is known almost exactly is a wall, along which a gradient search cannot slide. So the
# search is repeated with variance added, in these shares of the spread of the limited output.
_BLURS = (3e-2, 3e-3, 3e-4, 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Confirmation:
    """What fresh runs say of the `1 x d` setting `X`, without any model.

    `runs` counts them, and `low` and `high` are the ends of a 95% interval about their `mean`.
    """

    X: Tensor
    runs: int
    mean: float
    low: float
    high: float

    def __repr__(self) -> str:
        ends = f"low={self.low:.4g}, high={self.high:.4g}"
        return f"Confirmation(runs={self.runs}, mean={self.mean:.4g}, {ends})"


@dataclass(frozen=True, eq=False, repr=False)
class Recommendation:
    """The setting to use, and what the model predicts there.

    Attributes:
        X: Its setting, `1 x d`. An uncontrolled input has a usual value here, and none in a table.
        mean: Its predicted mean response.
        sd: The standard deviation of that prediction. It allows for uncertainty about the fit
            itself.
        noise_sd: The standard deviation of one run there.
        runs: How many runs it has had, which is 0 for a new setting.
        probabilities: That each limit holds there, in the order in which they were given.
        reader: Labels the setting.
        limit_names: Label the limits.
        low: With `high`, a 95% interval for the true mean there.
        high: Its upper end.
        regret: With a probability of 90%, no feasible setting is better by more than this. With a
            risk, it is of the mean less the price of the noise.
        confirmed: In a campaign, what the runs of `confirm` have shown. They were at another
            setting if the recommendation has moved since.
        assumed: What you have fixed, such as `lengthscale`. The interval and the regret take it as
            known, so they are too sure if it is wrong.
    """

    X: Tensor
    mean: float
    sd: float
    noise_sd: float
    runs: int
    probabilities: tuple[float, ...] = ()
    reader: Reader | None = None
    limit_names: tuple[str, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    regret: float = math.inf
    confirmed: Confirmation | None = None
    assumed: tuple[str, ...] = ()

    @property
    def is_confirmed(self) -> bool:
        """Whether `confirmed` is of this very setting."""
        return self.confirmed is not None and torch.equal(self.confirmed.X, self.X)

    @property
    def feasible(self) -> bool:
        """Whether it is more likely than not that all the limits hold."""
        return math.prod(self.probabilities) >= _LIKELY

    def warn_if_infeasible(self) -> None:
        """For the function that returns it to the user."""
        if not self.feasible:
            warn(
                "No setting is likely to be feasible: at the one returned, the limits hold with "
                f"probability {math.prod(self.probabilities):.2g}. Make more runs, or relax "
                "a limit."
            )

    @property
    def setting(self) -> dict[str, Any]:
        """`X` by the names of the inputs, with None for any that is empty."""
        return setting_of((self.reader or Reader(self.X)).frame(self.X))

    def _by_limit(self) -> dict[str, float]:
        names = self.limit_names or [f"limit_{k}" for k in range(len(self.probabilities))]
        return {f"p_{name}": p for name, p in zip(names, self.probabilities)}

    def to_frame(self) -> pd.DataFrame:
        """One row: the setting by name, and then `mean`, `sd`, `noise_sd` and `runs`.

        Each limit adds its probability, as `p_limit_0`, or in a campaign as `p_` and its name. Then
        come `low`, `high` and `regret`, and any confirmation of this setting.
        """

        def figures(of: object, names: str, prefix: str = "") -> dict[str, float]:
            return {prefix + name: getattr(of, name) for name in names.split()}

        results = figures(self, "mean sd noise_sd runs") | self._by_limit()
        results |= figures(self, "low high regret")
        if self.is_confirmed:
            results |= figures(self.confirmed, "runs mean low high", "confirmed_")
        return side_by_side((self.reader or Reader(self.X)).frame(self.X), results)

    def __repr__(self) -> str:
        reader = self.reader or Reader(self.X)
        rest = "".join(f", {name}={p:.3f}" for name, p in self._by_limit().items())
        rest += "" if self.feasible else ", feasible=False"
        rest += f", assumed={self.assumed}" if self.assumed else ""
        if self.confirmed is not None:
            place = "" if self.is_confirmed else f" at [{reader.describe(self.confirmed.X)[0]}]"
            rest += f", {self.confirmed}{place}"
        return (
            f"Recommendation(X=[{reader.describe(self.X)[0]}], mean={self.mean:.4g}, "
            f"sd={self.sd:.3g}, low={self.low:.4g}, high={self.high:.4g}, "
            f"regret={self.regret:.3g}, noise_sd={self.noise_sd:.3g}, runs={self.runs}{rest})"
        )


class _PosteriorUtility(Criterion):
    """The utility of a setting as things stand, in a form that a search can climb."""

    def __init__(self, model: Model, utility: ScalarUtility) -> None:
        super().__init__(model)
        self._utility = utility

    def value(self, X: Tensor, tags: Tensor | None = None, blur: float = 0.0) -> Tensor:
        """At `m x 1 x d` settings, as `m`."""
        utility = self._utility
        terms, still, left = utility.present(utility.locate(X.squeeze(-2)))
        for k, limit in enumerate(utility.limits, len(left) - len(utility.limits)):
            left[k] = left[k] + blur**2 * limit.kriging.means.var(correction=0)
        shortfall = (math.log(_SAFE) - utility.log_safety(terms, still, left)).relu()
        return _SHARPNESS * (utility.score(terms, still, left) - _CAUTION * shortfall)

    def log_gain(self, plan: Plan | None) -> LogGain:
        return lambda view: self.value(view.points.X.unsqueeze(-2))

    def slid_along_limits(self, search: Search, X: Tensor) -> Tensor:
        """The best of a `1 x d` setting and the ends of climbs from it and from the samples."""
        samples, start = search.samples.unsqueeze(1), X.unsqueeze(1)
        ranked = self.value(samples, blur=_BLURS[0]).argsort(descending=True)
        ends = torch.cat([start, samples[ranked[: search.num_restarts]]])
        for blur in _BLURS:
            ends = search.climb(partial(self.value, blur=blur), ends)
        found = torch.cat([start, ends])
        return search.merge(found[self.value(found).argmax()])


@outside_inference
@torch.no_grad()
def best_setting(
    decision: DecisionModel,
    utility: ScalarUtility,
    region: Region | None,
    wary: bool = True,
    **options: Any,
) -> Tensor:
    """The `1 x d` final choice in `region`, or else among the sites. `options` are a `Search`'s."""
    utility = utility.of(decision.surrogate, wariness=WARINESS * wary).within(region)
    criterion = _PosteriorUtility(decision.surrogate, utility)
    if region is None:
        sites, size = criterion.kriging.sites, len(criterion.kriging.basis)
        (values,) = in_chunks(lambda X: (criterion.value(X.unsqueeze(-2)),), sites, size)
        return sites[values.argmax(0, keepdim=True)]
    horizon = options.pop("horizon", 0)
    search = Search.of(criterion, region, **{"tolerance": 0.0, "seed": 0} | options)
    X = choose_run(search, horizon).X
    return criterion.slid_along_limits(search, X) if utility.limits else X


@outside_inference
@torch.no_grad()
def assess(
    decision: DecisionModel, utility: ScalarUtility, region: Region | None, X: Tensor
) -> Recommendation:
    """The figures of a `1 x d` setting as the choice in `region`, or else among the sites."""
    adapter, regret = adapt_model(decision.reported), math.inf
    found = adapter.figures(X) | credible_intervals(decision, X)._asdict()
    figures: dict[str, Any] = {name: value.item() for name, value in found.items()}
    # Equal results do not even show on what scale others could differ.
    if adapter.kriging.means.min() < adapter.kriging.means.max():
        judging = utility.of(decision.surrogate).within(region)
        regret = regret_of(X, [decision], judging, region).bound
    return Recommendation(
        X,
        **figures,
        probabilities=tuple(
            float(each.log_probability(each.at(X)).exp()) for each in utility.limits
        ),
        reader=adapter.reader if region is None else region.reader,
        regret=regret,
        assumed=decision.assumed,
    )


def read_question(
    model: Model,
    bounds: Bounds | None,
    uncontrolled: Uncontrolled,
    drift: Drift,
    options: dict[str, Any],
) -> tuple[Model, Region | None, dict[str, Any]]:
    """The model of what is asked about, the region of the answers, and the options of a search."""
    kriging, *_, reader = adapt_model(model)
    use, region = read_use(model, bounds, uncontrolled, drift), None
    if bounds is not None:
        region, options = region_and_rest(bounds, reader, options)
    elif options:
        raise ValueError(f"{', '.join(options)} can only narrow a search. Pass bounds too.")
    if use is not None:
        region = use.answers(region or use.region.restricted_to(kriging.listed_sites))
    return in_use(model, use), region, options


@outside_inference
def recommend(
    model: Model,
    bounds: Bounds | None = None,
    *,
    maximize: bool = True,
    risk: float = 0.0,
    limits: Limits | None = None,
    target: float | None = None,
    guided: bool = True,
    uncontrolled: Uncontrolled = None,
    drift: Drift = None,
    **options: Any,
) -> Recommendation:
    """The best setting, judged by its predicted mean and not by its luckiest run.

    It ranks settings by their mean less one standard error, on the *surrogate*: a second fit that
    attends to the good settings. The mean and the noise that it reports are the model's own. Its
    interval and its `regret` are averaged over the hyperparameters that you have not fixed.

    Under limits it keeps a margin that grows with the uncertainty of them. If no setting is likely
    to meet them, it warns and gives the likeliest.

    Example:
        >>> recommend(model, bounds, risk=1.0, limits=[(cost_model, None, 5.0)])

    Args:
        model: A model of the family, or any exact GP with one output.
        bounds: The `Space` or `2 x d` box to search. Without it, the best site is recommended.
        maximize: False recommends the lowest mean.
        risk: How many standard deviations of one run count against the mean of a setting.
        limits: Tuples (model, low, high). The mean of each model's output must lie in that range,
            where None leaves an end open.
        target: A value to hit, in place of `maximize` and `risk`. The best setting is then that
            with the least expected squared miss of one run, and `regret` is in those squared units.
        guided: False ranks settings by the model's own mean, and reports its own uncertainty alone.
        uncontrolled: Inputs that a run may set, but that real use cannot hold. Each follows its
            `distribution`, or is even over its range. The answer leaves them out, and all its
            figures and limits are of the average over them.
        drift: Maps inputs to the standard deviations by which they miss their settings in real
            use. The answer is averaged over that too.
        **options: With `bounds`, those of `optimize_lookahead`, such as `steps`.
    """
    model, region, options = read_question(model, bounds, uncontrolled, drift, options)
    utility = ScalarUtility(ObjectiveSpec(model, maximize, risk, target), limits)
    if as_flag("guided", guided):
        decision = fit_for_optimum(model, utility, region)
    else:
        decision = DecisionModel.believing(model, averages=False)
    found = assess(
        decision, utility, region, best_setting(decision, utility, region, guided, **options)
    )
    found.warn_if_infeasible()
    return found
