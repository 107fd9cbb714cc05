"""A campaign's answer so far, what is left to learn, and whether that is little enough."""

import warnings
from typing import Any, NamedTuple

import torch

from botorch_hetgp.acquisition.contour import exceedance_probability
from botorch_hetgp.acquisition.hypervolume import Reference
from botorch_hetgp.acquisition.imspe import integrated_variance
from botorch_hetgp.campaign.decisions.answers import front, recommendation
from botorch_hetgp.campaign.decisions.fits import Fits
from botorch_hetgp.campaign.store.records import Run, having
from botorch_hetgp.campaign.study.study import Study
from botorch_hetgp.checks import as_number
from botorch_hetgp.models.posteriors import INTERVAL
from botorch_hetgp.optim.goal import CONTOURS, OPTIMIZING

# Shares of the region are taken over this many settings, to within about half a per cent.
_SETTINGS = 2048

# A search that has not found a peak yet can look finished. So before the usual ten runs for each
# input, its regret must be smaller by this power of the shortfall.
_RUNS_PER_INPUT, _STEEPLY = 10, 3


class Standing(NamedTuple):
    """The `figures` of a row of `Campaign.replay`, and the one of them that `stop_within` reads."""

    figures: dict[str, Any]
    left: float


def design_end(study: Study, done: list[Run]) -> int | None:
    """After how many results the first design was over, or None if it still goes on."""
    sites, told, asked = study.options["initial_sites"], set[tuple[float, ...]](), 0
    for size, run in enumerate(done, 1):
        told |= {tuple(run.x)} if run.source == "tell" else set()
        asked += run.source != "tell"
        if len(told) >= sites or asked >= sites * study.options["replicates"]:
            return size
    return None


@torch.no_grad()
def standing(fits: Fits, runs: list[Run], reference: Reference = None) -> Standing:
    """For the campaign's present goal. A front may be given another `reference`."""
    study = fits.study
    if study.is_optimizing and study.has_front:
        of_front = front(fits, runs, reference=reference).attrs
        own = {name: of_front[name] for name in ("hypervolume", "low", "high", "regret")}
        return Standing(own, own["regret"])
    if study.goal.criterion in OPTIMIZING:
        best = recommendation(fits, runs)
        figures = {n: getattr(best, n) for n in ("low", "high", "regret", "feasible", "X")}
        return Standing({"best": best.mean} | figures, best.regret if best.feasible else torch.inf)
    model, X = fits.model(study.objective, runs), study.region.some(_SETTINGS, 0)
    if study.goal.criterion in CONTOURS:
        wrong = 0.5 - (exceedance_probability(model, X, study.options["threshold"]) - 0.5).abs()
        doubt = float((wrong > INTERVAL[0]).double().mean())
        return Standing({"misclassified": float(wrong.mean()), "low": 0.0, "high": doubt}, doubt)
    variance = model.algebra.kriging.at(X, noise=False).variance
    low, high = variance.quantile(X.new_tensor(INTERVAL)).tolist()
    imspe = squared = float(integrated_variance(model, study.averaged))
    if model.algebra.response.transformed:
        squared = float(model.posterior(X.unsqueeze(-2)).variance.mean())
    figures = {"imspe": imspe, "low": low, "high": high, "error": squared**0.5}
    return Standing(figures, figures["error"])


def as_tolerance(study: Study, stop_within: float) -> float:
    """Check that argument."""
    within = as_number("stop_within", stop_within)
    is_share = study.goal.criterion in CONTOURS or (study.is_optimizing and study.has_front)
    if is_share and not 0 < within < 1:
        raise ValueError(
            f"stop_within is {within:g}, but for a contour it is a share of the settings, and for "
            "a front a share of the hypervolume. Pass a number between 0 and 1, such as 0.05."
        )
    if within <= 0:
        raise ValueError(
            f"stop_within is {within:g}. Pass a positive amount of {study.objective!r}, or None to "
            "spend the whole budget."
        )
    return within


def shortfall(study: Study, runs: list[Run]) -> float:
    """The factor by which what is left counts as more, in an optimisation with few runs."""
    if study.goal.criterion not in OPTIMIZING:
        return 1.0
    return max(1, _RUNS_PER_INPUT * len(study.space) / len(having(runs, "done"))) ** _STEEPLY


def is_enough(fits: Fits, runs: list[Run], within: float, left: float | None = None) -> bool:
    """Whether the first design is over, and at most `within` is `left`. That is found if None."""
    if design_end(fits.study, having(runs, "done")) is None or not fits.trusts_model(runs):
        return False
    with warnings.catch_warnings(action="ignore"):  # A poor answer so far is no news.
        left = standing(fits, runs).left if left is None else left
    return left * shortfall(fits.study, runs) <= within
