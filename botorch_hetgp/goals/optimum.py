"""The goal of finding the best setting for one objective."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import pandas as pd

from botorch_hetgp.acquisition.base import Criterion
from botorch_hetgp.acquisition.decision_model import DecisionModel, fit_for_optimum
from botorch_hetgp.acquisition.improvement import PlugInLogEI
from botorch_hetgp.acquisition.knowledge import LogKG
from botorch_hetgp.acquisition.limits import Limits
from botorch_hetgp.acquisition.objective import ObjectiveSpec
from botorch_hetgp.acquisition.scalar_utility import ScalarUtility
from botorch_hetgp.goals.answer import Answer, Curve, Figure
from botorch_hetgp.goals.base import FirstDesign, Goal
from botorch_hetgp.goals.fits import Fits
from botorch_hetgp.optim.recommendation import Recommendation, assess, best_setting
from botorch_hetgp.optim.runners_up import ranking_table
from botorch_hetgp.optim.success import TO_RECOMMEND
from botorch_hetgp.remedies import either
from botorch_hetgp.space.alignment import Bounds
from botorch_hetgp.space.region import Region
from botorch_hetgp.tables.frames import as_records, shown

# The sites of the first design. In trials, more of them only delayed the search.
_FIRST_SITES = 8


def caveat(assumed: Sequence[str]) -> str:
    """A further sentence, if a sureness rests on what the user has fixed."""
    return f" That takes {' and '.join(assumed)} as known." if assumed else ""


def in_words(
    best: Recommendation, output: str, target: bool = False, fixed: dict[str, Any] | None = None
) -> tuple[str, str]:
    """A recommendation with any columns that it has `fixed`, and how sure it is."""
    setting = best.setting | (fixed or {})
    where = ", ".join(f"{n} = {shown(v)}" for n, v in setting.items() if v is not None)
    answer = (
        f"The best setting so far is {where}. The mean of {output} there is predicted to be "
        f"{shown(best.mean)}, and single runs scatter about it by {best.noise_sd:.2g}."
    )
    if not best.feasible:
        answer = f"No setting is likely to meet the limits. {answer}"
    sureness = (
        f"With 95% probability, that mean lies between {shown(best.low)} and {shown(best.high)}."
    )
    if math.isfinite(best.regret):
        measure = " in the expected squared miss" if target else ""
        sureness += (
            f" With 90% probability, no setting is better by more than {best.regret:.3g}{measure}."
        )
    sureness += caveat(best.assumed)
    for name, chance in zip(best.limit_names, best.probabilities):
        sureness += f" The limit on {name} holds there with a probability of {chance:.0%}."
    if (fresh := best.confirmed) and best.is_confirmed:
        sureness += f" Its {fresh.runs} confirming runs averaged {shown(fresh.mean)}"
        if math.isfinite(fresh.low):
            sureness += f", with an interval from {shown(fresh.low)} to {shown(fresh.high)}"
        sureness += "."
    return answer, sureness


def _is_clearly_worse(kept: Recommendation, best: Recommendation, spec: ObjectiveSpec) -> bool:
    if kept.feasible < best.feasible:
        return True
    if (target := spec.target) is not None:
        return abs(kept.mean - target) > max(abs(best.low - target), abs(best.high - target))
    return kept.mean < best.low if spec.maximize else kept.mean > best.high


class Optimum(Goal):
    """What is left is the regret of the recommendation, once that is likely to meet the limits."""

    name = "optimize"
    takes: ClassVar[Collection[str]] = ("maximize", "objectives", "risk", "limits", "uncontrolled")
    recommends = True
    default_horizon = 0  # The knowledge gradient values replicates itself.

    def describe(self) -> str:
        options, aims, terms = self.options, [], []
        for name, aim in options.aims.items():
            words = {"max": f"a high {name}", "min": f"a low {name}"}
            aims.append(words.get(aim) or f"{name} close to {aim:g}")
        for name, ends in options.limits.items():
            pairs = zip(("at least", "at most"), ends)
            terms += [f", with {name} {word} {end:g}" for word, end in pairs if end is not None]
        if options.risk:
            terms.append(f", counting {options.risk:g} standard deviations of one run against it")
        return f"The goal is {' and '.join(aims)}{''.join(terms)}."

    def first_design(self, d: int, sites: int | None) -> FirstDesign:
        """The criterion adds replicates where they pay, but a steady setting needs some at once."""
        replicated = self.options.risk or self.options.targets or sites is not None
        return FirstDesign(sites or _FIRST_SITES, 2 if replicated else 1, "lhs", central=True)

    def _specs(self, fits: Fits) -> dict[str, ObjectiveSpec]:
        specs = {}
        for name, aim in self.options.aims.items():
            model = self.model_in_use(fits, name)
            risk = 0.0 if name in fits.deterministic else self.options.risk
            specs[name] = (
                ObjectiveSpec(model, aim == "max", risk)
                if isinstance(aim, str)
                else ObjectiveSpec(model, target=aim)
            )
        return specs

    def _limits(self, fits: Fits, *, deterministic: bool = False) -> Limits:
        """The region already keeps to those on deterministic outputs, so few callers want them."""
        return [
            (fits.model(name), low, high)
            for name, (low, high) in self.options.limits.items()
            if deterministic or name not in fits.deterministic
        ]

    def _decision_model(self, fits: Fits, region: Region) -> DecisionModel:
        """Regions with the same sites share one, as those of a search and an answer often do."""
        (spec,) = self._specs(fits).values()
        allowed = region.contains(fits.model(self.objective).replicates.sites).tolist()
        utility = ScalarUtility(spec, self._limits(fits))
        key = self.objective, utility.use or bytes(allowed)
        return fits.decision_model(
            spec.model, key, lambda: fit_for_optimum(spec.model, utility, region)
        )

    def criterion(self, fits: Fits, region: Region, seed: int) -> Criterion:
        ((_, maximize, risk, target),) = self._specs(fits).values()
        model, limits = self._decision_model(fits, region).exploring, self._limits(fits)
        return LogKG(model, region, maximize, risk, limits, target=target, seed=seed, guided=False)

    def _trusted(self, fits: Fits, region: Region) -> Region:
        return fits.likely(self.answers(fits, region), TO_RECOMMEND)

    def recommend(self, fits: Fits, region: Region) -> Recommendation:
        """The best setting of the region, away from failures."""
        return fits.once((Recommendation, region), lambda: self._recommend(fits, region))

    def _recommend(self, fits: Fits, region: Region) -> Recommendation:
        if len(self.options.aims) > 1:
            raise ValueError(
                f"The campaign has the objectives {list(self.options.aims)}, so no one setting is "
                f"best. {either('Call front()', 'See the front with `hetgp ranking`')}; or keep "
                "one objective, and turn the others into limits."
            )
        (spec,), region = self._specs(fits).values(), self._trusted(fits, region)
        utility = ScalarUtility(spec, self._limits(fits, deterministic=True))
        decision, success = self._decision_model(fits, region), fits.success()
        X = best_setting(decision, utility, region)
        if success and not utility.use and (worked := success.vouched(region, X)):
            X = best_setting(decision, utility, worked)
        best = assess(decision, utility, region, X)
        confirmed, is_latest = fits.confirmation() or (None, False)
        # Any new run moves the best setting a little. So a confirmed one stays the answer until
        # other runs come in, unless it has turned out to be clearly worse.
        if confirmed and is_latest and region.contains(confirmed.X):
            kept = assess(decision, utility, region, confirmed.X)
            best = best if _is_clearly_worse(kept, best, spec) else kept
        return replace(best, confirmed=confirmed, limit_names=tuple(self.options.limits))

    def ranking(self, fits: Fits, region: Region, size: int) -> pd.DataFrame:
        """The recommendation and its runners-up."""
        best, region = self.recommend(fits, region), self._trusted(fits, region)
        utility = ScalarUtility(self._specs(fits)[self.objective], self._limits(fits))
        return ranking_table(self._decision_model(fits, region), utility, region, best.X, size)

    def answer(self, fits: Fits, region: Region) -> Answer:
        best = self.recommend(fits, region)
        d = len(best.setting)
        if not best.feasible:
            advice = "Go on, or relax a limit."
        elif math.isinf(best.regret):
            advice = "Go on: all results are equal so far, so nothing is known of what is left."
        else:
            step = (
                "you can stop" if best.is_confirmed else "confirm the setting with a few fresh runs"
            )
            advice = f"Go on if a gain of {best.regret:.3g} would matter to you. Otherwise {step}."
        frame = best.to_frame()
        (setting,) = as_records(frame.iloc[:, :d])
        (figures,) = as_records(frame.iloc[:, d:].rename(columns=lambda name: name.rstrip("_")))
        stage = {name: getattr(best, name) for name in ("low", "high", "regret", "feasible")}
        statement, sureness = in_words(best, self.objective, bool(self.options.targets))
        return Answer(
            statement + self.averaging(fits),
            sureness,
            advice,
            left=best.regret if best.feasible else math.inf,
            figures={"setting": setting, "feasible": best.feasible} | figures,
            stage={"best": best.mean} | stage,
            recommendation=best,
        )

    def curve(self, fits: Fits, stages: pd.DataFrame) -> Curve:
        aim, axis = self.options.aims[self.objective], "mean of {} at the recommended setting"
        regret = stages["regret"].replace(math.inf, math.nan)
        if not isinstance(aim, str):
            return Curve("best", axis, bound=[*(aim + regret**0.5)], target=aim)
        return Curve(
            "best", axis, bound=[*(stages["best"] + (regret if aim == "max" else -regret))]
        )

    def figures(self, fits: Fits, answer: Answer, bounds: Bounds) -> list[Figure]:
        return []


class OptimumByEI(Optimum):
    """The same goal, by the papers' criterion and first design."""

    name = "ei"
    takes, is_pointwise = ("maximize",), True
    default_horizon = Goal.default_horizon
    first_design = Goal.first_design

    def check(self) -> None:
        options = self.options
        if options.risk or options.limits or options.targets or len(options.aims) > 1:
            raise ValueError(
                "criterion='ei' would ignore risk, limits, targets and further objectives. Pass "
                "'optimize' with them."
            )
        super().check()

    def criterion(self, fits: Fits, region: Region, seed: int) -> Criterion:
        ((model, maximize, *_),) = self._specs(fits).values()
        criterion = PlugInLogEI(model, maximize)
        criterion.improve_on(fits.when_finished(criterion.kriging.listed_sites))
        return criterion


def implies_an_optimum(given: dict[str, Any]) -> bool:
    """Whether options that name no criterion are meant for this goal."""
    return "maximize" in given or any(
        given.get(name) for name in ("risk", "limits", "objectives", "uncontrolled", "drift")
    )
