"""The setting to use once the runs are spent."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_hetgp.acquisition.adapter import adapt_model
from botorch_hetgp.acquisition.base import Criterion, LogGain, Outlook
from botorch_hetgp.acquisition.guide import guide_of, sceptic_of
from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import at_worst
from botorch_hetgp.acquisition.utility import Utility
from botorch_hetgp.alerts import warn
from botorch_hetgp.checks import as_flag
from botorch_hetgp.kriging.plan import Plan
from botorch_hetgp.models.posteriors import in_chunks
from botorch_hetgp.modes import outside_inference
from botorch_hetgp.optim.doubt import inflation, interval, regret_bound
from botorch_hetgp.optim.lookahead import choose_run
from botorch_hetgp.optim.search import MAX_STEPS, Search, region_and_rest
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.reader import Reader
from botorch_hetgp.space.region import Region
from botorch_hetgp.space.tables import side_by_side

# A search stops at small absolute gains, so the mean is scored in hundredths of the signal's sd.
_SHARPNESS = 100

# A mean counts as this many standard errors worse, so that an unexplored corner cannot win by a
# guess. Two did as well in trials, and none lost up to a sixth.
_WARINESS = 1.0

# A setting is likely to be feasible from this probability on.
_LIKELY = 0.5

# P of (D35) is this where a limit holds with a probability of 0.9. Below it, a loss of P weighs
# this many times as much as a like gain in merit. So where no setting is safe, the safest wins.
_SAFE, _CAUTION = 0.8, 30

# A limit that is known almost exactly is a wall, along which a gradient search cannot slide. So the
# search is repeated with doubt added, in these shares of the spread of the limited output.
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
        X: Its setting, `1 x d`.
        mean: Its predicted mean response.
        sd: The standard deviation of that prediction. It allows for doubt about the fit itself.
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
        if self.confirmed is not None:
            place = "" if self.is_confirmed else f" at [{reader.describe(self.confirmed.X)[0]}]"
            rest += f", {self.confirmed}{place}"
        return (
            f"Recommendation(X=[{reader.describe(self.X)[0]}], mean={self.mean:.4g}, "
            f"sd={self.sd:.3g}, low={self.low:.4g}, high={self.high:.4g}, "
            f"regret={self.regret:.3g}, noise_sd={self.noise_sd:.3g}, runs={self.runs}{rest})"
        )


class _Mean(Criterion):
    """The predicted mean, free of the unit and the origin of Y."""

    def __init__(self, model: Model, sign: float, wariness: float) -> None:
        super().__init__(model)
        self._unit, self._errors = self.kriging.outputscale.sqrt() * sign, wariness * sign

    def log_gain(self, plan: Plan | None) -> LogGain:
        def score(view: Outlook) -> Tensor:
            points = view.points
            moments = (
                self.response.moments(*at_worst(points, self._errors))
                if self._errors
                else self.moments(points)
            )
            mean = self.response.to_gp(moments.mean)
            return _SHARPNESS * (mean - self.kriging.level) / self._unit

        return score


class _Worth(Criterion):
    """The utility of a setting as things stand."""

    def __init__(self, model: Model, utility: Utility) -> None:
        super().__init__(model)
        self._utility = utility

    def worth(self, X: Tensor, tags: Tensor | None = None, blur: float = 0.0) -> Tensor:
        """At `m x 1 x d` settings, as `m`."""
        utility = self._utility
        terms, still, left = utility.present(utility.locate(X.squeeze(-2)))
        for k, limit in enumerate(utility.limits, len(left) - len(utility.limits)):
            left[k] = left[k] + blur**2 * limit.kriging.means.var(correction=0)
        shortfall = (math.log(_SAFE) - utility.log_safety(terms, still, left)).relu()
        return _SHARPNESS * (utility.score(terms, still, left) - _CAUTION * shortfall)

    def log_gain(self, plan: Plan | None) -> LogGain:
        return lambda view: self.worth(view.points.X.unsqueeze(-2))

    def within(self, region: Region) -> "_Worth":
        return _Worth(self.model, self._utility.within(region))


@torch.no_grad()
def _slide_along_limits(search: Search, X: Tensor) -> Tensor:
    """The best of a `1 x d` setting and those that searches reach from it and from the samples."""
    criterion = search.criterion
    assert isinstance(criterion, _Worth)
    samples, start = search.samples.unsqueeze(1), X.unsqueeze(1)
    best = criterion.worth(samples, blur=_BLURS[0]).argsort(descending=True)[: search.num_restarts]
    ends = torch.cat([start, samples[best]])
    tags = ends.new_zeros(len(ends)).long()
    for blur in _BLURS:
        ends = search.climb(
            partial(criterion.worth, blur=blur), ends, tags, max_iterations=MAX_STEPS
        )
    found = torch.cat([start, ends])
    return search.merge(found[criterion.worth(found).argmax()])


@outside_inference
@torch.no_grad()
def assess(
    model: Model, utility: Utility, region: Region | None, X: Tensor, *, guided: bool = True
) -> Recommendation:
    """The figures of a `1 x d` setting as the choice in `region`, or else among the sites."""
    kriging, replicates, response, reader = adapt_model(model)
    sceptic = sceptic_of(model, guide_of(model, utility, region)) if guided else None
    there, (sd, low, high) = kriging.at(X), interval(model, sceptic, X)
    best = response.moments(there.mean, there.variance, there.noise)
    return Recommendation(
        X,
        float(best.mean),
        sd,
        float(best.noise.sqrt()),
        int(replicates.counts[(kriging.sites == X).all(-1)].sum()),
        tuple(float(each.log_probability(each.at(X)).exp()) for each in utility.limits),
        reader if region is None else region.reader,
        low=low,
        high=high,
        regret=regret_bound(utility.of(sceptic or model), X, region, inflation(sceptic)),
    )


@outside_inference
def best_setting(
    model: Model, utility: Utility, region: Region | None, *, guided: bool = True, **options: Any
) -> Recommendation:
    """That of `recommend`, in `region` or else among the sites. `options` are for the search."""
    judge = (guide_of(model, utility, region) if guided else None) or model
    wariness = _WARINESS * guided
    criterion = (
        _Mean(judge, utility.merit.sign, wariness)
        if utility.is_mean
        else _Worth(judge, utility.of(judge, wariness=wariness).within(None))
    )
    kriging = criterion.kriging
    if region is None:
        (values,) = in_chunks(
            lambda chunk: (criterion(chunk.unsqueeze(-2)),), kriging.sites, len(kriging.basis)
        )
        X = kriging.sites[values.argmax(0, keepdim=True)]
    else:
        options = {"tolerance": 0.0, "seed": 0, **options}
        horizon = options.pop("horizon", 0)
        search = Search(criterion, region, **options)
        X = choose_run(search, horizon).X
        if utility.limits and region.pool is None:
            X = _slide_along_limits(search, X)
    return assess(model, utility, region, X, guided=guided)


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
    **options: Any,
) -> Recommendation:
    """The best setting, judged by its predicted mean and not by its luckiest run.

    It ranks settings by their mean less one standard error, on the *guide*: a second fit that
    attends to the good settings. The mean and the noise that it reports are the model's own. Its
    interval and its `regret` allow for doubt about the hyperparameters too.

    Under limits it keeps a margin that grows with the doubt about them. If no setting is likely to
    meet them, it warns and gives the likeliest.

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
        guided: False ranks settings by the model's own mean, and reports its own doubt alone.
        **options: With `bounds`, those of `optimize_lookahead`, such as `steps`.
    """
    utility = Utility(model, maximize, risk, limits, target)
    region = None
    if bounds is not None:
        horizon = {"horizon": options.pop("horizon", 0)}
        region, options = region_and_rest(bounds, adapt_model(model).reader, options)
        options |= horizon
    elif options:
        raise ValueError(f"{', '.join(options)} can only narrow a search. Pass bounds too.")
    found = best_setting(model, utility, region, guided=as_flag("guided", guided), **options)
    found.warn_if_infeasible()
    return found
