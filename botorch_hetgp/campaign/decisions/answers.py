"""A campaign's best setting, or its front."""

from dataclasses import replace

import pandas as pd

from botorch_hetgp.acquisition.decision_model import fit_for_front, fit_for_optimum
from botorch_hetgp.acquisition.hypervolume import Reference
from botorch_hetgp.acquisition.scalar_utility import ScalarUtility
from botorch_hetgp.campaign.decisions.confirmation import confirmation_of, confirming_runs
from botorch_hetgp.campaign.decisions.fits import Fits
from botorch_hetgp.campaign.store.records import Run, having
from botorch_hetgp.optim.front import SIZE, best_front
from botorch_hetgp.optim.recommendation import Recommendation, assess, best_setting
from botorch_hetgp.optim.success import TO_RECOMMEND


def _is_clearly_worse(kept: Recommendation, best: Recommendation, utility: ScalarUtility) -> bool:
    if kept.feasible < best.feasible:
        return True
    if (target := utility.objectives[0].target) is not None:
        return abs(kept.mean - target) > max(abs(best.low - target), abs(best.high - target))
    return kept.mean < best.low if utility.objectives[0].sign > 0 else kept.mean > best.high


def recommendation(fits: Fits, runs: list[Run]) -> Recommendation:
    """The best setting of the region, away from failures."""
    study, done = fits.study, having(runs, "done")
    if study.has_front:
        raise ValueError(
            f"The campaign has the objectives {list(study.objectives)}, so no one setting is best. "
            "Call front(); or keep one objective, and turn the others into limits."
        )
    (spec,) = fits.aims(runs).values()
    utility = ScalarUtility(spec, fits.limits(runs, known=True))
    region, success = fits.likely(study.feasible, runs, TO_RECOMMEND), fits.success(runs)
    model = fit_for_optimum(spec.model, utility, region)
    best = assess(model, utility, region, best_setting(model, utility, region))
    if success and (safe := success.vouched(region, best.X)):
        best = assess(model, utility, region, best_setting(model, utility, safe))
    if fresh := confirming_runs(study, done):
        confirmed = confirmation_of(study, fresh, fits.model(study.objective, runs))
        # Any new run moves the best setting a little. So a confirmed one stays the answer until
        # other runs come in, unless it has turned out to be clearly worse.
        if done[-1] in fresh and region.contains(confirmed.X):
            kept = assess(model, utility, region, confirmed.X)
            best = best if _is_clearly_worse(kept, best, utility) else kept
        best = replace(best, confirmed=confirmed)
    return replace(best, limit_names=tuple(study.options["limits"]))


def front(
    fits: Fits, runs: list[Run], size: int = SIZE, reference: Reference = None
) -> pd.DataFrame:
    """The front of the region, away from failures. `reference` overrules the campaign's own."""
    study = fits.study
    if not study.has_front:
        raise ValueError(
            f"The campaign has the one objective {study.objective!r}. Call recommend(), or add "
            "another with change(objectives=...)."
        )
    reference = reference or [study.options["reference"].get(name) for name in study.objectives]
    region = fits.likely(study.feasible, runs, TO_RECOMMEND)
    specs = fits.aims(runs)
    decisions = [fit_for_front(spec.model, exploring=False) for spec in specs.values()]
    table = best_front(specs, decisions, fits.limits(runs, known=False), reference, region, size)
    exact = [f"{name}_{kind}" for name in study.known for kind in ("sd", "noise_sd")]
    return table.assign(**{column: 0.0 for column in exact if column in table})
